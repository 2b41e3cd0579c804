//! The default policy. The memory plan says which streams need the disks, and the backlog model whether the
//! disks keep up at their observed service times. All streams must also fit the copy bandwidth.

use super::backlog::{Backlog, Burstiness, Source};
use super::cost::Costs;
use super::mediaguard::memory_cost;
use super::redundancy::Route;
use super::stats::{Moments, fullness};
use super::{Demand, Policy, Refusal, Situation, foresight};
use crate::media::RateIndex;
use crate::promises::BACKGROUND_FLOOR;
use crate::units::StreamId;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::sync::{Arc, Weak};

/// Disk time set aside for refilling read-ahead after a start or a seek, which no stream's rate includes.
const HEADROOM: f64 = 0.02;
/// Real requests run slower than the profile predicts. Assumed until a disk has been measured under load.
const UNPROVEN_SLOWDOWN: f64 = 1.05;
/// The variance from striping that is left when each read may go to the shorter of two queues.
const IMBALANCE_WITH_CHOICE: f64 = 0.25;
/// Titles whose burstiness is remembered besides those that are playing.
const SPARE_TITLES: usize = 1024;

pub struct Auto {
    miss: f64,
    /// Keyed by the index's address. The weak pointer keeps that address from being reused.
    titles: RefCell<FxHashMap<usize, (Weak<RateIndex>, Burstiness)>>,
}

/// The predicted load on the busiest disk.
struct Outlook {
    backlog: Backlog,
    utilisation: f64,
    available: f64,
    /// Followers that count as disk streams because they will outgrow the cache.
    falling: FxHashSet<StreamId>,
}

pub fn copying<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand>) -> f64 {
    streams.map(|stream| memory_cost(s, stream.mean)).sum()
}

pub fn copying_fits(s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
    let why = "of what the mount can copy (`cmfs calibrate` measures that), streams would take";
    Refusal::unless_within(1.0, copying(s, s.streams.iter().chain([newcomer])), "copy bandwidth", why)
}

impl Auto {
    pub fn new(miss: f64) -> Auto {
        Auto { miss, titles: RefCell::default() }
    }

    fn burstiness(&self, stream: &Demand) -> Burstiness {
        match &stream.index {
            Some(index) if stream.deviation.0 > 0 => {
                let mut titles = self.titles.borrow_mut();
                let entry = titles.entry(Arc::as_ptr(index).addr());
                entry.or_insert_with(|| (Arc::downgrade(index), Burstiness::of(index))).1
            }
            _ => Burstiness::assumed(stream.deviation.as_f64() / stream.mean.as_f64()),
        }
    }

    fn outlook<'d>(&self, s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone) -> Outlook {
        if self.titles.borrow().len() > s.streams.len() + SPARE_TITLES {
            self.titles.borrow_mut().clear();
        }
        // A follower costs the disks nothing even if its leader leaves: it then takes the leader's place.
        let falling = foresight::falling(s, streams.clone());
        let streams = streams
            .filter(|stream| (stream.needs_disks() || falling.contains(&stream.id)) && stream.mean.0 > 0);
        let costs = Costs::of(s, streams.clone());
        let proven = costs.disk().positioning.is_some();
        let doubt = if proven { 1.0 } else { (UNPROVEN_SLOWDOWN / costs.slowdown()).max(1.0) };
        let jitter = costs.positioning().deviation * costs.slowdown();
        let mut backlog = Backlog::default();
        for stream in streams {
            let access = costs.access(stream);
            backlog.add(&Source {
                part: costs.part(stream),
                imbalance: if costs.route(stream) == Route::AnyCopy { IMBALANCE_WITH_CHOICE } else { 1.0 },
                block_time: s.block.as_f64().max(access) / stream.mean.as_f64(),
                access_time: access / stream.mean.as_f64(),
                service: Moments::new(costs.service(stream), jitter).times(doubt),
                lead: stream.supply.assured_lead().as_secs_f64(),
                burstiness: self.burstiness(stream),
            });
        }
        // Commits are not subtracted, because the scheduler charges them to the background floor.
        let available = 1.0 - BACKGROUND_FLOOR;
        Outlook { backlog, utilisation: costs.utilisation() * doubt, available, falling }
    }
}

impl Policy for Auto {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        let streams = s.streams.iter().chain([newcomer]);
        copying_fits(s, newcomer)?;
        let Outlook { backlog, utilisation, available, falling } = self.outlook(s, streams);
        let why = Refusal::time_taken(newcomer);
        if !newcomer.needs_disks() && !falling.contains(&newcomer.id) {
            return Refusal::unless_within(available, utilisation, "disk time", why);
        }
        Refusal::unless_within(available - HEADROOM, utilisation, "disk time", why)?;
        Refusal::unless_risk_is_within(self.miss, backlog.late(1.0, available), "a late block", s)
    }

    fn load(&self, s: &Situation) -> f64 {
        let Outlook { backlog, utilisation, available, .. } = self.outlook(s, s.streams.iter());
        let by_risk = fullness(|scale| backlog.late(scale, available) <= self.miss);
        by_risk.max(utilisation / (available - HEADROOM)).max(copying(s, s.streams.iter()))
    }
}
