//! Streams that lie on a few disks, or on flash.

use super::*;
use smallvec::smallvec;

fn portion(disks: &[u16], part: f64) -> Portion {
    Portion { disks: disks.iter().copied().map(DiskId).collect(), part }
}

fn lying(portions: Vec<Portion>, stream: Demand) -> Demand {
    Demand { site: Site::new(Layout { portions, on_flash: Vec::new() }), zone: 0.26, ..stream }
}

fn on(disk: u16) -> impl Fn(usize) -> Demand {
    move |n| lying(vec![portion(&[disk], 1.0)], viewer(n))
}

fn coded_on(disk: u16) -> impl Fn(usize) -> Demand {
    move |n| Demand { protection: Protection::parity(1), ..on(disk)(n) }
}

fn striped(n: usize) -> Demand {
    Demand { zone: 0.26, ..viewer(n) }
}

fn pool(disks: usize) -> Pool {
    Pool::new(Config::default(), disks)
}

/// What one disk carries.
fn one_disk() -> usize {
    pool(1).fill(striped).0
}

fn seat(pool: &mut Pool, count: usize, stream: impl Fn(usize) -> Demand) {
    (0..count).for_each(|_| pool.admit(stream(pool.streams.len())).unwrap());
}

fn lose(pool: &mut Pool, disk: usize) {
    pool.lost = Subset { disks: 1, share: pool.disks.remove(disk).share };
    let share = 1.0 / pool.disks.len() as f64;
    pool.disks.iter_mut().for_each(|disk| disk.share = share);
}

#[test]
fn each_disk_fills_by_itself_and_the_refusal_names_it() {
    let mut pool = pool(3);
    for disk in [1, 0, 2] {
        assert_eq!(pool.fill(on(disk)), (one_disk(), "disk time"));
        let detail = pool.admit(on(disk)(999)).unwrap_err().detail;
        assert!(detail.contains(&format!("disk{disk} ")), "{detail}");
        assert_eq!(detail.contains("has room on other disks"), disk != 2, "{detail}");
        assert!((0.95..=1.0).contains(&pool.load()), "{}", pool.load());
    }
    assert!(pool.streams.len() * 100 >= self::pool(3).fill(striped).0 * 95);
}

#[test]
fn no_policy_overfills_a_disk_or_refuses_on_an_empty_one() {
    for policy in PolicyName::ALL.into_iter().filter(|&policy| policy != PolicyName::None) {
        let mut pool = Pool::under(policy);
        for disk in 0..3 {
            let count = pool.fill(on(disk)).0;
            assert!((one_disk() / 2..=one_disk()).contains(&count), "{policy}: {count}");
            (0..5).for_each(|_| pool.observe(Served { bytes: Bytes(GIB), accesses: 64, busy: seconds(6.0) }));
        }
    }
}

#[test]
fn striped_streams_fit_as_far_as_the_fullest_disk_allows() {
    let mut pool = pool(4);
    seat(&mut pool, 20, on(2));
    let left = one_disk() - 20;
    assert_within(pool.fill(striped).0, left * 4 - 4..=left * 4 + 4);
    assert!(pool.admit(on(2)(999)).is_err());
    assert_within(pool.fill(on(0)).0, 18..=20);
}

#[test]
fn striped_readers_with_a_second_copy_go_round_a_full_disk() {
    let mut pool = pool(4);
    pool.fill(on(2));
    assert_within(
        pool.fill(|n| Demand { zone: 0.26, ..mirrored(n) }).0,
        one_disk() * 3 - 6..=one_disk() * 3 + 3,
    );
}

#[test]
fn a_narrow_reader_chooses_between_its_copies() {
    let both = |n| lying(vec![portion(&[0, 1], 1.0)], mirrored(n));
    let each = one_disk();
    assert_within(pool(4).fill(both).0, each * 2 - 2..=each * 2 + 1);
    let mut pool = pool(4);
    pool.fill(on(0));
    assert_within(pool.fill(both).0, each - 2..=each + 1);
}

#[test]
fn a_width_of_two_loads_each_disk_by_half() {
    let count = pool(5).fill(|n| lying(vec![portion(&[1], 0.5), portion(&[3], 0.5)], viewer(n))).0;
    assert_eq!(count, pool(2).fill(striped).0);
}

#[test]
fn a_recording_loads_every_disk_that_gets_a_copy() {
    let protection = Protection::copies(2);
    let site = Site::written_to(&[DiskId(0), DiskId(2)], protection);
    let mut pool = pool(3);
    pool.fill(|n| Demand { site: site.clone(), protection, ..recorder(n) });
    assert_eq!([0, 2, 1].map(|disk| pool.fill(on(disk)).0.max(1)), [1, 1, one_disk()]);
}

#[test]
fn only_streams_of_the_overloaded_disk_are_postponed() {
    let mut pool = pool(3);
    (0..3).for_each(|disk| seat(&mut pool, 24, on(disk)));
    assert_eq!(pool.postponed(), [0; 0]);
    pool.disks[1].slowdown = 2.0;
    let postponed = pool.postponed();
    assert_within(postponed.len(), 9..=12);
    assert_eq!(postponed, Vec::from_iter((24..48).rev().take(postponed.len())));

    let carries = |pool: &mut Pool, disk| {
        pool.streams.push(on(disk)(pool.streams.len()));
        pool.gate.borrow().carries(&pool.situation())
    };
    assert_eq!([0, 1].map(|disk| carries(&mut pool, disk)), [true, false]);
}

#[test]
fn the_streams_of_a_dead_or_slow_disk_load_all_the_others_and_give_way_first() {
    for is_dead in [true, false] {
        let mut pool = pool(5);
        seat(&mut pool, 20, coded_on(0));
        (1..5).for_each(|disk| seat(&mut pool, 15, coded_on(disk)));
        let forecast = pool.gate.borrow().postpone_if_a_disk_dies(&pool.situation()).unwrap();
        if is_dead {
            lose(&mut pool, 0);
        } else {
            (pool.disks[0].slowdown, pool.disks[0].is_slow) = (10.0, true);
        }
        let postponed = pool.postponed();
        assert_within(postponed.len(), 35 - one_disk()..=38 - one_disk());
        assert!(postponed.iter().all(|&id| id < 20) && forecast.len() == postponed.len(), "{postponed:?}");
        assert!(pool.admit(coded_on(3)(999)).is_err());
    }
}

#[test]
fn a_reserve_leaves_every_disk_time_for_the_streams_of_any_other() {
    let mut pool = Pool::new(Config { reserve_disks: 1, ..Config::default() }, 12);
    seat(&mut pool, 20, coded_on(11));
    // A group has ten data runs, so each of the eleven others reads ten elevenths.
    let most = one_disk() - 20 * 10 / 11;
    (0..11).for_each(|disk| assert_within(pool.fill(coded_on(disk)).0, most - 3..=most));
    assert_eq!(pool.gate.borrow().postpone_if_a_disk_dies(&pool.situation()), Some(Vec::new()));
}

#[test]
fn streams_on_flash_cost_the_disks_nothing_until_it_fails() {
    for portions in [Vec::new(), vec![portion(&[0], 1.0)]] {
        let on_flash = vec![Portion { disks: smallvec![DiskId(9)], part: 1.0 }];
        let site = Site::new(Layout { portions, on_flash });
        let mut pool = pool(3);
        pool.flash.push(device(9, Arc::new(Model::Ssd.profile()), 0.0));
        let on_disks = pool.fill(striped).0;
        let popular = |n| Demand { site: site.clone(), ..striped(n) };
        assert_within(pool.fill(popular).0, 85..=105);
        assert!(pool.admit(popular(999)).unwrap_err().detail.contains("flash device disk9"));
        assert_eq!(pool.postponed(), [0; 0]);

        let popular = pool.streams.len() - on_disks;
        pool.streams.drain(..on_disks);
        assert_eq!(pool.fill(|n| striped(n + 1000)).0, on_disks);
        pool.flash.clear();
        assert!(pool.postponed().len() >= popular - 3, "{} of {popular}", pool.postponed().len());
    }
}

#[test]
fn made_up_streams_go_to_the_disks_that_have_room() {
    let mut pool = pool(4);
    pool.fill(on(1));
    let mut newcomers = Vec::from_iter((0..one_disk() * 3).map(|n| striped(100 + n)));
    spread(&pool.situation(), &mut newcomers, 1);
    newcomers.into_iter().for_each(|newcomer| pool.admit(newcomer).unwrap());
}

#[test]
fn a_follower_may_be_pushed_out_of_the_cache_only_if_its_own_disk_has_time() {
    let mut pool = pool(3);
    let last = pool.fill(on(0)).0;
    pool.streams.extend([on(0)(last), on(0)(last + 1), on(0)(last + 2), on(1)(last + 3)]);
    let carries = |id: usize| pool.gate.borrow().carries_displaced(&pool.situation(), &[StreamId(id as u64)]);
    assert_eq!((carries(last).unwrap_err().short, carries(last + 3)), ("buffer memory", Ok(())));
}
