//! Each model as its paper states it: equal disks that only serve streams, with blocks all over them.

use super::{Model, Plan, Stream};
use crate::admission::chernoff::{self, Round};
use crate::admission::deterministic::Work;
use crate::admission::observed::{self, History};
use crate::admission::stats::Moments;
use crate::admission::trac;
use crate::admission::{PolicyName, Redundancy};
use crate::disk::model::Model as Drive;
use crate::disk::profile::{Profile, Zone};
use crate::units::{Direction, MIB};

/// Nerjes's worst case takes fragments of this percentile.
const LARGE_FRAGMENT: f64 = 0.99;
/// The most accesses in a sampled sweep. More would hardly shorten the mean seek.
const LONGEST_SWEEP: f64 = 1000.0;

/// The moments that the TRAC paper quotes for the X15. Its tables rest on these, not on its own Eq. 15.
pub fn quoted_cheetah() -> trac::Disk {
    let rate = Moments::new(52.26, 5.33).times(MIB as f64);
    trac::Disk { positioning: Moments::new(6.62e-3, 1.85e-3), rate, beta: 0.690_337 }
}

/// A disk that is always at its worst, which leaves the load as the one random variable.
pub fn one_variable_disk(profile: &Profile) -> trac::Disk {
    let [read, write] = [Direction::Read, Direction::Write].map(|direction| slowest(profile, direction));
    let positioning = Moments::new((profile.seek(1.0) + profile.revolution).as_secs_f64(), 0.0);
    trac::Disk { positioning, rate: Moments::new(read, 0.0), beta: write / read }
}

fn rates(profile: &Profile, direction: Direction) -> impl Iterator<Item = f64> {
    let rate = move |zone: &Zone| if direction == Direction::Read { zone.read } else { zone.write }.as_f64();
    profile.zones.iter().map(rate)
}

fn slowest(profile: &Profile, direction: Direction) -> f64 {
    rates(profile, direction).fold(f64::INFINITY, f64::min)
}

fn time_per_byte(profile: &Profile, direction: Direction) -> Moments {
    Moments::weighted(rates(profile, direction).map(|rate| (1.0, 1.0 / rate)))
}

/// The mean positioning time in each of an endless series of sweeps over random places.
pub fn sampled_rounds(profile: &Profile, accesses: f64) -> impl Iterator<Item = f64> {
    let count = accesses.clamp(1.0, LONGEST_SWEEP).round();
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(move || {
        let mut places: Vec<f64> = (0..count as usize).map(|_| random.f64()).collect();
        places.sort_by(f64::total_cmp);
        let strokes = places.iter().zip(places.iter().cycle().skip(1)).map(|(from, to)| (to - from).abs());
        let each = strokes.map(|stroke| profile.seek(stroke) + profile.revolution.mul_f64(random.f64()));
        each.map(|time| time.as_secs_f64()).sum::<f64>() / count
    })
}

/// So many streams on so many disks, all like the pool's slowest.
struct Case<'a> {
    plan: &'a Plan,
    profile: &'a Profile,
    /// Those that are not held in reserve.
    disks: f64,
    redundancy: Redundancy,
    streams: u64,
}

impl<'a> Case<'a> {
    fn new(plan: &'a Plan, disks: u64, streams: u64) -> Case<'a> {
        let speed =
            |profile: &Profile| trac::Disk::of(profile).effective_rate(Direction::Read, plan.block.as_f64());
        let members = plan.profiles.iter().take(disks as usize);
        let profile = members.min_by(|a, b| speed(a).total_cmp(&speed(b))).unwrap_or(&plan.profiles[0]);
        let working = (disks as usize).saturating_sub(plan.config.reserve_disks).max(1);
        let redundancy = Redundancy::of_equals(working, (disks as usize).saturating_sub(working));
        Case { plan, profile, disks: working as f64, redundancy, streams }
    }

    /// Each kind, its number, and how often the disks move each of its bytes.
    fn kinds(&self) -> impl Iterator<Item = (&'a Stream, f64, f64)> + Clone {
        let (redundancy, protection) = (self.redundancy, self.plan.protection);
        let repeats = move |kind: &Stream| redundancy.repeats(kind.direction, protection).total();
        self.plan.mix(self.streams).map(move |(kind, count)| (kind, count, repeats(kind)))
    }

    fn load(&self) -> trac::Load {
        let mut load = trac::Load::default();
        self.kinds()
            .for_each(|(kind, count, repeats)| load.add(kind.direction, kind.rate.times(repeats), count));
        load.over(self.disks)
    }

    fn trac_disk(&self) -> trac::Disk {
        if *self.profile == Drive::CheetahX15.profile() {
            quoted_cheetah()
        } else {
            trac::Disk::of(self.profile)
        }
    }

    /// TRAC's WRBS and RRBS, which any model may be given.
    fn keeps_reserves(&self) -> bool {
        let (load, disk, config) = (self.load(), self.trac_disk(), &self.plan.config);
        let keeps = |reserve: f64, direction, bytes: f64| {
            reserve <= 0.0
                || bytes / disk.effective_rate(direction, self.plan.block.as_f64()) <= 1.0 - reserve
        };
        keeps(config.reserve_write, Direction::Read, load.read)
            && keeps(config.reserve_read, Direction::Write, load.write)
    }

    fn by_trac(&self, disk: trac::Disk) -> bool {
        disk.overload(self.load(), self.plan.block.as_f64(), 1.0) <= self.plan.config.miss
    }

    fn round(&self) -> f64 {
        self.plan.round.as_secs_f64()
    }

    fn work(&self, rate: fn(&Stream) -> f64) -> Work {
        let mut work = Work::default();
        for (kind, count, repeats) in self.kinds() {
            let bytes = rate(kind) * self.round() * count * repeats / self.disks;
            work.add(kind.direction, bytes, self.plan.block.as_f64());
        }
        work
    }

    fn by_observation(&self) -> bool {
        let Work { accesses, read, written } = self.work(|kind| kind.rate.mean);
        let per_byte = |direction| time_per_byte(self.profile, direction).mean;
        let transfer = (read * per_byte(Direction::Read) + written * per_byte(Direction::Write)) / accesses;
        let mut history = History::default();
        sampled_rounds(self.profile, accesses)
            .take(observed::WINDOW)
            .for_each(|time| history.record(time + transfer));
        history.predict(accesses, observed::CAUTION).is_some_and(|time| time <= self.round())
    }

    /// One disk's round, with fragments drawn from all kinds.
    fn fragments(&self) -> Round<impl Fn(f64) -> f64> {
        let each = self.kinds().map(|(kind, count, repeats)| {
            let size = kind.rate.times(self.round());
            (count * repeats, chernoff::transfer(size, time_per_byte(self.profile, kind.direction)))
        });
        let between = Moments::weighted(each.clone().map(|(weight, time)| (weight, time.mean)));
        let within = Moments::weighted(each.map(|(weight, time)| (weight, time.variance()))).mean;
        Round {
            length: self.round(),
            seek: |stroke| self.profile.seek(stroke).as_secs_f64(),
            revolution: self.profile.revolution.as_secs_f64(),
            transfer: Moments::new(between.mean, (between.variance() + within).sqrt()),
        }
    }

    fn fragments_a_disk(&self) -> u64 {
        (self.kinds().map(|(_, count, repeats)| count * repeats).sum::<f64>() / self.disks).ceil() as u64
    }

    fn by_worst_fragments(&self) -> bool {
        let transfers = self.kinds().map(|(kind, count, repeats)| {
            let size = chernoff::size_percentile(kind.rate.times(self.round()), LARGE_FRAGMENT);
            (count * repeats, size / slowest(self.profile, kind.direction))
        });
        self.fragments_a_disk() <= self.fragments().worst_case(Moments::weighted(transfers).mean)
    }
}

pub fn carries(plan: &Plan, model: Model, disks: u64, streams: u64) -> Result<(), &'static str> {
    let case = Case::new(plan, disks, streams);
    if !case.keeps_reserves() {
        return Err("share");
    }
    let fits = match model {
        Model::OneVariable => case.by_trac(one_variable_disk(case.profile)),
        Model::WorstCase => case.by_worst_fragments(),
        Model::Policy(PolicyName::Observed) => case.by_observation(),
        Model::Policy(PolicyName::Deterministic) => {
            case.work(Stream::peak).longest(case.profile) <= case.round()
        }
        Model::Policy(PolicyName::Chernoff) => {
            case.fragments().risk(plan.criterion, case.fragments_a_disk()) <= plan.config.miss
        }
        Model::Policy(_) => case.by_trac(case.trac_disk()),
    };
    if fits { Ok(()) } else { Err("disk time") }
}

pub fn chernoff_table(plan: &Plan, thresholds: &[f64]) -> Vec<(f64, u64)> {
    let case = Case::new(plan, plan.profiles.len() as u64, plan.streams.len() as u64);
    case.fragments().table(plan.criterion, thresholds)
}
