//! Drops copies that a file no longer needs, but only once each copy that stays has been read and found sound.

use super::tally::Tally;
use super::{BlocksCtx, JobId};
use crate::layout::extent::{Extent, Places};
use crate::meta::record::Record;
use crate::units::Ino;

/// An extent with more copies than it needs.
pub struct Surplus {
    ino: Ino,
    extent: Extent,
    keep: Places,
    /// Bytes of the copies to keep that have yet to pass their checksums.
    unproven: u64,
}

impl Tally {
    /// `len` bytes at `offset` were sound in the first copy that was tried.
    pub fn note_sound(&mut self, ino: Ino, offset: u64, len: u64) {
        let holds = |surplus: &&mut Surplus| surplus.ino == ino && surplus.extent.range().contains(&offset);
        if let Some(surplus) = self.surplus.iter_mut().find(holds) {
            surplus.unproven = surplus.unproven.saturating_sub(len);
        }
    }
}

impl BlocksCtx<'_> {
    /// What is kept may have rotted, and then only the surplus can repair it.
    pub(super) fn check_before_dropping(&mut self, job: JobId, ino: Ino, extent: Extent, keep: Places) {
        self.check_copies(job, ino, &extent, &keep);
        let unproven = u64::from(extent.stored) * keep.len() as u64;
        self.blocks.count(Some(job), |tally| tally.surplus.push(Surplus { ino, extent, keep, unproven }));
    }

    /// For when every check of the job has ended. A copy that had to be repaired is checked again by the next pass.
    pub fn drop_surplus(&mut self, job: JobId) {
        let checked = self.blocks.tallies.get_mut(&job).map(|tally| std::mem::take(&mut tally.surplus));
        for Surplus { ino, extent, keep, unproven } in checked.unwrap_or_default() {
            let is_unchanged = self.catalog.tree().extent_at(ino, extent.offset) == Some(&extent);
            if unproven == 0 && is_unchanged && keep.iter().all(|place| self.disks.is_online(place.disk())) {
                self.catalog().record(Record::Relocate { ino, offset: extent.offset, places: keep });
                self.blocks.invalidate_within(ino, &extent.range());
            } else if self.catalog.damage().first_lost_within(ino, &extent.range()).is_none() {
                self.blocks.count(Some(job), |tally| tally.progress.skipped += 1);
            } else {
                self.mark_for_resync();
            }
        }
    }
}
