//! Makes the room that `df` shows on a pool with parity: notices when writers are running short of it, and finds
//! the groups that are worth rewriting.

use super::grouping::SHORTEST_RUN;
use super::lanes::Urge;
use super::packing::SHARED;
use super::{BlockEvent, BlocksCtx, JobId};
use crate::layout::CELL;
use crate::layout::group::GroupId;
use crate::layout::protection::Protection;
use crate::layout::rooms::Rooms;
use crate::units::{DiskId, Ino, Time};
use crate::volume::catalog::LEAST_RECLAIMED;
use crate::volume::space::Among;
use std::ops::Range;
use std::time::Duration;

/// Room is made ahead of the writers, until each disk has this many times its workspace to offer them.
const WORKSPACES_AHEAD: u64 = 4;
/// A writer that waits for room asks again well within this time.
const STILL_WAITING: Duration = Duration::from_millis(200);
/// After a search that found no room to make, writers do without for this long.
const HOPELESS: Duration = Duration::from_secs(2);
/// Going through all groups takes seconds on a large pool, so it is not repeated sooner unless a writer is stuck.
const SEARCH_SPACING: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Pressure {
    awaited_until: Time,
    hopeless_until: Time,
    /// Until when a search that found no group to rewrite holds, and the disks' revision and the dead space then.
    barren: (Time, u64, u64),
    /// A write has had to do without a copy, so no more is promised than is free until room has been made.
    pub is_stranded: bool,
    /// The room that could not be made when that was last tried. Only narrow files, whose groups depend on the disks
    /// that they lie on, can leave much.
    out_of_reach: u64,
}

impl Pressure {
    pub fn search_anew(&mut self) {
        self.barren = Default::default();
    }
}

/// The groups are gone through several times, for those that give the most room first.
#[derive(Clone, Copy, Default)]
pub(super) struct Search {
    next: GroupId,
    /// The first that the job itself may have made.
    end: Option<GroupId>,
    round: u32,
    has_found: bool,
}

impl BlocksCtx<'_> {
    /// Whether less can be written at once than `df` shows, and than should be at hand.
    pub fn is_short_of_room(&mut self) -> bool {
        self.has_hope() && (self.env.now < self.blocks.pressure.awaited_until || self.lacks(WORKSPACES_AHEAD))
    }

    fn has_hope(&self) -> bool {
        self.catalog.census().has_parity()
            && self.blocks.pressure.hopeless_until <= self.env.now
            && !self.env.options.read_only
    }

    /// Whether a copy has to wait for room to be made. If it took all there is, that would take far longer, and
    /// would hold up the recordings too.
    pub fn must_yield(&mut self) -> bool {
        self.has_hope() && self.lacks(WORKSPACES_AHEAD / 2)
    }

    fn is_barren(&self) -> bool {
        let (until, revision, dead) = self.blocks.pressure.barren;
        self.env.now < until
            && revision == self.disks.counts().revision
            && self.catalog.census().reclaimable() < dead + self.env.settings.block.0
    }

    /// Whether writers could be offered more, and have less than so many `workspaces` on each disk.
    fn lacks(&mut self, workspaces: u64) -> bool {
        if self.is_barren() && self.catalog.census().unencoded() < self.catalog().workspace() {
            return false;
        }
        let (protection, reserve) = (self.parity_in_use(), self.reserve_beside_new_bytes());
        let rooms = self.unused_rooms(reserve);
        let ahead = workspaces * self.catalog().workspace() * protection.stripe(rooms.count()).data as u64;
        // What waits on flash has yet to take its room.
        let at_hand = rooms.capacity(protection).saturating_sub(self.catalog.census().staged());
        at_hand < ahead && at_hand < self.prospect(protection)
    }

    /// A writer has found no room. False if there is no hope of making any.
    pub(super) fn ask_for_room(&mut self) -> bool {
        self.blocks.pressure.awaited_until = self.env.now + STILL_WAITING;
        self.blocks.events.extend(self.has_hope().then_some(BlockEvent::EncodeWanted));
        self.has_hope()
    }

    /// There are new copies to encode, or dead bytes to reclaim.
    pub(super) fn note_waste(&mut self) {
        // No more was promised than is at hand, so the writers may as well have their turn.
        if self.blocks.pressure.out_of_reach == 0 {
            self.blocks.pressure.hopeless_until = Time(0);
        }
        self.emit(BlockEvent::EncodeWanted);
    }

    pub fn give_up_making_room(&mut self) {
        self.blocks.pressure.hopeless_until = self.env.now + HOPELESS;
        self.note_out_of_reach();
    }

    fn note_out_of_reach(&mut self) {
        if self.catalog.has_widths() {
            self.blocks.pressure.out_of_reach = u64::MAX;
            self.out_of_reach();
        }
    }

    /// How much less than the prospect may be promised. It shrinks as room is made after all. The last of the room
    /// is promised only once it is at hand, since narrow files may find no partners for a group.
    pub(super) fn out_of_reach(&mut self) -> u64 {
        if !self.catalog.has_widths() {
            return 0;
        }
        let (protection, workspace) = (self.parity_in_use(), self.workspace());
        let (prospect, reserve) = (self.prospect(protection), self.catalog().log_reserve() + workspace);
        let rooms = self.unused_rooms(reserve);
        let as_copies = rooms.capacity(Protection::copies(protection.copy_count()));
        let at_hand = as_copies.saturating_sub(self.catalog.census().staged());
        let last = WORKSPACES_AHEAD / 2 * workspace * rooms.count() as u64;
        let lacking = if at_hand > 4 * last { 0 } else { prospect.saturating_sub(at_hand) };
        let known = &mut self.blocks.pressure.out_of_reach;
        *known = lacking.min(*known);
        if prospect < last { lacking } else { *known }
    }

    /// Looks at one more group for room that rewriting it would make. False once there is no need, or none left.
    pub fn seek_room(&mut self, job: JobId, is_changing: impl Fn(Ino, &Range<u64>) -> bool) -> bool {
        let mut search = self.blocks.tallies.get(&job).map(|tally| tally.search).unwrap_or_default();
        let is_awaited = self.env.now < self.blocks.pressure.awaited_until;
        if search.round > LEAST_RECLAIMED.ilog2()
            || (self.is_barren() && !is_awaited)
            || !self.is_short_of_room()
        {
            return false;
        }
        let groups = self.catalog.tree().groups();
        let end = *search.end.get_or_insert(groups.next_id());
        let next = groups.from(search.next).next().map(|(id, _)| id);
        match next.filter(|&id| id < end) {
            Some(id) => {
                search.next = GroupId(id.0 + 1);
                if let Some(urge) = self.urge_to_rewrite(job, id, 2 << search.round)
                    && self.is_first_visit(job, id)
                {
                    search.has_found = true;
                    // Bytes that are being overwritten would stay behind, and keep the whole group's room.
                    if !self.extents_of(id).iter().any(|(ino, extent)| is_changing(*ino, &extent.range())) {
                        self.dissolve(job, id, Some(SHARED), urge);
                    }
                }
            }
            None => (search.next, search.round) = (GroupId(0), search.round + 1),
        }
        if search.round > LEAST_RECLAIMED.ilog2() {
            let until = if search.has_found { self.env.now } else { self.env.now + SEARCH_SPACING };
            self.blocks.pressure.barren =
                (until, self.disks.counts().revision, self.catalog.census().reclaimable());
            if !search.has_found {
                self.note_out_of_reach();
            }
        }
        self.blocks.count(Some(job), |tally| tally.search = search);
        true
    }

    /// None if the group had better stay, in the search for those that give back one part in `parts`.
    fn urge_to_rewrite(&mut self, job: JobId, id: GroupId, parts: u64) -> Option<Urge> {
        let group = self.catalog.tree().groups().get(id)?;
        if !(self.is_of_narrow_files(group) && self.keeps_homes(job)) {
            return self.is_worth_rewriting(id, parts).then_some(Urge::Must);
        }
        let group = Some(group).filter(|group| self.is_whole(group))?.clone();
        let (size, runs) = (group.data_bytes(), group.data().len());
        if (size - self.catalog.census().live(id)) * parts.min(LEAST_RECLAIMED) >= size {
            return Some(Urge::Must);
        }
        ((runs as u64) < parts && self.may_widen(job, &group)).then_some(Urge::Thin(runs))
    }

    /// Whether the room that the pool would gain is at least one part in `parts` of the group. That is its dead
    /// space, and more if it leaves out a disk whose room is otherwise stranded.
    fn is_worth_rewriting(&mut self, id: GroupId, parts: u64) -> bool {
        let (reserve, least) = (self.least_reserve(), SHORTEST_RUN);
        let bank = self.space.widest_bank(self.disks, |_| reserve, usize::MAX, least).disks;
        let Some(group) = self.catalog.tree().groups().get(id).filter(|group| self.is_whole(group)) else {
            return false;
        };
        let held =
            |disk| group.runs.iter().find(|run| run.place.disk() == disk).map(|run| u64::from(run.len));
        let takers = self.disks.each().filter(|(_, slot)| Among::Well.includes(slot));
        let capacity = |times: u64| {
            let room = |(disk, _)| match held(disk) {
                Some(len) => self.space.unused(disk) + len * times,
                None => self.space.unused(disk) * u64::from(bank.contains(&disk)),
            };
            Rooms::from_iter(takers.clone().map(room)).capacity(group.protection())
        };
        let (size, live) = (group.data_bytes(), self.catalog.census().live(id));
        let Some(gain) = capacity(1).checked_sub(capacity(0) + live) else { return false };
        if parts <= LEAST_RECLAIMED {
            let can_improve =
                (size - live) * LEAST_RECLAIMED >= size || (bank.len() > group.runs.len() && size >= CELL);
            return gain * parts >= size && can_improve;
        }
        // Two narrow groups on different disks gain nothing singly, and yet take less room as one.
        let smallest = group.disks().map(|disk| self.disks[disk].member().size).min();
        let is_left_out =
            |&disk: &DiskId| held(disk).is_none() && Some(self.disks[disk].member().size) >= smallest;
        let fullest = bank.iter().copied().min_by_key(|&disk| self.space.unused(disk));
        size >= CELL
            && fullest.and_then(held).is_some()
            && bank.len() > group.runs.len()
            && group.runs.len() < group.protection().widest()
            && bank.iter().any(is_left_out)
    }
}
