//! What streams cost the disk that would run out of time first.
//!
//! The papers assume equal disks under equal load. A pool is brought to that form by finding its
//! busiest disk and the part of each stream that falls on it.

use super::redundancy::{Redundancy, Repeats, Route};
use super::stats::Moments;
use super::{COMMIT_COST, Demand, DiskView, Situation};
use crate::disk::profile::Profile;
use crate::promises::BACKGROUND_FLOOR;
use crate::units::{Bytes, Direction};

/// Streams are pooled into this many bands of the disk's surface.
const BANDS: usize = 32;
const ROUTES: usize = Route::ALL.len();
/// A disk that seems much faster than its profile is hitting its own cache, which cannot be relied on.
pub const LEAST_SLOWDOWN: f64 = 0.9;

/// Bytes for each positioning of an arm.
pub fn access_size(stream: &Demand, block: Bytes) -> f64 {
    if stream.supply.access.0 == 0 { block } else { stream.supply.access }.as_f64()
}

/// Seek plus rotational delay in seconds, between random places in a part `span` of the disk.
pub fn random_positioning(profile: &Profile, span: f64) -> Moments {
    positioning(profile, span, |stroke| 1.0 - stroke)
}

/// Seek plus rotational delay in seconds, over strokes of up to `span` with the given density.
pub fn positioning(profile: &Profile, span: f64, density: impl Fn(f64) -> f64) -> Moments {
    const STEPS: u32 = 12;
    // Stepping by the root of the stroke puts the samples where the curve bends.
    let seek = Moments::weighted((0..STEPS).map(|i| {
        let root = (f64::from(i) + 0.5) / f64::from(STEPS);
        (root * density(root * root), profile.seek(span * root * root).as_secs_f64())
    }));
    let turn = profile.revolution.as_secs_f64();
    Moments::new(seek.mean + turn / 2.0, (seek.variance() + turn * turn / 12.0).sqrt())
}

/// The profile's, with the mean that the disk has lately shown.
fn expected_positioning(disk: &DiskView, span: f64) -> Moments {
    let mut positioning = random_positioning(&disk.profile, span);
    if let Some(seen) = disk.positioning {
        positioning.mean = seen.max(disk.profile.positioning(0.0)).as_secs_f64();
    }
    positioning
}

fn band_of(zone: f64) -> usize {
    ((zone * BANDS as f64) as usize).min(BANDS - 1)
}

fn band_rate(profile: &Profile, direction: Direction, band: usize) -> f64 {
    profile.rate(direction, (band as f64 + 0.5) / BANDS as f64).as_f64()
}

/// What streams cost one disk whose arm ranges over all of it.
pub struct Prices<'a> {
    disk: &'a DiskView,
    positioning: f64,
    block: Bytes,
}

impl<'a> Prices<'a> {
    pub fn of(disk: &'a DiskView, block: Bytes) -> Prices<'a> {
        Prices { disk, positioning: expected_positioning(disk, 1.0).mean, block }
    }

    /// The part of the disk's time that it takes to move each of the stream's bytes once.
    pub fn whole(&self, stream: &Demand) -> f64 {
        let rate = band_rate(&self.disk.profile, stream.direction, band_of(stream.zone));
        let per_byte = self.positioning / access_size(stream, self.block) + 1.0 / rate;
        self.disk.slowdown.max(LEAST_SLOWDOWN) * stream.mean.as_f64() * per_byte
    }
}

/// Turns a stream's bytes into work for the disks.
#[derive(Clone, Copy)]
struct Tariff {
    redundancy: Redundancy,
    block: Bytes,
    counts_encoding: bool,
}

impl Tariff {
    fn repeats(&self, stream: &Demand) -> Repeats {
        let striped = || self.redundancy.repeats(stream.direction, stream.protection);
        let repeats = stream.site.toll().map_or_else(striped, |toll| toll.repeats);
        if self.counts_encoding { repeats } else { Repeats { encoding: 0.0, ..repeats } }
    }

    /// The mean size of the accesses. Encoding moves whole blocks, however slowly they were recorded.
    fn access(&self, stream: &Demand, repeats: Repeats) -> f64 {
        let own = access_size(stream, self.block);
        if repeats.encoding <= 0.0 {
            return own;
        }
        repeats.total() / (repeats.by_deadline / own + repeats.encoding / self.block.as_f64())
    }
}

/// Each second's traffic to the whole pool by route, every repeat counted.
struct Traffic {
    bytes: [[f64; BANDS]; ROUTES],
    accesses: [f64; ROUTES],
    /// Copies in which a recorded byte lands.
    copies: f64,
}

impl Traffic {
    fn of<'d>(tariff: &Tariff, streams: impl Iterator<Item = &'d Demand>) -> Traffic {
        let (mut bytes, mut accesses) = ([[0.0; BANDS]; ROUTES], [0.0; ROUTES]);
        let (mut recorded, mut landed) = (0.0, 0.0);
        for stream in streams {
            let (route, repeats) = (tariff.redundancy.route(stream), tariff.repeats(stream));
            let rate = stream.mean.as_f64() * repeats.total();
            bytes[route as usize][band_of(stream.zone)] += rate;
            accesses[route as usize] += rate / tariff.access(stream, repeats);
            if route == Route::Write {
                recorded += stream.mean.as_f64();
                landed += stream.mean.as_f64() * repeats.by_deadline;
            }
        }
        Traffic { bytes, accesses, copies: if recorded > 0.0 { landed / recorded } else { 1.0 } }
    }

    /// The part of the surface that the arms range over.
    fn span(&self) -> f64 {
        let used = |band: &usize| self.bytes.iter().any(|bands| bands[*band] > 0.0);
        match ((0..BANDS).find(used), (0..BANDS).rfind(used)) {
            (Some(first), Some(last)) => (last - first + 1) as f64 / BANDS as f64,
            _ => 1.0,
        }
    }

    /// Bytes a second in each band that has any, and the rate of transfer there.
    fn bands(&self, profile: &Profile, route: Route) -> impl Iterator<Item = (f64, f64)> {
        let used = self.bytes[route as usize].iter().enumerate().filter(|(_, bytes)| **bytes > 0.0);
        used.map(move |(band, &bytes)| (bytes, band_rate(profile, route.direction(), band)))
    }
}

/// One disk's service times and its share of the traffic.
#[derive(Clone, Copy)]
struct Member<'a> {
    disk: &'a DiskView,
    slowdown: f64,
    positioning: Moments,
    /// Its utilisation if it took all of a route's traffic.
    whole: [f64; ROUTES],
    /// The part of each route's traffic that it does take.
    parts: [f64; ROUTES],
}

impl<'a> Member<'a> {
    fn new(disk: &'a DiskView, traffic: &Traffic, span: f64) -> Member<'a> {
        let (slowdown, positioning) = (disk.slowdown.max(LEAST_SLOWDOWN), expected_positioning(disk, span));
        let whole = Route::ALL.map(|route| {
            let transfer: f64 = traffic.bands(&disk.profile, route).map(|(bytes, rate)| bytes / rate).sum();
            slowdown * (transfer + traffic.accesses[route as usize] * positioning.mean)
        });
        Member { disk, slowdown, positioning, whole, parts: [disk.share; ROUTES] }
    }

    fn taken_by(&self, route: Route) -> f64 {
        self.whole[route as usize] * self.parts[route as usize]
    }

    /// The utilisation that cannot move to another disk: writes, and reads of files without a second copy.
    fn bound(&self) -> f64 {
        self.taken_by(Route::OnlyCopy) + self.taken_by(Route::AroundSlow) + self.taken_by(Route::Write)
    }

    fn utilisation(&self) -> f64 {
        self.bound() + self.taken_by(Route::AnyCopy)
    }
}

/// Divides the writes in favour of faster disks. No disk gets more than one copy of each block.
fn spread_writes(members: &mut [Member], copies: f64) {
    let weight = |member: &Member| member.disk.share.max(1e-9) / member.slowdown;
    members.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
    let (mut left, mut weights) = (1.0, members.iter().map(weight).sum::<f64>());
    for member in members {
        let part = (left * weight(member) / weights.max(weight(member))).min(1.0 / copies);
        member.parts[Route::Write as usize] = part;
        left -= part;
        weights -= weight(member);
    }
}

/// Divides the reads that parity keeps off the slow disks among the others.
fn spare_slow_disks(members: &mut [Member]) {
    let weight = |member: &Member| if member.disk.is_slow { 0.0 } else { member.disk.share.max(1e-9) };
    let weights = members.iter().map(weight).sum::<f64>().max(1e-9);
    members.iter_mut().for_each(|member| member.parts[Route::AroundSlow as usize] = weight(member) / weights);
}

/// The busiest disk after reads of replicated files have been balanced. However they are balanced, each set
/// of the most loaded disks must serve the blocks that have no copy outside that set.
fn busiest<'a>(members: &mut [Member<'a>]) -> Member<'a> {
    const ANY: usize = Route::AnyCopy as usize;
    members.sort_by(|a, b| b.utilisation().total_cmp(&a.utilisation()));
    if members[0].whole[ANY] <= 0.0 {
        return members[0];
    }
    let (mut level, mut stored, mut bound, mut speed) = (0.0_f64, 0.0, 0.0, 0.0);
    let mut last = 0;
    for (before, member) in members.iter().enumerate() {
        stored += member.disk.share;
        bound += member.bound() / member.whole[ANY];
        speed += 1.0 / member.whole[ANY];
        let each = stored / (before + 1) as f64;
        let both_here = stored * (stored - each) / (1.0 - each).max(1e-9);
        let forced = both_here.max(2.0 * stored - 1.0).min(1.0);
        if (forced + bound) / speed > level {
            (level, last) = ((forced + bound) / speed, before);
        }
    }
    // Those disks are now equally busy, so pick one to represent them. Prefer one whose load mostly cannot
    // move; otherwise take the least loaded, since reads of replicated files avoid slow disks.
    let stuck = members.iter().filter(|member| member.bound() > level / 2.0);
    let mut busiest = *stuck.max_by(|a, b| a.bound().total_cmp(&b.bound())).unwrap_or(&members[last]);
    let room = level - busiest.bound();
    busiest.parts[ANY] = if room > 1e-9 * level { room / busiest.whole[ANY] } else { 0.0 };
    busiest
}

/// Every disk with its parts of the traffic, in no order, before reads choose among their copies.
fn members<'a>(s: &Situation<'a>, traffic: &Traffic, span: f64) -> Vec<Member<'a>> {
    let mut members: Vec<_> = s.disks.iter().map(|disk| Member::new(disk, traffic, span)).collect();
    spread_writes(&mut members, traffic.copies);
    spare_slow_disks(&mut members);
    members
}

/// What striped streams ask of one disk.
pub struct StripedLoad {
    /// The utilisation that cannot move to another disk.
    pub bound: f64,
    /// Its utilisation if it served all the reads that have a choice of copies.
    pub whole_with_choice: f64,
    /// The part of each route's traffic that it takes.
    pub parts: [f64; ROUTES],
}

/// In the order of `s.disks`.
pub fn striped_loads<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand>) -> Vec<StripedLoad> {
    let tariff = Tariff { redundancy: Redundancy::of(s), block: s.block, counts_encoding: true };
    let mut members = members(s, &Traffic::of(&tariff, streams), 1.0);
    members.sort_by_key(|member| std::ptr::from_ref(member.disk));
    let load = |member: &Member| StripedLoad {
        bound: member.bound(),
        whole_with_choice: member.whole[Route::AnyCopy as usize],
        parts: member.parts,
    };
    members.iter().map(load).collect()
}

/// Some streams as their pool's busiest disk sees them. Times are in seconds, rates for each second.
pub struct Costs<'a> {
    busiest: Member<'a>,
    traffic: Traffic,
    tariff: Tariff,
    /// The mean over the disks of slowdown, weighted by their work.
    pool_slowdown: f64,
}

impl<'a> Costs<'a> {
    /// As if every running stream needed the disks.
    pub fn new(s: &Situation<'a>) -> Costs<'a> {
        Costs::of(s, s.streams.iter())
    }

    /// The pool must have a disk in service.
    pub fn of<'d>(s: &Situation<'a>, streams: impl Iterator<Item = &'d Demand>) -> Costs<'a> {
        Costs::counting(s, streams, true)
    }

    /// Leaves out encoding, which can wait.
    pub fn by_deadline<'d>(s: &Situation<'a>, streams: impl Iterator<Item = &'d Demand>) -> Costs<'a> {
        Costs::counting(s, streams, false)
    }

    fn counting<'d>(
        s: &Situation<'a>, streams: impl Iterator<Item = &'d Demand>, counts_encoding: bool,
    ) -> Costs<'a> {
        let tariff = Tariff { redundancy: Redundancy::of(s), block: s.block, counts_encoding };
        let traffic = Traffic::of(&tariff, streams);
        let mut members = members(s, &traffic, traffic.span());
        let pool_slowdown = members.iter().map(|member| member.slowdown * member.disk.share).sum();
        Costs { busiest: busiest(&mut members), traffic, tariff, pool_slowdown }
    }

    pub fn disk(&self) -> &'a DiskView {
        self.busiest.disk
    }

    pub fn slowdown(&self) -> f64 {
        self.busiest.slowdown
    }

    /// How much slower the busiest disk runs than the pool as a whole, each against its profile.
    pub fn handicap(&self) -> f64 {
        (self.busiest.slowdown / self.pool_slowdown).max(1.0)
    }

    /// The profile's seek plus rotational delay, not yet multiplied by the slowdown.
    pub fn positioning(&self) -> Moments {
        self.busiest.positioning
    }

    /// The mean part of the disk's time that the streams take.
    pub fn utilisation(&self) -> f64 {
        self.busiest.utilisation()
    }

    /// The part of the disk's time that goes to committing recordings.
    pub fn commits(&self) -> f64 {
        if self.traffic.accesses[Route::Write as usize] > 0.0 { COMMIT_COST } else { 0.0 }
    }

    /// The part of the disk's time that streams may have.
    pub fn available(&self) -> f64 {
        1.0 - BACKGROUND_FLOOR - self.commits()
    }

    pub fn route(&self, stream: &Demand) -> Route {
        self.tariff.redundancy.route(stream)
    }

    /// Bytes that all disks together move for each byte of `stream`.
    pub fn repeats(&self, stream: &Demand) -> f64 {
        self.tariff.repeats(stream).total()
    }

    /// The mean size of the accesses that `stream` causes.
    pub fn access(&self, stream: &Demand) -> f64 {
        self.tariff.access(stream, self.tariff.repeats(stream))
    }

    /// Bytes that the disk moves for each byte of `stream`.
    pub fn part(&self, stream: &Demand) -> f64 {
        self.busiest.parts[self.route(stream) as usize] * self.repeats(stream)
    }

    /// The time for one of the stream's accesses.
    pub fn service(&self, stream: &Demand) -> f64 {
        let rate = band_rate(&self.disk().profile, stream.direction, band_of(stream.zone));
        self.slowdown() * (self.positioning().mean + self.access(stream) / rate)
    }

    /// The stream's accesses to the disk.
    pub fn accesses_of(&self, stream: &Demand) -> f64 {
        self.part(stream) * stream.mean.as_f64() / self.access(stream)
    }

    /// The mean part of the disk's time that one stream takes.
    pub fn disk_time(&self, stream: &Demand) -> f64 {
        self.accesses_of(stream) * self.service(stream)
    }

    pub fn accesses(&self) -> f64 {
        self.traffic.accesses.iter().zip(self.busiest.parts).map(|(accesses, part)| accesses * part).sum()
    }

    /// The bytes that the disk moves in each band of its surface, and its profile's rate there.
    pub fn transfers(&self, direction: Option<Direction>) -> impl Iterator<Item = (f64, f64)> {
        let routes = Route::ALL.into_iter().filter(move |r| direction.is_none_or(|d| d == r.direction()));
        routes.flat_map(|route| {
            let part = self.busiest.parts[route as usize];
            self.traffic.bands(&self.disk().profile, route).map(move |(bytes, rate)| (bytes * part, rate))
        })
    }

    pub fn bytes(&self, direction: Option<Direction>) -> f64 {
        self.transfers(direction).map(|(bytes, _)| bytes).sum()
    }

    /// The profile's time to transfer a byte, over the zones where these streams lie.
    pub fn time_per_byte(&self, direction: Option<Direction>) -> Moments {
        Moments::weighted(self.transfers(direction).map(|(bytes, rate)| (bytes, 1.0 / rate)))
    }
}
