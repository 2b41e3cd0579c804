//! Vin, Goyal, Goyal and Goyal, "An Observation-Based Admission Control Algorithm for Multimedia Servers".

use super::cost::Costs;
use super::deterministic::Deterministic;
use super::stats::Moments;
use super::{Demand, Policy, Refusal, Served, Situation};
use std::collections::VecDeque;

/// The paper's W.
pub const WINDOW: usize = 75;
/// A deviation needs a few rounds. Until there are so many, admission assumes the worst case.
const FEWEST_ROUNDS: usize = 3;
/// The paper's ε.
pub const CAUTION: f64 = 1.0;

/// The time for a block in each recent round.
#[derive(Default)]
pub struct History(VecDeque<f64>);

impl History {
    pub fn record(&mut self, per_block: f64) {
        if self.0.len() == WINDOW {
            self.0.pop_front();
        }
        self.0.push_back(per_block);
    }

    /// The time expected for so many blocks (Eq. 3 and 5), once there is a history.
    pub fn predict(&self, blocks: f64, caution: f64) -> Option<f64> {
        let seen = Moments::weighted(self.0.iter().map(|&per_block| (1.0, per_block)));
        (self.0.len() >= FEWEST_ROUNDS).then_some((seen.mean + caution * seen.deviation) * blocks)
    }
}

/// The blocks that a client may lose in an interval.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub allowed: u64,
    pub lost: u64,
}

impl Budget {
    /// Eq. 6: of `blocks`, the part `on_time` must arrive.
    pub fn new(on_time: f64, blocks: f64) -> Budget {
        // The 1e-9 offsets floating-point error: 1.0 - 0.9 is slightly less than 0.1.
        Budget { allowed: ((1.0 - on_time) * blocks + 1e-9) as u64, lost: 0 }
    }

    /// Eq. 7: 1 while untouched, 0 once spent or if empty.
    pub fn affordability(self) -> f64 {
        self.allowed.saturating_sub(self.lost) as f64 / self.allowed.max(1) as f64
    }
}

/// A mount's accesses differ in size and zone, so a "block" here is one second of work by the profile. A
/// mount never discards blocks, so loss tolerance does not reduce any client's demand.
#[derive(Default)]
pub struct Observed {
    history: History,
}

/// What the profile expects of so many accesses and bytes, where the streams lie.
fn blocks(costs: &Costs, accesses: f64, bytes: f64) -> f64 {
    accesses * costs.positioning().mean + bytes * costs.time_per_byte(None).mean
}

impl Observed {
    fn taken(&self, costs: &Costs) -> Option<f64> {
        let time = self.history.predict(blocks(costs, costs.accesses(), costs.bytes(None)), CAUTION)?;
        Some(time * costs.handicap() / costs.available())
    }
}

impl Policy for Observed {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        match self.taken(&Costs::of(s, s.streams.iter().chain([newcomer]))) {
            Some(taken) => Refusal::unless_within(
                1.0,
                taken,
                "disk time",
                "at the service times seen, streams would take",
            ),
            None => Deterministic.admit(s, newcomer),
        }
    }

    fn load(&self, s: &Situation) -> f64 {
        self.taken(&Costs::new(s)).unwrap_or_else(|| Deterministic.load(s))
    }

    fn observe(&mut self, s: &Situation, served: Served) {
        if served.accesses > 0 && !s.streams.is_empty() {
            let done = blocks(&Costs::new(s), served.accesses as f64, served.bytes.as_f64());
            if done > 0.0 {
                self.history.record(served.busy.as_secs_f64() / done);
            }
        }
    }
}
