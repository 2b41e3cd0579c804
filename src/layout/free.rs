//! One disk's free space. It is never stored: a mount derives it from the extents, so it cannot leak.

use crate::disk::PAGE;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Bounds a search for the best of the free runs.
const CANDIDATES: usize = 64;

#[derive(Default)]
pub struct FreeSpace {
    /// Start to length.
    runs: BTreeMap<u64, u64>,
    by_length: BTreeSet<(u64, u64)>,
    /// The starts of the runs that hold a whole block.
    roomy: BTreeSet<u64>,
    block: u64,
    total: u64,
}

impl FreeSpace {
    /// Everything in `area` but `used`. Fails with the address of a use that overlaps another or lies outside.
    pub fn around(area: Range<u64>, block: u64, mut used: Vec<(u64, u64)>) -> Result<FreeSpace, u64> {
        let mut space = FreeSpace { block, ..FreeSpace::default() };
        let mut at = area.start;
        used.sort_unstable();
        for (start, len) in used.into_iter().chain([(area.end, 0)]) {
            if start < at || start + len > area.end {
                return Err(start);
            }
            space.link(at, start - at);
            at = start + len;
        }
        Ok(space)
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn longest(&self) -> u64 {
        self.by_length.last().map_or(0, |&(len, _)| len)
    }

    /// Where the next whole block would go.
    pub fn frontier(&self) -> Option<u64> {
        self.roomy.first().copied()
    }

    fn link(&mut self, start: u64, len: u64) {
        if len > 0 {
            self.runs.insert(start, len);
            self.by_length.insert((len, start));
            self.roomy.extend((len >= self.block).then_some(start));
            self.total += len;
        }
    }

    fn unlink(&mut self, start: u64) -> u64 {
        let len = self.runs.remove(&start).unwrap_or(0);
        self.by_length.remove(&(len, start));
        self.roomy.remove(&start);
        self.total -= len;
        len
    }

    /// Less than a block takes the smallest free run that fits, so that large runs stay for whole blocks.
    /// Anything else takes the outermost room, where the disk is fastest.
    pub fn take(&mut self, len: u64) -> Option<u64> {
        let &(tightest, start) = self.by_length.range((len, 0)..).next()?;
        let outermost = || self.roomy.iter().take(CANDIDATES).copied().find(|start| self.runs[start] >= len);
        let start = if tightest < self.block { start } else { outermost().unwrap_or(start) };
        Some(self.carve(start, 0, len))
    }

    /// The longest power of two, up to a block, that is free at a multiple of itself.
    pub fn longest_aligned(&self) -> u64 {
        let sizes = (PAGE.ilog2()..=self.block.ilog2()).rev().map(|power| 1 << power);
        sizes.into_iter().find(|&size| self.find_aligned(size).is_some()).unwrap_or(0)
    }

    /// The start of a short free run that has `size` bytes at a multiple of `size`, and what lies before those.
    fn find_aligned(&self, size: u64) -> Option<(u64, u64)> {
        let tight = self.by_length.range((size, 0)..(2 * size, 0)).take(CANDIDATES);
        let mut runs = tight.chain(self.by_length.range((2 * size, 0)..).take(1));
        runs.find_map(|&(had, start)| {
            let skip = start.next_multiple_of(size) - start;
            (skip + size <= had).then_some((start, skip))
        })
    }

    /// Takes `len` bytes at a multiple of the next power of two, if it can. Space that is taken and freed in this
    /// way joins up again into long runs, however often it is reused.
    pub fn take_aligned(&mut self, len: u64) -> Option<u64> {
        let size = len.next_power_of_two();
        let fits = |&start: &u64| {
            Some((start, start.next_multiple_of(size) - start))
                .filter(|(_, skip)| skip + size <= self.runs[&start])
        };
        let outermost =
            self.roomy.iter().take(if size >= self.block { CANDIDATES } else { 0 }).find_map(fits);
        match outermost.or_else(|| self.find_aligned(size)) {
            Some((start, skip)) => Some(self.carve(start, skip, len)),
            None => self.take(len),
        }
    }

    pub fn take_lowest(&mut self, len: u64) -> Option<u64> {
        let (&start, _) = self.runs.iter().find(|&(_, &had)| had >= len)?;
        Some(self.carve(start, 0, len))
    }

    pub fn take_highest(&mut self, len: u64) -> Option<u64> {
        let (&start, &had) = self.runs.iter().rfind(|&(_, &had)| had >= len)?;
        Some(self.carve(start, had - len, len))
    }

    /// Takes `len` bytes out of the run at `start`, after its first `skip`.
    fn carve(&mut self, start: u64, skip: u64, len: u64) -> u64 {
        let had = self.unlink(start);
        self.link(start, skip);
        self.link(start + skip + len, had - skip - len);
        start + skip
    }

    pub fn give(&mut self, mut start: u64, mut len: u64) {
        if let Some((&before, &before_len)) = self.runs.range(..start + len).next_back() {
            assert!(before + before_len <= start, "disk space at {start} was freed twice");
            if before + before_len == start {
                len += self.unlink(before);
                start = before;
            }
        }
        len += self.unlink(start + len);
        self.link(start, len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_go_outermost_and_scraps_fill_gaps() {
        let mut space = FreeSpace::around(0..100, 10, vec![(20, 5), (28, 2)]).unwrap();
        assert_eq!(
            [10, 3, 10, 10, 70].map(|len| space.take(len)),
            [Some(0), Some(25), Some(10), Some(30), None]
        );
        [(0, 10), (20, 20), (10, 10)].into_iter().for_each(|(start, len)| space.give(start, len));
        assert_eq!((space.total(), space.longest()), (100, 100));
    }

    #[test]
    fn names_space_that_is_used_twice() {
        assert_eq!(FreeSpace::around(0..100, 10, vec![(20, 5), (24, 2)]).err(), Some(24));
    }
}
