//! Which disks get a block.

use super::rooms::height;
use super::round_down;
use crate::disk::PAGE;
use crate::units::DiskId;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::BTreeSet;

/// Disks within this fraction of the highest weight are in every permutation, so that they are used equally.
const ALIKE: f64 = 0.9;
/// The highest weight is looked for among this many of the disks with the most free space.
const WEIGHED: usize = 8;

/// A disk that may be written to.
#[derive(Clone, Copy)]
pub struct Offer {
    pub disk: DiskId,
    pub free: u64,
    /// Its longest free run.
    pub longest: u64,
    pub speed: f64,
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

    pub fn largest_first(&self) -> impl Iterator<Item = (DiskId, u64)> {
        self.order.iter().rev().map(|&(bytes, disk)| (disk, bytes))
    }

    pub fn least(&self) -> Option<DiskId> {
        self.order.first().map(|&(_, disk)| disk)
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
        let largest_first = self.largest_first().map(|(_, bytes)| bytes.saturating_sub(reserve));
        height(largest_first, self.total + lacking - reserve * self.count() as u64, width)
    }
}

/// The disks that may be written to.
pub struct Offers<'a> {
    /// By free bytes, of which each keeps `reserve` back.
    pub by_free: &'a Ranking,
    pub reserve: u64,
    /// All of them lie in slots below this.
    pub slots: usize,
    /// A disk's longest free run, and its speed.
    pub describe: &'a dyn Fn(DiskId) -> (u64, f64),
}

impl Offers<'_> {
    /// None unless the disk is on offer and has room.
    pub fn get(&self, disk: DiskId) -> Option<Offer> {
        let free = self.by_free.bytes.get(&disk)?.checked_sub(self.reserve).filter(|&free| free > 0)?;
        let (longest, speed) = (self.describe)(disk);
        Some(Offer { disk, free, longest, speed })
    }

    fn largest_first(&self) -> impl Iterator<Item = Offer> {
        self.by_free.largest_first().map_while(|(disk, _)| self.get(disk))
    }
}

/// Random permutations of the disks, one after another. Independent draws would overload single disks.
///
/// It is shuffled as it is drawn (Fisher-Yates), so a draw takes the same time however many disks there are.
#[derive(Default)]
pub struct Deck {
    /// The cards left are those at positions below this. A position holds its own number unless it is in `swapped`.
    left: u16,
    swapped: FxHashMap<u16, u16>,
    /// Cards that came up for a block that was on that disk already. They go first at the next chance.
    held: SmallVec<[DiskId; 2]>,
}

impl Deck {
    fn next_card(&mut self, slots: usize, rng: &mut fastrand::Rng) -> DiskId {
        if self.left == 0 {
            self.left = slots as u16;
        }
        let at = rng.u16(..self.left);
        self.left -= 1;
        let last = self.swapped.remove(&self.left).unwrap_or(self.left);
        DiskId(if at == self.left { last } else { self.swapped.insert(at, last).unwrap_or(at) })
    }

    /// One of the offers that `fit` and are not `taken`, with a chance in proportion to its free space and speed.
    pub fn draw(
        &mut self, offers: &Offers, taken: &[DiskId], fit: impl Fn(&Offer) -> bool, rng: &mut fastrand::Rng,
    ) -> Option<Offer> {
        let (weight, is_open) = (
            |offer: &Offer| offer.free as f64 * offer.speed,
            |offer: &Offer| fit(offer) && !taken.contains(&offer.disk),
        );
        let heaviest = offers
            .largest_first()
            .filter(is_open)
            .take(WEIGHED)
            .map(|offer| weight(&offer))
            .reduce(f64::max)?;
        let held = self
            .held
            .iter()
            .enumerate()
            .find_map(|(at, &disk)| Some((at, offers.get(disk).filter(is_open)?)));
        if let Some((at, offer)) = held {
            self.held.remove(at);
            return Some(offer);
        }
        // The heaviest is never passed over, so this ends within two permutations.
        loop {
            let Some(offer) = offers.get(self.next_card(offers.slots, rng)).filter(&fit) else { continue };
            match weight(&offer) >= heaviest * rng.f64().min(ALIKE) {
                true if is_open(&offer) => return Some(offer),
                true if !self.held.contains(&offer.disk) => self.held.push(offer.disk),
                _ => {}
            }
        }
    }

    /// Picks `width` of the offers for `want` bytes, and says how many of those bytes they can take in one
    /// piece without stranding space on the others.
    pub fn deal(
        &mut self, offers: &Offers, width: usize, want: u64, rng: &mut fastrand::Rng,
    ) -> Option<(SmallVec<[DiskId; 2]>, u64)> {
        let room = offers.by_free.capacity(offers.reserve, width);
        let largest_but =
            |chosen: &[DiskId]| offers.largest_first().find(|offer| !chosen.contains(&offer.disk));
        let (mut chosen, mut len) = (SmallVec::new(), want);
        while chosen.len() < width {
            let offer = match largest_but(&chosen)? {
                // It holds as much as the pool can still take, so any block that passes it over strands space.
                largest if largest.free + want > room => largest,
                _ => self
                    .draw(offers, &chosen, |offer| offer.longest >= want, rng)
                    .or_else(|| self.draw(offers, &chosen, |_| true, rng))?,
            };
            len = len.min(offer.longest).min(offer.free);
            chosen.push(offer.disk);
        }
        let spare = largest_but(&chosen).map_or(len, |passed_over| room.saturating_sub(passed_over.free));
        Some((chosen, len.min(round_down(spare, PAGE).max(PAGE))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    fn ranked(free: &[u64]) -> Ranking {
        (0..).map(DiskId).zip(free.iter().copied()).collect()
    }

    type Placed = (SmallVec<[DiskId; 2]>, u64);

    /// Deals until the disks are full or `blocks` are placed. Returns the disks of each, and how many offers it took.
    fn fill(free: &[u64], width: usize, blocks: usize) -> (Vec<Placed>, u64) {
        let (mut by_free, mut deck, mut rng) = (ranked(free), Deck::default(), fastrand::Rng::with_seed(1));
        let (looks, mut dealt) = (Cell::new(0), Vec::new());
        let describe = |_| {
            looks.set(looks.get() + 1);
            (u64::MAX, 1.0)
        };
        while dealt.len() < blocks
            && let Some((disks, len)) = deck.deal(
                &Offers { by_free: &by_free, reserve: 0, slots: free.len(), describe: &describe },
                width,
                16 << 20,
                &mut rng,
            )
        {
            disks.iter().for_each(|disk| by_free.update(*disk, by_free.bytes[disk] - len));
            dealt.push((disks, len));
        }
        (dealt, looks.get())
    }

    #[test]
    fn alike_disks_each_get_a_block_before_any_gets_two() {
        for count in [5, 200] {
            for permutation in fill(&vec![1 << 40; count], 1, 20 * count).0.chunks(count) {
                assert_eq!(BTreeSet::from_iter(permutation.iter().map(|(disks, _)| disks[0])).len(), count);
            }
        }
    }

    #[test]
    fn copies_keep_alike_disks_within_two_blocks_of_each_other() {
        let mut held = [0; 5];
        for (disks, _) in fill(&[1 << 40; 5], 2, 500).0 {
            disks.iter().for_each(|disk| held[disk.index()] += 1);
            assert!(
                disks[0] != disks[1] && held.iter().max().unwrap() - held.iter().min().unwrap() <= 2,
                "{held:?}"
            );
        }
    }

    #[test]
    fn unequal_disks_hold_all_that_capacity_promises() {
        for (sizes, promised) in [([100, 100, 100], 150), ([400, 100, 50], 150), ([150, 100, 70], 160)] {
            let free = sizes.map(|size| size << 20);
            assert_eq!(ranked(&free).capacity(0, 2), promised << 20);
            assert_eq!(fill(&free, 2, usize::MAX).0.iter().map(|(_, len)| len).sum::<u64>(), promised << 20);
        }
    }

    #[test]
    fn a_disk_that_is_below_the_reserve_counts_as_full() {
        assert_eq!([1, 2, 3].map(|width| ranked(&[5, 30, 50]).capacity(10, width)), [60, 20, 0]);
    }

    #[test]
    fn a_block_takes_no_more_looks_among_many_disks_than_among_few() {
        let [few, many] = [16, 256].map(|count| fill(&vec![1 << 40; count], 2, 1000).1);
        assert!(many <= few, "{many} against {few}");
    }
}
