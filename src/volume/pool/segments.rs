//! Finds room for the log.

use super::space::{log_copies_a_disk, log_floor};
use crate::disk::PAGE;
use crate::layout::extent::{MAX_COPIES, Place};
use crate::meta::segment::{MAX_SEGMENT, Segment};
use crate::units::{DiskId, MIB};
use crate::volume::Engine;

/// Two copies of the log that are this close on a disk may fall to one scratch or one stray write.
const TOO_CLOSE: u64 = 32 * MIB;

impl Engine {
    pub(super) fn log_bytes(&self) -> u64 {
        self.pool.log.iter().map(Segment::bytes).sum()
    }

    /// The log goes to every disk, up to the most copies that anything has, so that whatever is left of a
    /// pool can still list its files. A disk that is alone takes it twice, and is then listed twice.
    pub(super) fn log_disks(&self) -> Vec<DiskId> {
        let mut disks: Vec<DiskId> =
            self.drives.each().filter(|(_, drive)| drive.answers()).map(|(disk, _)| disk).collect();
        if disks.iter().any(|&disk| !self.is_leaving(disk)) {
            disks.retain(|&disk| !self.is_leaving(disk));
        }
        disks.sort_by_key(|&disk| std::cmp::Reverse(self.drives[disk].free.total()));
        disks.truncate(usize::from(MAX_COPIES));
        // Room for a second copy is kept only where the disk is alone for good.
        if let [only] = disks[..]
            && (log_copies_a_disk(&self.pool) > 1 || self.drives[only].unused() > 4 * self.log_reserve())
        {
            disks.push(only);
        }
        disks
    }

    /// The first release laid a lone disk's two copies side by side.
    pub(super) fn log_copies_are_close(&self) -> bool {
        self.pool.log.iter().any(|segment| match segment.places[..] {
            [one, other] if one.disk() == other.disk() => {
                let size = self.pool.member(one.disk()).map_or(0, |member| member.size.0);
                one.address().abs_diff(other.address()) < TOO_CLOSE.min(size / 4)
            }
            _ => false,
        })
    }

    /// New segments that together hold at least `pages`. All but the last are sealed: they will be filled.
    pub(super) fn allocate_segments(&mut self, mut pages: u64) -> Option<Vec<Segment>> {
        let usual = (self.tree.weight().in_checkpoint / 4).max(log_floor(&self.pool) / 8) / PAGE;
        // Mixed into the nonces, so that not even a repeated seed revives the pages of a roll that was cut short.
        let contents = u64::from(crc32c::crc32c(self.journal.pending_bytes()));
        let mut segments: Vec<Segment> = Vec::new();
        while pages > 0 {
            let disks = self.log_disks();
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
            let take = |(nth, &disk): (usize, &DiskId)| {
                let free = &mut self.drives[disk].free;
                let address = match (share(disk), nth) {
                    (1, _) => free.take(len * PAGE),
                    (_, 0) => free.take_lowest(len * PAGE),
                    _ => free.take_highest(len * PAGE),
                };
                Some(Place::new(disk, address?))
            };
            let places = roomy.iter().enumerate().filter_map(take).collect();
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
