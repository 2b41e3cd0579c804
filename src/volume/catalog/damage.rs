//! Ranges of files of which every copy on a working disk was found bad. A range stays listed, across mounts
//! too, until it is read or replaced.

use super::{CatalogCtx, DAMAGE_SPACING};
use crate::cache::ranges::RangeSet;
use crate::layout::extent::MAX_FILE_SIZE;
use crate::layout::{common, length};
use crate::meta::tree::Tree;
use crate::units::Ino;
use std::collections::BTreeMap;
use std::ops::Range;

const MAX_FILES: usize = 10_000;
/// A file with more bad ranges than this is listed by one that spans them.
const MAX_RANGES_A_FILE: usize = 256;
/// The same for the superblocks, where room is short.
const MAX_STORED_RANGES_A_FILE: usize = 2;

#[derive(Default)]
pub struct Damage {
    lost: BTreeMap<Ino, RangeSet>,
}

fn span(ranges: &RangeSet) -> Range<u64> {
    ranges.from(0).next().map_or(0, |(first, ())| first.start)..ranges.end_before(u64::MAX).unwrap_or(0)
}

impl Damage {
    pub(super) fn load(stored: Vec<(Ino, Range<u64>)>, tree: &Tree) -> Damage {
        let mut damage = Damage::default();
        for (ino, range) in stored {
            damage.add(ino, common(&range, &(0..MAX_FILE_SIZE)));
            damage.forget_holes(ino, tree);
        }
        damage
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.lost.contains_key(&ino)
    }

    pub fn files_from(&self, first: Ino) -> impl Iterator<Item = Ino> {
        self.lost.range(first..).map(|(&ino, _)| ino)
    }

    pub fn first_lost_within(&self, ino: Ino, range: &Range<u64>) -> Option<u64> {
        Some(self.lost.get(&ino)?.within(range).next()?.0.start)
    }

    pub fn lost_bytes(&self) -> u64 {
        self.lost.values().map(RangeSet::bytes).fold(0, u64::saturating_add)
    }

    pub fn to_store(&self) -> Vec<(Ino, Range<u64>)> {
        let ranges = |set: &RangeSet| match set.count() {
            ..=MAX_STORED_RANGES_A_FILE => set.from(0).map(|(range, ())| range).collect(),
            _ => vec![span(set)],
        };
        self.lost
            .iter()
            .flat_map(|(&ino, set)| ranges(set).into_iter().map(move |range| (ino, range)))
            .collect()
    }

    /// False if that was known, or the list is full.
    fn add(&mut self, ino: Ino, range: Range<u64>) -> bool {
        if range.is_empty() || (self.lost.len() >= MAX_FILES && !self.lost.contains_key(&ino)) {
            return false;
        }
        let ranges = self.lost.entry(ino).or_default();
        let is_new = ranges.bytes_within(&range) < length(&range);
        ranges.add(range);
        if ranges.count() > MAX_RANGES_A_FILE {
            ranges.add(span(ranges));
        }
        is_new
    }

    /// A range that spans several may be left with nothing but holes, which no read would ever clear.
    fn forget_holes(&mut self, ino: Ino, tree: &Tree) {
        let Some(ranges) = self.lost.get_mut(&ino) else { return };
        while let Some(first) = { ranges.from(0).next() }.map(|(first, ())| first) {
            if tree.extents_within(ino, &first).next().is_some() {
                return;
            }
            ranges.remove(&first);
        }
        self.lost.remove(&ino);
    }
}

impl CatalogCtx<'_> {
    pub fn note_damage(&mut self, ino: Ino, range: Range<u64>) {
        if self.catalog.damage.add(ino, range) {
            self.catalog.save_soon(self.env.now, DAMAGE_SPACING);
        }
    }

    /// `range` has been read whole, or has left the file.
    pub fn forget_damage(&mut self, ino: Ino, range: &Range<u64>) {
        let damage = &mut self.catalog.damage;
        if let Some(ranges) = damage.lost.get_mut(&ino).filter(|ranges| ranges.overlaps(range)) {
            ranges.remove(range);
            damage.forget_holes(ino, &self.catalog.tree);
            self.catalog.save_soon(self.env.now, DAMAGE_SPACING);
        }
    }
}
