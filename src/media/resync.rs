//! Finds the packets again after a flaw, without reading all of a long hole.
//!
//! `reach` is a width in which undamaged media is sure to show a packet, so that one window of it tells
//! whether a place lies in a hole.

use super::reader::{CELL, Reader};
use super::{ProbeError, Result};
use std::ops::Range;

/// Bytes that were lost may have played this many times slower than the rest.
pub const SLOWEST_LOST: f64 = 3.0;

/// Skips the `flaw` at the start of `rest`, and returns the next packet, or the end of `rest`. Errors that are not
/// flaws are passed on.
///
/// The search starts inside the `previous` packet, whose stated length may be what is wrong.
pub fn past(
    reader: &mut Reader, flaw: ProbeError, previous: Option<u64>, rest: Range<u64>, reach: u64,
    mut find: impl FnMut(&mut Reader, Range<u64>) -> Result<Option<u64>>,
) -> Result<u64> {
    if !flaw.is_flaw() {
        return Err(flaw);
    }
    if let Some(previous) = previous
        && let Some(next) =
            find(reader, (previous + 1).max(rest.start.saturating_sub(32 * CELL))..rest.start)?
    {
        reader.skip(previous..next);
        return Ok(next);
    }
    let next = first(reader, rest.start + 1..rest.end, reach, find)?;
    if next.is_none() && matches!(flaw, ProbeError::CutOff) && rest.end == reader.size() {
        reader.note_cut();
    }
    reader.skip(rest.start..next.unwrap_or(rest.end));
    Ok(next.unwrap_or(rest.end))
}

/// The first thing that `find` finds in `range`. A large file is searched in ever longer strides.
pub fn first(
    reader: &mut Reader, range: Range<u64>, reach: u64,
    mut find: impl FnMut(&mut Reader, Range<u64>) -> Result<Option<u64>>,
) -> Result<Option<u64>> {
    if reader.is_small() {
        return find(reader, range);
    }
    let mut look = |reader: &mut Reader, at: u64| find(reader, at..range.end.min(at + reach));
    let (mut barren, mut at) = (range.start, range.start);
    while look(reader, at)?.is_none() {
        if at + reach >= range.end {
            return Ok(None);
        }
        (barren, at) = (at, (at + stride(at - range.start, &range).max(reach)).min(range.end - reach));
    }
    let edge = bisect(reader, at, barren, reach, |reader, at| Ok(look(reader, at)?.is_some()))?;
    look(reader, edge)
}

/// The start of the last window in `range` that `holds` media, given that the first one does.
pub fn last_window(
    reader: &mut Reader, range: Range<u64>, reach: u64,
    mut holds: impl FnMut(&mut Reader, u64) -> Result<bool>,
) -> Result<u64> {
    let (mut barren, mut back) = (range.end, CELL);
    loop {
        let at = range.end.saturating_sub(back).max(range.start);
        if at == range.start || holds(reader, at)? {
            return bisect(reader, at, barren, reach, holds);
        }
        (barren, back) = (at, back + stride(back, &range).max(CELL));
    }
}

/// The first byte in `range` that is not zero.
pub fn after_zeros(reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
    first(reader, range, CELL, |reader, window| reader.find(window, |byte| byte != 0))
}

/// Where the zeros at the end of `range` start, to within a cell after that.
pub fn before_zeros(reader: &mut Reader, range: Range<u64>) -> Result<u64> {
    let last = last_window(reader, range.clone(), CELL, |reader, at| Ok(!reader.is_blank(at..at + CELL)?))?;
    Ok(range.end.min(last + 2 * CELL))
}

/// Strides grow with the way `covered`, but never so far that they pass over much of `range`.
fn stride(covered: u64, range: &Range<u64>) -> u64 {
    (3 * covered).min((range.end - range.start) / 8)
}

/// Moves `inside` to within `reach` of the edge that lies between it and `outside`.
fn bisect(
    reader: &mut Reader, mut inside: u64, mut outside: u64, reach: u64,
    mut holds: impl FnMut(&mut Reader, u64) -> Result<bool>,
) -> Result<u64> {
    while inside.abs_diff(outside) > reach {
        let middle = inside.midpoint(outside);
        if holds(reader, middle)? { inside = middle } else { outside = middle }
    }
    Ok(inside)
}
