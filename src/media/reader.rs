//! The only way from a walker to a file's bytes. It counts what they cost, ends a probe that costs too much,
//! and keeps the list of what was skipped.

use super::flaws::Flaws;
use super::{ProbeError, Result, Source, unless_flawed};
use rustc_hash::FxHashSet;
use std::ops::Range;

/// The unit of read cost.
pub use crate::promises::CELL;

/// What one read asks of the source. Divides [`CELL`].
pub const PAGE: u64 = 32 << 10;
/// A file of up to this size is walked from end to end.
pub const SMALL: u64 = 64 << 20;
/// The cells that a walker may plan to touch, however large the file.
pub const MOST_SAMPLES: u64 = 480;

/// Enough for the tables that a walker steps through side by side.
const PAGES_KEPT: usize = 8;
const MAX_CELLS: usize = 1536;
const MAX_FETCHED: u64 = 1 << 30;
/// Bounds CPU time, since every loop in every parser reads and each read counts as a step.
const MAX_STEPS: u64 = 64_000_000;

struct Page {
    start: u64,
    bytes: Vec<u8>,
    last_step: u64,
}

pub struct Reader<'a> {
    source: &'a dyn Source,
    file_size: u64,
    /// Where the container being walked starts. A walker's offsets count from there.
    base: u64,
    flaws: Flaws,
    /// Where it was found to end, before the end of the file.
    stop: Option<u64>,
    pages: Vec<Page>,
    cells: FxHashSet<u64>,
    spent_before: usize,
    fetched: u64,
    steps: u64,
    allowance: u64,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a dyn Source) -> Reader<'a> {
        // No file is larger, and the sum of two offsets then cannot overflow.
        let size = source.size().min(1 << 62);
        let allowance = (size / CELL / 128).clamp(SMALL / CELL, MOST_SAMPLES);
        Reader {
            source,
            file_size: size,
            base: 0,
            flaws: Flaws::default(),
            stop: None,
            allowance,
            pages: Vec::new(),
            cells: FxHashSet::default(),
            spent_before: 0,
            fetched: 0,
            steps: 0,
        }
    }

    pub fn size(&self) -> u64 {
        self.file_size - self.base
    }

    /// Turns to the container that starts at `offset` in the file, with `flaws` as what is known so far.
    pub fn start_at(&mut self, offset: u64, flaws: Flaws) {
        (self.base, self.flaws, self.stop) = (offset.min(self.file_size), flaws, None);
        self.spent_before = self.cells.len();
        self.charge(self.flaws.skipped().count() as u64);
    }

    pub fn flaws(&self) -> &Flaws {
        &self.flaws
    }

    /// Takes back what a walk that came to nothing has noted.
    pub fn restore(&mut self, flaws: Flaws) {
        self.flaws = flaws;
    }

    pub fn skip(&mut self, range: Range<u64>) {
        self.flaws.skip(self.base + range.start..self.base + range.end.min(self.size()));
    }

    /// The container ends at `at`. What follows is skipped, unless it proves to be another.
    pub fn stop_at(&mut self, at: u64) {
        self.skip(at..self.size());
        self.stop = (at < self.size()).then_some(self.base + at);
    }

    /// Where in the file another container may start.
    pub fn rest(&self) -> u64 {
        self.stop.unwrap_or(self.flaws.end_of_media(self.file_size))
    }

    pub fn skipped_in(&self, range: Range<u64>) -> u64 {
        self.flaws.skipped_in(self.base + range.start..self.base + range.end)
    }

    pub fn note_cut(&mut self) {
        self.flaws.cut_off = true;
    }

    /// Where the skipped bytes at the end of the file start.
    pub fn end_of_media(&self) -> u64 {
        self.flaws.end_of_media(self.file_size).saturating_sub(self.base)
    }

    /// Whether all of the file may be read.
    pub fn is_small(&self) -> bool {
        self.file_size <= self.allowance * CELL
    }

    /// Distinct cells touched so far for this container.
    pub fn spent(&self) -> u64 {
        (self.cells.len() - self.spent_before) as u64
    }

    /// The cells that sampling may touch in a file of this size.
    pub fn allowance(&self) -> u64 {
        self.allowance
    }

    /// Raises the allowance to its maximum for a file that is hard to sample. False if it already was.
    pub fn raise_allowance(&mut self) -> bool {
        std::mem::replace(&mut self.allowance, MOST_SAMPLES) < MOST_SAMPLES
    }

    /// Counts work that is not reading against the bound on time.
    pub fn charge(&mut self, steps: u64) {
        self.steps += steps;
    }

    /// The end of `len` bytes from `at`, which must lie inside the file.
    pub fn end_of(&self, at: u64, len: u64) -> Result<u64> {
        at.checked_add(len).filter(|&end| end <= self.size()).ok_or(ProbeError::CutOff)
    }

    /// The bytes from `at` to the end of its page: at least one.
    pub fn run(&mut self, at: u64) -> Result<&[u8]> {
        self.end_of(at, 1)?;
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return Err(ProbeError::TooCostly);
        }
        let at = self.base + at;
        let start = at - at % PAGE;
        let slot = match self.pages.iter().position(|page| page.start == start) {
            Some(slot) => slot,
            None => self.fetch(start)?,
        };
        let page = &mut self.pages[slot];
        page.last_step = self.steps;
        Ok(&page.bytes[(at - start) as usize..])
    }

    fn fetch(&mut self, start: u64) -> Result<usize> {
        self.cells.insert(start / CELL);
        self.fetched += PAGE;
        if self.cells.len() > MAX_CELLS || self.fetched > MAX_FETCHED {
            return Err(ProbeError::TooCostly);
        }
        let oldest = (0..self.pages.len()).min_by_key(|&slot| self.pages[slot].last_step);
        let mut bytes = match oldest {
            Some(slot) if self.pages.len() == PAGES_KEPT => self.pages.swap_remove(slot).bytes,
            _ => Vec::new(),
        };
        bytes.resize(PAGE.min(self.file_size - start) as usize, 0);
        self.source.read_at(start, &mut bytes)?;
        self.pages.push(Page { start, bytes, last_step: 0 });
        Ok(self.pages.len() - 1)
    }

    pub fn fill(&mut self, mut at: u64, mut into: &mut [u8]) -> Result<()> {
        while !into.is_empty() {
            let run = self.run(at)?;
            let len = run.len().min(into.len());
            into[..len].copy_from_slice(&run[..len]);
            into = &mut into[len..];
            at += len as u64;
        }
        Ok(())
    }

    /// Up to `len` bytes: fewer at the end of the file.
    pub fn bytes(&mut self, at: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len.min(self.size().saturating_sub(at)) as usize];
        self.fill(at, &mut bytes)?;
        self.charge(bytes.len() as u64 / 64);
        Ok(bytes)
    }

    pub fn array<const N: usize>(&mut self, at: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(at, &mut bytes)?;
        Ok(bytes)
    }

    /// Like [`Self::array`], with zeros for what lies past the end. For headers of varying length.
    pub fn peek<const N: usize>(&mut self, at: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let len = self.size().saturating_sub(at).clamp(1, N as u64);
        self.fill(at, &mut bytes[..len as usize])?;
        Ok(bytes)
    }

    /// A big-endian number of up to eight bytes.
    pub fn be(&mut self, at: u64, len: usize) -> Result<u64> {
        let mut bytes = [0; 8];
        self.fill(at, &mut bytes[8 - len..])?;
        Ok(u64::from_be_bytes(bytes))
    }

    /// A little-endian number of up to eight bytes.
    pub fn le(&mut self, at: u64, len: usize) -> Result<u64> {
        let mut bytes = [0; 8];
        self.fill(at, &mut bytes[..len])?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// The first offset in `range` whose byte is `wanted`.
    pub fn find(&mut self, range: Range<u64>, wanted: impl Fn(u8) -> bool) -> Result<Option<u64>> {
        let (mut at, end) = (range.start, range.end.min(self.size()));
        while at < end {
            let run = self.run(at)?;
            let run = &run[..(end - at).min(run.len() as u64) as usize];
            let (found, len) = (run.iter().position(|&byte| wanted(byte)), run.len());
            self.steps += found.unwrap_or(len) as u64 / 64;
            if let Some(skipped) = found {
                return Ok(Some(at + skipped as u64));
            }
            at += len as u64;
        }
        Ok(None)
    }

    pub fn is_blank(&mut self, range: Range<u64>) -> Result<bool> {
        Ok(self.find(range, |byte| byte != 0)?.is_none())
    }

    /// The first match of `fits` at an offset whose byte passes `first`. Parse errors count as no match.
    pub fn search<T>(
        &mut self, mut range: Range<u64>, first: impl Fn(u8) -> bool,
        mut fits: impl FnMut(&mut Self, u64) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        while let Some(at) = self.find(range.clone(), &first)? {
            match unless_flawed(fits(self, at))?.flatten() {
                None => range.start = at + 1,
                found => return Ok(found),
            }
        }
        Ok(None)
    }
}

/// A big-endian number of up to eight bytes.
pub fn be(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// A little-endian number of up to eight bytes.
pub fn le(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}
