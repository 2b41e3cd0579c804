//! What streams cost the disk that would run out of time first.
//!
//! The papers assume equal disks under equal load. A pool is brought to that form by finding its
//! busiest disk and the part of each stream that falls on it.

use super::stats::Moments;
use super::{COMMIT_COST, Demand, DiskView, Situation};
use crate::disk::profile::Profile;
use crate::promises::BACKGROUND_FLOOR;
use crate::units::{Bytes, Direction};

/// Streams are pooled into this many bands of the disk's surface.
const BANDS: usize = 32;
/// A disk that seems much faster than its profile is hitting its own cache, which cannot be relied on.
pub const LEAST_SLOWDOWN: f64 = 0.9;

/// How the disk for each of a stream's accesses is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    OnlyCopy,
    AnyCopy,
    Write,
}

impl Route {
    pub const ALL: [Route; 3] = [Route::OnlyCopy, Route::AnyCopy, Route::Write];

    pub fn of(stream: &Demand) -> Route {
        match stream.direction {
            Direction::Write => Route::Write,
            Direction::Read if !stream.protection.is_parity() && stream.protection.tolerance() > 0 => {
                Route::AnyCopy
            }
            Direction::Read => Route::OnlyCopy,
        }
    }

    fn direction(self) -> Direction {
        if self == Route::Write { Direction::Write } else { Direction::Read }
    }
}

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

fn band_of(zone: f64) -> usize {
    ((zone * BANDS as f64) as usize).min(BANDS - 1)
}

fn band_rate(profile: &Profile, direction: Direction, band: usize) -> f64 {
    profile.rate(direction, (band as f64 + 0.5) / BANDS as f64).as_f64()
}

/// Each second's traffic to the whole pool by route, every copy counted.
struct Traffic {
    bytes: [[f64; BANDS]; 3],
    accesses: [f64; 3],
    /// Bytes written for each byte recorded.
    copies: f64,
}

impl Traffic {
    fn of<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand>) -> Traffic {
        let (mut bytes, mut accesses, mut recorded) = ([[0.0; BANDS]; 3], [0.0; 3], 0.0);
        for stream in streams {
            let route = Route::of(stream);
            let rate = stream.mean.as_f64() * repeats(stream, s.disks.len());
            bytes[route as usize][band_of(stream.zone)] += rate;
            accesses[route as usize] += rate / access_size(stream, s.block);
            recorded += if route == Route::Write { stream.mean.as_f64() } else { 0.0 };
        }
        let written: f64 = bytes[Route::Write as usize].iter().sum();
        Traffic { bytes, accesses, copies: if recorded > 0.0 { written / recorded } else { 1.0 } }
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

fn repeats(stream: &Demand, disks: usize) -> f64 {
    match stream.direction {
        Direction::Read => 1.0,
        Direction::Write => usize::from(stream.protection.copy_count()).min(disks).max(1) as f64,
    }
}

/// One disk's service times and its share of the traffic.
#[derive(Clone, Copy)]
struct Member<'a> {
    disk: &'a DiskView,
    slowdown: f64,
    positioning: Moments,
    /// Its utilisation if it took all of a route's traffic.
    whole: [f64; 3],
    /// The part of each route's traffic that it does take.
    parts: [f64; 3],
}

impl<'a> Member<'a> {
    fn new(disk: &'a DiskView, traffic: &Traffic, span: f64) -> Member<'a> {
        let slowdown = disk.slowdown.max(LEAST_SLOWDOWN);
        let mut positioning = random_positioning(&disk.profile, span);
        if let Some(seen) = disk.positioning {
            positioning.mean = seen.max(disk.profile.positioning(0.0)).as_secs_f64();
        }
        let whole = Route::ALL.map(|route| {
            let transfer: f64 = traffic.bands(&disk.profile, route).map(|(bytes, rate)| bytes / rate).sum();
            slowdown * (transfer + traffic.accesses[route as usize] * positioning.mean)
        });
        Member { disk, slowdown, positioning, whole, parts: [disk.share; 3] }
    }

    fn taken_by(&self, route: Route) -> f64 {
        self.whole[route as usize] * self.parts[route as usize]
    }

    /// The utilisation that cannot move to another disk: writes, and reads of single-copy files.
    fn bound(&self) -> f64 {
        self.taken_by(Route::OnlyCopy) + self.taken_by(Route::Write)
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

/// Some streams as their pool's busiest disk sees them. Times are in seconds, rates for each second.
pub struct Costs<'a> {
    busiest: Member<'a>,
    traffic: Traffic,
    disks: usize,
    block: Bytes,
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
        let traffic = Traffic::of(s, streams);
        let span = traffic.span();
        let mut members: Vec<_> = s.disks.iter().map(|disk| Member::new(disk, &traffic, span)).collect();
        spread_writes(&mut members, traffic.copies);
        let pool_slowdown = members.iter().map(|member| member.slowdown * member.disk.share).sum();
        Costs { busiest: busiest(&mut members), traffic, disks: s.disks.len(), block: s.block, pool_slowdown }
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

    /// Bytes that the disk moves for each byte of `stream`.
    pub fn part(&self, stream: &Demand) -> f64 {
        self.busiest.parts[Route::of(stream) as usize] * repeats(stream, self.disks)
    }

    /// The time for one of the stream's accesses.
    pub fn service(&self, stream: &Demand) -> f64 {
        let rate = band_rate(&self.disk().profile, stream.direction, band_of(stream.zone));
        self.slowdown() * (self.positioning().mean + access_size(stream, self.block) / rate)
    }

    /// The stream's accesses to the disk.
    pub fn accesses_of(&self, stream: &Demand) -> f64 {
        self.part(stream) * stream.mean.as_f64() / access_size(stream, self.block)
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
