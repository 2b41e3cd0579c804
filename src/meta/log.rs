//! Reads the log, taking each page from any copy that is sound, and tells a torn end from damage.
//!
//! A commit begins only once the one before it is flushed. So a bad page is the work of a crash only if no
//! later commit follows it.

use super::assemble::Assembly;
use super::error::PoolError;
use super::page::{COMMIT_NUMBER, Page, Shape, payloads};
use super::segment::Segment;
use super::version::Format;
use crate::disk::buffer::aligned;
use crate::disk::{Disk, PAGE};
use crate::layout::extent::Place;
use crate::units::DiskId;
use memmap2::MmapMut;
use std::io::{ErrorKind, IoSlice, IoSliceMut};

const PAGES_A_READ: u32 = 512;
/// Past this many the log is rewritten by a checkpoint instead.
const MAX_REPAIRS: usize = 4096;
/// How often a page that no disk has returned is asked for again.
const RETRIES: usize = 2;

/// One commit, or the remains of some.
pub enum Commit {
    Whole(Vec<u8>),
    /// The payload of each page. None is a page that is lost.
    Damaged(Vec<Option<Vec<u8>>>),
}

/// What reading found out about the log itself.
#[derive(Default)]
pub struct Survey {
    /// The pages of the last segment that hold commits.
    pub used: u32,
    /// The number that the next commit gets.
    pub next_commit: u64,
    /// Pages of which one copy was bad, each with the good bytes.
    repairs: Vec<(Place, Box<[u8]>)>,
    /// Bad copies of pages, but for those in the open segment, where a crash may leave a commit on only some disks.
    pub bad_copies: u64,
    /// `repairs` cannot mend all that is bad.
    pub needs_checkpoint: bool,
}

impl Survey {
    /// Rewrites the bad copies, and flushes: replay may have read pages that were only in a disk's cache.
    /// A damaged superblock is among them, because a crash in the next rewrite could tear the other one too.
    /// Returns the disks that failed.
    pub fn mend(&self, assembly: &Assembly) -> Vec<DiskId> {
        let mend = |id: DiskId, disk: &dyn Disk| {
            let repairs = self.repairs.iter().chain(&assembly.superblock_repairs);
            for (place, bytes) in repairs.filter(|(place, _)| place.disk() == id) {
                let mut pages = aligned(bytes.len());
                pages.copy_from_slice(bytes);
                disk.write(place.address(), &[IoSlice::new(&pages)])?;
            }
            disk.flush()
        };
        let disks = (0..).map(DiskId).zip(&assembly.disks);
        disks
            .filter(|(id, disk)| disk.as_deref().is_some_and(|disk| mend(*id, disk).is_err()))
            .map(|(id, _)| id)
            .collect()
    }
}

/// Says why the commit cannot be taken, which ends the reading.
type Sink<'a> = &'a mut dyn FnMut(Format, Commit) -> Result<(), &'static str>;

struct Reader<'a> {
    sink: Sink<'a>,
    survey: Survey,
    /// The pages since the last commit that was passed on, and how many of them make the next, if that is known.
    pending: Vec<Option<Page>>,
    commit_len: Option<usize>,
    /// Counted from the log's first page: those passed on, and those that no crash can have left unwritten.
    passed: u64,
    certain: u64,
    /// A disk that ran out of time. What it holds is unknown, so nothing may be called damaged.
    slow: Option<String>,
    /// The page at which format 2 begins.
    numbered_from: u64,
    /// The last commit was damaged, so the next may have any number.
    follows_damage: bool,
    /// The commits that were found to be missing between two sound ones.
    missing: Option<std::ops::Range<u64>>,
}

struct Copy<'a> {
    place: Place,
    disk: &'a dyn Disk,
    buffer: MmapMut,
    /// For each page in the buffer.
    was_read: Vec<bool>,
    timed_out: bool,
}

impl Copy<'_> {
    fn read(&mut self, first: u32, pages: std::ops::Range<usize>) {
        let bytes = pages.start * PAGE as usize..pages.end * PAGE as usize;
        let address = self.place.address() + u64::from(first) * PAGE + bytes.start as u64;
        let outcome = self.disk.read(address, &mut [IoSliceMut::new(&mut self.buffer[bytes])]);
        let was_read = outcome.is_ok();
        self.timed_out |= outcome.is_err_and(|error| error.kind() == ErrorKind::TimedOut);
        self.was_read[pages.clone()].fill(was_read);
        if !was_read && pages.len() > 1 {
            pages.for_each(|page| self.read(first, page..page + 1));
        }
    }

    fn page(&self, at: usize) -> Option<&[u8]> {
        self.was_read[at].then(|| &self.buffer[at * PAGE as usize..][..PAGE as usize])
    }
}

pub fn read(assembly: &Assembly, sink: Sink<'_>) -> Result<Survey, PoolError> {
    let log = &assembly.pool.log;
    check_list(log).map_err(|flaw| PoolError::Damaged(flaw.into()))?;
    let unnumbered = log.iter().take_while(|segment| segment.first_commit.is_none());
    let next_commit = log.iter().find_map(|segment| segment.first_commit).unwrap_or(1);
    let mut reader = Reader {
        sink,
        survey: Survey { next_commit, ..Survey::default() },
        numbered_from: unnumbered.map(|segment| u64::from(segment.pages)).sum(),
        follows_damage: false,
        missing: None,
        pending: Vec::new(),
        commit_len: None,
        passed: 0,
        certain: 0,
        slow: None,
    };
    let before_last: u64 = log.iter().rev().skip(1).map(|segment| u64::from(segment.pages)).sum();
    let outcome = log.iter().try_for_each(|segment| reader.segment(assembly, segment));
    let outcome = outcome.and_then(|()| reader.end());
    let outcome = outcome
        .and_then(|()| log.last().map_or(Ok(()), |open| reader.complete_torn_commit(open, before_last)));
    outcome.map_err(|flaw| reader.explain(flaw))?;
    // Even after a salvage, new segments must sort after the old ones.
    reader.survey.next_commit =
        reader.survey.next_commit.max(log.last().and_then(|last| last.first_commit).unwrap_or(0));
    Ok(Survey { used: reader.passed.saturating_sub(before_last) as u32, ..reader.survey })
}

fn check_list(log: &[Segment]) -> Result<(), &'static str> {
    // Without this, a crafted superblock that lists one segment many times could use up all memory.
    let mut stretches: Vec<_> = log
        .iter()
        .flat_map(|s| s.places.iter().map(|place| (place.disk(), place.address(), s.bytes())))
        .collect();
    stretches.sort_unstable();
    if stretches.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].1 + pair[0].2 > pair[1].1) {
        Err("log segments overlap")
    } else if log.iter().rev().skip(1).any(|segment| !segment.sealed) {
        Err("a log segment is not sealed")
    } else if !log.is_sorted_by_key(|segment| segment.first_commit) {
        Err("log segments are out of order")
    } else {
        Ok(())
    }
}

impl Reader<'_> {
    fn explain(&self, flaw: &str) -> PoolError {
        let (page, commit) = (self.passed, self.survey.next_commit);
        PoolError::Damaged(match (&self.slow, &self.missing) {
            (Some(disk), _) => return PoolError::Slow { disk: disk.clone() },
            (_, Some(gap)) if gap.is_empty() => {
                format!("commit {} stands where commit {} should", gap.end, gap.start)
            }
            (_, Some(gap)) => format!("commits {} to {} are missing from the log", gap.start, gap.end - 1),
            _ if page >= self.numbered_from => {
                format!("{flaw}, from page {page} of the log on, in commit {commit}")
            }
            _ => format!("{flaw}, from page {page} of the log on"),
        })
    }

    /// Takes the number off a commit, and passes the commit on. A wrong number counts as damage before it.
    fn deliver(&mut self, mut commit: Commit) -> Result<(), &'static str> {
        if self.passed < self.numbered_from {
            return (self.sink)(Format::V1, commit);
        }
        let mut number = None;
        match &mut commit {
            Commit::Whole(payload) => {
                number = payload.last_chunk().map(|&bytes| u64::from_le_bytes(bytes).min(1 << 62));
                payload.truncate(payload.len().saturating_sub(COMMIT_NUMBER));
            }
            Commit::Damaged(parts) => {
                parts
                    .last_mut()
                    .into_iter()
                    .flatten()
                    .for_each(|last| last.truncate(last.len().saturating_sub(COMMIT_NUMBER)));
            }
        }
        let expected = self.survey.next_commit;
        if let Some(found) = number.filter(|&found| found != expected && !self.follows_damage) {
            self.missing = Some(expected..found);
            (self.sink)(Format::V2, Commit::Damaged(vec![None]))?;
        }
        (self.sink)(Format::V2, commit)?;
        (self.survey.next_commit, self.follows_damage) =
            (number.unwrap_or(expected).max(expected) + 1, number.is_none());
        Ok(())
    }

    fn position(&self) -> u64 {
        self.passed + self.pending.len() as u64
    }

    fn segment(&mut self, assembly: &Assembly, segment: &Segment) -> Result<(), &'static str> {
        let on_disk = |&place: &Place| {
            let disk = assembly.disks.get(place.disk().index())?.as_deref()?;
            let pages = PAGES_A_READ.min(segment.pages) as usize;
            let (buffer, was_read) = (aligned(pages * PAGE as usize), vec![false; pages]);
            let copy = || Copy { place, disk, buffer, was_read, timed_out: false };
            (place.address() + segment.bytes() <= disk.size()).then(copy)
        };
        let mut copies: Vec<_> = segment.places.iter().filter_map(on_disk).collect();
        if copies.is_empty() {
            self.pending.push(None);
            self.pass_on(self.pending.len())?;
            self.passed += u64::from(segment.pages - 1);
            return Ok(());
        }
        // A superblock names a segment only after its first commit is flushed.
        self.certain = self.position() + if segment.sealed { u64::from(segment.pages) } else { 1 };
        for first in (0..segment.pages).step_by(PAGES_A_READ as usize) {
            let count = PAGES_A_READ.min(segment.pages - first) as usize;
            copies.iter_mut().for_each(|copy| copy.read(first, 0..count));
            for at in 0..count {
                let page = self.best_copy(segment, &mut copies, first, at);
                self.push(page)?;
            }
        }
        Ok(())
    }

    fn best_copy(&mut self, segment: &Segment, copies: &mut [Copy], first: u32, at: usize) -> Option<Page> {
        let number = first + at as u32;
        let sound = |copy: &Copy| copy.page(at).is_some_and(|page| segment.is_sound(number, page));
        for _ in 0..RETRIES {
            if !copies.iter().any(sound) {
                copies
                    .iter_mut()
                    .filter(|copy| !copy.was_read[at])
                    .for_each(|copy| copy.read(first, at..at + 1));
            }
        }
        let Some(good) = copies.iter().find(|copy| sound(copy)).and_then(|copy| copy.page(at)) else {
            if let Some(slow) = copies.iter().find(|copy| copy.timed_out && !copy.was_read[at]) {
                self.slow.get_or_insert_with(|| slow.disk.name().into());
            }
            // An unreadable page may hold a commit, so it counts as damage and not as the end of the log.
            if copies.iter().all(|copy| !copy.was_read[at]) && self.pending.iter().all(Option::is_some) {
                self.certain = self.certain.max(self.position() + 1);
            }
            return None;
        };
        for bad in copies.iter().filter(|copy| copy.page(at) != Some(good)) {
            self.survey.bad_copies += u64::from(segment.sealed);
            if self.survey.repairs.len() < MAX_REPAIRS {
                self.survey.repairs.push((bad.place.after(u64::from(number) * PAGE), good.into()));
            } else {
                self.survey.needs_checkpoint = true;
            }
        }
        Page::decode(good)
    }

    /// A commit with a bad page is held back until a page of a later one shows that it was complete.
    fn push(&mut self, page: Option<Page>) -> Result<(), &'static str> {
        let Some(page) = page else {
            self.pending.push(None);
            return Ok(());
        };
        if let Some(len) = self.commit_len.filter(|&len| len <= self.pending.len()) {
            self.pass_on(len)?;
        }
        if let Some((number, shape)) = page.position {
            if self.pending.len() > number {
                self.pass_on(self.pending.len() - number)?;
            }
            self.commit_len = Some(shape.pages() as usize);
        }
        let ends_commit = page.ends_commit;
        self.pending.push(Some(page));
        if ends_commit {
            self.commit_len = Some(self.pending.len());
            if self.pending.iter().all(Option::is_some) {
                self.pass_on(self.pending.len())?;
            }
        }
        Ok(())
    }

    /// What is left is a torn commit and unused pages, unless it is certain to have been written.
    fn end(&mut self) -> Result<(), &'static str> {
        while self.passed < self.certain {
            let last_sound = self.pending.iter().rposition(Option::is_some).map_or(0, |at| at + 2);
            let len = self.commit_len.unwrap_or(last_sound.max((self.certain - self.passed) as usize));
            self.pass_on(len.clamp(1, self.pending.len()))?;
        }
        Ok(())
    }

    /// A crash and damage look alike in the last commit, so it counts if parity can make it whole. Either way
    /// its data was flushed before it was begun.
    fn complete_torn_commit(&mut self, open: &Segment, start: u64) -> Result<(), &'static str> {
        let Some(pages) = self.commit_len.and_then(|len| self.pending.get(..len)) else { return Ok(()) };
        let Some(parts) = payloads(pages).into_iter().collect::<Option<Vec<_>>>() else { return Ok(()) };
        let (payload, first) = (parts.concat(), self.passed.saturating_sub(start) as u32);
        let shape = Shape::of(payload.len(), true);
        if shape.pages() as usize != pages.len() {
            return Ok(());
        }
        let mut whole = shape.lay_out(&payload, 0..shape.pages());
        open.stamp(first, &mut whole);
        for ((number, bytes), page) in (u64::from(first)..).zip(whole.chunks(PAGE as usize)).zip(pages) {
            let places = open.places.iter().filter(|_| page.is_none());
            self.survey.repairs.extend(places.map(|place| (place.after(number * PAGE), bytes.into())));
        }
        self.deliver(Commit::Whole(payload))?;
        self.passed += u64::from(shape.pages());
        Ok(())
    }

    fn pass_on(&mut self, len: usize) -> Result<(), &'static str> {
        let pages: Vec<_> = self.pending.drain(..len).collect();
        let (mut parts, bad) = (payloads(&pages), pages.iter().filter(|page| page.is_none()).count());
        if self.commit_len.take() != Some(len) && parts.last().is_none_or(Option::is_some) {
            parts.push(None);
        }
        self.survey.bad_copies += bad as u64;
        self.survey.needs_checkpoint |= bad > 0;
        self.deliver(match parts.iter().all(Option::is_some) {
            true => Commit::Whole(parts.into_iter().flatten().collect::<Vec<_>>().concat()),
            false if self.slow.is_some() => return Err("a disk does not answer"),
            false => Commit::Damaged(parts),
        })?;
        self.passed += len as u64;
        Ok(())
    }
}
