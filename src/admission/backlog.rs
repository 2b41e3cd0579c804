//! The chance that a disk falls further behind than its streams have read ahead.
//!
//! TRAC asks whether one second's work fits in one second. With read-ahead, a block is late only if the work
//! in some time span exceeds that span by the whole lead. The work is modelled as normally distributed, and
//! the result is the highest probability over all spans. Times are in seconds.

use super::stats::Moments;
use crate::media::RateIndex;
use crate::units::seconds;

const SPANS: [f64; 12] = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 256.0, 512.0, 1024.0];
/// The factor by which a rate's variance shrinks when the span doubles, if the index cannot supply it.
/// Independent seconds would give 0.5, but video rates are correlated (a Hurst exponent of up to 0.9).
const PERSISTENCE: f64 = 0.87;
/// Places in a title at which each span is measured.
const SAMPLES: u32 = 128;

/// The probability that a backlog exceeds `lead`, when work that varies by `variance` over `span` leaves
/// the part `idle` of the time free. Exact where the work is a Brownian motion and `span` is `lead / idle`.
pub fn exceeds(lead: f64, idle: f64, span: f64, variance: f64) -> f64 {
    if idle <= 0.0 || lead <= 0.0 { 1.0 } else { (-(lead + idle * span).powi(2) / (2.0 * variance)).exp() }
}

/// For each span, the variance of a stream's rate over the square of its mean.
#[derive(Clone, Copy)]
pub struct Burstiness([f64; SPANS.len()]);

impl Burstiness {
    /// From the deviation of a second's bytes over their mean.
    pub fn assumed(spread: f64) -> Burstiness {
        Burstiness::measured(spread, |_| None)
    }

    pub fn of(index: &RateIndex) -> Burstiness {
        let (mean, duration) = (index.mean().as_f64(), index.duration().as_secs_f64());
        Burstiness::measured(index.deviation().as_f64() / mean, |span| {
            let relative_rate = |sample: u32| {
                let from = (duration - span) * (f64::from(sample) + 0.5) / f64::from(SAMPLES);
                let [start, end] = [from, from + span].map(|time| index.offset_at(seconds(time)));
                (1.0, end.saturating_sub(start) as f64 / (span * mean))
            };
            (span <= duration / 4.0).then(|| Moments::weighted((0..SAMPLES).map(relative_rate)).variance())
        })
    }

    fn measured(spread: f64, variance: impl Fn(f64) -> Option<f64>) -> Burstiness {
        let mut last = spread * spread;
        Burstiness(SPANS.map(|span| {
            if span > 1.0 {
                last = variance(span).unwrap_or(last * PERSISTENCE);
            }
            last
        }))
    }
}

/// One stream as one disk sees it.
pub struct Source {
    /// The part of its blocks that the disk serves.
    pub part: f64,
    /// How much of the unevenness of the striping is left after choosing among copies.
    pub imbalance: f64,
    /// Playing time in a block, and in an access.
    pub block_time: f64,
    pub access_time: f64,
    /// The service time of one access.
    pub service: Moments,
    pub lead: f64,
    pub burstiness: Burstiness,
}

/// The work that one disk is asked for.
#[derive(Default)]
pub struct Backlog {
    utilisation: f64,
    /// The sum of each stream's utilisation times its lead, less the access that is being waited for.
    credit: f64,
    variances: [f64; SPANS.len()],
}

impl Backlog {
    pub fn add(&mut self, source: &Source) {
        let Source { part, service, .. } = *source;
        let (accesses, blocks) = (1.0 / source.access_time, 1.0 / source.block_time);
        let utilisation = part * accesses * service.mean;
        let block_work = service.mean * accesses * source.block_time;
        self.utilisation += utilisation;
        self.credit += utilisation * (source.lead - service.mean);

        for ((variance, span), burstiness) in self.variances.iter_mut().zip(SPANS).zip(source.burstiness.0) {
            let rate = burstiness * (utilisation * span).powi(2);
            let mechanics = part * accesses * span * service.variance();
            let phase = part * (accesses * span).min(0.25) * service.mean.powi(2);
            // Each permutation uses every disk once, so only the two partial ones at the ends of the span add
            // variance. A span shorter than a block includes only part of that block's work.
            let passed = blocks * span;
            let visits = (1.0 - (1.0 - (part * passed).min(1.0)).powi(3)) / 3.0;
            let seen = if passed < 1.0 { passed * (1.0 - passed / 3.0) } else { 1.0 - 1.0 / (3.0 * passed) };
            let striping = source.imbalance * (1.0 - part).max(0.0) * visits * seen * block_work.powi(2);
            *variance += rate + mechanics + phase + striping;
        }
    }

    /// The probability of a late block with `scale` times the streams and the part `time` of the disk.
    pub fn late(&self, scale: f64, time: f64) -> f64 {
        if self.utilisation <= 0.0 {
            return 0.0;
        }
        let (lead, idle) = (time * self.credit / self.utilisation, time - scale * self.utilisation);
        let each = SPANS
            .iter()
            .zip(self.variances)
            .map(|(&span, variance)| exceeds(lead, idle, span, variance * scale));
        each.fold(0.0, f64::max)
    }
}
