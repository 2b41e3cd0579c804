//! A file's extents, in order.

use super::CELL;
use super::extent::{Extent, Place, Places};
use smallvec::SmallVec;
use std::ops::Range;

/// Extents are kept in short vectors: as compact as one vector, but cheap to insert into anywhere.
const MAX_RUN: usize = 256;

#[derive(Default)]
pub struct Extents {
    /// No vector here is empty.
    runs: SmallVec<[Vec<Extent>; 1]>,
    count: u32,
    /// Bytes on disk, for one copy.
    stored: u64,
}

/// Told of each stretch of disk that a change leaves unused.
pub type Freed<'a> = &'a mut dyn FnMut(Place, u64);

impl Extents {
    pub fn count(&self) -> u64 {
        u64::from(self.count)
    }

    pub fn stored(&self) -> u64 {
        self.stored
    }

    /// The position of the first extent that ends after `offset`.
    fn locate(&self, offset: u64) -> (usize, usize) {
        let run = self.runs.partition_point(|run| run[run.len() - 1].end() <= offset);
        (run, self.runs.get(run).map_or(0, |run| run.partition_point(|extent| extent.end() <= offset)))
    }

    /// Those that end after `offset`.
    pub fn from(&self, offset: u64) -> impl Iterator<Item = &Extent> {
        let (run, at) = self.locate(offset);
        let first = self.runs.get(run).map_or(&[][..], |run| &run[at..]);
        first.iter().chain(self.runs.iter().skip(run + 1).flatten())
    }

    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = &Extent> + use<'_> {
        let end = if range.is_empty() { 0 } else { range.end };
        self.from(range.start).take_while(move |extent| extent.offset < end)
    }

    pub fn at(&self, offset: u64) -> Option<&Extent> {
        self.from(offset).next().filter(|extent| extent.offset <= offset)
    }

    /// The last that ends at or before `offset`.
    pub fn before(&self, offset: u64) -> Option<&Extent> {
        match self.locate(offset) {
            (run, 0) => self.runs.get(run.checked_sub(1)?)?.last(),
            (run, at) => self.runs[run].get(at - 1),
        }
    }

    /// Whether the bytes from `offset` on can be kept when those before them go.
    pub fn can_cut_at(&self, offset: u64) -> bool {
        offset.is_multiple_of(CELL) || self.at(offset).is_none_or(|extent| extent.offset == offset)
    }

    fn insert(&mut self, extent: Extent) {
        self.count += 1;
        self.stored += u64::from(extent.stored);
        let (run, at) = match self.locate(extent.offset) {
            (0, _) if self.runs.is_empty() => return self.runs.push(vec![extent]),
            (run, _) if run == self.runs.len() => (run - 1, self.runs[run - 1].len()),
            found => found,
        };
        let extents = &mut self.runs[run];
        if extents.len() == extents.capacity() {
            extents.reserve_exact(1 + extents.len() / 4);
        }
        extents.insert(at, extent);
        if extents.len() > MAX_RUN {
            let rest = extents.split_off(MAX_RUN / 2);
            extents.shrink_to_fit();
            self.runs.insert(run + 1, rest);
        }
    }

    /// Takes out the first extent that ends after `offset`, which must exist.
    fn take(&mut self, offset: u64) -> Extent {
        let (run, at) = self.locate(offset);
        let extent = self.runs[run].remove(at);
        if self.runs[run].is_empty() {
            self.runs.remove(run);
        }
        self.count -= 1;
        self.stored -= u64::from(extent.stored);
        extent
    }

    /// Makes a hole. It may start anywhere, but must end where [`Self::can_cut_at`] allows.
    pub fn clear(&mut self, range: &Range<u64>, freed: Freed<'_>) {
        while self.within(range).next().is_some() {
            let extent = self.take(range.start);
            let mut unused = extent.stored_range();
            if extent.offset < range.start {
                let kept = extent.before(range.start);
                unused.start = kept.stored_range().end;
                self.insert(kept);
            }
            if extent.end() > range.end {
                unused.end = range.end;
                self.insert(extent.from(range.end));
            }
            if !unused.is_empty() {
                extent
                    .places_at(unused.start)
                    .into_iter()
                    .for_each(|place| freed(place, unused.end - unused.start));
            }
        }
    }

    /// Replaces what `extent` covers, and joins it to a neighbour where asked and possible.
    pub fn put(&mut self, mut extent: Extent, [join_before, join_after]: [bool; 2], freed: Freed<'_>) {
        self.clear(&extent.range(), freed);
        if join_before
            && let Some(whole) = self.before(extent.offset).and_then(|before| before.joined(&extent))
        {
            self.take(whole.offset);
            extent = whole;
        }
        if join_after && let Some(whole) = self.at(extent.end()).and_then(|after| extent.joined(after)) {
            self.take(extent.end());
            extent = whole;
        }
        self.insert(extent);
    }

    /// Changes where the extent that starts at `offset` has its copies. False if there is none.
    pub fn relocate(&mut self, offset: u64, places: Places, freed: Freed<'_>) -> bool {
        if self.at(offset).is_none_or(|extent| extent.offset != offset) {
            return false;
        }
        let (run, at) = self.locate(offset);
        let extent = &mut self.runs[run][at];
        for old in extent.places.iter().filter(|old| !places.contains(old)) {
            freed(*old, u64::from(extent.stored));
        }
        extent.places = places;
        true
    }
}
