//! A stretch of the log on the disks, as the superblock lists it.

use crate::disk::PAGE;
use crate::layout::extent::Places;
use crate::layout::protection::MAX_COPIES;
use crate::units::DiskId;
use serde::{Deserialize, Serialize};

pub const MAX_SEGMENT: u64 = 64 << 20;

/// Part of the on-disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    /// Seeds its pages' checksums, so that what the space held before never passes for a page.
    pub nonce: u64,
    pub places: Places,
    pub pages: u32,
    /// Every page is in use. Only the last segment may be open, and ends at its last whole commit.
    pub sealed: bool,
    /// The number of the commit that its first page belongs to. None if its records are in format 1.
    #[serde(skip)]
    pub first_commit: Option<u64>,
}

impl Segment {
    pub fn bytes(&self) -> u64 {
        u64::from(self.pages) * PAGE
    }

    /// A disk that is alone in its pool comes twice.
    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.places.iter().map(|place| place.disk())
    }

    pub fn is_sane(&self) -> bool {
        self.first_commit.is_none_or(|number| number < 1 << 62)
            && (1..=MAX_SEGMENT).contains(&self.bytes())
            && (1..=usize::from(MAX_COPIES)).contains(&self.places.len())
    }

    fn checksum(&self, number: u32, page: &[u8]) -> [u8; 4] {
        let seed = crc32c::crc32c_append(crc32c::crc32c(&self.nonce.to_le_bytes()), &number.to_le_bytes());
        crc32c::crc32c_append(seed, &page[4..]).to_le_bytes()
    }

    /// Gives `pages` the checksums that make them this segment's pages `first` and on.
    pub fn stamp(&self, first: u32, pages: &mut [u8]) {
        for (number, page) in (first..).zip(pages.chunks_mut(PAGE as usize)) {
            let sum = self.checksum(number, page);
            page[..4].copy_from_slice(&sum);
        }
    }

    pub fn is_sound(&self, number: u32, page: &[u8]) -> bool {
        page[..4] == self.checksum(number, page)
    }
}
