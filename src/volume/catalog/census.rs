//! How many bytes lie on each combination of disks, so that questions about the whole pool need no scan.

use crate::layout::protection::MAX_COPIES;
use crate::meta::inode::ROOT;
use crate::meta::record::Record;
use crate::meta::tree::Tree;
use crate::units::{DiskId, Ino};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::ops::Range;

const WHOLE_INODE: Range<u64> = 0..u64::MAX;

/// Extents whose files have this setting of copies, and which lie on these disks.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Holding {
    pub copies: u8,
    pub disks: SmallVec<[DiskId; 4]>,
}

/// The bytes that belong to files, and the bytes that they take on each disk.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub len: u64,
    pub stored: u64,
}

#[derive(Default)]
pub struct Census {
    holdings: FxHashMap<Holding, Amount>,
    /// By their setting of copies.
    inodes: [u64; MAX_COPIES as usize + 1],
}

/// What a record may change. It is taken out of the count before the record and put back after it.
pub(super) struct Affected(Option<(Ino, Range<u64>)>);

impl Affected {
    pub fn by(record: &Record, tree: &Tree) -> Affected {
        // A byte more on each side takes in the neighbours, which may be cut or joined.
        let around = |start: u64, end: u64| start.saturating_sub(1)..end.saturating_add(1);
        let range = match record {
            Record::Put { extent, .. } => around(extent.offset, extent.end()),
            Record::Clear { start, end, .. } => around(*start, *end),
            Record::Relocate { offset, .. } => around(*offset, *offset),
            Record::Attributes { ino, attributes }
                if tree
                    .get(*ino)
                    .is_some_and(|inode| inode.attributes.protection != attributes.protection) =>
            {
                WHOLE_INODE
            }
            Record::Create { .. } | Record::Remove { .. } => WHOLE_INODE,
            _ => return Affected(None),
        };
        Affected(record.ino().map(|ino| (ino, range)))
    }
}

impl Census {
    pub(super) fn of(tree: &Tree) -> Census {
        let mut census = Census::default();
        tree.from(ROOT).for_each(|(ino, _)| census.add(&Affected(Some((ino, WHOLE_INODE))), tree));
        census
    }

    pub(super) fn add(&mut self, affected: &Affected, tree: &Tree) {
        self.count(affected, tree, u64::saturating_add);
    }

    pub(super) fn subtract(&mut self, affected: &Affected, tree: &Tree) {
        self.count(affected, tree, u64::saturating_sub);
    }

    fn count(&mut self, Affected(affected): &Affected, tree: &Tree, apply: fn(u64, u64) -> u64) {
        let Some((inode, range)) = affected.as_ref().and_then(|(ino, range)| Some((tree.get(*ino)?, range)))
        else {
            return;
        };
        let copies = inode.attributes.protection.copy_count();
        let inodes = &mut self.inodes[usize::from(copies)];
        *inodes = apply(*inodes, (*range == WHOLE_INODE).into());
        for extent in inode.extents().into_iter().flat_map(|extents| extents.within(range)) {
            let mut holding = Holding { copies, disks: extent.disks().collect() };
            holding.disks.sort_unstable();
            let Amount { len, stored } = self.holdings.remove(&holding).unwrap_or_default();
            let amount =
                Amount { len: apply(len, extent.len.into()), stored: apply(stored, extent.stored.into()) };
            self.holdings.extend((amount.len > 0).then_some((holding, amount)));
        }
    }

    pub fn holdings(&self) -> impl Iterator<Item = (&Holding, &Amount)> {
        self.holdings.iter()
    }

    /// What one copy of everything takes.
    pub fn stored(&self) -> u64 {
        self.holdings.values().map(|amount| amount.stored).sum()
    }

    /// The highest setting of any file or directory.
    pub fn most_copies(&self) -> usize {
        self.inodes.iter().rposition(|&count| count > 0).unwrap_or(1)
    }
}
