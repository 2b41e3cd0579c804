//! What a walker had to pass over.

use std::collections::BTreeMap;
use std::ops::Range;

/// A recording with bad reception can have a flaw in every second. Beyond this many, small ones go unlisted.
const MAX_LISTED: usize = 4096;
const ALWAYS_LISTED: u64 = 64 << 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Flaws {
    /// From start to end. They neither overlap nor touch.
    skipped: BTreeMap<u64, u64>,
    /// The file ends inside a packet, or before what its tables list.
    pub cut_off: bool,
}

impl Flaws {
    pub fn skip(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end || (self.skipped.len() >= MAX_LISTED && end - start < ALWAYS_LISTED) {
            return;
        }
        while let Some((&from, &to)) = self.skipped.range(..=end).next_back().filter(|(_, to)| **to >= start)
        {
            self.skipped.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        self.skipped.insert(start, end);
    }

    /// Takes back what was skipped from `offset` on.
    pub fn forget_from(&mut self, offset: u64) {
        self.skipped.split_off(&offset);
        if let Some(mut last) = self.skipped.last_entry().filter(|last| *last.get() > offset) {
            last.insert(offset);
        }
    }

    pub fn skipped(&self) -> impl Iterator<Item = Range<u64>> {
        self.skipped.iter().map(|(&start, &end)| start..end)
    }

    pub fn skipped_in(&self, range: Range<u64>) -> u64 {
        let overlapping = self.skipped.range(..range.end).rev().take_while(|(_, end)| **end > range.start);
        overlapping.map(|(&start, &end)| end.min(range.end).saturating_sub(start.max(range.start))).sum()
    }

    /// Where the last packet ends, in a file of `size` bytes.
    pub fn end_of_media(&self, size: u64) -> u64 {
        self.skipped.last_key_value().filter(|(_, end)| **end >= size).map_or(size, |(&start, _)| start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_that_are_skipped_twice_count_once() {
        let mut flaws = Flaws::default();
        [10..20, 40..50, 15..30, 30..35, 90..100, 7..7].into_iter().for_each(|range| flaws.skip(range));
        assert_eq!(flaws.skipped().collect::<Vec<_>>(), [10..35, 40..50, 90..100]);
        assert_eq!(
            (flaws.skipped_in(30..45), flaws.end_of_media(100), flaws.end_of_media(101)),
            (10, 90, 101)
        );
        flaws.forget_from(45);
        assert_eq!(flaws.skipped().collect::<Vec<_>>(), [10..35, 40..45]);
    }
}
