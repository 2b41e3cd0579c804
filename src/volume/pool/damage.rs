//! Which files cannot be read whole. A range stays listed, across mounts too, until it is read or replaced.

use crate::cache::ranges::RangeSet;
use crate::layout::extent::{Extent, MAX_FILE_SIZE};
use crate::layout::{common, length};
use crate::meta::inode::ROOT;
use crate::units::Ino;
use crate::volume::Engine;
use crate::volume::events::EventKind;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const MAX_FILES: usize = 10_000;
/// A file with more bad ranges than this is listed by one that spans them.
const MAX_RANGES_A_FILE: usize = 256;
/// The same for the superblocks, where room is short.
const MAX_STORED_RANGES_A_FILE: usize = 2;

#[derive(Default)]
pub struct Damage {
    /// Ranges of which every copy on a working disk was found bad.
    lost: BTreeMap<Ino, RangeSet>,
    /// Files with an extent that is on no working disk. Each mount works these out anew.
    unreachable: BTreeSet<Ino>,
}

fn span(ranges: &RangeSet) -> Range<u64> {
    ranges.from(0).next().map_or(0, |(first, ())| first.start)..ranges.end_before(u64::MAX).unwrap_or(0)
}

impl Damage {
    pub fn contains(&self, ino: Ino) -> bool {
        self.lost.contains_key(&ino) || self.unreachable.contains(&ino)
    }

    pub fn count(&self) -> usize {
        self.unreachable.len() + self.lost.keys().filter(|ino| !self.unreachable.contains(ino)).count()
    }

    pub fn files(&self) -> impl Iterator<Item = Ino> {
        self.lost.keys().filter(|ino| !self.unreachable.contains(ino)).chain(&self.unreachable).copied()
    }

    pub fn first_lost_file(&self, from: Ino) -> Option<Ino> {
        self.lost.range(from..).next().map(|(&ino, _)| ino)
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
}

impl Engine {
    fn is_reachable(&self, extent: &Extent) -> bool {
        extent.places.iter().any(|place| self.drives.is_online(place.disk()))
    }

    fn has_unreachable_data(&self, ino: Ino) -> bool {
        self.tree.extents(ino).is_some_and(|extents| !extents.from(0).all(|extent| self.is_reachable(extent)))
    }

    /// Takes over what earlier mounts found, and lists the files that absent disks cut into. Returns how many those are.
    pub(super) fn load_damage(&mut self) -> usize {
        for (ino, range) in std::mem::take(&mut self.pool.damage) {
            self.damage.add(ino, common(&range, &(0..MAX_FILE_SIZE)));
            self.forget_damage_in_holes(ino);
        }
        if !self.drives.each().all(|(_, drive)| drive.is_online()) {
            let files = self.tree.from(ROOT).map(|(ino, _)| ino);
            self.damage.unreachable = files.filter(|&ino| self.has_unreachable_data(ino)).collect();
        }
        self.damage.unreachable.len()
    }

    /// No good copy of `range` could be read.
    pub(in crate::volume) fn note_damage(&mut self, ino: Ino, range: &Range<u64>, message: String) {
        let Some(extent) = self.tree.extents(ino).and_then(|extents| extents.at(range.start)) else { return };
        let was_listed = self.damage.contains(ino);
        if !self.is_reachable(extent) {
            self.damage.unreachable.insert(ino);
        } else if self.damage.add(ino, common(range, &extent.range())) {
            self.save_damage_soon();
        }
        if !was_listed && self.damage.contains(ino) {
            self.announce(EventKind::Damage, message);
        }
    }

    /// `range` has been read from a good copy.
    pub(in crate::volume) fn note_sound(&mut self, ino: Ino, range: &Range<u64>) {
        let Some(ranges) = self.damage.lost.get_mut(&ino).filter(|ranges| ranges.overlaps(range)) else {
            return;
        };
        ranges.remove(range);
        self.forget_damage_in_holes(ino);
        self.save_damage_soon();
    }

    /// The stored bytes of `range` have left the file.
    pub(super) fn note_replaced(&mut self, ino: Ino, range: &Range<u64>) {
        self.note_sound(ino, range);
        if self.damage.unreachable.contains(&ino) && !self.has_unreachable_data(ino) {
            self.damage.unreachable.remove(&ino);
        }
    }

    /// A range that spans several may be left with nothing but holes, which no read would ever clear.
    fn forget_damage_in_holes(&mut self, ino: Ino) {
        let (Some(ranges), extents) = (self.damage.lost.get_mut(&ino), self.tree.extents(ino)) else {
            return;
        };
        while let Some(first) = { ranges.from(0).next() }.map(|(first, ())| first) {
            if extents.is_some_and(|extents| extents.within(&first).next().is_some()) {
                return;
            }
            ranges.remove(&first);
        }
        self.damage.lost.remove(&ino);
    }

    /// A disk is back, and with it perhaps the good copies that were wanting.
    pub(super) fn review_damage(&mut self) {
        let mut unreachable = std::mem::take(&mut self.damage.unreachable);
        unreachable.retain(|&ino| self.has_unreachable_data(ino));
        self.damage.unreachable = unreachable;
        if !self.damage.lost.is_empty() {
            self.recheck_soon();
        }
    }
}
