//! What a mount would admit: its own memory plan and gate, asked about made-up streams.

use super::{Plan, paper};
use crate::admission::cost::Costs;
use crate::admission::{
    Calibration, Config, Demand, DiskView, Gate, PolicyName, Served, Site, Situation, Subset, Supply, spread,
};
use crate::cache;
use crate::units::{Bytes, Direction, DiskId, Ino, Rate, StreamId, Time, seconds};
use std::time::Duration;

/// Bounded because a `Demand` is built for every stream.
const MOST_STREAMS: u64 = 100_000;
const NARROW_TESTED: usize = 8;
pub const BEYOND: &str = "the planner's range";
const AMPLE_CACHE: Bytes = Bytes(1 << 50);
const UNLIMITED_COPYING: Calibration =
    Calibration { rate: Rate(1_000_000), single_file: u32::MAX, unique_files: u32::MAX };
/// Steps of this size leave any number of points evenly spread over 0 to 1.
const GOLDEN: f64 = 0.618_033_988_749_895;

fn demand(plan: &Plan, n: u64) -> Demand {
    let kinds = plan.streams.len() as u64;
    let stream = &plan.streams[(n % kinds) as usize];
    let place = (0.5 + (n / kinds) as f64 * GOLDEN).fract();
    Demand {
        id: StreamId(n),
        direction: stream.direction,
        guaranteed: false,
        mean: Rate(stream.rate.mean.ceil() as u64),
        deviation: Rate(stream.rate.deviation as u64),
        peak: Rate(stream.peak() as u64),
        file: Ino(n),
        index: stream.index.clone(),
        position: Bytes(stream.index.as_ref().map_or(0, |index| (index.size() as f64 * place) as u64)),
        swing: Bytes(0),
        file_size: None,
        protection: plan.protection,
        zone: plan.fill * place,
        site: Site::Striped,
        service: None,
        started: Time(0),
        admitted_from_memory: false,
        postponed_for: Duration::ZERO,
        supply: Supply::default(),
    }
}

fn members(plan: &Plan, disks: u64) -> Vec<DiskView> {
    let profiles = plan.profiles.iter().cycle().take(disks as usize);
    let share = 1.0 / disks as f64;
    profiles
        .zip(0..)
        .map(|(profile, n)| DiskView {
            id: DiskId(n),
            name: String::new(),
            profile: profile.clone(),
            slowdown: 1.0,
            positioning: None,
            share,
            is_slow: false,
        })
        .collect()
}

/// Feeds the `observed` policy simulated rounds, so that it has a history to predict from.
fn rehearse(gate: &mut Gate, s: &Situation) {
    let costs = Costs::new(s);
    let (accesses, bytes) = (costs.accesses(), costs.bytes(None));
    let transfer = bytes / accesses * costs.time_per_byte(None).mean;
    // Three rounds are the minimum history, and a full window would be too slow with this many streams.
    for positioning in paper::sampled_rounds(&costs.disk().profile, accesses).take(3) {
        const SCALE: u64 = 1000;
        let busy = seconds((positioning + transfer) * SCALE as f64);
        gate.observe(s, Served { bytes: Bytes((bytes / accesses) as u64 * SCALE), accesses: SCALE, busy });
    }
}

/// Says where each stream's narrow title lies.
fn place(plan: &Plan, s: &Situation, demands: &mut [Demand], width: usize) {
    if !plan.is_crowded {
        return spread(s, demands, width);
    }
    let (firsts, rest) = demands.split_at_mut(plan.streams.len().min(demands.len()));
    firsts.chunks_mut(1).for_each(|first| spread(s, first, width));
    rest.iter_mut().zip(firsts.iter().cycle()).for_each(|(demand, first)| demand.site = first.site.clone());
}

pub fn carries(plan: &Plan, policy: PolicyName, disks: u64, streams: u64) -> Result<(), &'static str> {
    if streams > MOST_STREAMS {
        return Err(BEYOND);
    }
    let memory = plan.cache.unwrap_or(AMPLE_CACHE);
    let mut demands: Vec<Demand> = (0..streams).map(|n| demand(plan, n)).collect();
    cache::plan::plan(&mut demands, memory, plan.block, |_, _| 0);
    let disks = members(plan, disks);
    let calibration = if plan.calibration.is_empty() { &[UNLIMITED_COPYING] } else { &plan.calibration[..] };
    let Plan { block, round, .. } = *plan;
    let s = Situation {
        now: Time(0),
        disks: &disks,
        flash: &[],
        lost: Subset::default(),
        width: disks.len(),
        is_rebuilding: false,
        streams: &[],
        block,
        round,
        memory,
        calibration,
    };

    // Read and write reserves each limit only one direction, so test the last stream of each.
    let last_of = |direction| demands.iter().rposition(|demand| demand.direction == direction);
    let mut tested = Vec::from_iter([Direction::Read, Direction::Write].into_iter().filter_map(last_of));
    if let Some(width) = plan.width.within(disks.len()) {
        place(plan, &s, &mut demands, width);
        // A narrow stream is tested only on its own disks, so take enough of them to meet every kind and most disks.
        tested =
            (0..demands.len()).rev().take(plan.streams.len().max(disks.len().min(NARROW_TESTED))).collect();
    }
    for last in tested {
        let s = Situation { streams: &demands[..last], ..s };
        let mut gate = Gate::new(Config { policy, ..plan.config.clone() });
        if policy == PolicyName::Observed && last > 0 {
            rehearse(&mut gate, &s);
        }
        gate.admit(&s, &demands[last]).map_err(|refusal| refusal.short)?;
    }
    Ok(())
}
