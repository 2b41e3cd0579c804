//! A map from stretches of a file to values.

use crate::layout::{common, length};
use std::collections::BTreeMap;
use std::ops::Range;

/// The stretches never overlap. One that is cut in two keeps a clone of its value in each half.
pub struct RangeMap<V> {
    /// End to start and value, so that the first stretch reaching past an offset is one look-up.
    by_end: BTreeMap<u64, (u64, V)>,
    bytes: u64,
}

pub type RangeSet = RangeMap<()>;

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        RangeMap { by_end: BTreeMap::new(), bytes: 0 }
    }
}

impl<V: Clone> RangeMap<V> {
    pub fn is_empty(&self) -> bool {
        self.by_end.is_empty()
    }

    pub fn count(&self) -> usize {
        self.by_end.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The whole stretches that end after `offset`.
    pub fn from(&self, offset: u64) -> impl Iterator<Item = (Range<u64>, &V)> {
        self.by_end.range(offset.saturating_add(1)..).map(|(&end, (start, value))| (*start..end, value))
    }

    /// The parts that lie within `range`.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = (Range<u64>, &V)> + use<'_, V> {
        let range = range.clone();
        self.from(range.start)
            .map(move |(found, value)| (common(&found, &range), value))
            .take_while(|(part, _)| !part.is_empty())
    }

    pub fn within_mut(&mut self, range: &Range<u64>) -> impl Iterator<Item = &mut V> + use<'_, V> {
        let end = range.end;
        self.by_end
            .range_mut(range.start + 1..)
            .take_while(move |(_, (start, _))| *start < end)
            .map(|(_, (_, value))| value)
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    pub fn bytes_within(&self, range: &Range<u64>) -> u64 {
        self.within(range).map(|(part, _)| length(&part)).sum()
    }

    /// The parts of `range` that nothing covers.
    pub fn gaps(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<'_, V> {
        let mut at = range.start;
        let parts = self.within(range).map(|(part, _)| part).chain(std::iter::once(range.end..range.end));
        parts.map(move |part| std::mem::replace(&mut at, part.end)..part.start).filter(|gap| !gap.is_empty())
    }

    /// Where the last stretch that ends at or before `offset` ends.
    pub fn end_before(&self, offset: u64) -> Option<u64> {
        self.by_end.range(..=offset).next_back().map(|(&end, _)| end)
    }

    /// Takes out the stretch that ends exactly at `end`.
    pub fn take_ending_at(&mut self, end: u64) -> Option<(Range<u64>, V)> {
        let (start, value) = self.by_end.remove(&end)?;
        self.bytes -= end - start;
        Some((start..end, value))
    }

    fn link(&mut self, range: Range<u64>, value: V) {
        if !range.is_empty() {
            self.bytes += length(&range);
            self.by_end.insert(range.end, (range.start, value));
        }
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        while let Some(end) = { self.from(range.start).next() }
            .filter(|(found, _)| !common(found, range).is_empty())
            .map(|(found, _)| found.end)
        {
            let Some((found, value)) = self.take_ending_at(end) else { return };
            if found.start < range.start {
                self.link(found.start..range.start, value.clone());
            }
            self.link(range.end..found.end, value);
        }
    }

    pub fn insert(&mut self, range: Range<u64>, value: V) {
        self.remove(&range);
        self.link(range, value);
    }
}

impl RangeSet {
    /// Adds `range`, merging it with whatever it touches.
    pub fn add(&mut self, mut range: Range<u64>) {
        self.remove(&range);
        if let Some((before, ())) = self.take_ending_at(range.start) {
            range.start = before.start;
        }
        let next = self.from(range.end).next();
        if let Some((after, ())) = next.filter(|(after, ())| after.start == range.end) {
            range.end = after.end;
            self.take_ending_at(after.end);
        }
        self.link(range, ());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_merges_and_finds_gaps() {
        let mut set = RangeSet::default();
        [0..10, 20..30, 10..20, 40..50].into_iter().for_each(|range| set.add(range));
        assert_eq!((set.count(), set.bytes()), (2, 40));
        set.remove(&(5..7));
        set.remove(&(25..45));
        assert_eq!(set.gaps(&(1..60)).collect::<Vec<_>>(), [5..7, 25..45, 50..60]);
        assert_eq!(set.bytes_within(&(4..46)), 20);
    }
}
