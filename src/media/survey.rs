//! Chooses where to look in a file that is too large to read.

use super::reader::{CELL, MOST_SAMPLES, Reader};
use super::{ProbeError, Result, resync};
use std::collections::BinaryHeap;
use std::ops::Range;

/// Bytes that seem to play this many times faster than the median byte are a table or damage.
const FASTEST_PLAYED: f64 = 6.0;

/// Playback reaches `offset` at `time`, in seconds on the file's own clock.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub offset: u64,
    pub time: f64,
}

/// The start of a cell near the middle of `range`. Never the exact middle: evenly spaced samples would
/// all see the same moment of a file that repeats itself.
pub fn middle(range: &Range<u64>) -> u64 {
    let part = 0.4 + 0.2 * fastrand::Rng::with_seed(range.start ^ range.end.rotate_left(32)).f64();
    let at = range.start + ((range.end - range.start) as f64 * part) as u64;
    (at - at % CELL).max(range.start)
}

/// Looks into the widest unseen part of `range`, again and again, until `budget` cells are spent. Samples
/// thus cover the file evenly whatever each one costs. `look` returns the offset that it got to.
pub fn explore(
    reader: &mut Reader, range: Range<u64>, budget: u64,
    mut look: impl FnMut(&mut Reader, Range<u64>) -> Result<u64>,
) -> Result<()> {
    let gap = |start: u64, end: u64| (end.saturating_sub(start), start);
    let mut gaps = BinaryHeap::from([gap(range.start, range.end)]);
    for _ in 0..MOST_SAMPLES {
        let Some((len, start)) = gaps.pop().filter(|&(len, _)| len >= 2 * CELL && reader.spent() < budget)
        else {
            break;
        };
        let (from, end) = (middle(&(start..start + len)), start + len);
        let reached = look(reader, from..end)?;
        gaps.extend([gap(start, from), gap(reached.max(from + 1), end)]);
    }
    Ok(())
}

/// A run of bytes that was walked, and how long it plays.
pub struct Pace {
    pub bytes: Range<u64>,
    pub seconds: f64,
}

/// Marks for a file with no usable clock: each part of `body` is taken to play at the pace of the nearest
/// of `paces`.
pub fn marks_by_pace(body: Range<u64>, mut paces: Vec<Pace>) -> Result<Vec<Mark>> {
    paces.retain(|pace| !pace.bytes.is_empty());
    let per_byte = |pace: &Pace| pace.seconds / (pace.bytes.end - pace.bytes.start) as f64;
    let usual = usual_pace(paces.iter().map(per_byte)).unwrap_or(0.0);
    paces.retain(|pace| per_byte(pace) * FASTEST_PLAYED >= usual);
    paces.sort_by_key(|pace| pace.bytes.start);
    if paces.is_empty() {
        return Err(ProbeError::Damaged("no frames were found in it"));
    }
    let mut last = Mark { offset: body.start, time: 0.0 };
    let mut marks = vec![last];
    for (i, pace) in paces.iter().enumerate() {
        let until = paces.get(i + 1).map_or(body.end, |next| pace.bytes.end.midpoint(next.bytes.start));
        let offset = until.max(last.offset);
        last = Mark { offset, time: last.time + (offset - last.offset) as f64 * per_byte(pace) };
        marks.push(last);
    }
    Ok(marks)
}

/// The median of some paces, which a few jumps or holes cannot move.
pub fn usual_pace(paces: impl Iterator<Item = f64>) -> Option<f64> {
    let mut paces = Vec::from_iter(paces);
    paces.sort_by(f64::total_cmp);
    paces.get(paces.len() / 2).copied()
}

/// The width of a window in which to count frames of `frame` bytes, so that one more or less matters little.
pub fn window_for(frame: u64) -> u64 {
    frame.saturating_mul(12).clamp(4 * CELL, 64 * CELL)
}

/// Marks for a file whose frames have no timestamps. `seconds_in` adds up the frames that start in a window
/// of `width` bytes, or gives none if that lies in a hole. Times are scaled to the header's `stated` duration if
/// they agree closely, since the file may have been cut after that was written.
pub fn marks_by_counting(
    reader: &mut Reader, mut body: Range<u64>, width: u64, stated: Option<f64>,
    mut seconds_in: impl FnMut(&mut Reader, Range<u64>) -> Result<Option<f64>>,
) -> Result<Vec<Mark>> {
    let end = body.end;
    let holds = |reader: &mut Reader, at: u64| Ok(seconds_in(reader, at..end.min(at + width))?.is_some());
    let last = resync::last_window(reader, body.clone(), width, holds)?;
    // Walking the last frames shows where they end.
    seconds_in(reader, last..end.min(last + 2 * width))?;
    reader.skip(last + 2 * width..end);
    body.end = end.min(reader.end_of_media());
    let mut paces = Vec::new();
    explore(reader, body.clone(), reader.allowance(), |reader, gap| {
        let bytes = gap.start..gap.end.min(gap.start + width);
        match seconds_in(reader, bytes.clone())? {
            Some(seconds) => paces.push(Pace { bytes: bytes.clone(), seconds }),
            None => reader.skip(bytes.clone()),
        }
        Ok(bytes.end)
    })?;
    let mut marks = marks_by_pace(body, paces)?;
    let counted = marks.last().map_or(0.0, |mark| mark.time);
    if let Some(scale) = stated.map(|stated| stated / counted).filter(|scale| (0.93..1.07).contains(scale)) {
        marks.iter_mut().for_each(|mark| mark.time *= scale);
    }
    Ok(marks)
}

/// A table of marks as it is read: rising, and thinned to a bounded size.
#[derive(Default)]
pub struct Marks {
    kept: Vec<Mark>,
    /// The least time between two that are kept.
    spacing: f64,
}

impl Marks {
    const MAX: usize = 1 << 18;

    /// Ignores a mark that does not lie after the last in both time and place.
    pub fn push(&mut self, mark: Mark) {
        let follows = |last: &Mark| mark.offset > last.offset && mark.time > last.time + self.spacing;
        if !self.kept.last().is_none_or(follows) {
            return;
        }
        if self.kept.len() == Self::MAX {
            self.spacing = (mark.time - self.kept[0].time) / Self::MAX as f64;
            self.kept = self.kept.iter().copied().step_by(2).collect();
        }
        self.kept.push(mark);
    }

    pub fn into_vec(self) -> Vec<Mark> {
        self.kept
    }
}
