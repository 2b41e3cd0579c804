//! The worst-case test of Vin, Goyal, Goyal and Goyal (Eq. 1, 2 and 4).

use super::cost::Costs;
use super::stats::fullness;
use super::{Demand, Policy, Refusal, Situation};
use crate::disk::profile::Profile;
use crate::units::Direction;

/// A round's work for one disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub accesses: f64,
    pub read: f64,
    pub written: f64,
}

impl Work {
    pub fn add(&mut self, direction: Direction, bytes: f64, access: f64) {
        self.accesses += bytes / access;
        *(if direction == Direction::Read { &mut self.read } else { &mut self.written }) += bytes;
    }

    /// Eq. 1 in seconds, for any seek curve: one sweep in equal hops and a whole turn for each access.
    /// The paper leaves out the transfer, which is here at the slowest zone's rate.
    pub fn longest(self, profile: &Profile) -> f64 {
        let slowest = |rate: fn(&crate::disk::profile::Zone) -> f64| {
            profile.zones.iter().map(rate).fold(f64::INFINITY, f64::min)
        };
        let each = profile.seek(1.0 / self.accesses.max(1.0)) + profile.revolution;
        self.accesses * each.as_secs_f64()
            + self.read / slowest(|zone| zone.read.as_f64())
            + self.written / slowest(|zone| zone.write.as_f64())
    }

    fn times(self, scale: f64) -> Work {
        Work { accesses: self.accesses * scale, read: self.read * scale, written: self.written * scale }
    }
}

/// The longest round over the time allowed for it, as a function of a multiple of the streams.
fn worst_round<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone) -> impl Fn(f64) -> f64 {
    let costs = Costs::of(s, streams.clone());
    let round = s.round.as_secs_f64();
    let mut work = Work::default();
    for stream in streams {
        let bytes = stream.peak.max(stream.mean).as_f64() * round * costs.part(stream);
        work.add(stream.direction, bytes, costs.access(stream));
    }
    let allowed = round * costs.available() / costs.slowdown().max(1.0);
    move |scale| work.times(scale).longest(&costs.disk().profile) / allowed
}

/// Whether `streams` are all served with every one at its peak and the disks at their worst.
pub fn test<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone) -> Result<(), Refusal> {
    let taken = worst_round(s, streams)(1.0);
    Refusal::unless_within(1.0, taken, "disk time", "at peak rates and the slowest zone, streams would take")
}

pub struct Deterministic;

impl Policy for Deterministic {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        test(s, s.streams.iter().chain([newcomer]))
    }

    fn load(&self, s: &Situation) -> f64 {
        let taken = worst_round(s, s.streams.iter());
        fullness(|scale| taken(scale) <= 1.0)
    }
}
