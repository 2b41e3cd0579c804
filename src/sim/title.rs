//! What simulated viewers watch.

use crate::media::RateIndex;
use crate::units::{Bytes, Rate};
use std::sync::Arc;
use std::time::Duration;

/// Viewers follow every second's true size, while the pool knows only the index.
#[derive(Clone, Debug)]
pub struct Title {
    /// The offset at each whole second, from zero to the end. Empty at a constant rate.
    offsets: Arc<[u64]>,
    size: Bytes,
    seconds: u64,
}

impl Title {
    pub fn constant(rate: Rate, seconds: u64) -> Title {
        Title { offsets: Arc::default(), size: Bytes(rate.0.saturating_mul(seconds)), seconds }
    }

    /// From the bytes of each second.
    pub fn variable(rounds: impl IntoIterator<Item = u64>) -> Title {
        let mut offsets = vec![0];
        for bytes in rounds {
            offsets.push(bytes.saturating_add(offsets[offsets.len() - 1]));
        }
        let seconds = offsets.len() - 1;
        Title { size: Bytes(offsets[seconds]), seconds: seconds as u64, offsets: offsets.into() }
    }

    /// `seconds` of a non-empty trace, wrapping around from `start`, and scaled to `mean` if given.
    pub fn shaped(trace: &[u64], start: usize, seconds: usize, mean: Option<Rate>) -> Title {
        let own = trace.iter().map(|&bytes| bytes as f64).sum::<f64>() / trace.len() as f64;
        let scale = mean.map_or(1.0, |mean| mean.as_f64() / own);
        let rounds = trace.iter().cycle().skip(start).take(seconds);
        Title::variable(rounds.map(|&bytes| ((bytes as f64 * scale) as u64).max(1)))
    }

    pub fn size(&self) -> Bytes {
        self.size
    }

    pub fn seconds(&self) -> f64 {
        self.seconds as f64
    }

    pub fn index(&self) -> RateIndex {
        if self.offsets.is_empty() {
            return RateIndex::constant(self.size.0, Rate(self.size.0 / self.seconds.max(1)));
        }
        let rounds: Vec<_> = self.offsets.windows(2).map(|pair| pair[1] - pair[0]).collect();
        RateIndex::from_rounds(self.size.0, Duration::from_secs(self.seconds), &rounds)
    }

    pub fn offset_at(&self, seconds: f64) -> u64 {
        match self.offsets.get(seconds as usize..) {
            _ if seconds >= self.seconds() => self.size.0,
            Some([from, to, ..]) => from + ((to - from) as f64 * seconds.fract()) as u64,
            _ => (self.size.as_f64() * seconds / self.seconds()) as u64,
        }
    }
}
