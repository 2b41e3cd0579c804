//! Keeps playing time continuous where the chunks' own clock is not.

use crate::media::Result;
use crate::media::resync::SLOWEST_LOST;
use crate::media::survey::{Mark, usual_pace};
use crate::media::tally::Tally;

/// Tracks are not interleaved exactly, so a chunk may start up to this many seconds before the one before.
/// A longer step either way is a jump.
const LONGEST_STEP: f64 = 60.0;
/// The same next to a flaw or a jump, and beyond the stated duration.
const LONGEST_DOUBTFUL_STEP: f64 = 1.0;
/// Between two samples, playback that seems this many times slower than the median is a jump.
const SLOWEST_SAMPLED: f64 = 20.0;

pub struct Timeline<'a> {
    pub tally: &'a mut Tally,
    /// When the header says that playback ends, on the chunks' clock.
    stated_end: Option<f64>,
    /// When the last chunk started, and the one before it.
    last: f64,
    before: f64,
    /// The bytes skipped since then.
    lost: u64,
    has_jumped: bool,
}

impl<'a> Timeline<'a> {
    pub fn new(tally: &'a mut Tally, stated_end: Option<f64>) -> Timeline<'a> {
        Timeline {
            last: tally.latest(),
            before: tally.latest(),
            tally,
            stated_end,
            lost: 0,
            has_jumped: false,
        }
    }

    pub fn go_to(&mut self, stop: Stop) {
        self.tally.set_clock(stop.mark.time, stop.played);
        (self.last, self.before, self.lost, self.has_jumped) = (stop.mark.time, stop.mark.time, 0, false);
    }

    pub fn lose(&mut self, bytes: u64) {
        self.lost += bytes;
    }

    /// To be called before a chunk's frames are tallied.
    pub fn chunk_starts(&mut self, Mark { offset, time }: Mark) -> Result<()> {
        let (latest, lost) = (self.tally.latest(), std::mem::take(&mut self.lost) as f64);
        let pace = self.tally.played() / (offset as f64 - lost).max(1.0);
        let back = if lost > 0.0 || self.has_jumped { LONGEST_DOUBTFUL_STEP } else { LONGEST_STEP };
        let ahead = match self.stated_end {
            _ if self.has_jumped => LONGEST_DOUBTFUL_STEP,
            Some(end) if time <= end => f64::INFINITY,
            Some(_) => LONGEST_DOUBTFUL_STEP,
            None => LONGEST_STEP,
        };
        // A clock that comes back to where it was had one damaged reading.
        let is_back = !self.has_jumped && self.before < time && time < self.last - back;
        self.has_jumped =
            !is_back && (time < self.last - back || time > latest + ahead + SLOWEST_LOST * lost * pace);
        (self.before, self.last) = (self.last, time);
        if is_back {
            self.tally.set_clock(time, self.tally.played() - (latest - time));
        } else if self.has_jumped {
            self.tally.jump_to(time);
        } else if lost > 0.0 && time > latest {
            // Skipped bytes count as far as the clock shows that they stand in for frames.
            self.tally.spread(latest, time, lost.min((time - latest) / pace) as u64)?;
        }
        Ok(())
    }
}

/// A chunk, and how many seconds into the file it plays.
#[derive(Clone, Copy)]
pub struct Stop {
    pub mark: Mark,
    pub played: f64,
}

/// The stops at `marks`, which follow `first` in the file. The stretch across a jump plays at the median pace.
/// Those up to the offset `listed` come from a table, in which a long step is no jump.
pub fn stops(first: Stop, marks: &[Mark], listed: u64) -> Vec<Stop> {
    let bytes = |a: Mark, b: Mark| b.offset.saturating_sub(a.offset).max(1) as f64;
    let paces = marks.array_windows().map(|&[a, b]| (b.time - a.time) / bytes(a, b));
    let usual = usual_pace(paces.filter(|&pace| pace > 0.0));
    let (mut stops, mut last, mut clock_start) = (vec![first], first, first.mark.time - first.played);
    for &mark in marks.iter().filter(|mark| mark.offset > first.mark.offset) {
        let (step, guess) = (mark.time - last.mark.time, usual.unwrap_or(0.0) * bytes(last.mark, mark));
        let restarts = -step > LONGEST_STEP.min((last.mark.time - clock_start) / 4.0);
        let leaps = mark.offset > listed && usual.is_some() && step > LONGEST_STEP + SLOWEST_SAMPLED * guess;
        if restarts || leaps {
            clock_start = mark.time;
        } else if step <= 0.0 {
            continue;
        }
        last = Stop { mark, played: last.played + if restarts || leaps { guess } else { step } };
        stops.push(last);
    }
    stops
}
