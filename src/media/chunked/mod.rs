//! Indexes a file made of timestamped [`Chunks`]: Matroska's clusters and MP4's fragments.
//!
//! Chunks are walked frame by frame as far as the budget goes. The rest are spread evenly between marks,
//! which come from the container's table or, failing that, from searching for chunks.

mod timeline;

pub use timeline::Timeline;

use super::reader::{CELL, MOST_SAMPLES, Reader};
use super::survey::{self, Mark, Pace};
use super::tally::Tally;
use super::{ProbeError, Result, resync, unless_flawed};
use std::ops::Range;
use timeline::Stop;

/// How far to search for the start of a chunk.
const LONGEST_SEARCH: u64 = 64 << 20;
/// With more steps back than this among the samples, others probably lie hidden between them.
const FEW_JUMPS: usize = 3;
const CHUNKS_TIMED: usize = 48;
/// A stretch is worth walking if it is this long and its rate differs from a neighbour's by this factor.
const DOUBTFUL_SECONDS: f64 = 1.5;
const DOUBTFUL_FACTOR: f64 = 1.2;

pub trait Chunks {
    /// Whether [`Self::walk`] reads only a table at the head of a chunk, and not all through it.
    const READS_ONLY_HEADS: bool;

    /// Tallies or skips the thing at `at`, and returns where the next starts. None if another file starts here.
    fn walk(&mut self, reader: &mut Reader, at: u64, timeline: &mut Timeline) -> Result<Option<u64>>;

    /// Announces that the next chunk walked is the one at `mark`, and not the one after the last.
    fn skip_to(&mut self, mark: Mark);

    /// The first chunk that starts in `range`.
    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<Mark>>;

    /// The first place in `range` from which a walk can go on after a flaw.
    fn resume(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>>;

    /// The container's own list of chunks. Empty if it has none.
    fn table(&mut self, reader: &mut Reader) -> Result<Vec<Mark>>;
}

/// Tallies everything from the chunk `first` on. `stated_end` is when the header says that playback ends.
pub fn tally<C: Chunks>(
    reader: &mut Reader, chunks: &mut C, first: Mark, stated_end: Option<f64>, tally: &mut Tally,
) -> Result<()> {
    let size = reader.size();
    let end = if reader.is_small() { size } else { resync::before_zeros(reader, first.offset..size)? };
    let timeline = &mut Timeline::new(tally, stated_end);
    let on_budget = |reader: &Reader, at: u64| {
        let covered = at as f64 / end as f64;
        C::READS_ONLY_HEADS && (reader.spent() as f64) < 16.0 + covered * (MOST_SAMPLES - 16) as f64
    };
    let affordable = |reader: &Reader, at| reader.is_small() || on_budget(reader, at);
    let mut reached = walk(reader, chunks, first.offset..end, timeline, affordable)?;
    if let Reached::Limit(at) = reached
        && at < end
    {
        let mark =
            if at == first.offset { first } else { Mark { offset: at, time: timeline.tally.latest() } };
        let (stops, budget) = survey(reader, chunks, Stop { mark, played: timeline.tally.played() }, end)?;
        reached = match reader.is_small() {
            // The survey found that it takes a closer look.
            true => walk(reader, chunks, at..size, timeline, |_, _| true)?,
            false => tally_stretches(reader, chunks, &stops, end, budget, timeline)?,
        };
    }
    let (Reached::Limit(at) | Reached::AnotherFile(at)) = reached;
    reader.stop_at(at);
    Ok(())
}

enum Reached {
    Limit(u64),
    AnotherFile(u64),
}

/// Walks `range`, and past its flaws, for as long as that is `affordable`.
fn walk(
    reader: &mut Reader, chunks: &mut impl Chunks, range: Range<u64>, timeline: &mut Timeline,
    affordable: impl Fn(&Reader, u64) -> bool,
) -> Result<Reached> {
    let (mut at, mut previous) = (range.start, None);
    while at < range.end && affordable(reader, at) {
        match chunks.walk(reader, at, timeline) {
            Ok(None) => return Ok(Reached::AnotherFile(at)),
            Ok(Some(next)) => (previous, at) = (Some(at), next),
            Err(flaw) => {
                let resume = |reader: &mut Reader, window: Range<u64>| {
                    let Some(from) = resync::after_zeros(reader, window.clone())? else { return Ok(None) };
                    // A header may start with zeros.
                    let from = from.saturating_sub(4).max(window.start);
                    let limit =
                        if reader.is_small() { window.end } else { window.end.min(from + LONGEST_SEARCH) };
                    chunks.resume(reader, from..limit)
                };
                let next = resync::past(reader, flaw, previous.take(), at..range.end, range.end, resume)?;
                timeline.lose(next.saturating_sub(at).max(1));
                at = next;
            }
        }
    }
    Ok(Reached::Limit(at))
}

/// The stops from `first` to `end`, and the cells that may be spent on walking between them.
fn survey(reader: &mut Reader, chunks: &mut impl Chunks, first: Stop, end: u64) -> Result<(Vec<Stop>, u64)> {
    let mut found = unless_flawed(chunks.table(reader))?.unwrap_or_default();
    found.retain(|mark| (first.mark.offset..end).contains(&mark.offset));
    // The table at the end of joined files lists the last of them, and counts from its start.
    let mut fits = false;
    for mark in [found.last(), found.get(found.len() / 2)].into_iter().flatten() {
        fits = fits || chunks.find(reader, mark.offset..mark.offset + 1)?.is_some();
    }
    found.retain(|_| fits);
    // The table may be incomplete, so search the rest. The final stretch is needed for the duration.
    let known = found.last().map_or(first.mark.offset, |mark| mark.offset);
    if end - known > LONGEST_SEARCH {
        let last = last_chunk(reader, chunks, known..end)?;
        found.push(last);
        survey::explore(reader, known..last.offset, reader.allowance(), |reader, gap| {
            if reader.is_blank(gap.start..gap.start + CELL)? {
                reader.skip(gap.start..gap.start + CELL);
                return Ok(gap.start + CELL);
            }
            let limit = gap.end.min(gap.start + LONGEST_SEARCH);
            let mark = chunks.find(reader, gap.start..limit)?;
            found.extend(mark);
            Ok(mark.map_or(limit, |mark| mark.offset + 1))
        })?;
        found.sort_by_key(|mark| mark.offset);
    }
    if found.array_windows().filter(|[a, b]| b.time < a.time).count() > FEW_JUMPS {
        reader.raise_allowance();
        return Ok((stops_by_pace(reader, chunks, first, &found)?, 0));
    }
    let budget = if fits { MOST_SAMPLES.min(2 * reader.allowance()) } else { 0 };
    Ok((timeline::stops(first, &found, known), budget))
}

/// For a clock that restarts too often to follow: times one chunk at some of the `marks`.
fn stops_by_pace(
    reader: &mut Reader, chunks: &mut impl Chunks, first: Stop, marks: &[Mark],
) -> Result<Vec<Stop>> {
    let (mut paces, last) = (Vec::new(), marks[marks.len() - 1]);
    for &from in marks.iter().step_by(marks.len().div_ceil(CHUNKS_TIMED)) {
        let next = chunks.find(reader, from.offset + 1..last.offset.min(from.offset + LONGEST_SEARCH))?;
        let next = next.filter(|next| next.time > from.time);
        paces.extend(
            next.map(|next| Pace { bytes: from.offset..next.offset, seconds: next.time - from.time }),
        );
    }
    let stop = |mark: Mark| Stop {
        mark: Mark { offset: mark.offset, time: last.time },
        played: first.played + mark.time,
    };
    Ok(survey::marks_by_pace(first.mark.offset..last.offset, paces)?.into_iter().map(stop).collect())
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
    reader: &mut Reader, chunks: &mut impl Chunks, stops: &[Stop], end: u64, budget: u64,
    timeline: &mut Timeline,
) -> Result<Reached> {
    let mut walk_from = |reader: &mut Reader, timeline: &mut Timeline, from: Stop, until: u64| {
        chunks.skip_to(from.mark);
        timeline.go_to(from);
        walk(reader, chunks, from.mark.offset..until, timeline, |_, _| true)
    };
    let reached = walk_from(reader, timeline, stops[stops.len() - 1], end)?;
    let marks: Vec<_> =
        stops.iter().map(|stop| Mark { offset: stop.mark.offset, time: stop.played }).collect();
    for (doubt, i) in by_doubt(&marks) {
        let (from, to) = (marks[i], marks[i + 1]);
        if doubt > 0.0 && reader.spent() + cost(from, to) <= budget {
            walk_from(reader, timeline, stops[i], to.offset)?;
        } else {
            timeline.tally.start_at(0.0);
            timeline.tally.spread_between(&[from, to])?;
        }
    }
    Ok(reached)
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
