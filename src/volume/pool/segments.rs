//! Finds room for the log.

use super::space::log_floor;
use crate::disk::PAGE;
use crate::layout::extent::{MAX_COPIES, Place};
use crate::meta::log::{MAX_SEGMENT, Segment};
use crate::units::DiskId;
use crate::volume::Engine;

impl Engine {
    pub(super) fn log_bytes(&self) -> u64 {
        self.pool.log.iter().map(Segment::bytes).sum()
    }

    /// The log goes to every disk, up to the most copies that anything has, so that whatever is left of a
    /// pool can still list its files.
    pub(super) fn log_disks(&self) -> Vec<DiskId> {
        let mut disks: Vec<DiskId> =
            self.drives.each().filter(|(_, drive)| drive.answers()).map(|(disk, _)| disk).collect();
        if disks.iter().any(|&disk| !self.is_leaving(disk)) {
            disks.retain(|&disk| !self.is_leaving(disk));
        }
        disks.sort_by_key(|&disk| std::cmp::Reverse(self.drives[disk].free.total()));
        disks.truncate(usize::from(MAX_COPIES));
        disks
    }

    /// New segments that together hold at least `pages`. All but the last are sealed: they will be filled.
    pub(super) fn allocate_segments(&mut self, mut pages: u64) -> Option<Vec<Segment>> {
        let usual = (self.tree.weight().in_checkpoint / 4).max(log_floor(&self.pool) / 8) / PAGE;
        // Mixed into the nonces, so that not even a repeated seed revives the pages of a roll that was cut short.
        let contents = u64::from(crc32c::crc32c(self.journal.pending_bytes()));
        let mut segments: Vec<Segment> = Vec::new();
        while pages > 0 {
            let mut disks = self.log_disks();
            if let [only] = disks[..]
                && self.pool.each_member().count() == 1
            {
                disks.push(only);
            }
            let share = |disk: DiskId| disks.iter().filter(|&&other| other == disk).count() as u64;
            let longest = |engine: &Engine, disk: DiskId| {
                let free = &engine.drives[disk].free;
                (free.longest() / PAGE / share(disk)).max(u64::from(free.total() >= share(disk) * PAGE))
            };
            if disks.iter().any(|&disk| longest(self, disk) < usual.max(pages)) {
                self.revoke_claims();
            }
            let roomy: Vec<DiskId> = disks.iter().copied().filter(|&disk| longest(self, disk) > 0).collect();
            let Some(fits) = roomy.iter().map(|&disk| longest(self, disk)).min() else {
                segments.iter().for_each(|segment| self.return_segment(segment));
                return None;
            };
            let len = pages.max(usual).min(fits).min(MAX_SEGMENT / PAGE);
            let places = roomy
                .into_iter()
                .filter_map(|disk| Some(Place::new(disk, self.drives[disk].free.take(len * PAGE)?)))
                .collect();
            pages = pages.saturating_sub(len);
            segments.push(Segment {
                nonce: self.rng.u64(..) ^ contents,
                places,
                pages: len as u32,
                sealed: pages > 0,
            });
        }
        Some(segments)
    }

    /// For a segment that no superblock has listed.
    pub(super) fn return_segment(&mut self, segment: &Segment) {
        segment
            .places
            .iter()
            .for_each(|place| self.drives[place.disk()].give_back(place.address(), segment.bytes()));
    }
}
