//! Describes the pool and its streams to the admission policy, and acts on the answer.

use crate::admission::{Demand, DiskView, Gate, Refusal, Situation, Supply};
use crate::cache::plan::{Plan, plan};
use crate::layout::extent::Place;
use crate::layout::length;
use crate::stream::state::{Standing, Stream};
use crate::units::{Bytes, Direction, DiskId, Ino, Rate, StreamId, Time};
use crate::volume::Engine;
use std::time::Duration;

/// A stream's zone is the mean over this many points in the rest of its file, looked up this often.
const ZONE_SAMPLES: u64 = 8;
const ZONE_LIFE: Duration = Duration::from_secs(10);
/// A pool that beats its profile is believed only so far: caches below us flatter it.
const BEST_SLOWDOWN: f64 = 0.9;
const MOST_ROOM_COUNTED: u64 = 1 << 14;

impl Engine {
    fn position_of(&self, disk: DiskId, address: u64) -> f64 {
        self.pool.member(disk).map_or(0.5, |member| address as f64 / member.size.as_f64())
    }

    /// Where new blocks go.
    fn write_zone(&self) -> f64 {
        let frontier = |(disk, _)| {
            self.drives[disk].free.frontier().map_or(0.9, |address| self.position_of(disk, address))
        };
        let (sum, count) = self
            .room_by_disk()
            .map(frontier)
            .fold((0.0, 0.0), |(sum, count), zone| (sum + zone, count + 1.0));
        if count > 0.0 { sum / count } else { 0.5 }
    }

    fn read_zone(&self, ino: Ino, position: u64) -> f64 {
        let rest = self.size(ino).saturating_sub(position);
        let points = (0..ZONE_SAMPLES).map(|n| position + rest / ZONE_SAMPLES * n);
        let extents = points.filter_map(|offset| self.tree.extents(ino)?.from(offset).next());
        let zones = extents
            .flat_map(|extent| &extent.places)
            .map(|place: &Place| self.position_of(place.disk(), place.address()));
        let (sum, count) = zones.fold((0.0, 0.0), |(sum, count), zone| (sum + zone, count + 1.0));
        if count > 0.0 { sum / count } else { self.write_zone() }
    }

    pub(super) fn refresh_zones(&mut self) {
        let stale = |stream: &&Stream| {
            stream.is_running() && stream.direction == Direction::Read && stream.zone.1 <= self.now
        };
        let zones: Vec<_> = self
            .streams
            .all
            .values()
            .filter(stale)
            .map(|stream| (stream.id, self.read_zone(stream.ino, stream.position())))
            .collect();
        for (id, zone) in zones {
            self.streams.all.entry(id).and_modify(|stream| stream.zone = (zone, self.now + ZONE_LIFE));
        }
    }

    fn demand(&self, stream: &Stream, write_zone: f64) -> Option<Demand> {
        let (index, reads) = (stream.index.as_ref()?, stream.direction == Direction::Read);
        let inode = self.tree.get(stream.ino).or_else(|| self.tree.get(stream.directory));
        Some(Demand {
            id: stream.id,
            direction: stream.direction,
            guaranteed: stream.is_guaranteed(),
            mean: index.mean(),
            deviation: index.deviation(),
            peak: index.peak(),
            file: stream.ino,
            index: (reads && !stream.paced).then(|| index.clone()),
            position: Bytes(stream.position()),
            copies: inode.map_or(self.pool.settings.copies, |inode| inode.attributes.copies),
            zone: if reads { stream.zone.0 } else { write_zone },
            service: stream.service,
            started: stream.started,
            admitted_from_memory: stream.admitted_from_memory,
            postponed_for: stream.postponed_for,
            supply: stream.supply,
        })
    }

    /// Oldest first.
    pub(in crate::volume) fn demands(&self, counts: impl Fn(&Stream) -> bool) -> Vec<Demand> {
        let write_zone = self.write_zone();
        let mut streams: Vec<&Stream> = self.streams.all.values().filter(|stream| counts(stream)).collect();
        streams.sort_unstable_by_key(|stream| stream.id);
        streams.into_iter().filter_map(|stream| self.demand(stream, write_zone)).collect()
    }

    pub(super) fn plan_memory(&self, demands: &mut [Demand]) -> Plan {
        plan(demands, self.options.cache, self.pool.settings.block, |ino, range| {
            self.resident_bytes(ino, range)
        })
    }

    pub(super) fn adopt_plan(&mut self, demands: &[Demand], plan: Plan) {
        self.streams.plan = plan;
        self.drives
            .ids()
            .into_iter()
            .for_each(|disk| self.drives[disk].queue.assured_lead = plan.assured_lead);
        for demand in demands {
            self.streams.all.entry(demand.id).and_modify(|stream| stream.supply = demand.supply);
        }
    }

    /// A disk's share is of the bytes stored; of its size too while the pool is nearly empty.
    fn disk_views(&self) -> Vec<DiskView> {
        // A disk that hangs counts as lost only where others can stand in for it.
        let indispensable =
            self.pool.settings.copies == 1 || !self.drives.each().any(|(_, drive)| drive.answers());
        let view = |(disk, member): (DiskId, &crate::meta::superblock::Member)| {
            let drive = self
                .drives
                .get(disk)
                .filter(|drive| drive.answers() || (indispensable && drive.is_online()))?;
            let share = (length(&member.area()) - drive.unused()) as f64 + member.size.as_f64() / 100.0;
            let behind = drive.queue.is_behind(self.now);
            let slowdown = if behind { drive.timing.pressing_slowdown() } else { drive.timing.slowdown() };
            Some(DiskView {
                profile: member.profile.clone(),
                slowdown: slowdown.max(BEST_SLOWDOWN),
                positioning: drive.timing.positioning(),
                share,
            })
        };
        let mut views: Vec<DiskView> = self.pool.each_member().filter_map(view).collect();
        let total: f64 = views.iter().map(|view| view.share).sum();
        views.iter_mut().for_each(|view| view.share /= total);
        views
    }

    pub(in crate::volume) fn ask_gate<R>(
        &mut self, streams: &[Demand], ask: impl FnOnce(&mut Gate, &Situation) -> R,
    ) -> R {
        let (disks, settings) = (self.disk_views(), &self.pool.settings);
        let (memory, calibration) = (self.options.cache, &self.pool.calibration[..]);
        let situation = Situation {
            now: self.now,
            disks: &disks,
            streams,
            block: settings.block,
            round: settings.round,
            memory,
            calibration,
        };
        ask(&mut self.streams.gate, &situation)
    }

    /// Whether the last of `demands` fits beside the others, and the plan if it does.
    fn test(&mut self, demands: &mut [Demand]) -> Result<Plan, Refusal> {
        let plan = self.plan_memory(demands);
        let Some((newcomer, others)) = demands.split_last() else { return Ok(plan) };
        self.ask_gate(others, |gate, situation| gate.admit(situation, newcomer)).map(|()| plan)
    }

    fn plan_if_carried(&mut self, demands: &mut [Demand]) -> Option<Plan> {
        let plan = self.plan_memory(demands);
        self.ask_gate(demands, |gate, situation| gate.carries(situation)).then_some(plan)
    }

    fn demand_of_newcomer(&self, stream: &mut Stream) -> Option<Demand> {
        if stream.direction == Direction::Read {
            stream.zone = (self.read_zone(stream.ino, stream.position()), self.now + ZONE_LIFE);
        }
        stream.admitted_from_memory = false;
        self.demand(stream, self.write_zone())
    }

    /// Reserves for a stream that is not in the table. Unless it is `first_in_line`, those that wait count too.
    pub(super) fn reserve_for(&mut self, stream: &mut Stream, first_in_line: bool) -> Result<(), Refusal> {
        let mut demands = self.demands(|other| {
            if first_in_line { other.standing == Standing::Reserved } else { other.is_running() }
        });
        let Some(newcomer) = self.demand_of_newcomer(stream) else { return Ok(()) };
        demands.push(newcomer);
        // One that was let in and then postponed comes back as soon as the disks carry it, with no margin asked.
        let outcome = if stream.owed
            && let Some(plan) = self.plan_if_carried(&mut demands)
        {
            Ok(plan)
        } else {
            self.test(&mut demands)
        };
        stream.supply = demands[demands.len() - 1].supply;
        self.adopt_plan(&demands, outcome?);
        (stream.standing, stream.admitted_from_memory, stream.resumed) =
            (Standing::Reserved, stream.supply.from_memory, false);
        stream.owed = false;
        self.keep_rounds_going();
        Ok(())
    }

    /// Reserves for a stream in the table, or leaves it postponed.
    pub(super) fn try_promote(&mut self, id: StreamId, first_in_line: bool) -> bool {
        let Some(mut stream) = self.streams.all.remove(&id) else { return false };
        stream.standing = Standing::Postponed;
        let promoted = self.reserve_for(&mut stream, first_in_line).is_ok();
        if promoted {
            // What it has queued has no deadline yet.
            stream.cursors.iter_mut().for_each(|cursor| cursor.frontier = cursor.position);
        }
        self.streams.all.insert(id, stream);
        self.read_ahead(id);
        promoted
    }

    pub(super) fn fits_alone(&mut self, stream: &mut Stream) -> bool {
        let mut alone: Vec<Demand> = self.demand_of_newcomer(stream).into_iter().collect();
        self.test(&mut alone).is_ok()
    }

    /// How many more readers of `rate`, each on a title of its own, would be let in.
    pub(in crate::volume) fn room_for_streams(&mut self, rate: Rate) -> u64 {
        let running = self.demands(Stream::is_running);
        let template = Demand {
            id: StreamId(0),
            direction: Direction::Read,
            guaranteed: false,
            mean: rate,
            deviation: Rate(0),
            peak: rate,
            file: Ino(0),
            index: None,
            position: Bytes(0),
            copies: self.pool.settings.copies,
            // Midway through what is stored.
            zone: self.write_zone() / 2.0,
            service: None,
            started: self.now,
            admitted_from_memory: false,
            postponed_for: Duration::ZERO,
            supply: Supply::default(),
        };
        let mut fits = |count: u64| {
            let extra = (0..count).map(|n| Demand {
                id: StreamId(u64::MAX - count + n),
                file: Ino(u64::MAX - n),
                ..template.clone()
            });
            self.test(&mut running.iter().cloned().chain(extra).collect::<Vec<_>>()).is_ok()
        };
        let (mut most, mut too_many) = (0, 1);
        while most < MOST_ROOM_COUNTED && fits(too_many) {
            (most, too_many) = (too_many, too_many * 2);
        }
        while most < MOST_ROOM_COUNTED && too_many - most > 1 {
            let middle = most.midpoint(too_many);
            if fits(middle) { most = middle } else { too_many = middle }
        }
        most
    }

    /// What everything that goes flat out may hold together. The rest of the cache is not its to displace.
    pub(in crate::volume) fn bulk_memory(&self) -> u64 {
        self.streams.plan.bulk.0.min(self.options.cache.0 / 2)
    }

    /// What one reader that goes flat out may hold: enough to keep every disk busy, if there is that much.
    pub(in crate::volume) fn bulk_window(&self) -> u64 {
        let share = self.bulk_memory() / (self.streams.bulk_readers.max(1) + self.streams.bulk_writers);
        share.min(4 * self.drives.slots() as u64 * self.pool.settings.block.0)
    }

    pub(in crate::volume) fn keep_rounds_going(&mut self) {
        if self.streams.next_round == Time::NEVER {
            (self.streams.last_round, self.streams.next_round) =
                (self.now, self.now + Duration::from_secs(1));
        }
    }
}
