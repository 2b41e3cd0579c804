//! Measures the rate at which a file is played, from the reads of someone who plays it.
//!
//! Players fill a buffer at full speed, read in bursts, pause and jump. So reading is cut into spans, each up to
//! the first read after some seconds, and only those near the median rate count.

use super::cursor::NEAR;
use super::pace::PLAUSIBLE;
use crate::units::{Rate, Time};
use std::ops::Range;
use std::time::Duration;

const SHORTEST_SPAN: Duration = Duration::from_secs(2);
/// No player rests longer between two bursts, so a longer span holds a pause.
const LONGEST_SPAN: Duration = Duration::from_secs(65);
/// This many spans must count. Any program may read a little, and then some more later.
const ENOUGH: u32 = 4;
/// Spans are sorted by the power of two of their rate. Those this many from the median count.
const SPREAD: usize = 1;
const OCTAVES: usize = PLAUSIBLE.end().ilog2() as usize + 1;

#[derive(Clone, Copy, Default)]
struct Sum {
    bytes: u64,
    time: Duration,
    spans: u32,
}

pub struct Meter {
    /// The end of the furthest read.
    position: u64,
    /// When and where the present span began.
    span: (Time, u64),
    octaves: [Sum; OCTAVES],
}

impl Meter {
    pub const SLOWEST: Rate = Rate(*PLAUSIBLE.start());

    pub fn new(offset: u64, now: Time) -> Meter {
        Meter { position: offset, span: (now, offset), octaves: [Sum::default(); OCTAVES] }
    }

    /// Whether a read at `offset` goes on from the last.
    pub fn continues_at(&self, offset: u64) -> bool {
        self.position.abs_diff(offset) <= NEAR
    }

    /// A reader that is `held_back` moves at the pool's pace and not at its own. True if a span was added.
    pub fn note(&mut self, read: &Range<u64>, now: Time, held_back: bool) -> bool {
        if held_back || !self.continues_at(read.start) {
            (self.position, self.span) = (read.start, (now, read.start));
        }
        let (time, bytes) = (now.since(self.span.0), self.position - self.span.1);
        let mut added = false;
        if time >= SHORTEST_SPAN {
            let rate = (bytes as f64 / time.as_secs_f64()) as u64;
            added = time <= LONGEST_SPAN && PLAUSIBLE.contains(&rate);
            if added {
                let sum = &mut self.octaves[rate.ilog2() as usize];
                *sum = Sum { bytes: sum.bytes + bytes, time: sum.time + time, spans: sum.spans + 1 };
            }
            self.span = (now, self.position);
        }
        self.position = self.position.max(read.end);
        added
    }

    pub fn has_spans(&self) -> bool {
        self.octaves.iter().any(|sum| sum.spans > 0)
    }

    /// The rate, and for how long it was seen.
    pub fn rate(&self) -> Option<(Rate, Duration)> {
        let mut rest = self.octaves.iter().map(|sum| sum.time).sum::<Duration>() / 2;
        let median = self.octaves.iter().position(|sum| {
            rest = rest.saturating_sub(sum.time);
            rest.is_zero()
        })?;
        let near = || self.octaves.iter().take(median + SPREAD + 1).skip(median.saturating_sub(SPREAD));
        let (bytes, time) =
            (near().map(|sum| sum.bytes).sum::<u64>(), near().map(|sum| sum.time).sum::<Duration>());
        (near().map(|sum| sum.spans).sum::<u32>() >= ENOUGH)
            .then(|| (Rate((bytes as f64 / time.as_secs_f64()) as u64), time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{MIB, seconds};

    const READ: u64 = MIB / 8;

    /// Each step reads `mib` at `speed` MiB/s from `jump` MiB further on, and then rests.
    fn measured(steps: &[(u64, u64, f64, f64)], held_back: bool) -> Option<f64> {
        let (mut meter, mut now, mut at) = (Meter::new(0, Time(0)), Time(0), 0);
        for &(jump, mib, speed, rest) in steps {
            at += jump * MIB;
            for _ in 0..mib * MIB / READ {
                meter.note(&(at..at + READ), now, held_back);
                (at, now) = (at + READ, now + seconds(READ as f64 / MIB as f64 / speed));
            }
            now += seconds(rest);
        }
        meter.rate().map(|(rate, _)| rate.as_f64() / MIB as f64)
    }

    #[test]
    fn finds_the_rate_behind_each_way_of_playing() {
        for (habit, steps) in [
            ("evenly", vec![(0, 12, 1.0, 0.0)]),
            ("after filling 150 MiB over a network", vec![(0, 150, 11.0, 0.0), (0, 40, 1.0, 0.0)]),
            ("in bursts", [vec![(0, 60, 100.0, 29.4)], vec![(0, 30, 100.0, 29.7); 8]].concat()),
            ("with pauses", vec![(0, 20, 1.0, 600.0), (0, 20, 1.0, 20.0), (0, 20, 1.0, 0.0)]),
            ("with jumps", [[(500, 20, 100.0, 0.0), (0, 30, 1.0, 0.0)]; 5].concat()),
        ] {
            let rate = measured(&steps, false).unwrap();
            assert!((0.9..1.15).contains(&rate), "{habit}: {rate} MiB/s");
        }
    }

    #[test]
    fn learns_nothing_from_other_readers() {
        assert_eq!(measured(&[(0, 9000, 150.0, 0.0)], false), None, "a copy");
        assert_eq!(measured(&[(0, 900, 5.0, 0.0)], true), None, "a copy on a busy pool");
        assert_eq!(measured(&[(0, 1, 99.0, 30.0), (0, 1, 99.0, 0.0)], false), None, "one rest");
        assert_eq!(measured(&[(0, 5, 1.0, 0.0)], false), None, "a short look");
        assert_eq!(measured(&[(50, 1, 1.0, 0.0); 99], false), None, "a database");
    }
}
