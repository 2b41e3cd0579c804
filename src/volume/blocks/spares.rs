//! Reads, makes and drops the spare copies on flash.

use super::moves::Action;
use super::placing::Placement;
use super::store::Part;
use super::{BlocksCtx, JobId, Plan};
use crate::layout::extent::{Extent, Place};
use crate::layout::{CELL, length, round_down, whole_cells, whole_pages};
use crate::meta::record::Record;
use crate::meta::spares::{Interest, Tier, Worth};
use crate::units::{DiskId, Ino};
use std::ops::Range;

/// How many files are looked at for one that may give way.
const VICTIMS_WEIGHED: usize = 64;
/// Popular titles leave one part in this many of the flash to new writes.
const KEPT_FOR_WRITES: u64 = 8;

/// What came of wanting a spare.
pub enum Sparing {
    Now(Plan),
    /// Room is being made.
    Later,
    /// All that is on flash is worth more, the day's writes are used up, or the disks are asleep.
    No,
}

impl BlocksCtx<'_> {
    /// As [`Self::chunk_at`], for a spare.
    pub(super) fn spare_chunk_at(&self, ino: Ino, chunk: &Range<u64>, place: Place) -> Option<(u32, u64)> {
        let spare = self.catalog.tree().spares().extents(ino)?.at(chunk.start)?;
        spare.places_at(chunk.start).contains(&place).then_some((spare.sum_of(chunk)?, spare.end()))
    }

    /// The bytes in `range` are changing, or their spares are no longer wanted.
    pub fn drop_spares(&mut self, ino: Ino, range: &Range<u64>) {
        let spares = self.catalog.tree().spares().extents(ino);
        if spares.is_some_and(|all| all.within(&whole_cells(range)).next().is_some()) {
            self.catalog().record(Record::Unspare { ino, start: range.start, end: range.end });
        }
    }

    pub fn drop_spares_that_must_leave(&mut self, ino: Ino) {
        let spares = self.catalog.tree().spares().extents(ino).into_iter().flat_map(|all| all.from(0));
        let leaving = spares.filter(|spare| self.disks[spare.places[0].disk()].is_leaving());
        Vec::from_iter(leaving.map(Extent::range)).iter().for_each(|range| self.drop_spares(ino, range));
    }

    /// Says which parts of a title belong on flash, and drops the spares of the others.
    pub fn set_interest(&mut self, ino: Ino, interest: Option<Interest>) {
        if self.catalog.tree().spares().interest(ino) == interest.as_ref() {
            return;
        }
        if !interest.as_ref().is_some_and(|interest| interest.is_popular) {
            let mut at = 0;
            for part in interest.iter().flat_map(Interest::parts).chain(std::iter::once(u64::MAX..u64::MAX)) {
                (at < part.start).then(|| self.drop_spares(ino, &(at..part.start)));
                at = part.end;
            }
        }
        self.catalog().record(Record::Interest { ino, interest });
    }

    /// What each flash device keeps free for the log.
    pub(super) fn flash_reserve(&mut self, disk: DiskId) -> u64 {
        self.catalog().log_reserve().min(self.disks[disk].member().size.0 / 2)
    }

    /// The flash devices that take bytes, each with its room in one piece and in all, the roomiest first.
    pub(super) fn flash_rooms(&mut self) -> Vec<(DiskId, u64, u64)> {
        let open =
            Vec::from_iter(self.disks.flash().filter(|(_, it)| it.takes_flash_data()).map(|(disk, _)| disk));
        let mut rooms = Vec::from_iter(open.into_iter().map(|disk| {
            let reserve = self.flash_reserve(disk);
            (disk, self.room_on(disk, reserve), self.space.free(disk).total().saturating_sub(reserve))
        }));
        rooms.sort_by_key(|&(.., free)| std::cmp::Reverse(free));
        rooms
    }

    pub fn flash_free(&mut self) -> u64 {
        self.flash_rooms().iter().map(|&(.., free)| free).sum()
    }

    /// What popular titles leave free.
    pub fn flash_kept_for_writes(&self) -> u64 {
        self.disks.flash().map(|(_, slot)| slot.member().size.0 / KEPT_FOR_WRITES).sum()
    }

    /// Drops the spares that are worth least, if that is less than `worth`. A title that `is_watched` keeps them.
    pub fn evict_spares(&mut self, worth: Worth, is_watched: impl Fn(Ino) -> bool) -> bool {
        let spares = self.catalog.tree().spares();
        let lesser = spares.least_worth_first().take(VICTIMS_WEIGHED).take_while(|(other, _)| *other < worth);
        let Some(((tier, _), ino)) = { lesser }.find(|&(_, ino)| !is_watched(ino)) else { return false };
        let kept = spares.interest(ino).filter(|_| tier == Tier::Popular).cloned();
        self.set_interest(ino, kept.map(|interest| Interest { is_popular: false, ..interest }));
        true
    }

    /// Whether spares of this worth would find room, if need be in the place of others.
    pub fn may_spare(&mut self, worth: Worth) -> bool {
        let least = self.catalog.tree().spares().least_worth_first().next();
        self.flash_free() >= CELL || least.is_some_and(|(least, _)| least < worth)
    }

    /// A spare for the beginning of `range`, which begins at a cell and has none.
    pub fn plan_spare(
        &mut self, job: JobId, ino: Ino, range: &Range<u64>, worth: Worth, is_watched: impl Fn(Ino) -> bool,
    ) -> Sparing {
        let range = range.start..range.end.min(range.start + self.env.settings.block.0);
        let (wanted, is_popular) = (length(&whole_pages(&range)), worth.0 == Tier::Popular);
        let under_way = self.blocks.progress(job).busy_bytes;
        if !self.disks.may_wear(self.env, under_way + wanted, if is_popular { 2 } else { 1 }) {
            self.put_off(job);
            return Sparing::No;
        }
        let kept = if is_popular { self.flash_kept_for_writes() } else { 0 };
        let rooms = if self.flash_free() >= kept + wanted { self.flash_rooms() } else { Vec::new() };
        let Some((disk, room, _)) = rooms.into_iter().find(|&(_, room, _)| room >= wanted.min(CELL)) else {
            let is_freeing = self.disks.flash().any(|(disk, _)| self.space.is_freeing(disk));
            if is_freeing || self.evict_spares(worth, is_watched) {
                self.catalog.commit_by(self.env.now);
                return if self.catalog().can_commit() { Sparing::Later } else { Sparing::No };
            }
            // A drain will make room.
            (self.catalog.census().staged() > 0).then(|| self.put_off(job));
            return Sparing::No;
        };
        let range = if room < wanted { range.start..range.start + round_down(room, CELL) } else { range };
        let place = self.space.take_on(disk, |free| free.take(length(&whole_pages(&range))));
        let Some(place) = place else { return Sparing::No };
        let part = Part::new(Some(ino), range.clone(), [place].into_iter().collect());
        Sparing::Now(Plan { stretches: vec![(ino, range)], action: Action::Spare(Placement::of(vec![part])) })
    }

    /// Whether a patient job must leave `range` for later, because it is not in memory and its disks are asleep.
    pub fn must_wait_to_read(
        &mut self, job: JobId, ino: Ino, range: &Range<u64>, have: impl Fn(&Range<u64>) -> bool,
    ) -> bool {
        let is_asleep = |disk: DiskId| self.disks.is_asleep(self.env.now, disk);
        let must_wait =
            self.is_patient(job) && self.locator().disks_to_read(ino, range, have).into_iter().any(is_asleep);
        must_wait.then(|| self.put_off(job)).is_some()
    }

    /// They are durable on flash.
    pub(super) fn record_spares(&mut self, placement: Placement) {
        for part in placement.parts {
            let spares = self.catalog.tree().spares();
            let is_title = |ino| self.catalog.tree().get(ino).is_some_and(|inode| inode.title().is_some());
            // Its title may have been evicted meanwhile.
            let is_wanted = |&ino: &Ino| {
                self.catalog.tree().extents(ino).is_some()
                    && (spares.interest(ino).is_some() || !is_title(ino))
            };
            match part.ino.filter(is_wanted) {
                Some(ino) => self.catalog().record(Record::Spare { ino, extent: part.extent() }),
                None => self.return_parts(&[part]),
            }
        }
    }
}
