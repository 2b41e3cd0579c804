//! Notices a handle that moves at a steady pace of its own, as a player or a camera does.

use crate::units::Rate;
use std::time::Duration;

/// Each half of the history is this many seconds.
const HALF: usize = 2;
/// Slower handles are served well enough as small requests; faster ones are copies.
pub const PLAUSIBLE: std::ops::RangeInclusive<u64> = 16_000..=40_000_000;
/// 100 Mbit/s. A faster writer with no declared rate is more likely a copy over a network.
pub const FASTEST_CAMERA: Rate = Rate(12_500_000);
const STEADY_WITHIN: f64 = 0.3;
/// A handle that blocks for longer than this in a second is limited by cmfs, so its rate is not its own.
const HELD_BACK: Duration = Duration::from_millis(500);
/// A new handle has `TRIAL` to show a steady pace, and may be `HEAD_START` ahead of the top plausible rate.
const TRIAL: Duration = Duration::from_secs(8);
const HEAD_START: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Pace {
    /// Bytes in each of the last seconds, newest last.
    history: [u64; 2 * HALF],
    moved: u64,
    waited: Duration,
    /// Consecutive seconds in which it blocked for no longer than [`HELD_BACK`].
    free_seconds: usize,
    ever_waited: bool,
    ever_held_back: bool,
}

impl Pace {
    pub fn moved(&mut self, bytes: u64) {
        self.moved += bytes;
    }

    pub fn waited(&mut self, time: Duration) {
        self.waited += time;
        self.ever_waited |= !time.is_zero();
    }

    /// Ends a second.
    pub fn tick(&mut self) {
        self.history.rotate_left(1);
        self.history[2 * HALF - 1] = std::mem::take(&mut self.moved);
        let held_back = std::mem::take(&mut self.waited) > HELD_BACK;
        self.ever_held_back |= held_back;
        self.free_seconds = if held_back { 0 } else { self.free_seconds + 1 };
    }

    pub fn recent(&self) -> Rate {
        Rate(self.history.iter().sum::<u64>() / self.history.len() as u64)
    }

    pub fn steady(&self) -> Option<Rate> {
        let (older, newer) = self.history.split_at(HALF);
        let (older, newer) = (older.iter().sum::<u64>() as f64, newer.iter().sum::<u64>() as f64);
        let even = (older - newer).abs() <= STEADY_WITHIN * older.max(newer);
        // Require one second more than the history holds, because the first second is partial.
        Some(self.recent())
            .filter(|rate| even && self.free_seconds > self.history.len() && PLAUSIBLE.contains(&rate.0))
    }

    /// Whether a new handle that has moved `bytes` in all, and has never blocked, may still prove steady.
    pub fn is_on_trial(&self, bytes: u64, age: Duration) -> bool {
        age < TRIAL && !self.ever_waited && bytes <= Rate(*PLAUSIBLE.end()).bytes_in(age + HEAD_START).0
    }

    /// Whether cmfs has limited it in the last seconds.
    pub fn was_held_back(&self) -> bool {
        self.ever_held_back && self.free_seconds <= self.history.len()
    }

    pub fn is_flat_out(&self) -> bool {
        self.recent().0 > *PLAUSIBLE.end() * 5 / 4
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(seconds: &[u64], waited: Duration) -> Option<Rate> {
        let mut pace = Pace::default();
        for &bytes in seconds {
            pace.moved(bytes);
            pace.waited(waited);
            pace.tick();
        }
        pace.steady()
    }

    #[test]
    fn only_an_even_pace_of_its_own_is_steady() {
        assert_eq!(after(&[1000, 90_000, 110_000, 100_000, 100_000], Duration::ZERO), Some(Rate(100_000)));
        assert_eq!(after(&[100_000; 5], Duration::from_millis(900)), None);
        assert_eq!(after(&[0, 0, 0, 900_000, 900_000], Duration::ZERO), None);
        assert_eq!(after(&[200_000_000; 5], Duration::ZERO), None);
    }
}
