//! Block cutting, parity groups, placement and free space.

pub mod checksum;
pub mod cut;
pub mod extent;
pub mod extents;
pub mod free;
pub mod group;
pub mod placement;
pub mod protection;
pub mod rooms;
pub mod width;

use crate::disk::PAGE;
use std::ops::Range;

pub use crate::promises::CELL;

pub fn round_down(value: u64, unit: u64) -> u64 {
    value - value % unit
}

pub fn whole_pages(range: &Range<u64>) -> Range<u64> {
    round_down(range.start, PAGE)..range.end.next_multiple_of(PAGE)
}

pub fn whole_cells(range: &Range<u64>) -> Range<u64> {
    round_down(range.start, CELL)..range.end.checked_next_multiple_of(CELL).unwrap_or(u64::MAX)
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

pub fn common(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Cuts `range` at every multiple of `unit`.
pub fn split(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let mut at = range.start;
    std::iter::from_fn(move || {
        let start = at;
        at = (round_down(at, unit) + unit).min(range.end);
        (start < range.end).then_some(start..at)
    })
}

/// A change to `range` can reach this far, since it replaces whole chunks.
pub fn with_neighbouring_cells(range: &Range<u64>) -> Range<u64> {
    range.start.saturating_sub(CELL)..range.end.saturating_add(CELL)
}
