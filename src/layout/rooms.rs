//! How many bytes of files fit on disks of any mix of sizes.

use super::protection::{Protection, Stripe};
use crate::disk::PAGE;
use smallvec::SmallVec;

/// The free bytes of each disk, the most first.
#[derive(Clone)]
pub struct Rooms(SmallVec<[u64; 16]>);

/// Bytes of files, by the protection that they are to have.
#[derive(Clone, Default)]
pub struct Loads(SmallVec<[(Protection, u64); 4]>);

/// How much each of `width` different disks can be given, time and again, out of `total`.
pub fn height(largest_first: impl Iterator<Item = u64>, mut total: u64, width: usize) -> u64 {
    // A disk larger than the answer has a part in every stripe, and the others share the remainder.
    for (held, largest) in largest_first.enumerate().take(width) {
        let even = total / (width - held) as u64;
        if largest <= even {
            return even;
        }
        total -= largest;
    }
    0
}

impl Loads {
    pub fn of(&self, protection: Protection) -> u64 {
        self.each().find(|&(known, _)| known == protection).map_or(0, |(_, bytes)| bytes)
    }

    pub fn each(&self) -> impl Iterator<Item = (Protection, u64)> {
        self.0.iter().copied()
    }

    pub fn change(&mut self, protection: Protection, change: impl FnOnce(u64) -> u64) {
        let bytes = change(self.of(protection));
        self.0.retain(|(known, _)| *known != protection);
        self.0.extend((bytes > 0).then_some((protection, bytes)));
        // Copies can choose their disks, so they are fitted in first and even out what parity then shares.
        self.0.sort_unstable_by_key(|&(known, _)| (known.is_parity(), known));
    }

    pub fn add(&mut self, protection: Protection, bytes: u64) {
        self.change(protection, |known| known.saturating_add(bytes));
    }

    pub fn subtract(&mut self, protection: Protection, bytes: u64) {
        self.change(protection, |known| known.saturating_sub(bytes));
    }
}

impl FromIterator<u64> for Rooms {
    fn from_iter<I: IntoIterator<Item = u64>>(rooms: I) -> Rooms {
        let mut rooms = SmallVec::from_iter(rooms);
        rooms.sort_unstable_by(|a: &u64, b| b.cmp(a));
        Rooms(rooms)
    }
}

impl Rooms {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    fn height(&self, width: usize) -> u64 {
        height(self.0.iter().copied(), self.0.iter().sum(), width)
    }

    /// Stripes of parity take every disk that has room, and so narrow as the smaller disks fill. That holds the
    /// sum of the disks less the largest for each run of parity, unless there are more disks than a stripe takes.
    pub fn capacity(&self, protection: Protection) -> u64 {
        let Stripe { disks, data } = protection.stripe(self.count());
        match self.height(disks) {
            height if data == 1 || height >= self.0[disks - data] => height * data as u64,
            _ => self.0[disks - data..].iter().sum(),
        }
    }

    /// Takes the room for `bytes` of files, and returns how many of them did not fit.
    pub fn fill(&mut self, protection: Protection, mut bytes: u64) -> u64 {
        let fewest = self.count().clamp(1, protection.copy_count().into());
        loop {
            self.0.iter_mut().filter(|room| **room < PAGE).for_each(|room| *room = 0);
            let open = self.0.iter().filter(|&&room| room > 0).count();
            if bytes == 0 || open < fewest {
                return bytes;
            }
            let Stripe { disks, data } = protection.stripe(open);
            let height = self.height(disks).min(bytes.div_ceil(data as u64));
            self.lower(height, disks);
            bytes = bytes.saturating_sub(height * data as u64);
        }
    }

    /// Takes `height` from `width` disks at a time, always from those with the most.
    fn lower(&mut self, height: u64, width: usize) {
        let taken = |room: u64, level: u64| room.saturating_sub(level).min(height);
        let (mut level, mut too_high) = (0, self.0[0]);
        while too_high - level > 1 {
            let middle = level.midpoint(too_high);
            match self.0.iter().map(|&room| taken(room, middle)).sum::<u64>() >= height * width as u64 {
                true => level = middle,
                false => too_high = middle,
            }
        }
        self.0.iter_mut().for_each(|room| *room -= taken(*room, level));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    fn rooms(gib: &[u64]) -> Rooms {
        gib.iter().map(|gib| gib * GIB).collect()
    }

    #[test]
    fn parity_holds_the_sum_less_the_largest_disks() {
        let held = [1, 2, 3].map(|n| rooms(&[2, 2, 4, 4, 4, 6]).capacity(Protection::parity(n)) / GIB);
        assert_eq!(held, [16, 12, 8]);
        assert_eq!(rooms(&[1; 22]).capacity(Protection::parity(1)), 20 * GIB, "ten data runs at most");
        assert_eq!(rooms(&[3, 5]).capacity(Protection::parity(1)), 3 * GIB, "two disks can only mirror");
    }

    #[test]
    fn what_is_filled_in_comes_off_the_capacity() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut rooms: Rooms = (0..rng.usize(1..30)).map(|_| rng.u64(..20) * GIB).collect();
            let protection = [Protection::copies, Protection::parity][rng.usize(..2)](rng.u8(1..=3));
            let (before, sizes) = (rooms.capacity(protection), rooms.0.clone());
            let bytes = rng.u64(..=before + before / 4);
            let overflow = rooms.fill(protection, bytes);
            let found = rooms.capacity(protection) + bytes - overflow;
            assert!(found.abs_diff(before) < 1 << 20, "{protection} on {sizes:?}: {found} for {before}");
        }
    }
}
