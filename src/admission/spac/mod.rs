//! Kwon and Yeom, "A Statistical Admission Control Scheme for Continuous Media Servers Using Caching":
//! simulate cache and disk exactly until the first stream leaves, and test what comes after statistically.

mod estimate;
mod rounds;

pub use estimate::History;
pub use rounds::{Blocks, Client, Load, Rounds};

use super::cost::Costs;
use super::mediaguard::{cache_room, memory_cost};
use super::{Demand, Policy, Refusal, Served, Situation};
use crate::media::RateIndex;
use crate::units::{Bytes, Direction, StreamId, Time, seconds};
use rustc_hash::FxHashSet;
use std::time::Duration;

/// ε: a stream that goes to disk in at most this part of its rounds counts as steadily cached.
pub const TYPE_THRESHOLD: f64 = 0.1;
/// The mount's look-ahead plays at most this many blocks, which bounds the time of a decision.
const LOOK_AHEAD_BLOCKS: u64 = 20_000;
/// Far beyond any disk, and small enough for sums not to overflow.
const LARGEST_BLOCK: u64 = 1 << 40;

/// The two tests and their parameters.
#[derive(Clone, Copy, Debug)]
pub struct Test {
    /// α, the accepted chance of an overloaded round. None is the deterministic variant, which simulates
    /// the newcomer's whole life.
    pub risk: Option<f64>,
    pub groups: usize,
    pub most_rounds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overload {
    Foreseen { round: u64, load: f64 },
    Likely { chance: f64 },
}

impl Test {
    /// `server` already holds `newcomer`.
    pub fn run<B: Blocks>(
        &self, server: Rounds<B>, history: &History, newcomer: &Client<B>, cached: impl Fn(StreamId) -> bool,
    ) -> Result<(), Overload> {
        let mut visible = newcomer.rounds_left();
        if let Some(risk) = self.risk {
            let chance = history.chance_of_overload(&server, newcomer, cached);
            if chance >= risk {
                return Err(Overload::Likely { chance });
            }
            let group = server.clients().filter(|(client, _)| client.group == newcomer.group);
            visible = group.fold(visible, |first, (client, _)| first.min(client.rounds_left()));
        }
        match server.first_overload(self.groups, visible.min(self.most_rounds)) {
            Some((round, load)) => Err(Overload::Foreseen { round, load }),
            None => Ok(()),
        }
    }
}

/// The live policy. Permuted striping and read-ahead even out the disks, so the pool is one service group.
pub struct Spac {
    miss: f64,
    history: History,
    next_sample: Time,
}

#[derive(Clone)]
struct Title<'a> {
    index: Option<&'a RateIndex>,
    mean: Bytes,
    round: Duration,
}

impl Blocks for Title<'_> {
    fn size(&self, block: u64) -> Bytes {
        let start = seconds(self.round.as_secs_f64() * block as f64);
        let indexed =
            |index: &RateIndex| index.offset_at(start + self.round).saturating_sub(index.offset_at(start));
        Bytes(self.index.map_or(self.mean.0, indexed).min(LARGEST_BLOCK))
    }
}

/// Prices streams in parts of the time that the pool has for them.
struct Pricer<'s> {
    costs: Costs<'s>,
    /// Seconds by which the worst positioning, which §3.3 assumes for every access, exceeds the mean.
    surcharge: f64,
    round: Duration,
}

impl<'s> Pricer<'s> {
    fn new(s: &Situation<'s>, newcomer: Option<&Demand>) -> Pricer<'s> {
        let costs = Costs::of(s, s.streams.iter().chain(newcomer));
        let profile = &costs.disk().profile;
        let worst = (profile.seek(1.0) + profile.revolution).as_secs_f64();
        let surcharge = (worst - costs.positioning().mean).max(0.0) * costs.slowdown();
        Pricer { costs, surcharge, round: s.round }
    }

    fn mean_load(&self, stream: &Demand) -> f64 {
        let time = self.costs.disk_time(stream) + self.costs.accesses_of(stream) * self.surcharge;
        time / self.costs.available()
    }

    fn client<'a>(&self, stream: &'a Demand) -> Client<Title<'a>> {
        let round = self.round.as_secs_f64();
        let index = stream.index.as_deref().filter(|_| stream.direction == Direction::Read);
        let next = index.map_or(0, |index| (index.time_at(stream.position.0).as_secs_f64() / round) as u64);
        let end = index.map_or(u64::MAX, |index| (index.duration().as_secs_f64() / round).ceil() as u64);
        let mean = (stream.mean.as_f64() * round).max(1.0);
        Client {
            id: stream.id,
            title: index.map(|_| stream.file),
            blocks: Title { index, mean: Bytes(mean as u64), round: self.round },
            next,
            end: end.max(next + 1),
            group: 0,
            // An access is `supply.access` bytes, not one round's, so positioning is paid by the byte.
            load: Load {
                per_block: 0.0,
                per_byte: self.mean_load(stream) / mean,
                mean,
                // Assumes the seconds within a round are fully correlated, so their deviations add.
                deviation: stream.deviation.as_f64() * round,
                largest: (stream.peak.as_f64() * round).max(mean),
            },
        }
    }
}

impl Spac {
    pub fn new(miss: f64) -> Spac {
        Spac { miss, history: History::default(), next_sample: Time(0) }
    }
}

impl Policy for Spac {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        let pricer = Pricer::new(s, Some(newcomer));
        let everyone = || s.streams.iter().chain([newcomer]);
        // The paper takes a cached stream to be free, but the mount must still copy its bytes.
        let copying = everyone().map(|stream| memory_cost(s, stream.mean)).sum();
        Refusal::unless_within(
            1.0,
            copying,
            "copy bandwidth",
            "of what the mount can copy, streams would take",
        )?;
        let most_rounds = (LOOK_AHEAD_BLOCKS / (s.streams.len() as u64 + 1)).max(2);
        let clients = everyone().map(|stream| (pricer.client(stream), stream.supply.from_memory)).collect();
        let server = Rounds::running(cache_room(s), clients, most_rounds);
        let mut cached: FxHashSet<_> = everyone().filter(|d| d.supply.from_memory).map(|d| d.id).collect();
        if self.history.predicts_cached(&server, newcomer.id, TYPE_THRESHOLD) {
            cached.insert(newcomer.id);
        }
        let test = Test { risk: (!newcomer.guaranteed).then_some(self.miss), groups: 1, most_rounds };
        let outcome = test.run(server, &self.history, &pricer.client(newcomer), |id| cached.contains(&id));
        outcome.map_err(|overload| Refusal {
            short: "disk time",
            detail: match overload {
                Overload::Foreseen { round, load } => format!(
                    "in {:.0} s streams would need {:.1}% of the disk time there is",
                    round as f64 * s.round.as_secs_f64(),
                    load * 100.0
                ),
                Overload::Likely { chance } => {
                    format!("a round would be overloaded with probability {chance:.3}; miss={}", self.miss)
                }
            },
        })
    }

    fn load(&self, s: &Situation) -> f64 {
        let pricer = Pricer::new(s, None);
        let from_disk = s.streams.iter().filter(|stream| !stream.supply.from_memory);
        from_disk.map(|stream| pricer.mean_load(stream)).sum()
    }

    /// Samples what each stream is entitled to, at the disks' measured speed. Sampling what it actually read
    /// would count a paused viewer as free.
    fn observe(&mut self, s: &Situation, _: Served) {
        if s.now < self.next_sample {
            return;
        }
        self.next_sample = (self.next_sample + s.round).max(s.now);
        let pricer = Pricer::new(s, None);
        for stream in s.streams {
            let Client { blocks, next, load, .. } = pricer.client(stream);
            let cost = if stream.supply.from_memory { 0.0 } else { load.of(blocks.size(next).as_f64()) };
            self.history.record(stream.id, cost);
        }
        self.history.end_round();
    }
}
