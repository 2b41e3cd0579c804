//! Lets new bytes have some of their copies on flash, and later drains those to the hard disks.
//!
//! Such a copy counts as one, like any other. So a device never takes two, and losing it costs what losing a disk does.

use super::homes::Disks;
use super::{BlocksCtx, JobId, Review};
use crate::layout::extent::Extent;
use crate::units::Ino;
use crate::volume::space::Among;

impl BlocksCtx<'_> {
    /// The flash devices that are to take one each of the `copies` of `len` new bytes. None once they are full.
    pub(super) fn flash_to_stage(&mut self, len: u64, copies: usize) -> Disks {
        if !self.disks.has_flash() {
            return Disks::new();
        }
        // Half of the day's writes are kept for small files and openings, which save more.
        let unrecorded: u64 = self.blocks.stores.unrecorded.each().map(|(_, bytes)| bytes).sum();
        let (reserve, undrained) =
            (self.reserve_beside_new_bytes(), self.catalog.census().staged() + unrecorded + len);
        if !self.disks.may_wear(self.env, unrecorded + len, 2)
            || self.space.capacity(self.disks, Among::All, reserve, copies) < 2 * undrained
            || self.is_short_of_room()
        {
            return Disks::new();
        }
        let rooms = self.flash_rooms().into_iter();
        rooms.filter(|&(_, room, _)| room >= len).map(|(disk, ..)| disk).take(copies).collect()
    }

    /// Whether a disk is asleep, and flash alone can protect the file's next block.
    pub(super) fn can_spare_the_sleepers(&mut self, ino: Ino) -> bool {
        let copies = self.copies_of(ino).into();
        self.flash_to_stage(self.env.settings.block.0, copies).len() == copies
            && self.takers().any(|disk| self.disks.is_asleep(self.env.now, disk))
    }

    /// Looks at the file's first extent that ends after `offset`. One that `is_growing` keeps its last block on flash.
    pub fn drain_extent(&mut self, job: JobId, ino: Ino, offset: u64, is_growing: bool) -> Option<Review> {
        let inode = self.catalog.tree().get(ino)?;
        let extent = inode.extents()?.from(offset).next()?.clone();
        let is_last = extent.end() + self.env.settings.block.0 > inode.attributes.size;
        let mut flash = extent.disks().filter(|&disk| self.disks[disk].is_flash()).peekable();
        let (is_staged, is_safe) = (flash.peek().is_some(), flash.all(|disk| self.disks[disk].is_well()));
        drop(flash);
        let waits = is_staged
            && is_safe
            && (self.is_patient(job) && ((is_growing && is_last) || self.would_wake_to_drain(ino, &extent))
                || self.has_room_only_in_a_group(ino));
        if waits {
            self.put_off(job);
        }
        Some(match is_staged && !waits {
            true => self.review_copies(job, ino, extent, 0),
            false => Review { end: extent.end(), plan: None },
        })
    }

    /// Its copies would take the workspace, which encoding them needs.
    fn has_room_only_in_a_group(&mut self, ino: Ino) -> bool {
        self.final_protection(ino, 0).is_parity() && !self.is_narrow(ino) && self.is_short_of_room()
    }

    fn would_wake_to_drain(&mut self, ino: Ino, extent: &Extent) -> bool {
        let holders = Vec::from_iter(extent.disks());
        let disks = match self.is_narrow(ino) {
            true => Vec::from_iter(self.next_disk_for(ino, extent, &holders)),
            false => self.takers().collect(),
        };
        disks.into_iter().any(|disk| self.disks.is_asleep(self.env.now, disk))
    }
}
