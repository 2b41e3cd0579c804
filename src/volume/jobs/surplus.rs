//! Drops copies that a file no longer needs, but only once each copy that stays has been read and found sound.

use super::Job;
use crate::layout::extent::{Extent, Places};
use crate::meta::record::Record;
use crate::units::Ino;
use crate::volume::Engine;

/// An extent with more copies than it needs.
pub struct Surplus {
    ino: Ino,
    extent: Extent,
    keep: Places,
    /// Bytes of the copies to keep that have yet to pass their checksums.
    unproven: u64,
}

impl Job {
    /// `len` bytes at `offset` were sound in the first copy that was tried.
    pub fn note_sound(&mut self, ino: Ino, offset: u64, len: u64) {
        let holds = |surplus: &&mut Surplus| surplus.ino == ino && surplus.extent.range().contains(&offset);
        if let Some(surplus) = self.surplus.iter_mut().find(holds) {
            surplus.unproven = surplus.unproven.saturating_sub(len);
        }
    }
}

impl Engine {
    /// What is kept may have rotted, and then only the surplus can mend it.
    pub(super) fn check_before_dropping(&mut self, id: u64, ino: Ino, extent: Extent, keep: Places) {
        self.check_copies(id, ino, &extent, &keep);
        let unproven = u64::from(extent.stored) * keep.len() as u64;
        self.job_mut(id).surplus.push(Surplus { ino, extent, keep, unproven });
    }

    /// Every check has ended. A copy that had to be mended is checked again by the next pass.
    pub(super) fn drop_copies(&mut self, id: u64) {
        for Surplus { ino, extent, keep, unproven } in std::mem::take(&mut self.job_mut(id).surplus) {
            let is_unchanged =
                self.tree.extents(ino).and_then(|extents| extents.at(extent.offset)) == Some(&extent);
            if unproven == 0 && is_unchanged && keep.iter().all(|place| self.drives.is_online(place.disk())) {
                self.record(Record::Relocate { ino, offset: extent.offset, places: keep });
                self.spoil(ino, &extent.range());
            } else if self.damage.first_lost_within(ino, &extent.range()).is_none() {
                self.job_mut(id).skipped += 1;
            } else {
                self.mark_untidy();
            }
        }
    }
}
