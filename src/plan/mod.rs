//! How many streams some disks carry, and how many disks some streams need.
//!
//! There are two answers for most models: its paper's, for equal disks that do nothing else, and what a
//! mount with that policy would admit.

mod home;
mod mount;
mod paper;
#[cfg(test)]
mod tests;

pub use home::OPENING;
pub use paper::{one_variable_disk, quoted_cheetah};

use crate::admission::chernoff::Criterion;
use crate::admission::stats::{Moments, most};
use crate::admission::{Calibration, Config, PolicyName};
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::layout::width::Width;
use crate::media::RateIndex;
use crate::units::{Bytes, Direction, Rate};
use std::sync::Arc;
use std::time::Duration;

/// The planner looks no further than these.
pub const MOST_DISKS: u64 = 4096;
pub const MOST_STREAMS: u64 = 1_000_000_000;
/// A stream given only as mean and deviation is assumed to peak this many deviations above the mean.
const PEAK_DEVIATIONS: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Policy(PolicyName),
    /// TRAC's baseline, in which only the load varies.
    OneVariable,
    /// Nerjes's baseline.
    WorstCase,
}

impl Model {
    pub const ALL: [Model; 9] = [
        Model::Policy(PolicyName::Auto),
        Model::Policy(PolicyName::Trac),
        Model::Policy(PolicyName::Spac),
        Model::Policy(PolicyName::MediaGuard),
        Model::Policy(PolicyName::Observed),
        Model::Policy(PolicyName::Chernoff),
        Model::Policy(PolicyName::Deterministic),
        Model::OneVariable,
        Model::WorstCase,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Model::Policy(policy) => policy.as_str(),
            Model::OneVariable => "1rv",
            Model::WorstCase => "worst-case",
        }
    }

    /// The bases on which this model can answer, with its default first.
    pub fn bases(self) -> &'static [Basis] {
        match self {
            Model::Policy(PolicyName::Auto | PolicyName::Spac | PolicyName::MediaGuard) => &[Basis::Mount],
            Model::Policy(_) => &[Basis::Paper, Basis::Mount],
            Model::OneVariable | Model::WorstCase => &[Basis::Paper],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    Paper,
    Mount,
}

/// One kind of stream. Each stream plays a title of its own.
#[derive(Clone, Debug)]
pub struct Stream {
    pub direction: Direction,
    /// The moments of its bytes per second.
    pub rate: Moments,
    pub index: Option<Arc<RateIndex>>,
}

impl Stream {
    pub fn new(direction: Direction, rate: Moments) -> Stream {
        Stream { direction, rate, index: None }
    }

    pub fn playing(index: RateIndex) -> Stream {
        let rate = Moments::new(index.mean().as_f64(), index.deviation().as_f64());
        Stream { direction: Direction::Read, rate, index: Some(Arc::new(index)) }
    }

    fn peak(&self) -> f64 {
        let assumed = self.rate.mean + PEAK_DEVIATIONS * self.rate.deviation;
        self.index.as_ref().map_or(assumed, |index| index.peak().as_f64())
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// Not empty. A larger pool repeats them.
    pub profiles: Vec<Arc<Profile>>,
    /// Not empty. They are admitted in turn.
    pub streams: Vec<Stream>,
    pub block: Bytes,
    pub round: Duration,
    pub protection: Protection,
    /// Only a mount's answers depend on it. The papers assume striping.
    pub width: Width,
    /// Narrow titles all lie on the same disks. Otherwise they are spread evenly.
    pub is_crowded: bool,
    /// The outer part of each disk that holds the titles.
    pub fill: f64,
    /// None means an unlimited cache.
    pub cache: Option<Bytes>,
    /// With none, the mount is taken to copy whatever the disks deliver.
    pub calibration: Vec<Calibration>,
    pub config: Config,
    pub criterion: Criterion,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Capacity {
    pub streams: u64,
    /// The resource that one more stream would exhaust.
    pub limit: &'static str,
}

impl Plan {
    pub fn new(profiles: &[Profile], block: Bytes, streams: Vec<Stream>) -> Plan {
        Plan {
            profiles: profiles.iter().cloned().map(Arc::new).collect(),
            streams,
            block,
            round: Duration::from_secs(1),
            protection: Protection::NONE,
            width: Width::All,
            is_crowded: false,
            fill: 1.0,
            cache: None,
            calibration: Vec::new(),
            config: Config::default(),
            criterion: Criterion::Late,
        }
    }

    /// The same pool after the worst loss of one disk. None if that would lose data.
    pub fn degraded(&self) -> Option<Plan> {
        let config = Config { reserve_disks: 1, ..self.config.clone() };
        (self.protection.tolerance() > 0).then(|| Plan { config, ..self.clone() })
    }

    fn carries(&self, model: Model, basis: Basis, disks: u64, streams: u64) -> Result<(), &'static str> {
        match (model, basis) {
            (Model::Policy(policy), Basis::Mount) => mount::carries(self, policy, disks, streams),
            _ => paper::carries(self, model, disks, streams),
        }
    }

    pub fn max_streams(&self, model: Model, basis: Basis, disks: u64) -> Capacity {
        let streams = most(MOST_STREAMS, |streams| self.carries(model, basis, disks, streams).is_ok());
        Capacity {
            streams,
            limit: self.carries(model, basis, disks, streams + 1).err().unwrap_or(mount::BEYOND),
        }
    }

    /// The fewest disks that carry `streams`, or the resource that is short however many there are.
    pub fn min_disks(&self, model: Model, basis: Basis, streams: u64) -> Result<u64, &'static str> {
        let fewest =
            u64::from(self.protection.copy_count()).max(self.config.reserve_disks as u64 + 1).min(MOST_DISKS);
        let carries = |disks| self.carries(model, basis, disks, streams);
        let disks = fewest + most(MOST_DISKS - fewest, |more| carries(fewest + more - 1).is_err());
        carries(disks).map(|()| disks)
    }

    /// The smallest `cache=`, a power of two, with which a mount still admits so many.
    pub fn cache_for(&self, policy: PolicyName, disks: u64, streams: u64) -> Option<Bytes> {
        let carries =
            |cache| mount::carries(&Plan { cache: Some(cache), ..self.clone() }, policy, disks, streams);
        (26..50).map(|power| Bytes(1 << power)).find(|&cache| carries(cache).is_ok())
    }

    /// The limit for one disk at each threshold: the lookup table of Nerjes et al.
    pub fn chernoff_table(&self, thresholds: &[f64]) -> Vec<(f64, u64)> {
        paper::chernoff_table(self, thresholds)
    }

    /// How many of each kind there are among the first `streams`.
    fn mix(&self, streams: u64) -> impl Iterator<Item = (&Stream, f64)> + Clone {
        let kinds = self.streams.len() as u64;
        (0..)
            .zip(&self.streams)
            .map(move |(turn, kind)| (kind, ((streams + kinds - 1 - turn) / kinds) as f64))
    }
}

/// The readers at a constant `rate` that a mount of these disks admits when they are full, given the cache.
pub fn capacity(profiles: &[Profile], block: Bytes, protection: Protection, rate: Rate) -> u64 {
    let reader = Stream::new(Direction::Read, Moments::new(rate.as_f64(), 0.0));
    let plan = Plan { protection, ..Plan::new(profiles, block, vec![reader]) };
    plan.max_streams(Model::Policy(PolicyName::Auto), Basis::Mount, profiles.len() as u64).streams
}
