//! What the pool's viewers have lately been seen to do, which sets the margins that admission keeps.

use crate::units::{Bytes, Time};
use std::time::Duration;

const JUMPS_HALF_LIFE: Duration = Duration::from_secs(120);
const PAUSES_HALF_LIFE: Duration = Duration::from_secs(3600);
/// Beyond this, jumps wait for the disks, so that a few restless viewers cannot close the pool.
const MOST_EXCESS: f64 = 0.13;
/// From here on a follower seldom stays behind its leader for long.
const RESTLESS_FROM: f64 = 0.02;

/// A ratio of two sums, in which older terms count less.
#[derive(Default)]
struct Ratio {
    part: f64,
    whole: f64,
}

impl Ratio {
    fn age(&mut self, elapsed: Duration, half_life: Duration) {
        let kept = 0.5f64.powf(elapsed.div_duration_f64(half_life));
        (self.part, self.whole) = (self.part * kept, self.whole * kept);
    }

    fn up_to(&self, most: f64) -> f64 {
        (self.part / self.whole.max(1.0)).min(most)
    }
}

#[derive(Default)]
pub struct Habits {
    /// Bytes that jumps have wasted, and all that viewers have read.
    dropped: Ratio,
    /// Viewers who came back after a lapse, and all who lapsed.
    returned: Ratio,
    aged: Time,
}

impl Habits {
    pub fn age(&mut self, now: Time) {
        let elapsed = now.since(std::mem::replace(&mut self.aged, now));
        self.dropped.age(elapsed, JUMPS_HALF_LIFE);
        self.returned.age(elapsed, PAUSES_HALF_LIFE);
    }

    pub fn note_read(&mut self, bytes: Bytes) {
        self.dropped.whole += bytes.as_f64();
    }

    pub fn note_jump(&mut self, dropped: Bytes) {
        self.dropped.part += dropped.as_f64();
    }

    pub fn note_lapse(&mut self) {
        self.returned.whole += 1.0;
    }

    pub fn note_return(&mut self) {
        self.returned.part += 1.0;
    }

    /// The part of its rate that a viewer costs on top of it, because jumps waste its buffer and its read-ahead.
    pub fn excess(&self) -> f64 {
        self.dropped.up_to(MOST_EXCESS)
    }

    pub fn is_restless(&self) -> bool {
        self.excess() > RESTLESS_FROM
    }

    /// How many of the viewers who are `paused` now can be expected back.
    pub fn returning(&self, paused: usize) -> usize {
        (paused as f64 * self.returned.up_to(1.0)).round() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn margins_follow_what_was_seen_lately() {
        let mut habits = Habits::default();
        assert_eq!((habits.excess(), habits.returning(10)), (0.0, 0));
        habits.note_read(Bytes(1000));
        habits.note_jump(Bytes(100));
        (0..4).for_each(|_| habits.note_lapse());
        habits.note_return();
        assert_eq!((habits.excess(), habits.is_restless(), habits.returning(8)), (0.1, true, 2));
        habits.age(Time(0) + JUMPS_HALF_LIFE * 4);
        habits.note_read(Bytes(1000));
        assert!(!habits.is_restless());
    }
}
