//! Nerjes, Muth and Weikum, "Stochastic Service Guarantees for Continuous Data on Multi-Zone Disks".
//!
//! A round is one sweep, a uniform rotational delay for each fragment and a Gamma transfer time for each.
//! Chernoff's theorem bounds the chance that their sum is longer than the round. Times are in seconds.

use super::cost::Costs;
use super::stats::{Moments, fullness, most};
use super::{Demand, Policy, Refusal, Situation};
use statrs::distribution::{ContinuousCDF, Gamma};

/// Limits the search, since computing the glitch bound takes time in proportion to the stream count.
const MOST_PER_DISK: u64 = 100_000;

/// One disk's round.
pub struct Round<Seek> {
    pub length: f64,
    /// The time for a stroke, given as a part of the disk.
    pub seek: Seek,
    pub revolution: f64,
    /// The transfer time of one fragment.
    pub transfer: Moments,
}

/// The event whose probability the limit on streams keeps low.
#[derive(Clone, Copy, Debug)]
pub enum Criterion {
    /// That a round is late.
    Late,
    /// That one stream has `glitches` or more in `rounds`.
    Glitch { rounds: u32, glitches: u32 },
}

/// A fragment's transfer time from its size and, independent of that, the time for a byte in its zone.
/// Summing over the zones stands in for the density (3.2.6), which is misprinted.
pub fn transfer(size: Moments, per_byte: Moments) -> Moments {
    let square = |m: Moments| m.variance() + m.mean * m.mean;
    let mean = size.mean * per_byte.mean;
    Moments::new(mean, (square(size) * square(per_byte) - mean * mean).max(0.0).sqrt())
}

/// The size that the part `percentile` of Gamma-distributed fragments do not exceed.
pub fn size_percentile(size: Moments, percentile: f64) -> f64 {
    // Scaled to a mean of 1, where the inverse is accurate. Nearly constant sizes have no tail to speak of.
    let shape = (size.mean / size.deviation).powi(2);
    match Gamma::new(shape, shape) {
        Ok(gamma) if (1e-3..1e6).contains(&shape) => size.mean * gamma.inverse_cdf(percentile).max(1.0),
        _ => size.mean,
    }
}

impl<Seek: Fn(f64) -> f64> Round<Seek> {
    /// The longest sweep over so many fragments: Oyang's bound, in equal hops from edge to edge.
    pub fn sweep(&self, fragments: f64) -> f64 {
        (fragments + 1.0) * (self.seek)(1.0 / (fragments + 1.0))
    }

    /// The bound on the probability of a late round (3.1.5, 3.2.12).
    pub fn late(&self, fragments: f64) -> f64 {
        let slack = self.length - self.sweep(fragments);
        if fragments <= 0.0 {
            return 0.0;
        } else if fragments * (self.revolution / 2.0 + self.transfer.mean) >= slack {
            return 1.0;
        }
        let alpha = self.transfer.mean / self.transfer.variance().max((self.transfer.mean * 1e-4).powi(2));
        let beta = alpha * self.transfer.mean;
        let log_bound = |theta: f64| {
            let turn = theta * self.revolution;
            let rotation = if turn > 1e-9 { turn + (-(-turn).exp_m1() / turn).ln() } else { 0.0 };
            fragments * (rotation - beta * (-theta / alpha).ln_1p()) - theta * slack
        };
        // It is convex in θ, so a golden section finds its least value.
        let (mut low, mut high) = (0.0, alpha);
        for _ in 0..64 {
            let cut = (high - low) * 0.382;
            if log_bound(low + cut) < log_bound(high - cut) { high -= cut } else { low += cut }
        }
        log_bound(low).exp().min(1.0)
    }

    /// The bound on the probability that a given stream's fragment is late in a given round (3.3.3).
    fn glitch(&self, streams: u64) -> f64 {
        // The terms fall steeply, so the sum ends where they no longer count.
        let terms = (1..=streams).rev().map(|count| self.late(count as f64));
        terms.take_while(|&term| term > 1e-30).sum::<f64>() / streams.max(1) as f64
    }

    /// The bound on the probability of what `criterion` is to prevent (3.1.6, 3.3.5).
    pub fn risk(&self, criterion: Criterion, streams: u64) -> f64 {
        let Criterion::Glitch { rounds, glitches } = criterion else { return self.late(streams as f64) };
        let (p, m, g) = (self.glitch(streams), f64::from(rounds), f64::from(glitches));
        if p >= g / m {
            return 1.0;
        }
        let spared = if m > g { (m - g) * ((m - m * p) / (m - g)).ln() } else { 0.0 };
        (g * (m * p / g).ln() + spared).exp()
    }

    /// The most streams for one disk (3.1.7, 3.3.6).
    pub fn limit(&self, criterion: Criterion, threshold: f64) -> u64 {
        most(MOST_PER_DISK, |streams| self.risk(criterion, streams) <= threshold)
    }

    /// The lookup table of section 5: the limit for each threshold.
    pub fn table(&self, criterion: Criterion, thresholds: &[f64]) -> Vec<(f64, u64)> {
        thresholds.iter().map(|&threshold| (threshold, self.limit(criterion, threshold))).collect()
    }

    /// The limit with a full stroke, a whole turn and `longest_transfer` for every fragment (4.1).
    pub fn worst_case(&self, longest_transfer: f64) -> u64 {
        (self.length / ((self.seek)(1.0) + self.revolution + longest_transfer)) as u64
    }
}

pub struct Chernoff {
    pub miss: f64,
}

/// The bound on a late round of the busiest disk, as a function of a multiple of the streams.
/// A mount's round is the time by which accesses are queued early, and its fragments are those accesses.
fn late<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone) -> impl Fn(f64) -> f64 {
    let costs = Costs::of(s, streams.clone());
    let by_accesses = |of: fn(&Demand) -> f64| {
        Moments::weighted(streams.clone().map(|stream| (costs.accesses_of(stream), of(stream)))).mean
    };
    let length = by_accesses(|stream| stream.supply.lead.as_secs_f64()).max(s.round.as_secs_f64());
    let spread =
        by_accesses(|stream| (stream.deviation.as_f64() / stream.mean.as_f64().max(1.0)).powi(2)).sqrt();
    let size = Moments::new(1.0, spread).times(costs.bytes(None) / costs.accesses());
    let profile = &costs.disk().profile;
    let round = Round {
        length: length * costs.available() / costs.slowdown().max(1.0),
        seek: |stroke| profile.seek(stroke).as_secs_f64(),
        revolution: profile.revolution.as_secs_f64(),
        transfer: transfer(size, costs.time_per_byte(None)),
    };
    let fragments = costs.accesses() * length;
    move |scale| round.late(fragments * scale)
}

impl Policy for Chernoff {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        let risk = late(s, s.streams.iter().chain([newcomer]))(1.0);
        Refusal::unless_risk_is_within(self.miss, risk, "a late round", s)
    }

    fn load(&self, s: &Situation) -> f64 {
        let risk = late(s, s.streams.iter());
        fullness(|scale| risk(scale) <= self.miss)
    }
}
