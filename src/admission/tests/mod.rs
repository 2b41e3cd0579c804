mod narrow;
mod parity;

use super::*;
use crate::disk::model::Model;
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::media::RateIndex;
use crate::units::{Bytes, Direction, DiskId, GIB, Ino, MIB, Rate, StreamId, Time, seconds};
use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

const FILM: u64 = 5_000_000;

struct Pool {
    gate: RefCell<Gate>,
    disks: Vec<DiskView>,
    flash: Vec<DiskView>,
    streams: Vec<Demand>,
    memory: Bytes,
    lost: Subset,
    is_rebuilding: bool,
}

/// Title `n` of a library that fills the outer 52% of the disks with 88 of them.
fn viewer(n: usize) -> Demand {
    Demand {
        id: StreamId(n as u64),
        direction: Direction::Read,
        guaranteed: false,
        mean: Rate(FILM),
        deviation: Rate(0),
        peak: Rate(FILM),
        file: Ino(n as u64),
        index: None,
        position: Bytes(0),
        swing: Bytes(0),
        file_size: None,
        protection: Protection::NONE,
        zone: 0.52 * ((n % 88) as f64 + 0.5) / 88.0,
        site: Site::Striped,
        service: None,
        started: Time(n as u64),
        admitted_from_memory: false,
        postponed_for: Duration::ZERO,
        supply: Supply { from_memory: false, access: Bytes(16 * MIB), lead: seconds(2.5) },
    }
}

fn recorder(n: usize) -> Demand {
    Demand { direction: Direction::Write, ..viewer(n) }
}

fn mirrored(n: usize) -> Demand {
    Demand { protection: Protection::copies(2), ..viewer(n) }
}

fn follower(n: usize) -> Demand {
    let supply = Supply { from_memory: true, ..viewer(n).supply };
    Demand { supply, admitted_from_memory: true, ..viewer(n) }
}

fn device(n: usize, profile: Arc<Profile>, share: f64) -> DiskView {
    let (id, name) = (DiskId(n as u16), format!("disk{n}"));
    DiskView { id, name, profile, slowdown: 1.0, positioning: None, share, is_slow: false }
}

impl Pool {
    fn new(config: Config, disks: usize) -> Pool {
        let (profile, share) = (Arc::new(Profile::hard_disk()), 1.0 / disks as f64);
        let disks = (0..disks).map(|n| device(n, profile.clone(), share)).collect();
        Pool {
            gate: Gate::new(config).into(),
            lost: Subset::default(),
            is_rebuilding: false,
            disks,
            flash: Vec::new(),
            streams: Vec::new(),
            memory: Bytes(64 * GIB),
        }
    }

    fn situation(&self) -> Situation<'_> {
        Situation {
            now: Time(0) + seconds(1e3),
            disks: &self.disks,
            flash: &self.flash,
            lost: self.lost,
            width: self.disks.len() + self.lost.disks,
            is_rebuilding: self.is_rebuilding,
            streams: &self.streams,
            block: Bytes(16 * MIB),
            round: Duration::from_secs(1),
            memory: self.memory,
            calibration: &[],
        }
    }

    fn under(policy: PolicyName) -> Pool {
        Pool::new(Config { policy, ..Config::default() }, 3)
    }

    fn auto() -> Pool {
        Pool::under(PolicyName::Auto)
    }

    fn slowed(mut self, slowdowns: [f64; 3]) -> Pool {
        self.disks.iter_mut().zip(slowdowns).for_each(|(disk, slowdown)| disk.slowdown = slowdown);
        self
    }

    fn admit(&mut self, newcomer: Demand) -> Result<(), Refusal> {
        self.gate.borrow_mut().admit(&self.situation(), &newcomer)?;
        self.streams.push(newcomer);
        Ok(())
    }

    /// Admits until one is refused, and says how many got in and what ran out.
    fn fill(&mut self, stream: impl Fn(usize) -> Demand) -> (usize, &'static str) {
        let before = self.streams.len();
        let refusal = (before..5000).find_map(|n| self.admit(stream(n)).err());
        (self.streams.len() - before, refusal.map_or("nothing", |refusal| refusal.short))
    }

    fn observe(&mut self, served: Served) {
        self.gate.borrow_mut().observe(&self.situation(), served);
    }

    fn load(&self) -> f64 {
        self.gate.borrow().load(&self.situation())
    }

    fn postponed(&self) -> Vec<u64> {
        self.gate.borrow().postpone(&self.situation(), Duration::ZERO).iter().map(|id| id.0).collect()
    }
}

#[track_caller]
fn assert_within(value: usize, range: std::ops::RangeInclusive<usize>) {
    assert!(range.contains(&value), "{value} is outside {range:?}");
}

#[test]
fn each_policy_fills_three_disks_without_overfilling_them() {
    for (policy, range) in [
        (PolicyName::Auto, 86..=88),
        (PolicyName::Trac, 75..=90),
        (PolicyName::Spac, 80..=89),
        (PolicyName::MediaGuard, 85..=89),
        (PolicyName::Chernoff, 75..=93),
        (PolicyName::Deterministic, 55..=62),
    ] {
        let mut pool = Pool::under(policy);
        let (admitted, short) = pool.fill(viewer);
        println!("{policy}: {admitted}");
        assert_within(admitted, range);
        assert_eq!(short, "disk time");
        assert!((0.97..1.001).contains(&pool.load()), "{policy}: {}", pool.load());
        assert_eq!(pool.postponed(), [0; 0]);
        let slow = Pool::under(policy).slowed([1.0, 2.0, 1.0]).fill(viewer).0;
        assert_within(slow * 100 / admitted, 45..=60);
    }
    assert_eq!(Pool::under(PolicyName::None).fill(viewer).1, "nothing");
}

#[test]
fn observed_starts_from_the_worst_case_and_then_follows_what_it_sees() {
    let admitted = |millis_each: [u64; 2]| {
        let mut pool = Pool::under(PolicyName::Observed);
        assert_within(pool.fill(viewer).0, 55..=62);
        for millis in millis_each.repeat(10) {
            pool.observe(Served {
                bytes: Bytes(160 * MIB),
                accesses: 10,
                busy: Duration::from_millis(10 * millis),
            });
        }
        pool.fill(viewer);
        pool.streams.len()
    };
    assert_within(admitted([105, 105]), 85..=90);
    assert_within(admitted([95, 115]), 77..=83);
    assert_within(admitted([140, 140]), 64..=69);
}

#[test]
fn auto_prices_zones_copies_and_observed_times() {
    let at = |zone| Pool::auto().fill(|n| Demand { zone, ..viewer(n) }).0;
    assert_within(at(0.0) * 100 / at(1.0), 170..=190);
    let recordings = |copies| {
        Pool::auto().fill(|n| Demand { protection: Protection::copies(copies), zone: 0.3, ..recorder(n) }).0
    };
    assert_eq!(recordings(1) / 2, recordings(2));
    assert!(recordings(1) <= at(0.3));

    let mut ordered = Pool::auto();
    ordered.disks.iter_mut().for_each(|disk| disk.positioning = Some(seconds(0.007)));
    assert!(ordered.fill(viewer).0 > Pool::auto().fill(viewer).0);
}

#[test]
fn a_second_copy_lets_readers_avoid_a_slow_disk() {
    let sick = || Pool::auto().slowed([1.0, 10.0, 1.0]);
    assert_within(sick().fill(viewer).0, 3..=10);
    assert_within(sick().fill(mirrored).0, 58..=68);
    // A third of the blocks have both copies on the two slow disks.
    assert_within(Pool::auto().slowed([10.0, 10.0, 1.0]).fill(mirrored).0, 6..=22);
}

#[test]
fn lasting_bursts_cost_more_than_brief_ones() {
    let admitted = |period: usize, miss| {
        let rounds: Vec<u64> =
            (0..3600).map(|t| if (t / period).is_multiple_of(2) { FILM / 2 } else { FILM * 3 / 2 }).collect();
        let index = Arc::new(RateIndex::from_rounds(3600 * FILM, seconds(3600.0), &rounds));
        let bursty = |n| Demand { deviation: index.deviation(), index: Some(index.clone()), ..viewer(n) };
        Pool::new(Config { miss, ..Config::default() }, 3).fill(bursty).0
    };
    assert_within(admitted(1, 0.01), 86..=88);
    assert_within(admitted(120, 0.01), 73..=82);
    assert!(admitted(120, 1e-6) < admitted(120, 0.01));
}

#[test]
fn followers_cost_copying_but_no_disk_time() {
    let mut pool = Pool::auto();
    let leaders = pool.fill(viewer).0;
    let (followers, short) = pool.fill(follower);
    assert_eq!(short, "copy bandwidth");
    assert_within(leaders + followers, 299..=300);
    assert_eq!(pool.postponed(), [0; 0]);
}

#[test]
fn a_follower_that_will_outgrow_the_cache_needs_the_disks() {
    let admits = |later: u64| {
        let rounds: Vec<u64> =
            (0..3600).map(|t| if t < 400 { FILM + t % 2 * 100_000 } else { later }).collect();
        let index = Arc::new(RateIndex::from_rounds(rounds.iter().sum(), seconds(3600.0), &rounds));
        let playing = |stream, second| Demand {
            file: Ino(0),
            position: Bytes(index.offset_at(seconds(second))),
            deviation: index.deviation(),
            index: Some(index.clone()),
            ..stream
        };
        let mut pool = Pool { memory: Bytes(3 * GIB), ..Pool::auto() };
        pool.admit(playing(viewer(0), 100.0)).unwrap();
        pool.fill(viewer);
        pool.admit(playing(follower(999), 0.0)).is_ok()
    };
    assert!(admits(FILM));
    assert!(!admits(3 * FILM));
}

#[test]
fn buffers_must_fit() {
    let mut pool = Pool { memory: Bytes(256 * MIB), ..Pool::auto() };
    assert_eq!(pool.fill(viewer), (20, "buffer memory"));
    let starved = |n| Demand { supply: Supply { lead: seconds(0.6), ..viewer(n).supply }, ..viewer(n) };
    assert_eq!(Pool::auto().fill(starved), (0, "buffer memory"));
}

#[test]
fn guaranteed_streams_pass_the_worst_case_test() {
    let mut pool = Pool::auto();
    assert_within(pool.fill(|n| Demand { guaranteed: true, peak: Rate(2 * FILM), ..viewer(n) }).0, 27..=31);
    assert!(pool.fill(viewer).0 > 50);
}

#[test]
fn reservations_and_shares_divide_the_capacity() {
    for policy in [PolicyName::Auto, PolicyName::Trac] {
        let config = Config { policy, ..Config::default() };
        let mut pool = Pool::new(Config { reserve_write: 0.25, ..config.clone() }, 3);
        let (readers, short) = pool.fill(viewer);
        assert_within(readers, 60..=70);
        assert_eq!(short, "share");
        assert!(pool.fill(recorder).0 > 10);

        let mut pool = Pool::new(Config { reserve_read: 0.75, ..config.clone() }, 3);
        assert_within(pool.fill(recorder).0, 19..=24);

        let mut pool = Pool::new(Config { shares: vec![0.5, 0.25], ..config }, 3);
        assert_within(pool.fill(|n| Demand { service: Some(0), ..viewer(n) }).0, 41..=48);
        assert_eq!(pool.fill(viewer).1, "share");
        assert!(pool.fill(|n| Demand { service: Some(1), ..viewer(n) }).0 > 15);
    }
}

#[test]
fn a_reserved_disk_is_the_best_one_and_may_be_lost() {
    let mut pool = Pool::new(Config { reserve_disks: 1, ..Config::default() }, 3).slowed([1.5, 1.0, 1.5]);
    assert_within(pool.fill(mirrored).0, 40..=45);
    pool.disks.remove(1);
    pool.disks.iter_mut().for_each(|disk| disk.share = 0.5);
    assert_eq!(pool.postponed(), [0; 0]);
}

#[test]
fn each_crossing_warns_once() {
    let mut gate = Gate::new(Config::default());
    let warnings =
        [0.5, 0.71, 0.69, 0.72, 0.96, 0.94, 0.97, 0.8, 0.96, 0.1, 0.99].map(|load| gate.crossed(load));
    let (low, high) = (Some(0.7), Some(0.95));
    assert_eq!(warnings, [None, low, None, None, high, None, None, None, high, None, high]);
}

#[test]
fn postponing_ignores_noise_and_takes_enough_to_catch_up() {
    let mut pool = Pool::auto();
    let admitted = pool.fill(viewer).0 as u64;
    pool = pool.slowed([1.08, 1.1, 1.05]);
    assert_eq!(pool.postponed(), [0; 0]);
    pool = pool.slowed([1.0, 1.25, 1.0]);
    let chosen = pool.postponed();
    assert_within(chosen.len(), 13..=16);
    assert!(chosen.iter().copied().eq((admitted - chosen.len() as u64..admitted).rev()));
}

#[test]
fn fallen_followers_go_first_then_readers_then_recorders_and_never_the_guaranteed() {
    let mut pool = Pool::auto().slowed([100.0; 3]);
    let fallen = Demand { admitted_from_memory: true, ..viewer(0) };
    pool.streams = vec![
        fallen,
        viewer(1),
        viewer(2),
        recorder(3),
        Demand { guaranteed: true, ..viewer(4) },
        follower(5),
    ];
    assert_eq!(pool.postponed(), [0, 2, 1, 3]);
}

#[test]
fn the_same_few_suffer_until_the_overload_ends_and_are_spared_in_the_next() {
    let mut pool = Pool::auto();
    pool.fill(viewer);
    pool = pool.slowed([1.25; 3]);
    let first = pool.postponed();
    let suffering: Vec<_> = pool.streams.extract_if(.., |stream| first.contains(&stream.id.0)).collect();
    assert_eq!(pool.postponed(), [0; 0]);

    pool = pool.slowed([1.0; 3]);
    for stream in suffering.into_iter().rev() {
        pool.admit(Demand { postponed_for: Duration::from_secs(5), ..stream }).unwrap();
    }
    let second = pool.slowed([1.25; 3]).postponed();
    assert!(!second.is_empty() && second.iter().all(|id| !first.contains(id)), "{first:?} {second:?}");
}

#[test]
fn postponed_readers_come_back_only_as_far_as_leaves_the_background_floor() {
    let carried = |postponed_for| {
        let mut pool = Pool::auto();
        while pool.gate.borrow().carries(&pool.situation()) {
            pool.streams.push(Demand { postponed_for, ..viewer(pool.streams.len()) });
        }
        pool.streams.pop();
        cost::Costs::new(&pool.situation()).utilisation()
    };
    let (paused, postponed) = (carried(Duration::ZERO), carried(seconds(5.0)));
    assert!(paused > 0.95 && (0.9..0.95).contains(&postponed), "{paused} {postponed}");
}

#[test]
fn readers_that_can_avoid_the_slow_disk_are_not_postponed() {
    let mut pool = Pool::auto().slowed([1.0, 10.0, 1.0]);
    pool.streams = (0..20).map(viewer).chain((20..40).map(mirrored)).collect();
    let chosen = pool.postponed();
    assert!(!chosen.is_empty() && chosen.iter().all(|&id| id < 20), "{chosen:?}");
}

#[test]
fn odd_pools_and_streams_get_an_answer() {
    let seed = std::env::var("CMFS_SEED").ok().and_then(|text| text.parse().ok()).unwrap_or(1);
    println!("CMFS_SEED={seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    for policy in PolicyName::ALL.repeat(40) {
        let config = Config { policy, reserve_disks: random.usize(..3), ..Config::default() };
        let mut pool = Pool::new(config, random.usize(..5));
        for disk in &mut pool.disks {
            disk.profile = Arc::new(random.choice(Model::NAMES).unwrap().parse::<Model>().unwrap().profile());
            disk.slowdown = random.choice([0.0, 1.0, 30.0]).unwrap();
            disk.is_slow = disk.slowdown > 3.0;
        }
        pool.lost = random.choice([Subset::default(), Subset { disks: 1, share: 0.3 }]).unwrap();
        pool.is_rebuilding = pool.lost.disks > 0 && random.bool();
        if let [empty, other, ..] = &mut pool.disks[..] {
            (empty.share, other.share) = (0.0, other.share + empty.share);
        }
        for n in 0..12 {
            let rates = [1, 16_000, FILM, 1 << 62];
            let [mean, deviation] = [(); 2].map(|()| Rate(random.choice(rates).unwrap()));
            let stream = random.choice([viewer, recorder, follower]).unwrap()(n);
            let protection =
                random.choice([Protection::copies, Protection::parity]).unwrap()(random.u8(1..4));
            let guaranteed = random.u8(..4) == 0;
            let disks = Vec::from_iter(random.choose_multiple(pool.disks.iter().map(|disk| disk.id), 2));
            let portions = vec![Portion { disks: disks.into(), part: 1.0 }];
            let is_narrow = random.u8(..4) == 0;
            let site =
                if is_narrow { Site::new(Layout { portions, ..Layout::default() }) } else { Site::Striped };
            let admitted =
                pool.admit(Demand { mean, deviation, protection, guaranteed, site, ..stream }).is_ok();
            assert!(policy == PolicyName::None || !admitted || mean.0 <= FILM, "{policy}");
            pool.observe(Served {
                bytes: Bytes(random.u64(..GIB)),
                accesses: random.u64(..9),
                busy: seconds(0.5),
            });
            assert!(pool.load().is_finite(), "{policy}: {:?}", pool.streams);
        }
    }
}

#[test]
#[ignore = "a benchmark; run it in a release build"]
fn decision_time() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut title = |n| {
        let rounds: Vec<u64> = (0..5400).map(|_| random.u64(500_000..1_500_000)).collect();
        let index = RateIndex::from_rounds(rounds.iter().sum(), seconds(5400.0), &rounds);
        let (mean, deviation, peak) = (index.mean(), index.deviation(), index.peak());
        Demand { mean, deviation, peak, index: Some(Arc::new(index)), ..mirrored(n) }
    };
    let mut streams: Vec<Demand> = (0..=1000).map(&mut title).collect();
    // Every other stream follows its neighbour through the cache.
    for n in (1..1000).step_by(2) {
        let Demand { id, supply, .. } = follower(n);
        streams[n] = Demand { id, supply, ..streams[n - 1].clone() };
        streams[n - 1].position = Bytes(random.u64(..30 * MIB));
    }
    let mut narrow = streams.clone();
    for (n, stream) in narrow.iter_mut().enumerate() {
        let disks = [n / 2, n / 2 + 1].map(|disk| DiskId(disk as u16 % 16)).into();
        stream.site = Site::new(Layout { portions: vec![Portion { disks, part: 1.0 }], ..Layout::default() });
    }
    for (policy, kind, streams, allowed) in [
        (PolicyName::Trac, "striped", &streams, seconds(0.1e-3)),
        (PolicyName::Auto, "striped", &streams, seconds(2e-3)),
        (PolicyName::Auto, "narrow", &narrow, seconds(2e-3)),
    ] {
        let pool = Pool::new(Config { policy, ..Config::default() }, 16);
        let s = Situation { streams: &streams[..1000], ..pool.situation() };
        let decide = |_| {
            let start = Instant::now();
            pool.gate.borrow_mut().admit(&s, &streams[1000]).unwrap();
            start.elapsed()
        };
        let mut times: Vec<Duration> = (0..201).map(decide).collect();
        times.sort_unstable();
        println!(
            "{policy}: {:?} for a decision beside 1,000 {kind} streams on 16 disks (median)",
            times[100]
        );
        assert!(times[100] < allowed);
    }
}
