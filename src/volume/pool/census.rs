//! How many bytes lie on each combination of disks, so that `status` can count those that lack a copy
//! without looking at every extent.

use crate::meta::inode::ROOT;
use crate::meta::record::Record;
use crate::meta::tree::Tree;
use crate::units::{Bytes, DiskId, Ino};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::hash_map::Entry;
use std::ops::Range;

/// The copies that a file should have, and the disks that one of its extents is on, in order.
type Holding = (u8, SmallVec<[DiskId; 4]>);

pub struct Census(FxHashMap<Holding, u64>);

/// Extents that a record may change. They are taken out of the count before it and put back after it.
pub struct Affected(Option<(Ino, Range<u64>)>);

impl Affected {
    pub fn by(record: &Record, tree: &Tree) -> Affected {
        // A byte more on each side takes in the neighbours, which may be cut or joined.
        let around = |start: u64, end: u64| start.saturating_sub(1)..end.saturating_add(1);
        let range = match record {
            Record::Put { extent, .. } => around(extent.offset, extent.end()),
            Record::Clear { start, end, .. } => around(*start, *end),
            Record::Relocate { offset, .. } => around(*offset, *offset),
            Record::Attributes { ino, attributes }
                if tree.get(*ino).is_some_and(|inode| inode.attributes.copies != attributes.copies) =>
            {
                0..u64::MAX
            }
            Record::Create { .. } | Record::Remove { .. } => 0..u64::MAX,
            _ => return Affected(None),
        };
        Affected(record.ino().map(|ino| (ino, range)))
    }

    fn holdings<'a>(&self, tree: &'a Tree) -> impl Iterator<Item = (Holding, u64)> + use<'a> {
        let found = self.0.as_ref().and_then(|(ino, range)| {
            let inode = tree.get(*ino)?;
            Some((inode.attributes.copies, inode.extents()?.within(range)))
        });
        found.into_iter().flat_map(|(copies, extents)| {
            extents.map(move |extent| {
                let mut disks: SmallVec<_> = extent.places.iter().map(|place| place.disk()).collect();
                disks.sort_unstable();
                ((copies, disks), u64::from(extent.len))
            })
        })
    }
}

impl Census {
    pub fn of(tree: &Tree) -> Census {
        let mut census = Census(FxHashMap::default());
        tree.from(ROOT).for_each(|(ino, _)| census.add(&Affected(Some((ino, 0..u64::MAX))), tree));
        census
    }

    pub fn add(&mut self, extents: &Affected, tree: &Tree) {
        extents.holdings(tree).for_each(|(holding, len)| *self.0.entry(holding).or_default() += len);
    }

    pub fn subtract(&mut self, extents: &Affected, tree: &Tree) {
        for (holding, len) in extents.holdings(tree) {
            if let Entry::Occupied(mut bytes) = self.0.entry(holding) {
                *bytes.get_mut() = bytes.get().saturating_sub(len);
                if *bytes.get() == 0 {
                    bytes.remove();
                }
            }
        }
    }

    /// The bytes of files that have fewer copies on working disks than their setting asks for.
    pub fn unprotected(&self, works: impl Fn(DiskId) -> bool) -> Bytes {
        let is_short = |(copies, disks): &Holding| {
            disks.iter().filter(|&&disk| works(disk)).count() < usize::from(*copies)
        };
        Bytes(self.0.iter().filter(|(holding, _)| is_short(holding)).map(|(_, bytes)| bytes).sum())
    }
}
