//! Divides the streams among the devices, where some are narrow or on flash.
//!
//! The policies know only pools whose disks all carry the same streams. So each device is put to them as a pool
//! of one disk, with the streams that use it and the part of each that falls there.

use super::balance::{Choices, Devices};
use super::cost::{Prices, StripedLoad, striped_loads};
use super::redundancy::{Redundancy, Repeats, Route};
use super::{Demand, DiskView, Portion, Site, Situation, Subset, Toll};
use crate::units::{Direction, DiskId, StreamId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// The copies of a striped block may lie on any two disks. Each disk is paired with up to so many others.
const MOST_PARTNERS: usize = 4;
/// A smaller part of a stream is a rounding error.
const LEAST_PART: f64 = 1e-6;

/// Where a portion of a stream goes. Devices are numbered with the hard disks first.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    Device(usize),
    Choice(usize),
    /// Its disk is dead or slow, and parity stands in.
    Decoded,
    /// A recording's disk is gone, and it is not yet known which takes over.
    Anywhere,
    Striped,
}

type Targets = SmallVec<[(Target, f64); 2]>;

pub struct Division<'a> {
    pool: Situation<'a>,
    redundancy: Redundancy,
    streams: Vec<(&'a Demand, Targets)>,
    choices: Choices,
    /// By hard disk.
    striped: Vec<StripedLoad>,
    /// Each device's utilisation. It is rough and errs upwards, and only says which devices to test.
    levels: Vec<f64>,
    /// Without narrow streams, the hard disks are tested together as they are in any striped pool.
    has_narrow: bool,
}

/// One device, or all the hard disks, with the streams that use it.
pub struct Section {
    pub device: Option<DiskView>,
    pub is_flash: bool,
    pub streams: Vec<Demand>,
}

impl Section {
    pub fn situation<'a>(&'a self, pool: &Situation<'a>) -> Situation<'a> {
        let pool = Situation { streams: &self.streams, flash: &[], ..*pool };
        let Some(device) = &self.device else { return pool };
        Situation {
            disks: std::slice::from_ref(device),
            lost: Subset::default(),
            width: 1,
            is_rebuilding: pool.is_rebuilding && !self.is_flash,
            ..pool
        }
    }
}

pub fn is_needed<'d>(mut streams: impl Iterator<Item = &'d Demand>) -> bool {
    streams.any(|stream| stream.site.layout().is_some())
}

/// The stream's portions on flash, if every device that they need is in service.
pub fn on_flash<'d>(s: &Situation, stream: &'d Demand) -> Option<&'d [Portion]> {
    let portions = &stream.site.layout()?.on_flash;
    let mut needed = portions.iter().flat_map(|portion| &portion.disks);
    (!portions.is_empty() && needed.all(|&id| s.flash.iter().any(|device| device.id == id)))
        .then_some(portions)
}

impl<'a> Division<'a> {
    /// The pool must have a disk in service.
    pub fn new(s: &Situation<'a>, streams: impl Iterator<Item = &'a Demand>) -> Division<'a> {
        let devices = || s.disks.iter().chain(s.flash);
        let numbers: FxHashMap<DiskId, usize> = devices().map(|device| device.id).zip(0..).collect();
        let prices = Vec::from_iter(devices().map(|device| Prices::of(device, s.block)));
        let mut division = Division {
            pool: *s,
            redundancy: Redundancy::of(s),
            streams: Vec::new(),
            choices: Choices::default(),
            striped: Vec::new(),
            levels: vec![0.0; prices.len()],
            has_narrow: false,
        };
        for stream in streams {
            let narrow = stream.site.layout().map_or(&[][..], |layout| &layout.portions);
            let flash = on_flash(s, stream);
            division.has_narrow |= flash.is_none() && !narrow.is_empty();
            let targets = match flash.unwrap_or(narrow) {
                [] => Targets::from_elem((Target::Striped, 1.0), 1),
                portions => Targets::from_iter(portions.iter().filter_map(|portion| {
                    let working = portion.disks.iter().filter_map(|disk| numbers.get(disk).copied());
                    Some((division.enter(stream, portion.part, working.collect(), &prices)?, portion.part))
                })),
            };
            division.streams.push((stream, targets));
        }
        division.enter_striped_and_balance();
        division
    }

    /// Counts a portion that lies on these `working` devices. None if its bytes are lost.
    fn enter(&mut self, stream: &Demand, part: f64, working: Devices, prices: &[Prices]) -> Option<Target> {
        let work = |device: usize| if stream.needs_disks() { prices[device].whole(stream) } else { 0.0 };
        let is_avoided = |device: usize| {
            self.pool.disks.get(device).is_some_and(|disk| disk.is_slow)
                && self.redundancy.route(stream) == Route::AroundSlow
        };
        let target = match working[..] {
            [] if stream.direction == Direction::Write => Target::Anywhere,
            [] if self.redundancy.is_coded(stream.protection) => Target::Decoded,
            [] => return None,
            [device] if is_avoided(device) => Target::Decoded,
            [device] => Target::Device(device),
            _ => return Some(Target::Choice(self.choices.add(working, |device| part * work(device)))),
        };
        let loaded = if let Target::Device(device) = target { device..device + 1 } else { self.hard_disks() };
        for device in loaded {
            let repeats = self.repeats(stream, part * self.fraction(stream, target, device));
            self.levels[device] += repeats.total() * work(device);
        }
        Some(target)
    }

    fn enter_striped_and_balance(&mut self) {
        const ANY: usize = Route::AnyCopy as usize;
        let striped =
            self.streams.iter().filter(|(stream, targets)| stream.needs_disks() && is_striped(targets));
        self.striped = striped_loads(&self.pool, striped.map(|(stream, _)| *stream));
        let count = self.pool.disks.len();
        let (partners, mut pairs) = ((count - 1).clamp(1, MOST_PARTNERS), Vec::new());
        for (disk, load) in self.striped.iter().enumerate() {
            self.levels[disk] += load.bound;
            let weight = self.pool.disks[disk].share / partners as f64;
            for partner in (1..=partners).filter(|_| load.whole_with_choice > 0.0) {
                let pair = Devices::from_buf([disk, (disk + partner) % count]);
                pairs.push((self.choices.add(pair, |n| weight * self.striped[n].whole_with_choice), weight));
            }
        }
        self.choices.balance(&mut self.levels);
        if !pairs.is_empty() {
            self.striped.iter_mut().for_each(|load| load.parts[ANY] = 0.0);
        }
        for (choice, weight) in pairs {
            self.choices
                .parts(choice)
                .for_each(|(disk, part)| self.striped[disk].parts[ANY] += weight * part);
        }
    }

    fn hard_disks(&self) -> std::ops::Range<usize> {
        0..self.pool.disks.len()
    }

    /// How much of what goes to `target` falls on `device`.
    fn fraction(&self, stream: &Demand, target: Target, device: usize) -> f64 {
        match (target, self.pool.disks.get(device)) {
            (Target::Device(own), _) => f64::from(own == device),
            (Target::Choice(choice), _) => {
                self.choices.parts(choice).find(|&(own, _)| own == device).map_or(0.0, |(_, part)| part)
            }
            (_, None) => 0.0,
            (Target::Decoded, Some(disk)) => self.redundancy.part_in_decoding(stream.protection, disk),
            (Target::Anywhere, _) => 1.0 / self.pool.disks.len() as f64,
            (Target::Striped, _) => self.striped[device].parts[self.redundancy.route(stream) as usize],
        }
    }

    /// For a part of a stream that is not striped.
    fn repeats(&self, stream: &Demand, part: f64) -> Repeats {
        Repeats { by_deadline: part, encoding: part * self.redundancy.encoding_in_place(stream) }
    }

    /// None if the stream does not use the device.
    fn toll(&self, (stream, targets): &(&Demand, Targets), device: usize) -> Option<Toll> {
        let parts = targets.iter().map(|&(target, part)| part * self.fraction(stream, target, device));
        let part = Some(parts.sum::<f64>()).filter(|&part| part > LEAST_PART)?;
        let has = |kind: fn(&Target) -> bool| targets.iter().any(|(target, _)| kind(target));
        let (repeats, has_choice) = if is_striped(targets) {
            let Repeats { by_deadline, encoding } =
                self.redundancy.repeats(stream.direction, stream.protection);
            let repeats = Repeats { by_deadline: by_deadline * part, encoding: encoding * part };
            (repeats, self.redundancy.route(stream) == Route::AnyCopy)
        } else {
            // Portions that play one after the other may meet on a disk, which still serves each byte once.
            (self.repeats(stream, part.min(1.0)), has(|target| matches!(target, Target::Choice(_))))
        };
        let route = match stream.direction {
            Direction::Write => Route::Write,
            Direction::Read if has_choice => Route::AnyCopy,
            Direction::Read => Route::OnlyCopy,
        };
        Some(Toll { repeats, route, is_decoded: has(|target| *target == Target::Decoded) })
    }

    pub fn level(&self, device: usize) -> f64 {
        self.levels[device]
    }

    pub fn has_narrow(&self) -> bool {
        self.has_narrow
    }

    /// Whether the last stream uses the device.
    fn serves_newcomer(&self, device: usize) -> bool {
        self.streams.last().is_some_and(|stream| self.toll(stream, device).is_some())
    }

    /// Those of the devices that `count`, the busiest first. Hard disks that are tested together appear once.
    fn ranked(&self, counts: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut devices = Vec::from_iter((0..self.levels.len()).filter(|&device| counts(device)));
        devices.sort_by(|&a, &b| self.levels[b].total_cmp(&self.levels[a]));
        let mut is_first = true;
        devices.retain(|device| {
            self.has_narrow || !self.hard_disks().contains(device) || std::mem::take(&mut is_first)
        });
        devices
    }

    pub fn busiest(&self) -> Vec<usize> {
        self.ranked(|_| true)
    }

    /// Those that the last stream uses, the busiest first.
    pub fn newcomers(&self) -> Vec<usize> {
        self.ranked(|device| self.serves_newcomer(device))
    }

    /// Those that any of these streams use, the busiest first.
    pub fn used_by(&self, ids: &[StreamId]) -> Vec<usize> {
        let streams = Vec::from_iter(self.streams.iter().filter(|(stream, _)| ids.contains(&stream.id)));
        self.ranked(|device| streams.iter().any(|stream| self.toll(stream, device).is_some()))
    }

    /// The least busy hard disk that the last stream does not use.
    pub fn emptiest_other(&self) -> Option<usize> {
        let others = self.hard_disks().filter(|&disk| !self.serves_newcomer(disk));
        others.min_by(|&a, &b| self.levels[a].total_cmp(&self.levels[b])).filter(|_| self.has_narrow)
    }

    /// The streams keep their order.
    pub fn section(&self, device: usize) -> Section {
        let is_flash = !self.hard_disks().contains(&device);
        if !is_flash && !self.has_narrow {
            let striped = self.streams.iter().filter(|(_, targets)| is_striped(targets));
            let streams = striped.map(|&(stream, _)| stream.clone()).collect();
            return Section { device: None, is_flash, streams };
        }
        let here =
            |entry| self.toll(entry, device).map(|toll| Demand { site: Site::Here(toll), ..entry.0.clone() });
        let view = self.pool.disks.iter().chain(self.pool.flash).nth(device);
        Section {
            device: view.map(|view| DiskView { share: 1.0, ..view.clone() }),
            is_flash,
            streams: self.streams.iter().filter_map(here).collect(),
        }
    }
}

fn is_striped(targets: &Targets) -> bool {
    matches!(targets[..], [(Target::Striped, _)])
}
