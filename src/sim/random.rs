//! The distributions that workloads are drawn from.

use fastrand::Rng;

/// The wait for the next of a Poisson process's events.
pub fn exponential(random: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - random.f64()).ln()
}

pub fn uniform(random: &mut Rng, low: f64, high: f64) -> f64 {
    low + (high - low) * random.f64()
}

fn standard_normal(random: &mut Rng) -> f64 {
    exponential(random, 2.0).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

/// Draws indexes in proportion to their weights.
pub struct Weighted {
    cumulative: Vec<f64>,
}

impl Weighted {
    pub fn new(weights: impl IntoIterator<Item = f64>) -> Weighted {
        let running = weights.into_iter().scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        });
        Weighted { cumulative: running.collect() }
    }

    /// Rank r has weight 1/r^exponent.
    pub fn zipf(count: usize, exponent: f64) -> Weighted {
        Weighted::new((1..=count).map(|rank| (rank as f64).powf(-exponent)))
    }

    pub fn draw(&self, random: &mut Rng) -> usize {
        let at = random.f64() * self.cumulative.last().unwrap_or(&0.0);
        self.cumulative.partition_point(|&sum| sum < at)
    }
}

/// Bytes in each second of made-up video: log-normal around `mean`, with scenes of about five seconds.
/// `variation` is the deviation over the mean.
pub fn variable_rate(random: &mut Rng, mean: f64, variation: f64, seconds: usize) -> Vec<u64> {
    const CORRELATION: f64 = 0.8;
    let spread = (1.0 + variation * variation).ln().sqrt();
    let mut level = standard_normal(random);
    let second = |_| {
        level = CORRELATION * level + (1.0 - CORRELATION * CORRELATION).sqrt() * standard_normal(random);
        (mean * (spread * level - spread * spread / 2.0).exp()).ceil() as u64
    };
    (0..seconds).map(second).collect()
}
