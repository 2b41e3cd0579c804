//! Works out which copies an extent should have, and on which disks. Adding, removing and replacing a disk,
//! changing the protection, and catching up after an outage all come down to this.

use super::lanes::Urge;
use super::moves::Action;
use super::{BlockEvent, Blocks, BlocksCtx, JobId, Plan};
use crate::layout::extent::{Extent, Place, Places};
use crate::meta::superblock::Role;
use crate::units::{DiskId, Ino};
use crate::volume::disks::Slot;
use crate::volume::space::Among;

/// What came of looking at one extent.
pub struct Review {
    pub end: u64,
    /// The move that it needs, if any.
    pub plan: Option<Plan>,
}

impl Blocks {
    /// Rises whenever something is found that a resync which is already running may have passed.
    pub fn resync_marks(&self) -> u64 {
        self.resync_marks
    }
}

impl BlocksCtx<'_> {
    pub fn mark_for_resync(&mut self) {
        self.blocks.resync_marks += 1;
        if !self.catalog.tree().ledger.needs_resync {
            self.catalog().amend_ledger(|ledger| ledger.needs_resync = true);
        }
    }

    fn copies_wanted(&self, ino: Ino) -> usize {
        self.disks.counts().staying.min(self.copies_of(ino).into()).max(1)
    }

    /// A new extent is about to be recorded.
    pub(super) fn note_copies(&mut self, ino: Ino, extent: &Extent) {
        let protection = self.protection_of(ino);
        let is_right = match self.catalog.tree().groups().cover_of(extent) {
            Some(cover) => cover.group.protection() == protection,
            None => extent.places.len() == self.copies_wanted(ino),
        };
        if protection.is_parity() {
            self.note_waste();
        }
        if extent.disks().any(|disk| self.disks[disk].is_flash()) {
            self.emit(BlockEvent::Staged);
        }
        if !is_right {
            self.mark_for_resync();
            self.blocks.events.extend(self.disks.counts().all_well.then_some(BlockEvent::ResyncWanted));
        }
    }

    pub(super) fn fullness(&self, place: &Place) -> f64 {
        1.0 - self.space.unused(place.disk()) as f64 / self.disks[place.disk()].member().size.as_f64()
    }

    /// Whether a new disk is owed one of the `width` places of the `ordinal`th thing of a kind, such as a file's
    /// extents. The choice is spread evenly along them and depends on nothing that moving changes, so a pass that
    /// is repeated moves nothing twice.
    pub(super) fn is_owed(&self, slot: &Slot, width: usize, kind: u64, ordinal: u64) -> bool {
        let staying = self.disks.each().filter(|(_, slot)| !slot.is_leaving() && !slot.is_flash());
        let total: f64 = staying.map(|(_, slot)| slot.member().size.as_f64()).sum();
        let part = slot.member().size.as_f64() / total * width as f64;
        let phase = fastrand::Rng::with_seed(kind ^ slot.member().serial).f64();
        (ordinal as f64 * part + phase).fract() < part
    }

    fn owed_to(&self, ino: Ino, extent: &Extent, ordinal: u64) -> Option<DiskId> {
        let mut filling =
            self.disks.each().filter(|(_, slot)| slot.member().role == Role::Filling && slot.is_online());
        let owed = filling.find(|&(disk, slot)| {
            self.is_owed(slot, extent.places.len(), ino.0, ordinal)
                && extent.disks().all(|holder| holder != disk)
        });
        owed.map(|(disk, _)| disk).filter(|_| !self.is_narrow(ino))
    }

    /// Looks at the file's first extent that ends after `offset`, which is its `ordinal`th. A file that
    /// `is_open` for writing keeps its copies for now.
    pub fn review_extent(
        &mut self, job: JobId, ino: Ino, offset: u64, ordinal: u64, is_open: bool,
    ) -> Option<Review> {
        let extent = self.catalog.tree().extents(ino)?.from(offset).next()?.clone();
        let group = self.catalog.tree().groups().cover_of(&extent).map(|cover| cover.id);
        group.into_iter().for_each(|id| self.review_group(job, id));
        let wanted = self.copies_wanted(ino);
        let holders = extent.disks().filter(|&disk| self.disks[disk].takes_data()).count();
        // What is written meanwhile is left to the encoding, or a resync beside busy writers would never end.
        let changed = self.catalog.tree().get(ino).map(|inode| inode.attributes.ctime);
        let is_new =
            changed > self.blocks.tallies.get(&job).and_then(|tally| tally.began) && holders >= wanted;
        let stays = extent.disks().all(|disk| self.may_stay_on(disk)) && extent.places.len() == wanted;
        let urge = if stays { Urge::Loose } else { Urge::Must };
        if group.is_some() || (!is_open && !is_new && self.pack_if_loose(job, ino, &extent, urge)) {
            return Some(Review { end: extent.end(), plan: None });
        }
        Some(self.review_copies(job, ino, extent, ordinal))
    }

    /// A copy on flash is there only until it is drained.
    fn may_stay_on(&self, disk: DiskId) -> bool {
        !self.disks[disk].is_leaving() && !self.disks[disk].is_flash()
    }

    pub(super) fn review_copies(&mut self, job: JobId, ino: Ino, extent: Extent, ordinal: u64) -> Review {
        let (wanted, is_narrow) = (self.copies_wanted(ino), self.is_narrow(ino));
        let holders = extent.disks().filter(|&disk| self.disks[disk].takes_data()).count();
        let takers = self.space.count(self.disks, Among::All).saturating_sub(holders);
        let mut keep: Places =
            extent.places.iter().copied().filter(|place| self.may_stay_on(place.disk())).collect();
        // The copies to give up first come last: those on absent disks, then those on the fullest. A home stays.
        let is_absent = |place: &Place| !self.disks.is_online(place.disk());
        let fullness = |place: &Place| if is_narrow { 0.0 } else { self.fullness(place) };
        keep.sort_by(|a, b| is_absent(a).cmp(&is_absent(b)).then(fullness(a).total_cmp(&fullness(b))));
        keep.truncate(wanted);
        let successor = extent.disks().find_map(|disk| self.disks[disk].member().role.successor());
        let (mut add, mut prefer, mut optional) = ((wanted - keep.len()).min(takers), successor, false);
        if keep.len() == wanted
            && let Some(new) = self.owed_to(ino, &extent, ordinal)
        {
            keep.pop();
            (add, prefer, optional) = (1, Some(new), true);
        }
        let (range, has_surplus) = (extent.range(), add == 0 && keep.len() < extent.places.len());
        // A copy that cannot be read now cannot be checked, so the others stay until its disk is back.
        let must_wait = keep.len() + add < wanted || (has_surplus && keep.iter().any(is_absent));
        self.blocks.resync_marks += u64::from(must_wait);
        let mut review = Review { end: range.end, plan: None };
        if add > 0 {
            review.plan = Some(Plan {
                stretches: vec![(ino, range)],
                action: Action::Recopy { extent, keep, add, prefer, optional },
            });
        } else if has_surplus && !must_wait {
            self.check_before_dropping(job, ino, extent, keep);
        }
        review
    }
}
