//! Indexes a file made of timestamped [`Chunks`]: Matroska's clusters and MP4's fragments.
//!
//! Chunks are walked frame by frame as far as the budget goes. The rest are spread evenly between marks,
//! which come from the container's table or, failing that, from searching for chunks.

use super::reader::{CELL, MOST_SAMPLES, Reader};
use super::survey::{self, Mark, Marks};
use super::tally::Tally;
use super::{ProbeError, Result, ensure};
use std::ops::Range;

/// Tracks are not interleaved exactly, so a chunk may start up to this many seconds before the one before.
pub const LONGEST_STEP_BACK: f64 = 60.0;
/// How far to search for the start of a chunk.
const LONGEST_SEARCH: u64 = 64 << 20;
/// A stretch is worth walking if it is this long and its rate differs from a neighbour's by this factor.
const DOUBTFUL_SECONDS: f64 = 1.5;
const DOUBTFUL_FACTOR: f64 = 1.2;

pub trait Chunks {
    /// Whether [`Self::walk`] reads only a table at the head of a chunk, and not all through it.
    const READS_ONLY_HEADS: bool;

    /// Tallies the chunk at `at`, or skips whatever else lies there, and returns where the next thing starts.
    fn walk(&mut self, reader: &mut Reader, at: u64, tally: &mut Tally) -> Result<u64>;

    /// Announces that the next chunk walked is the one at `mark`, and not the one after the last.
    fn skip_to(&mut self, mark: Mark);

    /// The first chunk that starts in `range`.
    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<Mark>>;

    /// The container's own list of chunks. Empty if it has none.
    fn table(&mut self, reader: &mut Reader) -> Result<Vec<Mark>>;
}

/// Tallies everything from the chunk `first` to the offset `end`.
pub fn tally<C: Chunks>(
    reader: &mut Reader, chunks: &mut C, first: Mark, end: u64, tally: &mut Tally,
) -> Result<()> {
    let mut at = first.offset;
    let on_budget = |reader: &Reader, at: u64| {
        let covered = at as f64 / end as f64;
        C::READS_ONLY_HEADS && (reader.spent() as f64) < 16.0 + covered * (MOST_SAMPLES - 16) as f64
    };
    while at < end && (reader.is_small() || on_budget(reader, at)) {
        at = chunks.walk(reader, at, tally)?;
    }
    if at >= end {
        return Ok(());
    }
    let start = if at == first.offset { first } else { Mark { offset: at, time: tally.latest() } };
    let mut found = chunks.table(reader)?;
    found.retain(|mark| (at..end).contains(&mark.offset));
    let listed = !found.is_empty();
    // The table may be incomplete, so search the rest. The final stretch is needed for the duration.
    let known = found.last().map_or(at, |mark| mark.offset);
    if end - known > LONGEST_SEARCH {
        let last = last_chunk(reader, chunks, known..end)?;
        found.push(last);
        survey::explore(reader, known..last.offset, reader.allowance(), |reader, gap| {
            let limit = gap.end.min(gap.start + LONGEST_SEARCH);
            let mark = chunks.find(reader, gap.start..limit)?;
            found.extend(mark);
            Ok(mark.map_or(limit, |mark| mark.offset + 1))
        })?;
        found.sort_by_key(|mark| mark.offset);
        let rising = found.array_windows().all(|[a, b]| b.time > a.time - LONGEST_STEP_BACK);
        ensure(rising, "its timestamps run backwards")?;
    }
    let mut marks = Marks::default();
    std::iter::once(start).chain(found).for_each(|mark| marks.push(mark));
    let budget = if listed { MOST_SAMPLES.min(2 * reader.allowance()) } else { 0 };
    tally_stretches(reader, chunks, &marks.into_vec(), end, budget, tally)
}

/// A chunk near the end of `range`.
fn last_chunk(reader: &mut Reader, chunks: &mut impl Chunks, range: Range<u64>) -> Result<Mark> {
    let (mut until, mut width) = (range.end, CELL);
    while width <= LONGEST_SEARCH {
        let from = until.saturating_sub(width).max(range.start);
        if let Some(mark) = chunks.find(reader, from..until)? {
            return Ok(mark);
        }
        (until, width) = (from, width * 2);
    }
    Err(ProbeError::Damaged("there are no frames near its end"))
}

fn tally_stretches(
    reader: &mut Reader, chunks: &mut impl Chunks, marks: &[Mark], end: u64, budget: u64, tally: &mut Tally,
) -> Result<()> {
    let mut walk = |reader: &mut Reader, tally: &mut Tally, from: Mark, until: u64| {
        chunks.skip_to(from);
        let mut at = from.offset;
        while at < until {
            at = chunks.walk(reader, at, tally)?;
        }
        ensure(at == until, "its table does not match its frames")
    };
    let Some(&last) = marks.last() else { return Ok(()) };
    walk(reader, tally, last, end)?;
    for (doubt, i) in by_doubt(marks) {
        let (from, to) = (marks[i], marks[i + 1]);
        if doubt > 0.0 && reader.spent() + cost(from, to) <= budget {
            walk(reader, tally, from, to.offset)?;
        } else {
            tally.spread_between(&[from, to])?;
        }
    }
    Ok(())
}

/// The most cells that walking a stretch touches.
fn cost(from: Mark, to: Mark) -> u64 {
    to.offset / CELL - from.offset / CELL + 1
}

/// The stretches between marks, best to walk first. The score is the likely error of assuming a constant rate
/// there, divided by the cells that walking it would read.
fn by_doubt(marks: &[Mark]) -> Vec<(f64, usize)> {
    let count = marks.len() - 1;
    let seconds = |i: usize| marks[i + 1].time - marks[i].time;
    let rate = |i: usize| (marks[i + 1].offset - marks[i].offset) as f64 / seconds(i);
    let doubt = |i: usize| {
        let change = |neighbour: usize| (rate(i) / rate(neighbour)).ln().abs();
        let change = change(i.saturating_sub(1)).max(change((i + 1).min(count - 1)));
        let doubtful = seconds(i) >= DOUBTFUL_SECONDS && change >= DOUBTFUL_FACTOR.ln();
        if doubtful { change * seconds(i) / cost(marks[i], marks[i + 1]) as f64 } else { 0.0 }
    };
    let mut stretches: Vec<_> = (0..count).map(|i| (doubt(i), i)).collect();
    stretches.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    stretches
}
