//! One run of a file's bytes, stored in one piece on each disk that has a copy.

use super::cut::MAX_BLOCK;
use super::protection::MAX_COPIES;
use super::{CELL, checksum, common, round_down};
use crate::disk::PAGE;
use crate::units::DiskId;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::ops::Range;

pub const MAX_FILE_SIZE: u64 = 1 << 60;

/// A page on a disk: the page number above a 16-bit disk slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place(u64);

pub type Places = SmallVec<[Place; 2]>;
pub type Sums = SmallVec<[u32; 4]>;

impl Place {
    pub fn new(disk: DiskId, address: u64) -> Place {
        Place(((address / PAGE) << 16) | u64::from(disk.0))
    }

    pub fn disk(self) -> DiskId {
        DiskId(self.0 as u16)
    }

    pub fn address(self) -> u64 {
        (self.0 >> 16) * PAGE
    }

    pub fn after(self, bytes: u64) -> Place {
        Place::new(self.disk(), self.address() + bytes)
    }
}

/// A *chunk* is the part of an extent within one cell. It has one checksum, so it is read whole.
/// Part of the on-disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    /// In the file; a whole page.
    pub offset: u64,
    /// The bytes that belong to the file. They reach into the last chunk.
    pub len: u32,
    /// The whole pages on disk. Past `len` is padding, or what a truncation cut off.
    pub stored: u32,
    pub places: Places,
    pub sums: Sums,
}

pub fn cells_in(range: &Range<u64>) -> usize {
    (range.end.div_ceil(CELL) - range.start / CELL) as usize
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.end()
    }

    pub fn stored_range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.stored)
    }

    pub fn is_sane(&self) -> bool {
        self.offset.is_multiple_of(PAGE)
            && self.offset <= MAX_FILE_SIZE - u64::from(self.len)
            && (1..=self.stored).contains(&self.len)
            && u64::from(self.stored).is_multiple_of(PAGE)
            && u64::from(self.stored) <= MAX_BLOCK
            && (1..=usize::from(MAX_COPIES)).contains(&self.places.len())
            && self.sums.len() == cells_in(&self.range())
            && self.sums.len() == cells_in(&self.stored_range())
    }

    /// The whole chunks that hold any of `range`.
    pub fn chunks_around(&self, range: &Range<u64>) -> Range<u64> {
        common(&(round_down(range.start, CELL)..range.end.next_multiple_of(CELL)), &self.stored_range())
    }

    /// The checksum of `chunk`, if that is exactly one of this extent's.
    pub fn sum_of(&self, chunk: &Range<u64>) -> Option<u32> {
        (self.chunks_around(chunk) == *chunk).then(|| self.sums[self.cell_of(chunk.start)])
    }

    fn cell_of(&self, offset: u64) -> usize {
        (offset / CELL - self.offset / CELL) as usize
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.places.iter().map(|place| place.disk())
    }

    /// Where each copy keeps the byte at `offset`.
    pub fn places_at(&self, offset: u64) -> Places {
        self.places.iter().map(|place| place.after(offset - self.offset)).collect()
    }

    /// What is left when everything from `end` on is cut off.
    pub fn before(&self, end: u64) -> Extent {
        let kept = self.chunks_around(&(self.offset..end));
        Extent {
            offset: self.offset,
            len: (end - self.offset) as u32,
            stored: (kept.end - self.offset) as u32,
            places: self.places.clone(),
            sums: self.sums[..cells_in(&kept)].into(),
        }
    }

    /// What is left when everything before `start`, the edge of a cell, is cut off.
    pub fn from(&self, start: u64) -> Extent {
        let dropped = (start - self.offset) as u32;
        Extent {
            offset: start,
            len: self.len - dropped,
            stored: self.stored - dropped,
            places: self.places_at(start),
            sums: self.sums[self.cell_of(start)..].into(),
        }
    }

    /// The two as one, if `next` follows this in the file and on every disk.
    pub fn joined(&self, next: &Extent) -> Option<Extent> {
        let follows = self.len == self.stored
            && self.end() == next.offset
            && u64::from(self.stored) + u64::from(next.stored) <= MAX_BLOCK
            && self.places_at(next.offset) == next.places;
        if !follows {
            return None;
        }
        let mut sums = Sums::with_capacity(cells_in(&(self.offset..next.end())));
        sums.extend_from_slice(&self.sums);
        let shares_cell = !next.offset.is_multiple_of(CELL);
        if shares_cell {
            let head = next.chunks_around(&(next.offset..next.offset + 1));
            let last = sums.last_mut()?;
            *last = checksum::concatenated(*last, next.sums[0], (head.end - head.start) as u32);
        }
        sums.extend_from_slice(&next.sums[usize::from(shares_cell)..]);
        let (len, stored) = (self.len + next.len, self.stored + next.stored);
        Some(Extent { offset: self.offset, len, stored, places: self.places.clone(), sums })
    }
}
