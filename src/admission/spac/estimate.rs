//! The statistical test (§4.2, §4.3): how likely is an overloaded round once the first stream has left?

use super::rounds::{Blocks, Client, Rounds};
use crate::units::StreamId;
use rustc_hash::FxHashMap;
use statrs::function::erf::erfc;

/// ω: a stream is mature, and judged by what it really cost, after this many rounds.
const WINDOW: usize = 100;

#[derive(Clone, Copy, Debug, Default)]
struct Normal {
    mean: f64,
    variance: f64,
}

impl Normal {
    /// Eq. 1: a stream's load in a round that it reads from disk.
    fn of<B>(client: &Client<B>) -> Normal {
        let load = client.load;
        Normal { mean: load.of(load.mean), variance: (load.per_byte * load.deviation).powi(2) }
    }

    fn plus(self, sign: f64, other: Normal) -> Normal {
        Normal {
            mean: self.mean + sign * other.mean,
            variance: (self.variance + sign * other.variance).max(0.0),
        }
    }

    fn chance_of_overload(self) -> f64 {
        0.5 * erfc((1.0 - self.mean) / (2.0 * self.variance).sqrt().max(1e-12))
    }
}

struct Record {
    /// Its load in the latest rounds, indexed by the round's number modulo [`WINDOW`].
    samples: [f32; WINDOW],
    rounds: u64,
    disk_rounds: u64,
    last_seen: u64,
}

/// What each running stream has cost so far.
#[derive(Default)]
pub struct History {
    records: FxHashMap<StreamId, Record>,
    round: u64,
}

impl History {
    pub fn record(&mut self, id: StreamId, load: f64) {
        let fresh = || Record { samples: [0.0; WINDOW], rounds: 0, disk_rounds: 0, last_seen: 0 };
        let record = self.records.entry(id).or_insert_with(fresh);
        record.samples[self.round as usize % WINDOW] = load as f32;
        record.rounds += 1;
        record.disk_rounds += u64::from(load > 0.0);
        record.last_seen = self.round;
    }

    /// Drops the streams that were not recorded in this round.
    pub fn end_round(&mut self) {
        self.records.retain(|_, record| record.last_seen == self.round);
        self.round += 1;
    }

    /// p: the part of its rounds in which a stream went to disk.
    fn access_ratio(&self, id: StreamId) -> Option<f64> {
        self.records.get(&id).map(|record| record.disk_rounds as f64 / record.rounds as f64)
    }

    /// Eq. 4: `newcomer` will be steadily cached if a stream with a longer interval is.
    pub fn predicts_cached<B: Blocks>(&self, server: &Rounds<B>, newcomer: StreamId, threshold: f64) -> bool {
        let own =
            server.clients().find(|(client, _)| client.id == newcomer).and_then(|(_, interval)| interval);
        own.is_some()
            && server.clients().any(|(client, interval)| {
                interval > own && self.access_ratio(client.id).is_some_and(|ratio| ratio <= threshold)
            })
    }

    /// For the service group of `newcomer`, which `server` already holds. `cached` gives the estimated type
    /// of a stream that is not yet mature.
    ///
    /// Summing the samples of the streams that are mature now gives what §4.2.3 reaches by correcting
    /// the totals whenever one matures or departs.
    pub fn chance_of_overload<B: Blocks>(
        &self, server: &Rounds<B>, newcomer: &Client<B>, cached: impl Fn(StreamId) -> bool,
    ) -> f64 {
        let group = || server.clients().map(|(client, _)| client).filter(|c| c.group == newcomer.group);
        let mut samples = [0.0; WINDOW];
        let mut total = Normal::default();
        for client in group() {
            match self.records.get(&client.id).filter(|record| record.rounds >= WINDOW as u64) {
                Some(mature) => samples.iter_mut().zip(&mature.samples).for_each(|(sum, load)| *sum += load),
                None if cached(client.id) => {}
                None => total = total.plus(1.0, Normal::of(client)),
            }
        }
        let mean = f64::from(samples.iter().sum::<f32>()) / WINDOW as f64;
        let squares: f64 = samples.iter().map(|&load| (f64::from(load) - mean).powi(2)).sum();
        total = total.plus(1.0, Normal { mean, variance: squares / (WINDOW - 1) as f64 });

        let first_to_leave = group().min_by_key(|client| client.rounds_left());
        let Some(leaving) = first_to_leave.filter(|client| client.end != u64::MAX) else {
            return total.chance_of_overload();
        };
        let ratio = self.access_ratio(leaving.id).unwrap_or(if cached(leaving.id) { 0.0 } else { 1.0 });
        // The total is a sum of independent loads, so the departing stream's variance is subtracted too.
        let relieved = total.plus(-1.0, Normal::of(leaving));
        ratio * relieved.chance_of_overload() + (1.0 - ratio) * total.chance_of_overload()
    }
}
