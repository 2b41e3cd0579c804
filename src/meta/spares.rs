//! Spare copies on flash. The hard disks have the originals, so a spare may be dropped at any time, and never
//! counts towards a file's protection.

use super::record::Record;
use crate::layout::extents::Extents;
use crate::layout::{CELL, length, whole_cells};
use crate::units::Ino;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Which parts of a title belong on flash, and how much it is wanted. Part of the on-disk format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Interest {
    /// When it was last played or written, in seconds since 1970, moved forwards by each earlier play.
    pub rank: i64,
    /// The opening ends here.
    pub head: u64,
    /// What a probe reads further on.
    pub index: Vec<Range<u64>>,
    /// From where a viewer left off.
    pub resume: Range<u64>,
    /// Many have watched it at once, so all of it is wanted.
    pub is_popular: bool,
}

/// Why bytes have a spare. The first gives way first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Popular,
    Opening,
    Small,
}

/// The least is evicted first.
pub type Worth = (Tier, i64);

/// One file's. Each extent begins at a cell, and has a single place.
#[derive(Default)]
pub struct Spare {
    pub extents: Extents,
    /// A small file has none.
    pub interest: Option<Box<Interest>>,
}

#[derive(Default)]
pub struct Spares {
    by_file: BTreeMap<Ino, Spare>,
    by_worth: BTreeSet<(Worth, Ino)>,
    /// By [`Tier`].
    bytes: [u64; 3],
}

impl Interest {
    pub const MAX_INDEX_PARTS: usize = 8;

    pub fn is_sane(&self) -> bool {
        self.index.len() <= Interest::MAX_INDEX_PARTS
    }

    /// The whole cells that are wanted of a title that is not popular, in order and apart.
    pub fn parts(&self) -> Vec<Range<u64>> {
        let all = [0..self.head, self.resume.clone()].into_iter().chain(self.index.iter().cloned());
        let mut parts = Vec::from_iter(all.filter(|part| !part.is_empty()).map(|part| whole_cells(&part)));
        parts.sort_unstable_by_key(|part| part.start);
        parts.dedup_by(|next, last| {
            (next.start <= last.end).then(|| last.end = last.end.max(next.end)).is_some()
        });
        parts
    }
}

impl Spare {
    /// What it holds in each tier, and the rank that this has there.
    fn holdings(&self) -> impl Iterator<Item = (Worth, u64)> + use<> {
        let stored = self.extents.stored();
        let holdings = match self.interest.as_deref() {
            None => [((Tier::Small, 0), stored), ((Tier::Popular, 0), 0)],
            Some(interest) => {
                let wanted = interest.parts().iter().map(length).sum();
                let opening = if interest.is_popular { stored.min(wanted) } else { stored };
                [
                    ((Tier::Opening, interest.rank), opening),
                    ((Tier::Popular, interest.rank), stored - opening),
                ]
            }
        };
        holdings.into_iter().filter(|&(_, bytes)| bytes > 0)
    }

    /// Roughly what it takes in memory, and in a checkpoint.
    pub(super) fn weight(&self) -> (u64, u64) {
        let (extents, titles) = (self.extents.count(), u64::from(self.interest.is_some()));
        let sums = self.extents.stored() / CELL * 5;
        (160 + extents * 80 + titles * 128 + sums, extents * 36 + titles * 40 + sums)
    }
}

impl Spares {
    pub fn get(&self, ino: Ino) -> Option<&Spare> {
        self.by_file.get(&ino)
    }

    pub fn extents(&self, ino: Ino) -> Option<&Extents> {
        self.get(ino).map(|spare| &spare.extents)
    }

    pub fn interest(&self, ino: Ino) -> Option<&Interest> {
        self.get(ino)?.interest.as_deref()
    }

    pub fn from(&self, first: Ino) -> impl Iterator<Item = (Ino, &Spare)> {
        self.by_file.range(first..).map(|(&ino, spare)| (ino, spare))
    }

    pub fn least_worth_first(&self) -> impl Iterator<Item = (Worth, Ino)> {
        self.by_worth.iter().copied()
    }

    pub fn bytes(&self, tier: Tier) -> u64 {
        self.bytes[tier as usize]
    }

    /// The records that rebuild one file's.
    pub fn records(&self, ino: Ino) -> impl Iterator<Item = Record> {
        let interest =
            self.interest(ino).map(|interest| Record::Interest { ino, interest: Some(interest.clone()) });
        let extents = self.extents(ino).into_iter().flat_map(|extents| extents.from(0));
        interest.into_iter().chain(extents.map(move |extent| Record::Spare { ino, extent: extent.clone() }))
    }

    pub(super) fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Spare)) {
        let mut spare = self.by_file.remove(&ino).unwrap_or_default();
        for (worth, bytes) in spare.holdings() {
            self.by_worth.remove(&(worth, ino));
            self.bytes[worth.0 as usize] -= bytes;
        }
        change(&mut spare);
        for (worth, bytes) in spare.holdings() {
            self.by_worth.insert((worth, ino));
            self.bytes[worth.0 as usize] += bytes;
        }
        if spare.extents.count() > 0 || spare.interest.is_some() {
            self.by_file.insert(ino, spare);
        }
    }
}
