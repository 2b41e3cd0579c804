//! TRAC: Zimmermann and Fu, "Comprehensive Statistical Admission Control for Streaming Media Servers".
//!
//! A disk is overloaded in a second when the bytes asked of it (X), at that second's mean positioning time
//! (Y) and mean transfer rate (Z), take longer than the second. All three are normal.

use super::cost::{self, Costs};
use super::stats::{Moments, fullness};
use super::{Demand, Policy, Refusal, Situation};
use crate::disk::profile::Profile;
use crate::units::Direction;

/// The positive nodes and their weights of the 8-point Gauss-Hermite rule for a standard normal variable.
const NODES: [(f64, f64); 4] = [
    (0.539_079_811_351_375, 0.373_012_257_679_077),
    (1.636_519_042_435_108, 0.117_239_907_661_759),
    (2.802_485_861_287_542, 0.009_635_220_120_788),
    (4.144_547_186_125_894, 0.000_112_614_538_375),
];

/// One access to a disk.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    /// Seek plus rotation, in seconds.
    pub positioning: Moments,
    /// Reading, in bytes a second.
    pub rate: Moments,
    /// The rate of writing over that of reading.
    pub beta: f64,
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub read: f64,
    pub write: f64,
    /// The variance of `read + write`.
    pub variance: f64,
}

impl Load {
    pub fn add(&mut self, direction: Direction, stream: Moments, count: f64) {
        *(if direction == Direction::Read { &mut self.read } else { &mut self.write }) += stream.mean * count;
        self.variance += stream.variance() * count;
    }

    /// What each of `disks` equal disks gets (Eq. 19).
    pub fn over(self, disks: f64) -> Load {
        Load { read: self.read / disks, write: self.write / disks, variance: self.variance / (disks * disks) }
    }

    /// The load of `scale` times as many streams.
    fn times(self, scale: f64) -> Load {
        Load { read: self.read * scale, write: self.write * scale, variance: self.variance * scale }
    }
}

impl Disk {
    /// With blocks anywhere on the surface (Eq. 15, 17 and 18).
    pub fn of(profile: &Profile) -> Disk {
        let rate = Moments::weighted(profile.zones.iter().map(|zone| (1.0, zone.read.as_f64())));
        let write = Moments::weighted(profile.zones.iter().map(|zone| (1.0, zone.write.as_f64())));
        Disk { positioning: positioning(profile), rate, beta: write.mean / rate.mean }
    }

    /// Bytes a second with the positioning included: what a reservation is a part of (section 3.2.2).
    pub fn effective_rate(&self, direction: Direction, block: f64) -> f64 {
        let rate = self.rate.mean * if direction == Direction::Read { 1.0 } else { self.beta };
        1.0 / (1.0 / rate + self.positioning.mean / block)
    }

    /// The probability that a second's `load` takes more than `time` seconds (Eq. 8 to 16).
    pub fn overload(&self, load: Load, block: f64, time: f64) -> f64 {
        let x = Moments::new(load.read + load.write, load.variance.sqrt());
        if x.mean <= 0.0 {
            return 0.0;
        }
        let alpha = load.read / (load.read + load.write / self.beta);
        let narrowed = |m: Moments| Moments::new(m.mean, m.deviation / (x.mean / block).max(1.0).sqrt());
        // Both for each byte, so that the time taken is x * (y + 1 / z).
        let y = narrowed(self.positioning).times(1.0 / block);
        let z = narrowed(self.rate).times(alpha + (1.0 - alpha) * self.beta);

        // Quadrature is inaccurate on a step function, so use the closed form for the dominant variable.
        let by_x = x.deviation / x.mean * (y.mean + 1.0 / z.mean);
        let by_z = z.deviation / (z.mean * z.mean);
        if by_x >= y.deviation.max(by_z) {
            expect(y, z, |y, z| x.above(time / (y + 1.0 / z)))
        } else if y.deviation >= by_z {
            expect(x, z, |x, z| y.above(time / x - 1.0 / z))
        } else {
            expect(x, y, |x, y| if time / x > y { z.times(-1.0).above(-1.0 / (time / x - y)) } else { 1.0 })
        }
    }
}

/// Eq. 15, which takes all strokes to be equally likely. Between random places short ones are likelier.
fn positioning(profile: &Profile) -> Moments {
    cost::positioning(profile, 1.0, |_| 1.0)
}

/// The mean of `f` over two independent normal variables, both kept above zero.
fn expect(a: Moments, b: Moments, f: impl Fn(f64, f64) -> f64) -> f64 {
    let nodes = |m: Moments| {
        let both = NODES.into_iter().flat_map(|(node, weight)| [(node, weight), (-node, weight)]);
        both.map(move |(node, weight)| ((m.mean + node * m.deviation).max(m.mean * 1e-6), weight))
    };
    nodes(a).map(|(a, weight)| weight * nodes(b).map(|(b, weight)| weight * f(a, b)).sum::<f64>()).sum()
}

pub struct Trac {
    pub miss: f64,
}

/// The probability of overload on the busiest disk, as a function of a multiple of the streams.
fn overload<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone) -> impl Fn(f64) -> f64 {
    let costs = Costs::of(s, streams.clone());
    let [read, write] = [Direction::Read, Direction::Write].map(|direction| costs.bytes(Some(direction)));
    let variance = streams.map(|stream| (stream.deviation.as_f64() * costs.part(stream)).powi(2)).sum();

    // Uses only the zones that hold the streams, and averages time per byte, which is what adds up.
    let [reading, writing] = [Direction::Read, Direction::Write].map(|d| costs.time_per_byte(Some(d)));
    let (reading, writing) =
        (if read > 0.0 { reading } else { writing }, if write > 0.0 { writing } else { reading });
    let spread =
        (read * reading.deviation / reading.mean + write * writing.deviation / writing.mean) / (read + write);
    let disk = Disk {
        positioning: positioning(&costs.disk().profile),
        rate: Moments::new(1.0, spread).times(1.0 / reading.mean),
        beta: reading.mean / writing.mean,
    };
    let block = (read + write) / costs.accesses();
    let time = costs.available() / costs.slowdown().max(1.0);
    move |scale| disk.overload(Load { read, write, variance }.times(scale), block, time)
}

impl Policy for Trac {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        let risk = overload(s, s.streams.iter().chain([newcomer]))(1.0);
        Refusal::unless_risk_is_within(self.miss, risk, "an overloaded second", s)
    }

    fn load(&self, s: &Situation) -> f64 {
        let risk = overload(s, s.streams.iter());
        fullness(|scale| risk(scale) <= self.miss)
    }
}
