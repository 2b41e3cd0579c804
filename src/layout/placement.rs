//! Which disks get a block.

use super::round_down;
use crate::disk::PAGE;
use crate::units::DiskId;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::BTreeSet;

/// Disks whose weights are this close to the heaviest are dealt every round, so that alike disks
/// get strict permutations.
const ALIKE: f64 = 0.9;

/// A disk that may be written to.
#[derive(Clone, Copy)]
pub struct Offer {
    pub disk: DiskId,
    pub free: u64,
    /// Its longest free run.
    pub longest: u64,
    pub speed: f64,
}

/// The bytes that fit in `free` when each needs `copies` different disks.
pub fn capacity(free: impl Iterator<Item = u64>, copies: usize) -> u64 {
    let mut free: SmallVec<[u64; 16]> = free.collect();
    free.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: u64 = free.iter().sum();
    // A disk larger than the answer holds one copy of everything, and the others share the remainder.
    for (held, &largest) in free.iter().enumerate().take(copies) {
        let even = rest / (copies - held) as u64;
        if largest <= even {
            return even;
        }
        rest -= largest;
    }
    0
}

/// Some of the disks, in order of a number of bytes that each has.
#[derive(Default)]
pub struct Ranking {
    order: BTreeSet<(u64, DiskId)>,
    bytes: FxHashMap<DiskId, u64>,
    total: u64,
}

impl FromIterator<(DiskId, u64)> for Ranking {
    fn from_iter<I: IntoIterator<Item = (DiskId, u64)>>(disks: I) -> Ranking {
        let bytes = FxHashMap::from_iter(disks);
        Ranking {
            order: bytes.iter().map(|(&disk, &bytes)| (bytes, disk)).collect(),
            total: bytes.values().sum(),
            bytes,
        }
    }
}

impl Ranking {
    pub fn count(&self) -> usize {
        self.order.len()
    }

    /// Does nothing for a disk that is not ranked.
    pub fn update(&mut self, disk: DiskId, bytes: u64) {
        if let Some(old) = self.bytes.get_mut(&disk).filter(|old| **old != bytes) {
            self.order.remove(&(*old, disk));
            self.order.insert((bytes, disk));
            self.total = self.total - std::mem::replace(old, bytes) + bytes;
        }
    }

    /// The bytes that fit when each needs `width` different disks, and every disk keeps `reserve` back.
    pub fn capacity(&self, reserve: u64, width: usize) -> u64 {
        let lacking: u64 = self.order.iter().map_while(|&(bytes, _)| reserve.checked_sub(bytes)).sum();
        let mut rest = self.total + lacking - reserve * self.count() as u64;
        // A disk larger than the answer holds one copy of everything, and the others share the remainder.
        for (held, &(bytes, _)) in self.order.iter().rev().enumerate().take(width) {
            let (largest, even) = (bytes.saturating_sub(reserve), rest / (width - held) as u64);
            if largest <= even {
                return even;
            }
            rest -= largest;
        }
        0
    }
}

/// One file's random permutation of the disks. Independent draws would overload single disks.
#[derive(Default)]
pub struct Deck(Vec<DiskId>);

impl Deck {
    fn draw(&mut self, among: &[Offer], rng: &mut fastrand::Rng) -> DiskId {
        let weight = |offer: &Offer| offer.free as f64 * offer.speed;
        let heaviest = among.iter().map(weight).fold(0.0, f64::max);
        loop {
            if let Some(at) = self.0.iter().position(|&disk| among.iter().any(|offer| offer.disk == disk)) {
                return self.0.remove(at);
            }
            let dealt = self.0.len();
            let included = among.iter().filter(|offer| weight(offer) >= heaviest * rng.f64().min(ALIKE));
            self.0.extend(included.map(|offer| offer.disk));
            rng.shuffle(&mut self.0[dealt..]);
        }
    }

    /// Picks `copies` of `offers` for `want` bytes, and says how many of those bytes they can take in one
    /// piece without stranding space on the others.
    pub fn deal(
        &mut self, offers: &[Offer], copies: usize, want: u64, rng: &mut fastrand::Rng,
    ) -> (SmallVec<[DiskId; 2]>, u64) {
        let room = capacity(offers.iter().map(|offer| offer.free), copies);
        let mut left = offers.to_vec();
        left.retain(|offer| offer.free > 0);
        left.sort_by_key(|offer| offer.free);
        let (mut chosen, mut len) = (SmallVec::new(), want);
        while let Some(&largest) = left.last().filter(|_| chosen.len() < copies) {
            let mut whole = left.clone();
            whole.retain(|offer| offer.longest >= want);
            let disk = if largest.free + want > room {
                largest.disk
            } else {
                self.draw(if whole.is_empty() { &left } else { &whole }, rng)
            };
            let offer = left.remove(left.iter().position(|offer| offer.disk == disk).unwrap_or(0));
            len = len.min(offer.longest).min(offer.free);
            chosen.push(disk);
        }
        let spare = left.last().map_or(len, |passed_over| room.saturating_sub(passed_over.free));
        (chosen, len.min(round_down(spare, PAGE).max(PAGE)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offers(free: &[u64]) -> Vec<Offer> {
        (0..)
            .zip(free)
            .map(|(id, &free)| Offer { disk: DiskId(id), free, longest: free, speed: 1.0 })
            .collect()
    }

    #[test]
    fn alike_disks_each_get_a_block_before_any_gets_two() {
        let (offers, mut deck, mut rng) =
            (offers(&[1 << 40; 5]), Deck::default(), fastrand::Rng::with_seed(1));
        for _ in 0..20 {
            let mut round: Vec<u16> =
                (0..5).map(|_| deck.deal(&offers, 1, 1 << 24, &mut rng).0[0].0).collect();
            round.sort_unstable();
            assert_eq!(round, [0, 1, 2, 3, 4]);
        }
    }

    #[test]
    fn unequal_disks_hold_all_that_capacity_promises() {
        for (sizes, promised) in [([100, 100, 100], 150), ([400, 100, 50], 150), ([150, 100, 70], 160)] {
            let (mut free, mut deck, mut rng) =
                (sizes.map(|size| size << 20), Deck::default(), fastrand::Rng::with_seed(2));
            assert_eq!(capacity(free.into_iter(), 2), promised << 20);
            let mut stored = 0;
            while let (disks, len) = deck.deal(&offers(&free), 2, 16 << 20, &mut rng)
                && disks.len() == 2
            {
                disks.iter().for_each(|disk| free[disk.index()] -= len);
                stored += len;
            }
            assert_eq!(stored, promised << 20);
        }
    }
}
