//! Shares the memory budget out: how large each stream's accesses are, how far ahead it reads, and which
//! followers are served from what the stream ahead of them leaves in the cache.

use crate::admission::{Demand, Supply};
use crate::disk::buffer::SLAB;
use crate::layout::{CELL, length};
use crate::promises::{self, HELD_AFTER_WRITE_BACK, WRITE_BACK_AGE};
use crate::units::{Bytes, Direction, Ino, seconds};
use std::ops::Range;
use std::time::Duration;

/// Streams may plan on this part of the budget; the rest covers peaks and background work.
const STREAMS_PART: f64 = 0.92;
/// Leads longer than `GOOD_LEAD` stop here, to leave room for copies and for openings.
const COMFORT_PART: f64 = 0.7;
/// Leads are in seconds here. Accesses are made smaller before a lead is made shorter than this.
const SHORT_LEAD: f64 = 2.0;
const SHORTEST_KEPT_LEAD: f64 = 1.7;
const GOOD_LEAD: f64 = promises::GOOD_LEAD.as_secs_f64();
/// More lead than this helps only a stream whose accesses play longer.
const AMPLE_LEAD: f64 = 6.0;
/// An access holds up to this many seconds: whole blocks for films, parts of blocks for music.
const ACCESS_SECONDS: f64 = 16.0;
/// A follower counts on the cache when this much of its gap is there.
const RESIDENT_PART: f64 = 0.9;

#[derive(Clone, Copy, Default)]
pub struct Plan {
    /// What recordings may keep unwritten.
    pub recordings: Bytes,
    /// What is left for copies and jobs.
    pub bulk: Bytes,
    /// The shortest lead that admission counts on.
    pub assured_lead: Duration,
    /// The longest access.
    access: Bytes,
}

fn access(demand: &Demand, cap: u64) -> u64 {
    match demand.direction {
        Direction::Read => {
            let wanted = ((demand.mean.as_f64() * ACCESS_SECONDS) as u64).next_power_of_two().max(CELL);
            wanted.min(cap).min(demand.file_size.map_or(u64::MAX, |size| size.0.max(1)))
        }
        Direction::Write => ((demand.mean.as_f64() * WRITE_BACK_AGE.as_secs_f64()) as u64).clamp(1, cap),
    }
}

/// The bytes that a stream served by the disks holds on average.
fn need(demand: &Demand, cap: u64, lead: f64) -> f64 {
    let access = access(demand, cap);
    let ahead = if demand.direction == Direction::Read { lead } else { HELD_AFTER_WRITE_BACK.as_secs_f64() };
    (access + access.min(SLAB)) as f64 / 2.0 + demand.mean.as_f64() * ahead
}

/// A reader with another ahead of it in the same file.
struct Gap {
    follower: usize,
    between: Range<u64>,
    /// The most that will lie between them, as each reads in bursts.
    bytes: u64,
}

fn gaps(demands: &[Demand]) -> Vec<Gap> {
    let readers = demands.iter().enumerate().filter(|(_, demand)| demand.direction == Direction::Read);
    // Where two are at the same position, the newer one is the follower.
    let mut order: Vec<_> =
        readers.map(|(i, demand)| (demand.file, demand.position.0, std::cmp::Reverse(i))).collect();
    order.sort_unstable();
    let pairs = order.windows(2).filter(|pair| pair[0].0 == pair[1].0);
    pairs
        .map(|pair| {
            let (follower, leader, between) = (pair[0].2.0, pair[1].2.0, pair[0].1..pair[1].1);
            let bytes = length(&between) + demands[follower].swing.max(demands[leader].swing).0;
            Gap { follower, between, bytes }
        })
        .collect()
}

/// Fills in every demand's supply. `resident` counts the bytes of a stretch that are cached or on their way.
pub fn plan(
    demands: &mut [Demand], budget: Bytes, block: Bytes, resident: impl Fn(Ino, &Range<u64>) -> u64,
) -> Plan {
    revise(Plan::default(), demands, budget, block, resident)
}

/// The same for streams that were all promised their place. They shorten their lead rather than the accesses of
/// the `present` plan, since halving those would cost the disks the margin that was kept for them.
pub fn revise(
    present: Plan, demands: &mut [Demand], budget: Bytes, block: Bytes,
    resident: impl Fn(Ino, &Range<u64>) -> u64,
) -> Plan {
    let room = budget.as_f64() * STREAMS_PART;
    let mut gaps = gaps(demands);
    // Those that were promised the cache keep it; after them, the shortest gaps save the most disk time.
    gaps.sort_by_key(|gap| (!demands[gap.follower].admitted_from_memory, gap.bytes));
    let mut planned: f64 = demands.iter().map(|demand| need(demand, block.0, GOOD_LEAD)).sum();
    let extra =
        |demands: &[Demand], gap: &Gap| gap.bytes as f64 - need(&demands[gap.follower], block.0, GOOD_LEAD);
    planned += gaps.iter().map(|gap| extra(demands, gap).min(0.0)).sum::<f64>();
    let (mut follows, mut intervals) = (vec![false; demands.len()], 0.0);
    demands.iter_mut().for_each(|demand| demand.supply.from_memory = false);
    for gap in gaps {
        let (cost, follower) = (extra(demands, &gap).max(0.0), &mut demands[gap.follower]);
        if cost == 0.0 || planned + cost <= room {
            (planned, intervals, follows[gap.follower]) =
                (planned + cost, intervals + gap.bytes as f64, true);
            follower.supply.from_memory =
                resident(follower.file, &gap.between) as f64 >= length(&gap.between) as f64 * RESIDENT_PART;
        }
    }
    let total = |cap: u64, lead: f64| {
        let leaders = demands.iter().zip(&follows).filter(|(_, follows)| !**follows);
        intervals + leaders.map(|(demand, _)| need(demand, cap, lead)).sum::<f64>()
    };
    let mut cap = block.0;
    while cap > CELL
        && total(cap, if cap <= present.access.0 { SHORTEST_KEPT_LEAD } else { SHORT_LEAD }) > room
    {
        cap = cap.next_power_of_two() / 2;
    }
    let fixed = total(cap, 0.0);
    let each_second = (total(cap, 1.0) - fixed).max(1.0);
    let affordable = |room: f64| (room - fixed) / each_second;
    let lead = affordable(room)
        .min(GOOD_LEAD)
        .max(affordable(budget.as_f64() * COMFORT_PART))
        .clamp(0.0, ACCESS_SECONDS);
    let lead_of =
        |demand: &Demand| lead.min(AMPLE_LEAD.max(access(demand, cap) as f64 / demand.mean.as_f64()));
    let leaders = demands.iter().zip(&follows).filter(|(_, follows)| !**follows);
    let used = intervals + leaders.map(|(demand, _)| need(demand, cap, lead_of(demand))).sum::<f64>();
    let mut recordings = 0.0;
    for demand in demands.iter_mut() {
        demand.supply =
            Supply { access: Bytes(access(demand, cap)), lead: seconds(lead_of(demand)), ..demand.supply };
        if demand.direction == Direction::Write {
            recordings += need(demand, cap, lead) + demand.supply.access.as_f64() / 2.0;
        }
    }
    let bulk = (room - used).max(budget.as_f64() * (1.0 - STREAMS_PART) / 2.0);
    let assured_lead = demands.iter().map(|demand| demand.supply.assured_lead()).min().unwrap_or_default();
    Plan { recordings: Bytes(recordings as u64), bulk: Bytes(bulk as u64), assured_lead, access: Bytes(cap) }
}
