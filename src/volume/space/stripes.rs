//! Chooses the disks for a parity group: every one that is well and has room, so that groups are as wide as they
//! can be and narrow only as the smaller disks fill.

use super::{Among, Space};
use crate::disk::PAGE;
use crate::layout::extent::Place;
use crate::layout::placement::Offers;
use crate::layout::round_down;
use crate::units::DiskId;
use crate::volume::disks::Disks;
use smallvec::SmallVec;

/// Disks that each have `room` in one piece, those with the most free space first.
pub struct Bank {
    pub disks: SmallVec<[DiskId; 12]>,
    pub room: u64,
}

impl Space {
    /// Up to `most` disks that have `least` bytes in one piece, beside their `reserve`.
    pub fn widest_bank(&mut self, disks: &Disks, reserve: u64, most: usize, least: u64) -> Bank {
        self.follow(disks);
        let describe = |disk: DiskId| (self.free(disk).longest(), 1.0);
        let by_free = &self.by_free[Among::Well as usize];
        let offers = Offers { by_free, reserve, slots: disks.slots(), describe: &describe };
        let rooms = offers.largest_first().map(|offer| (offer.disk, offer.free.min(offer.longest)));
        let mut bank = Bank { disks: SmallVec::new(), room: u64::MAX };
        for (disk, room) in rooms.filter(|&(_, room)| room >= least).take(most) {
            bank.disks.push(disk);
            bank.room = bank.room.min(round_down(room, PAGE));
        }
        bank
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
        disks.into_iter().zip(lengths).map(|(disk, &len)| self.take_on(disk, |free| free.take(len))).collect()
    }
}
