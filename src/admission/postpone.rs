//! Chooses the streams to serve from slack when the disks are overloaded.

use super::cost::Costs;
use super::division::{self, Division};
use super::observed::Budget;
use super::stats::most;
use super::{Demand, Situation};
use crate::promises::BACKGROUND_FLOOR;
use crate::units::{Direction, StreamId};
use rustc_hash::FxHashSet;
use std::time::Duration;

/// Postponing starts above this utilisation, well clear of what admission allows.
const OVERLOADED: f64 = 0.99;
/// Streams are postponed until utilisation falls to this, which leaves time to clear the backlog.
const CATCHING_UP: f64 = 0.90;
/// Admission, and the return of cameras and of paused viewers, may raise utilisation only up to this.
pub const RELIEVED: f64 = 0.97;
/// Postponed readers return only up to this, because those who still wait use up the background floor.
pub const SUSTAINED: f64 = 1.0 - BACKGROUND_FLOOR - 0.02;
/// No stream is postponed while read-ahead can absorb the overload for this long, since most end sooner.
const RIDDEN_OUT: Duration = Duration::from_secs(10);
/// A loss budget is a fraction of the time played, or of this interval if that is longer.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(20 * 60);

/// The part of the busiest disk's time that `streams` need by deadline, commits included.
pub fn utilisation<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand>) -> f64 {
    let costs = Costs::by_deadline(s, streams.filter(|stream| !stream.supply.from_memory));
    costs.utilisation() + costs.commits()
}

fn affordability(s: &Situation, stream: &Demand, miss: f64) -> f64 {
    let rounds = |time: Duration| time.div_duration_f64(s.round);
    let budget = Budget::new(1.0 - miss, rounds(s.now.since(stream.started).max(SHORTEST_INTERVAL)));
    Budget { lost: rounds(stream.postponed_for) as u64, ..budget }.affordability()
}

/// The chosen streams lose their reservations until they are admitted again, because rotating among streams
/// would drain everyone's read-ahead. Loss budgets make the next overload choose others. `cushion` is how far
/// every disk could fall behind before a stream was late.
pub fn choose(s: &Situation, miss: f64, cushion: Duration) -> Vec<StreamId> {
    if !division::is_needed(s.streams.iter()) {
        return choose_among_all(s, miss, cushion);
    }
    let division = Division::new(s, s.streams.iter());
    let (mut chosen, mut gone) = (Vec::new(), FxHashSet::default());
    for device in division.busiest().into_iter().take_while(|&device| division.level(device) > CATCHING_UP) {
        let mut section = division.section(device);
        section.streams.retain(|stream| !gone.contains(&stream.id));
        let more = choose_among_all(&section.situation(s), miss, cushion);
        gone.extend(more.iter().copied());
        chosen.extend(more);
    }
    chosen
}

/// For streams that all use the same disks.
fn choose_among_all(s: &Situation, miss: f64, cushion: Duration) -> Vec<StreamId> {
    // A follower that lost the cache has no disk time reserved, so tolerate no overload on its account.
    let fallen = s.streams.iter().any(|stream| stream.admitted_from_memory && !stream.supply.from_memory);
    let tolerated = if fallen { 0.0 } else { cushion.div_duration_f64(RIDDEN_OUT) };
    if utilisation(s, s.streams.iter()) <= OVERLOADED + tolerated {
        return Vec::new();
    }
    // Spare readers that can avoid the overloaded disk, since postponing them would not relieve it.
    let costs = Costs::by_deadline(s, s.streams.iter().filter(|stream| !stream.supply.from_memory));
    let safe = |stream: &Demand| stream.guaranteed || stream.supply.from_memory;
    let elsewhere = |stream: &Demand| safe(stream) || costs.part(stream) <= 0.0;
    let enough = utilisation(s, s.streams.iter().filter(|stream| elsewhere(stream))) <= RELIEVED;
    let (spared, mut line): (Vec<_>, Vec<_>) =
        s.streams.iter().partition(|stream| if enough { elsewhere(stream) } else { safe(stream) });

    // Streams that sort last are postponed first. Non-negative floats sort the same as their bits.
    line.sort_by_cached_key(|stream| {
        (
            stream.admitted_from_memory,
            // Postponing one of these relieves every disk of its groups.
            stream.site.toll().is_some_and(|toll| toll.is_decoded),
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
