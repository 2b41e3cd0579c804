//! Finds a live manifest's segments by asking which files exist. Players work the numbers out from their
//! clocks, but an encoder may run ahead of the clock or behind it.

use super::scope::Run;
use super::template::Template;
use crate::media::playlist::{Location, MAX_RENDITIONS, MAX_SEGMENTS, decode};
use std::ops::Range;

/// Calls of `exists` for one manifest. Once they are spent, no more segments are found.
const MAX_PROBES: usize = 256 * MAX_RENDITIONS;
/// Of the segments found by probing, a rendition keeps this many of the newest.
const MAX_PROBED_RUN: u64 = (MAX_SEGMENTS / MAX_RENDITIONS) as u64;
/// Probing looks up to 2 to this power segments either way.
const MAX_DOUBLINGS: u32 = 32;
/// Doubling can step over a short sliding window, so this many segments past the guess are tried closely.
const MAX_LAG: u64 = 256;

pub(super) struct Prober<'a> {
    exists: &'a mut dyn FnMut(&Location) -> bool,
    calls: usize,
}

impl<'a> Prober<'a> {
    pub(super) fn new(exists: &'a mut dyn FnMut(&Location) -> bool) -> Self {
        Prober { exists, calls: 0 }
    }

    /// Which segments of `run` exist, assuming that they are consecutive. The newest should be near the media
    /// time `now`, and the oldest may have been deleted.
    pub(super) fn find(&mut self, template: &Template, run: Run, now: u64) -> Range<u64> {
        let count = run.count.unwrap_or(u64::MAX);
        let guess = (now.saturating_sub(run.time) / run.ticks).min(count.saturating_sub(1));
        let mut exists = |index: u64| {
            index < count && self.calls < MAX_PROBES && {
                self.calls += 1;
                run.at(index)
                    .and_then(|at| template.path(at))
                    .is_some_and(|path| (self.exists)(&decode(&path)))
            }
        };
        let far = (0..MAX_DOUBLINGS).flat_map(|n| [guess.checked_sub(1 << n), guess.checked_add(1 << n)]);
        let near = (3..MAX_LAG).step_by(3).map(|lag| guess.checked_add(lag));
        let mut tries =
            [Some(guess), guess.checked_sub(1), Some(0)].into_iter().chain(far).chain(near).flatten();
        let Some(found) = tries.find(|&index| exists(index)) else { return 0..0 };
        let end = found + reach(|step| found.checked_add(step).is_some_and(&mut exists)) + 1;
        let first = found - reach(|step| found.checked_sub(step).is_some_and(&mut exists));
        first.max(end.saturating_sub(MAX_PROBED_RUN))..end
    }
}

/// The largest step for which `holds` does, by doubling and then halving. It is taken to hold for 0.
fn reach(mut holds: impl FnMut(u64) -> bool) -> u64 {
    let doublings = (0..MAX_DOUBLINGS).take_while(|n| holds(1 << n)).count() as u32;
    let Some(top) = doublings.checked_sub(1) else { return 0 };
    (0..top).rev().fold(1 << top, |step, n| if holds(step | 1 << n) { step | 1 << n } else { step })
}
