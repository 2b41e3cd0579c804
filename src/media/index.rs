//! Where in a file each moment of playback lies.

use crate::units::{Rate, seconds};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// An index keeps at most one mark for this many bytes, which bounds it to 16 MiB per TB.
const BYTES_PER_MARK: u64 = 512 << 10;

/// A rising map from playing time to file offset. Part of the on-disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RateIndex {
    size: u64,
    duration: Duration,
    /// Of the bytes in each second.
    deviation: Rate,
    peak: Rate,
    /// Seconds between marks.
    step: u32,
    /// The offset reached after each whole step. Empty at a constant rate.
    marks: Box<[u64]>,
}

impl RateIndex {
    pub fn constant(size: u64, rate: Rate) -> RateIndex {
        let duration = seconds(size as f64 / rate.as_f64().max(1.0));
        RateIndex { size, duration, deviation: Rate(0), peak: rate, step: 1, marks: Box::default() }
    }

    /// `rounds` holds the bytes of each second, and is scaled to add up to `size`.
    pub fn from_rounds(size: u64, duration: Duration, rounds: &[u64]) -> RateIndex {
        let scale = size as f64 / rounds.iter().map(|&bytes| bytes as f64).sum::<f64>().max(1.0);
        let mean = size as f64 / duration.as_secs_f64().max(1e-3);
        let whole = &rounds[..rounds.len().min(duration.as_secs() as usize)];
        let scaled = || whole.iter().map(|&bytes| bytes as f64 * scale);
        let variance = scaled().map(|bytes| (bytes - mean).powi(2)).sum::<f64>() / whole.len().max(1) as f64;
        let step = (BYTES_PER_MARK as f64 / mean.max(1.0)).ceil().max(1.0) as usize;
        let mut reached = 0.0;
        let mark = |chunk: &[u64]| {
            reached += chunk.iter().map(|&bytes| bytes as f64).sum::<f64>() * scale;
            (reached as u64).min(size)
        };
        let steady = variance.sqrt() < mean * 1e-3;
        RateIndex {
            size,
            duration,
            deviation: Rate(variance.sqrt() as u64),
            peak: Rate(scaled().fold(mean, f64::max) as u64),
            step: step as u32,
            marks: if steady { Box::default() } else { whole.chunks_exact(step).map(mark).collect() },
        }
    }

    /// Whether an index read from a disk is fit to compute with.
    pub fn is_sane(&self) -> bool {
        self.step > 0
            && self.marks.is_sorted()
            && self.marks.last().is_none_or(|&last| last <= self.size)
            && self.marks.len() as f64 * f64::from(self.step) <= self.duration.as_secs_f64()
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Capped at the limit of [`seconds`], so that a corrupt stored value cannot overflow a sum.
    pub fn duration(&self) -> Duration {
        self.duration.min(seconds(f64::MAX))
    }

    pub fn mean(&self) -> Rate {
        Rate(((self.size as f64 / self.duration.as_secs_f64().max(1e-3)).round() as u64).max(1))
    }

    pub fn deviation(&self) -> Rate {
        self.deviation
    }

    pub fn peak(&self) -> Rate {
        self.peak
    }

    /// Whether the two would serve a stream alike.
    pub fn is_like(&self, other: &RateIndex) -> bool {
        let is_near = |a: Rate, b: Rate, part: f64| a.0.abs_diff(b.0) as f64 <= a.as_f64() * part;
        let lasts_alike = self.duration().abs_diff(other.duration()) <= self.duration() / 50;
        lasts_alike && is_near(self.mean(), other.mean(), 0.02) && is_near(self.peak, other.peak, 0.1)
    }

    pub fn heap_bytes(&self) -> u64 {
        size_of_val(&*self.marks) as u64
    }

    /// Corner `i` of the map, as (seconds, offset): the origin, each mark, then the file's end.
    fn corner(&self, i: usize) -> (f64, f64) {
        match i.checked_sub(1).map(|mark| self.marks.get(mark)) {
            None => (0.0, 0.0),
            Some(Some(&offset)) => (i as f64 * f64::from(self.step), offset as f64),
            Some(None) => (self.duration.as_secs_f64(), self.size as f64),
        }
    }

    /// When playback reaches `offset`. Past the end it goes on at the mean rate, for files that grow.
    pub fn time_at(&self, offset: u64) -> Duration {
        if offset >= self.size {
            return seconds(self.duration.as_secs_f64() + (offset - self.size) as f64 / self.mean().as_f64());
        }
        let i = self.marks.partition_point(|&mark| mark <= offset);
        let ((t0, x0), (t1, x1)) = (self.corner(i), self.corner(i + 1));
        seconds(t0 + (t1 - t0) * (offset as f64 - x0) / (x1 - x0).max(1.0))
    }

    /// The inverse of [`Self::time_at`].
    pub fn offset_at(&self, time: Duration) -> u64 {
        if time >= self.duration {
            return self.size.saturating_add(self.mean().bytes_in(time - self.duration).0);
        }
        let i = ((time.as_secs() / u64::from(self.step)) as usize).min(self.marks.len());
        let ((t0, x0), (t1, x1)) = (self.corner(i), self.corner(i + 1));
        (x0 + (x1 - x0) * (time.as_secs_f64() - t0) / (t1 - t0).max(1e-9)) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::MIB;

    #[test]
    fn no_stored_duration_makes_a_sum_overflow() {
        let index = RateIndex { duration: Duration::MAX, ..RateIndex::constant(MIB, Rate(1000)) };
        for time in [index.duration(), index.time_at(MIB / 2), index.time_at(2 * MIB)] {
            assert!(time.checked_mul(1000).is_some(), "{time:?}");
        }
    }

    #[test]
    fn follows_the_rounds() {
        let index = RateIndex::from_rounds(9 * MIB, seconds(3.5), &[MIB, 5 * MIB, 2 * MIB, MIB]);
        let offsets =
            [0.0, 1.0, 1.5, 3.0, 3.25, 3.5].map(|time| index.offset_at(seconds(time)) as f64 / MIB as f64);
        assert_eq!(offsets, [0.0, 1.0, 3.5, 8.0, 8.5, 9.0]);
        assert_eq!(index.time_at(7 * MIB), seconds(2.5));
        assert_eq!(index.peak(), Rate(5 * MIB));
        assert!(index.deviation() > Rate(MIB));
    }

    #[test]
    fn goes_on_past_the_end_at_the_mean_rate() {
        let index = RateIndex::constant(1000, Rate(100));
        assert_eq!((index.time_at(1500), index.offset_at(seconds(20.0))), (seconds(15.0), 2000));
    }

    #[test]
    fn time_and_offset_are_inverses_and_marks_are_few() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let top = 2 << random.u32(..24);
            let rounds: Vec<u64> = (0..random.usize(1..3000)).map(|_| random.u64(1..top)).collect();
            let size = rounds.iter().sum();
            let index = RateIndex::from_rounds(size, seconds(rounds.len() as f64 - 0.5), &rounds);
            assert!(index.is_sane() && index.heap_bytes() <= size / BYTES_PER_MARK * 8, "seed {seed}");
            for offset in (0..50).map(|_| random.u64(..size)) {
                assert!(index.offset_at(index.time_at(offset)).abs_diff(offset) <= 1, "seed {seed}");
            }
        }
    }

    #[test]
    fn its_stored_form_does_not_change() {
        let index = RateIndex::from_rounds(4 * MIB, seconds(2.0), &[MIB, 3 * MIB]);
        let stored =
            b"\x80\x80\x80\x02\x02\0\x80\x80\x40\x80\x80\xc0\x01\x01\x02\x80\x80\x40\x80\x80\x80\x02";
        assert_eq!(postcard::to_stdvec(&index).unwrap(), stored);
        assert!(!RateIndex { marks: [2, 1].into(), ..index.clone() }.is_sane());
        assert!(!RateIndex { step: 0, ..index }.is_sane());
    }
}
