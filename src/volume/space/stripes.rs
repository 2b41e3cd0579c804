//! Chooses the disks for a parity group: every one that is well and has room, so that groups are as wide as they
//! can be and narrow only as the smaller disks fill.

use super::{Among, Space};
use crate::disk::PAGE;
use crate::layout::extent::Place;
use crate::layout::free::FreeSpace;
use crate::layout::round_down;
use crate::units::DiskId;
use crate::volume::disks::Disks;
use smallvec::SmallVec;

/// Disks that each have `room` in one piece, those with the most free space first.
pub struct Bank {
    pub disks: SmallVec<[DiskId; 12]>,
    pub room: u64,
    /// The least that any has in all.
    pub free: u64,
}

impl Space {
    /// Up to `most` disks that have `least` bytes in one piece, beside their `reserve`.
    pub fn widest_bank(
        &mut self, disks: &Disks, reserve: impl Fn(DiskId) -> u64, most: usize, least: u64,
    ) -> Bank {
        self.follow(disks);
        let mut bank = Bank { disks: SmallVec::new(), room: u64::MAX, free: u64::MAX };
        for (disk, free) in self.by_free[Among::Well as usize].largest_first() {
            let free = free.saturating_sub(reserve(disk));
            let room = round_down(free.min(self.free(disk).longest()), PAGE);
            if room >= least && bank.disks.len() < most {
                bank.disks.push(disk);
                (bank.room, bank.free) = (bank.room.min(room), bank.free.min(free));
            }
        }
        bank
    }

    /// The longest run that every disk of `bank` can align.
    pub fn longest_aligned(&self, bank: &Bank) -> u64 {
        bank.disks.iter().map(|&disk| self.free(disk).longest_aligned()).min().unwrap_or(0)
    }

    /// Takes a run of each of `lengths` from the first disks of `bank`. The last `parity` of them go to the disks in
    /// turn, and the others at random, so that every disk serves the same share of the reads.
    pub fn take_runs(&mut self, bank: &Bank, lengths: &[u64], parity: usize) -> Option<Vec<Place>> {
        let mut disks = bank.disks.get(..lengths.len())?.to_vec();
        if lengths.iter().any(|&len| len > bank.room) {
            return None;
        }
        disks.sort_unstable();
        self.parity_turn += 1;
        // Each cycle begins somewhere else, or titles of one length would all have their parity in the same places.
        let start =
            fastrand::Rng::with_seed((self.parity_turn / lengths.len()) as u64).usize(..lengths.len());
        disks.rotate_left((start + self.parity_turn) % lengths.len());
        self.rng.shuffle(&mut disks[..lengths.len() - parity]);
        // A run that nearly fills a power of two is worth aligning. Others would leave too wide a gap.
        let is_round = lengths[0].next_power_of_two() - lengths[0] <= lengths[0] / 7;
        let take = if is_round { FreeSpace::take_aligned } else { FreeSpace::take };
        disks
            .into_iter()
            .zip(lengths)
            .map(|(disk, &len)| self.take_on(disk, |free| take(free, len)))
            .collect()
    }
}
