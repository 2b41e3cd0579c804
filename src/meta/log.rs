//! The log: one stream of records, cut into checksummed pages, kept in segments that the superblock lists.
//! A checkpoint is the part of it that describes every inode anew, after which older segments are dropped.

use super::assemble::Assembly;
use super::error::PoolError;
use super::record::Record;
use super::tree::Tree;
use crate::disk::buffer::aligned;
use crate::disk::{Disk, PAGE};
use crate::layout::extent::{MAX_COPIES, Place, Places};
use serde::{Deserialize, Serialize};
use std::io::{IoSlice, IoSliceMut};

/// A CRC32C, then the payload's length with [`LAST`] set on the page that ends a commit.
const PAGE_HEADER: usize = 6;
const LAST: u16 = 1 << 15;
pub const PAYLOAD: usize = PAGE as usize - PAGE_HEADER;
pub const MAX_SEGMENT: u64 = 64 << 20;
const PAGES_A_READ: u32 = 512;

/// Part of the on-disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    /// Seeds its pages' checksums, so that what the space held before never passes for a page.
    pub nonce: u64,
    pub places: Places,
    pub pages: u32,
    /// Every page is in use. Only the last segment may be open, and ends at its last whole commit.
    pub sealed: bool,
}

pub fn pages_for(payload: usize) -> u32 {
    payload.div_ceil(PAYLOAD) as u32
}

impl Segment {
    pub fn bytes(&self) -> u64 {
        u64::from(self.pages) * PAGE
    }

    pub fn is_sane(&self) -> bool {
        (1..=MAX_SEGMENT).contains(&self.bytes())
            && (1..=usize::from(MAX_COPIES)).contains(&self.places.len())
    }

    fn checksum(&self, number: u32, page: &[u8]) -> u32 {
        let seed = crc32c::crc32c_append(crc32c::crc32c(&self.nonce.to_le_bytes()), &number.to_le_bytes());
        crc32c::crc32c_append(seed, &page[4..])
    }

    /// Lays `payload` out as pages `first` and on. `ends` says that the commit does not go on elsewhere.
    pub fn encode(&self, first: u32, payload: &[u8], ends: bool) -> Vec<u8> {
        let count = pages_for(payload.len());
        let mut pages = vec![0; count as usize * PAGE as usize];
        for ((n, page), part) in (0..).zip(pages.chunks_mut(PAGE as usize)).zip(payload.chunks(PAYLOAD)) {
            let length = part.len() as u16 | if ends && n + 1 == count { LAST } else { 0 };
            page[4..PAGE_HEADER].copy_from_slice(&length.to_le_bytes());
            page[PAGE_HEADER..][..part.len()].copy_from_slice(part);
            let sum = self.checksum(first + n, page);
            page[..4].copy_from_slice(&sum.to_le_bytes());
        }
        pages
    }

    /// A sound page's payload, and whether it ends a commit.
    fn decode<'a>(&self, number: u32, page: &'a [u8]) -> Option<(&'a [u8], bool)> {
        let length = u16::from_le_bytes([page[4], page[5]]);
        let payload = page[PAGE_HEADER..].get(..usize::from(length & !LAST))?;
        let sound = !payload.is_empty() && page[..4] == self.checksum(number, page).to_le_bytes();
        sound.then_some((payload, length & LAST != 0))
    }
}

pub struct Replay {
    pub tree: Tree,
    /// The pages of the last segment that hold whole commits.
    pub used: u32,
    /// Pages of which one copy was bad, each with the good bytes.
    pub repairs: Vec<(Place, Box<[u8]>)>,
    /// Bad copies of pages, including those past the bound on `repairs`.
    pub bad_pages: u64,
    /// Those of them in the open segment, where a crash may leave a commit on only some disks.
    pub torn_pages: u64,
    /// The payload of the commit being read.
    commit: Vec<u8>,
}

/// Past this many the log is rewritten by a checkpoint instead.
const MAX_REPAIRS: usize = 4096;

/// Reads `into` whole or, failing that, page by page, leaving zeros for those that cannot be read.
fn read_pages(disk: &dyn Disk, address: u64, into: &mut [u8]) {
    if disk.read(address, &mut [IoSliceMut::new(into)]).is_err() {
        for (n, page) in (0..).zip(into.chunks_mut(PAGE as usize)) {
            if disk.read(address + n * PAGE, &mut [IoSliceMut::new(page)]).is_err() {
                page.fill(0);
            }
        }
    }
}

impl Replay {
    pub fn of(assembly: &Assembly) -> Result<Replay, PoolError> {
        let tree = Tree::new(assembly.pool.uuid);
        let mut replay =
            Replay { tree, used: 0, repairs: Vec::new(), bad_pages: 0, torn_pages: 0, commit: Vec::new() };
        let log = &assembly.pool.log;
        // Were one segment listed many times, a small disk could ask for any amount of memory.
        let mut stretches: Vec<_> = log
            .iter()
            .flat_map(|s| s.places.iter().map(|place| (place.disk(), place.address(), s.bytes())))
            .collect();
        stretches.sort_unstable();
        if stretches.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].1 + pair[0].2 > pair[1].1) {
            return Err(PoolError::Damaged("log segments overlap".into()));
        }
        for (n, segment) in log.iter().enumerate() {
            let outcome = if segment.sealed || n + 1 == log.len() {
                replay.segment(assembly, segment)
            } else {
                Err("it is not sealed".into())
            };
            outcome.map_err(|flaw| PoolError::Damaged(format!("log segment {n}: {flaw}")))?;
        }
        replay.commit = Vec::new();
        replay.tree.connect().map_err(|flaw| PoolError::Damaged(flaw.into()))?;
        Ok(replay)
    }

    fn segment(&mut self, assembly: &Assembly, segment: &Segment) -> Result<(), String> {
        let on_disk = |&place: &Place| {
            let disk = assembly.disks.get(place.disk().index())?.as_deref()?;
            let buffer = aligned((u64::from(PAGES_A_READ) * PAGE).min(segment.bytes()) as usize);
            (place.address() + segment.bytes() <= disk.size()).then_some((place, disk, buffer))
        };
        let mut copies: Vec<_> = segment.places.iter().filter_map(on_disk).collect();
        if copies.is_empty() {
            return Err("no disk here has a copy of it".into());
        }
        self.used = 0;
        for first in (0..segment.pages).step_by(PAGES_A_READ as usize) {
            let count = PAGES_A_READ.min(segment.pages - first);
            for (place, disk, buffer) in &mut copies {
                read_pages(
                    *disk,
                    place.address() + u64::from(first) * PAGE,
                    &mut buffer[..count as usize * PAGE as usize],
                );
            }
            for number in first..first + count {
                let at = (number - first) as usize * PAGE as usize;
                let pages =
                    || copies.iter().map(|(place, _, buffer)| (place, &buffer[at..at + PAGE as usize]));
                let Some((good, (payload, ends))) =
                    pages().find_map(|(_, page)| Some((page, segment.decode(number, page)?)))
                else {
                    return if segment.sealed {
                        Err(format!("no good copy of page {number}"))
                    } else {
                        Ok(())
                    };
                };
                for (place, _) in pages().filter(|(_, page)| *page != good) {
                    self.bad_pages += 1;
                    self.torn_pages += u64::from(!segment.sealed);
                    if self.repairs.len() < MAX_REPAIRS {
                        self.repairs.push((place.after(u64::from(number) * PAGE), good.into()));
                    }
                }
                self.commit.extend_from_slice(payload);
                if ends {
                    self.apply_commit().map_err(|flaw| format!("page {number}: {flaw}"))?;
                    self.used = number + 1;
                }
            }
        }
        Ok(())
    }

    fn apply_commit(&mut self) -> Result<(), &'static str> {
        let mut rest = &self.commit[..];
        while !rest.is_empty() {
            let record: Record;
            (record, rest) = postcard::take_from_bytes(rest).map_err(|_| "a record that does not decode")?;
            self.tree.apply(record, &mut |_, _| {})?;
        }
        self.commit.clear();
        Ok(())
    }

    /// Rewrites the bad copies, and flushes: what a killed daemon left in a disk's cache was just believed.
    /// Returns the slots of the disks that failed.
    pub fn settle(&self, assembly: &Assembly) -> Vec<usize> {
        let mut page = aligned(PAGE as usize);
        let mut settle = |slot: usize, disk: &dyn Disk| {
            for (place, bytes) in self.repairs.iter().filter(|(place, _)| place.disk().index() == slot) {
                page.copy_from_slice(bytes);
                disk.write(place.address(), &[IoSlice::new(&page)])?;
            }
            disk.flush()
        };
        let disks = assembly.disks.iter().enumerate();
        disks
            .filter(|(slot, disk)| disk.as_deref().is_some_and(|disk| settle(*slot, disk).is_err()))
            .map(|(slot, _)| slot)
            .collect()
    }
}
