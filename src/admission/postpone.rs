//! Whom to serve from slack when the disks no longer carry everyone.

use super::cost::Costs;
use super::observed::Budget;
use super::stats::most;
use super::{Demand, Situation};
use crate::units::{Direction, StreamId};
use std::time::Duration;

/// Postponing starts above this utilisation, well clear of what admission allows.
const OVERLOADED: f64 = 0.99;
/// It goes on until the rest take no more than this, so that their backlog drains beside background work.
const CATCHING_UP: f64 = 0.90;
/// Once it has, postponed streams come back up to this.
pub const RELIEVED: f64 = 0.97;
/// An overload is left to the read-ahead while that could absorb it for this long. Most pass sooner.
const RIDDEN_OUT: Duration = Duration::from_secs(10);
/// A loss budget is a part of the time played, but of no less than this.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(20 * 60);

/// The part of the busiest disk's time that `streams` take, commits included.
pub fn utilisation<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand>) -> f64 {
    let costs = Costs::of(s, streams.filter(|stream| !stream.supply.from_memory));
    costs.utilisation() + costs.commits()
}

fn affordability(s: &Situation, stream: &Demand, miss: f64) -> f64 {
    let rounds = |time: Duration| time.div_duration_f64(s.round);
    let budget = Budget::new(1.0 - miss, rounds(s.now.since(stream.started).max(SHORTEST_INTERVAL)));
    Budget { lost: rounds(stream.postponed_for) as u64, ..budget }.affordability()
}

/// Those chosen lose their reservations until they are admitted again, so while an overload lasts the same
/// few suffer: taking turns would drain every stream's read-ahead. Loss budgets spare them in the next one.
/// `cushion` is how far every disk could fall behind before a stream was late.
pub fn choose(s: &Situation, miss: f64, cushion: Duration) -> Vec<StreamId> {
    // Followers were promised no disk time, so they may not spend the others' read-ahead.
    let fallen = s.streams.iter().any(|stream| stream.admitted_from_memory && !stream.supply.from_memory);
    let tolerated = if fallen { 0.0 } else { cushion.div_duration_f64(RIDDEN_OUT) };
    if utilisation(s, s.streams.iter()) <= OVERLOADED + tolerated {
        return Vec::new();
    }
    // Readers that can avoid the overloaded disk would suffer for nothing.
    let costs = Costs::of(s, s.streams.iter().filter(|stream| !stream.supply.from_memory));
    let safe = |stream: &Demand| stream.guaranteed || stream.supply.from_memory;
    let elsewhere = |stream: &Demand| safe(stream) || costs.part(stream) <= 0.0;
    let enough = utilisation(s, s.streams.iter().filter(|stream| elsewhere(stream))) <= RELIEVED;
    let (spared, mut line): (Vec<_>, Vec<_>) =
        s.streams.iter().partition(|stream| if enough { elsewhere(stream) } else { safe(stream) });

    // The last in line go first. Bits order as non-negative floats do.
    line.sort_by_cached_key(|stream| {
        (
            stream.admitted_from_memory,
            stream.direction == Direction::Read,
            affordability(s, stream, miss).to_bits(),
            stream.started,
            stream.id,
        )
    });
    let carries =
        |kept: u64| utilisation(s, spared.iter().chain(&line[..kept as usize]).copied()) <= CATCHING_UP;
    line[most(line.len() as u64, carries) as usize..].iter().rev().map(|stream| stream.id).collect()
}
