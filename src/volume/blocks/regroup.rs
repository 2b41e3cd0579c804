//! Decides which loose extents go into groups, and which groups are rewritten or have a run moved: for a change of
//! disks or of a setting, or to make room.

use super::grouping::SHORTEST_RUN;
use super::moves::Action;
use super::packing::{Planned, SHARED, Step};
use super::{BlockEvent, BlocksCtx, JobId, Plan};
use crate::layout::extent::{Extent, Place};
use crate::layout::group::{Group, GroupId};
use crate::layout::rooms::Rooms;
use crate::layout::{CELL, overlap};
use crate::meta::record::Record;
use crate::meta::superblock::Role;
use crate::units::{DiskId, Ino, Time};
use crate::volume::catalog::LEAST_RECLAIMED;
use crate::volume::space::Among;
use std::collections::BTreeSet;
use std::time::Duration;

/// Room is made ahead of the writers, until each disk has this many times its workspace to offer them.
const WORKSPACES_AHEAD: u64 = 4;
/// A writer that waits for room asks again well within this time.
const STILL_WAITING: Duration = Duration::from_millis(200);
/// After a search that found no room to make, writers do without for this long.
const HOPELESS: Duration = Duration::from_secs(2);
const MAX_BROKEN: usize = 10_000;

#[derive(Default)]
pub(super) struct Pressure {
    awaited_until: Time,
    hopeless_until: Time,
    /// A write has had to do without a copy, so no more is promised than is free until room has been made.
    pub is_stranded: bool,
    /// Groups with a row that could not be mended, and so protect less than they should.
    broken: BTreeSet<GroupId>,
}

/// The groups are gone through several times, for those that give the most room first.
#[derive(Clone, Copy, Default)]
pub(super) struct Search {
    next: GroupId,
    /// The first that the job itself may have made.
    end: Option<GroupId>,
    round: u32,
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

    /// Whether writers could be offered more, and have less than so many `workspaces` on each disk.
    fn lacks(&mut self, workspaces: u64) -> bool {
        let (protection, reserve) = (self.parity_in_use(), self.reserve_beside_new_bytes());
        let rooms = self.unused_rooms(reserve);
        let ahead = workspaces * self.catalog().workspace() * protection.stripe(rooms.count()).data as u64;
        let at_hand = rooms.capacity(protection);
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
        self.blocks.pressure.hopeless_until = Time(0);
        self.emit(BlockEvent::EncodeWanted);
    }

    pub fn give_up_making_room(&mut self) {
        self.blocks.pressure.hopeless_until = self.env.now + HOPELESS;
    }

    /// Enters `extent` for packing if it is loose. False if it is to stay as copies.
    pub(super) fn pack_if_loose(&mut self, job: JobId, ino: Ino, extent: &Extent) -> bool {
        let Some(attributes) = self.catalog.tree().get(ino).map(|inode| inode.attributes) else {
            return false;
        };
        if !attributes.awaits_parity()
            || self.catalog.tree().groups().cover_of(extent).is_some()
            || !self.can_group(attributes.protection)
        {
            return false;
        }
        if self.blocks.tallies.get(&job).is_some_and(|tally| tally.is_stuck)
            || self.relieves_the_fullest(extent)
        {
            self.put_in_bin(job, ino, extent, None);
        } else {
            self.skip(job);
        }
        true
    }

    /// Looks at the file's first extent that ends after `offset`, and returns where that ends.
    pub fn pack_extent(&mut self, job: JobId, ino: Ino, offset: u64) -> Option<u64> {
        let extent = self.catalog.tree().extents(ino)?.from(offset).next()?.clone();
        self.pack_if_loose(job, ino, &extent);
        Some(extent.end())
    }

    /// A group takes room on every disk, and frees it only where its extents were. So while a disk with loose
    /// extents is nearly full, those go first.
    fn relieves_the_fullest(&mut self, extent: &Extent) -> bool {
        let (reserve, workspace) = (self.catalog().log_reserve(), self.catalog().workspace());
        let takers = self.disks.each().filter(|(_, slot)| Among::Well.includes(slot));
        let crowded = takers.filter(|&(disk, _)| self.catalog.census().has_loose_on(disk));
        let least = crowded.map(|(disk, _)| self.space.unused(disk)).min();
        least.filter(|&least| least < reserve + 2 * workspace).is_none_or(|least| {
            extent.disks().any(|disk| {
                !self.disks[disk].takes_data() || self.space.unused(disk) <= least + workspace / 2
            })
        })
    }

    fn extents_of(&self, group: &Group) -> Vec<(Ino, Extent)> {
        let extents = group.data().iter().flat_map(|run| self.catalog.tree().extents_in(run));
        extents.map(|(ino, extent)| (ino, extent.clone())).collect()
    }

    /// Takes an extent out of its group, into the form that its file is to have.
    fn evict(&mut self, job: JobId, ino: Ino, extent: &Extent, folder: Option<Ino>) {
        let protection = self.protection_of(ino);
        if self.can_group(protection) {
            self.put_in_bin(job, ino, extent, folder);
        } else {
            self.backlog(job).steps.push_back(Step::Unpack((ino, extent.range())));
        }
    }

    fn dissolve(&mut self, job: JobId, id: GroupId, folder: Option<Ino>) {
        let extents = self.catalog.tree().groups().get(id).map(|group| self.extents_of(group));
        extents.into_iter().flatten().for_each(|(ino, extent)| self.evict(job, ino, &extent, folder));
    }

    /// False if this pass of the job has seen the group before.
    pub(super) fn is_first_visit(&mut self, job: JobId, id: GroupId) -> bool {
        self.blocks.tallies.get_mut(&job).is_some_and(|tally| tally.groups_seen.insert(id))
    }

    /// Sees that the group has the parity that its files ask for, on the disks that should hold it.
    pub(super) fn review_group(&mut self, job: JobId, id: GroupId) {
        let group = self.catalog.tree().groups().get(id).cloned();
        let Some(group) = group.filter(|_| self.is_first_visit(job, id)) else { return };
        let is_outside = |disk: DiskId| group.disks().all(|own| own != disk);
        let outside =
            Vec::from_iter(self.disks.each().filter(|&(disk, slot)| slot.takes_data() && is_outside(disk)));
        let role_of = |run: usize| self.disks[group.runs[run].place.disk()].member().role;
        let leaving = (0..group.runs.len()).filter(|&run| matches!(role_of(run), Role::Leaving { .. }));
        let mut moves = Vec::from_iter(leaving.map(|run| (run, role_of(run).successor())));
        let filling = outside.iter().filter(|(_, slot)| slot.member().role == Role::Filling);
        let is_widest = group.runs.len() == group.protection().widest();
        let can_widen = !is_widest && filling.clone().count() > moves.len();
        let must_narrow = moves.len() > outside.len();
        if is_widest && moves.is_empty() {
            let mut fullest = Vec::from_iter(0..group.runs.len());
            fullest.sort_by(|&a, &b| {
                self.fullness(&group.runs[b].place).total_cmp(&self.fullness(&group.runs[a].place))
            });
            let owed = filling.filter(|(_, slot)| self.is_owed(slot, group.runs.len(), 0, id.0));
            moves.extend(fullest.into_iter().zip(owed.map(|&(disk, _)| Some(disk))));
        }
        let extents = self.extents_of(&group);
        let is_misfit = |(ino, _): &&(Ino, Extent)| self.protection_of(*ino) != group.protection();
        let misfits = Vec::from_iter(extents.iter().filter(is_misfit));
        let is_broken = self.blocks.pressure.broken.remove(&id);
        if !self.is_whole(&group) && !moves.is_empty()
            || can_widen
            || must_narrow
            || is_broken
            || misfits.len() == extents.len()
        {
            return self.dissolve(job, id, None);
        }
        misfits.into_iter().for_each(|(ino, extent)| self.evict(job, *ino, extent, None));
        let steps = moves.into_iter().map(|(run, prefer)| Step::Run { group: id, run, prefer });
        self.backlog(job).steps.extend(steps);
    }

    pub(super) fn plan_run(
        &mut self, job: JobId, id: GroupId, run: usize, prefer: Option<DiskId>,
    ) -> Planned {
        let Some(group) = self.catalog.tree().groups().get(id) else { return Planned::NotThis };
        let holders = Vec::from_iter(group.disks().chain(self.blocks.moves.destinations(id)));
        let (len, is_optional) = (group.runs[run].len.into(), !self.disks[holders[run]].is_leaving());
        match self.place_copy(len, &holders, prefer) {
            Some(to) => {
                Planned::Now(Plan { stretches: Vec::new(), action: Action::Run { group: id, run, to, len } })
            }
            None if is_optional => Planned::NotThis,
            None => {
                self.dissolve(job, id, None);
                Planned::NotThis
            }
        }
    }

    /// The run is durable at `to`. False if it is no longer wanted there.
    pub(super) fn record_run(&mut self, id: GroupId, run: usize, to: Place) -> bool {
        let is_apart = |group: &&Group| group.disks().all(|disk| disk != to.disk());
        let Some(mut group) = self.catalog.tree().groups().get(id).filter(is_apart).cloned() else {
            return false;
        };
        let from = group.runs[run].place.address();
        let relocations =
            Vec::from_iter(self.catalog.tree().extents_in(&group.runs[run]).map(|(ino, extent)| {
                let places = [to.after(extent.places[0].address() - from)].into_iter().collect();
                Record::Relocate { ino, offset: extent.offset, places }
            }));
        group.runs[run].place = to;
        relocations
            .into_iter()
            .chain([Record::Group { id, group }])
            .for_each(|record| self.catalog().record(record));
        true
    }

    /// `rows` of a run can be neither read nor rebuilt.
    pub(super) fn note_lost_rows(
        &mut self, job: JobId, id: GroupId, run: usize, rows: &std::ops::Range<u64>,
    ) {
        let Some(run) = self.catalog.tree().groups().get(id).map(|group| &group.runs[run]) else { return };
        let lost = Vec::from_iter(self.catalog.tree().extents_in(run).filter_map(|(ino, extent)| {
            let start = extent.places[0].address() - run.place.address();
            let held = start..start + u64::from(extent.len);
            let in_file = |at: u64| extent.offset + at.clamp(held.start, held.end) - start;
            overlap(&held, rows).then(|| (ino, in_file(rows.start)..in_file(rows.end)))
        }));
        lost.into_iter().for_each(|(ino, range)| _ = self.note_loss(Some(job), ino, range));
        self.note_broken(id);
    }

    /// A row of the group cannot be mended, so what can still be read of it had better move to another.
    pub(super) fn note_broken(&mut self, id: GroupId) {
        let broken = &mut self.blocks.pressure.broken;
        if broken.len() < MAX_BROKEN && broken.insert(id) && !self.env.options.read_only {
            self.mark_for_resync();
        }
    }

    /// Looks at one more group for room that rewriting it would make. False once there is no need, or none left.
    pub fn seek_room(&mut self, job: JobId) -> bool {
        let mut search = self.blocks.tallies.get(&job).map(|tally| tally.search).unwrap_or_default();
        if search.round > LEAST_RECLAIMED.ilog2() || !self.is_short_of_room() {
            return false;
        }
        let groups = self.catalog.tree().groups();
        let end = *search.end.get_or_insert(groups.next_id());
        let next = groups.from(search.next).next().map(|(id, _)| id);
        match next.filter(|&id| id < end) {
            Some(id) => {
                search.next = GroupId(id.0 + 1);
                if self.is_worth_rewriting(id, 2 << search.round) && self.is_first_visit(job, id) {
                    self.dissolve(job, id, Some(SHARED));
                }
            }
            None => (search.next, search.round) = (GroupId(0), search.round + 1),
        }
        self.blocks.count(Some(job), |tally| tally.search = search);
        true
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
