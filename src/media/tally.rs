//! Adds bytes up by the second in which they play.

use super::survey::Mark;
use super::{Flaws, Origin, Probe, ProbeError, Result, ensure};
use crate::units::seconds;

/// Twelve days. Bounds a tally to 16 MiB.
const MAX_SECONDS: u64 = (1 << 20) - 2;
/// Keeps a frame that is due on the second from being rounded into the second before.
const NUDGE: f64 = 1e-6;

#[derive(Clone, Copy, Default)]
struct Second {
    bytes: f64,
    /// A rate change from this second on, so that spreading bytes over any span takes constant time.
    step: f64,
}

pub struct Tally {
    seconds: Vec<Second>,
    file_size: u64,
    /// The time, on the caller's clock, at which playback starts.
    origin: f64,
    /// The latest time seen, from the origin.
    end: f64,
    /// The latest since the clock was last set.
    recent: f64,
}

impl Tally {
    pub fn new(file_size: u64) -> Tally {
        Tally { seconds: Vec::new(), file_size, origin: 0.0, end: 0.0, recent: 0.0 }
    }

    /// For a file that plays `bytes` at one rate.
    pub fn steady(file_size: u64, duration: f64, bytes: u64) -> Result<Tally> {
        let mut tally = Tally::new(file_size);
        tally.spread(0.0, duration, bytes)?;
        Ok(tally)
    }

    pub fn of(probe: &Probe, file_size: u64) -> Result<Tally> {
        let mut tally = Tally::new(file_size);
        tally.append(probe)?;
        Ok(tally)
    }

    pub fn start_at(&mut self, origin: f64) {
        self.set_clock(origin, 0.0);
    }

    /// From now on, `time` on the caller's clock is `played` seconds into the file.
    pub fn set_clock(&mut self, time: f64, played: f64) {
        (self.origin, self.recent) = (time - played, played);
    }

    /// The caller's clock has jumped to `time`, and playback goes on without a gap.
    pub fn jump_to(&mut self, time: f64) {
        self.set_clock(time, self.recent);
    }

    /// Adds a whole file that plays after what is there.
    pub fn append(&mut self, part: &Probe) -> Result<()> {
        self.set_clock(0.0, self.end);
        let seconds = part.duration.as_secs_f64();
        (0..)
            .zip(&part.rounds)
            .try_for_each(|(i, &bytes)| self.spread(f64::from(i), seconds.min(f64::from(i + 1)), bytes))
    }

    pub fn duration(&self) -> f64 {
        self.end
    }

    /// How many seconds into the file [`Self::latest`] is.
    pub fn played(&self) -> f64 {
        self.recent
    }

    /// The latest time seen on the caller's clock since that was set.
    pub fn latest(&self) -> f64 {
        self.origin + self.recent
    }

    /// Notes that playback lasts at least until `time`, and returns that as seconds from the origin.
    pub fn reach(&mut self, time: f64) -> Result<f64> {
        // A duration that implies under four bytes a second must be corrupt.
        let longest = MAX_SECONDS.min(self.file_size / 4);
        let time = time - self.origin;
        ensure(time < longest as f64, "its playing time is beyond belief")?;
        let time = time.max(0.0);
        (self.end, self.recent) = (self.end.max(time), self.recent.max(time));
        let needed = (time + NUDGE) as usize + 2;
        if self.seconds.len() < needed {
            self.seconds.reserve_exact(needed.next_power_of_two() - self.seconds.len());
            self.seconds.resize(needed, Second::default());
        }
        Ok(time)
    }

    pub fn add(&mut self, time: f64, bytes: u64) -> Result<()> {
        self.spread(time, time, bytes)
    }

    pub fn spread(&mut self, from: f64, to: f64, bytes: u64) -> Result<()> {
        let (from, to, bytes) = (self.reach(from)?, self.reach(to)?, bytes as f64);
        let (first, last) = ((from + NUDGE) as usize, (to + NUDGE) as usize);
        if last <= first || to - from < 1e-3 {
            self.seconds[first].bytes += bytes;
            return Ok(());
        }
        let rate = bytes / (to - from);
        self.seconds[first].bytes += rate * ((first + 1) as f64 - from);
        self.seconds[last].bytes += rate * (to - last as f64);
        if last > first + 1 {
            self.seconds[first + 1].step += rate;
            self.seconds[last].step -= rate;
        }
        Ok(())
    }

    /// Spreads the bytes between each two marks over the time between them.
    pub fn spread_between(&mut self, marks: &[Mark]) -> Result<()> {
        marks
            .array_windows()
            .try_for_each(|[a, b]| self.spread(a.time, b.time, b.offset.saturating_sub(a.offset)))
    }

    pub fn finish(self, format: &'static str) -> Result<Probe> {
        if self.end < 1e-3 {
            return Err(ProbeError::NotMedia);
        }
        let mut rounds = vec![0u64; (self.end - NUDGE).ceil() as usize];
        let (last, mut level) = (rounds.len() - 1, 0.0);
        let (mut exact, mut counted) = (0.0, 0u64);
        for (i, second) in self.seconds.iter().enumerate() {
            level += second.step;
            exact += (second.bytes + level).max(0.0);
            // A packet that was cut short, and then followed by another file, lists bytes that are not there.
            ensure(exact < self.file_size as f64 * 1.5, "it lists more bytes than it holds")?;
            let whole = (exact.round() as u64).saturating_sub(counted);
            rounds[i.min(last)] += whole;
            counted += whole;
        }
        if counted == 0 {
            return Err(ProbeError::NotMedia);
        }
        Ok(Probe {
            origin: Origin::Container,
            format,
            duration: seconds(self.end),
            rounds,
            flaws: Flaws::default(),
        })
    }
}
