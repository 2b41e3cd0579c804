//! What parity costs, healthy and degraded, and what is kept for a dead disk.

use super::*;

const PRICED: [PolicyName; 7] = *PolicyName::ALL.first_chunk().unwrap();

fn coded(parity: u8) -> impl Fn(usize) -> Demand {
    move |n| Demand { protection: Protection::parity(parity), ..viewer(n) }
}

fn pool(disks: usize) -> Pool {
    Pool::new(Config::default(), disks)
}

fn reserving(disks: usize, reserve_disks: usize) -> Pool {
    Pool::new(Config { reserve_disks, ..Config::default() }, disks)
}

impl Pool {
    fn without(mut self, disk: usize) -> Pool {
        let share = self.disks.remove(disk).share;
        self.disks.iter_mut().for_each(|disk| disk.share /= 1.0 - share);
        self.lost =
            Subset { disks: self.lost.disks + 1, share: self.lost.share + share * (1.0 - self.lost.share) };
        self
    }

    fn forecast(&self) -> Vec<u64> {
        let postponed = self.gate.borrow().postpone_if_a_disk_dies(&self.situation());
        postponed.unwrap().iter().map(|id| id.0).collect()
    }
}

#[test]
fn every_policy_counts_one_read_on_a_healthy_pool_and_a_group_for_a_lost_run() {
    for policy in PRICED {
        let five = || Pool::new(Config { policy, ..Config::default() }, 5);
        let healthy = five().fill(coded(1)).0;
        assert_eq!(healthy, five().fill(viewer).0, "{policy}");
        // Each survivor serves its own fifth, and all of the lost fifth.
        assert_within(five().without(0).fill(coded(1)).0 * 100 / healthy, 45..=52);
    }
}

#[test]
fn a_degraded_read_costs_what_its_group_is_wide() {
    let percent =
        |disks, parity| pool(disks).without(0).fill(coded(parity)).0 * 100 / pool(disks).fill(viewer).0;
    // Three of the four survivors serve each lost run.
    assert_within(percent(5, 2), 55..=58);
    // With a disk for each copy and no more, the bytes stay as copies.
    assert_eq!(pool(3).without(0).fill(coded(2)), pool(3).without(0).fill(mirrored));
    // Groups stop at ten data runs: 19 disks do the work of 29.
    let small = |n| Demand { mean: Rate(4 * FILM), ..coded(1)(n) };
    let large = || Pool {
        disks: pool(20).disks.into_iter().map(|disk| DiskView { slowdown: 3.0, ..disk }).collect(),
        ..pool(20)
    };
    assert_within(large().without(0).fill(small).0 * 100 / large().fill(small).0, 60..=70);
}

#[test]
fn a_recording_is_admitted_with_its_encoding_but_not_postponed_for_it() {
    let recording = |protection| move |n| Demand { protection, ..recorder(n) };
    for policy in PRICED {
        let count =
            |protection| Pool::new(Config { policy, ..Config::default() }, 5).fill(recording(protection)).0;
        // Two copies, a read, and five runs for four.
        assert_within(count(Protection::parity(1)) * 100 / count(Protection::NONE), 20..=25);
    }
    assert_eq!(
        pool(2).fill(recording(Protection::parity(1))),
        pool(2).fill(recording(Protection::copies(2)))
    );

    let mut full = pool(5);
    full.fill(recording(Protection::parity(1)));
    assert_eq!(full.without(0).postponed(), [0; 0]);
}

#[test]
fn parity_stands_in_for_as_many_slow_disks_as_it_covers() {
    let admitted = |slow: usize, parity| {
        let mut pool = pool(5);
        pool.disks[..slow].iter_mut().for_each(|disk| (disk.slowdown, disk.is_slow) = (10.0, true));
        pool.fill(coded(parity)).0
    };
    assert_eq!(admitted(1, 1), pool(5).without(0).fill(coded(1)).0);
    assert_eq!(admitted(2, 2), pool(5).without(0).without(0).fill(coded(2)).0);
    assert_within(admitted(2, 1), 3..=15);
}

#[test]
fn a_reserve_covers_the_loss_of_any_disk() {
    let uneven = || {
        let mut pool = reserving(5, 1);
        let disks = pool.disks.iter_mut().zip([(0.15, 0.9), (0.15, 1.0), (0.2, 1.0), (0.2, 1.4), (0.3, 1.1)]);
        disks.for_each(|(disk, traits)| (disk.share, disk.slowdown) = traits);
        pool
    };
    let admitted = uneven().fill(coded(1)).0;
    let degraded = (0..5).map(|disk| uneven().without(disk).fill(coded(1)).0);
    assert_eq!(Some(admitted), degraded.min());

    let mut two = reserving(6, 2);
    assert_eq!(two.fill(coded(2)).0, pool(6).without(0).without(0).fill(coded(2)).0);
    assert_eq!(two.without(3).without(1).postponed(), [0; 0]);
}

#[test]
fn a_disk_is_still_held_in_reserve_after_a_loss_only_if_another_can_be_survived() {
    let admitted = |reserve, parity| reserving(5, reserve).without(0).fill(coded(parity)).0;
    assert_eq!(admitted(1, 1), admitted(0, 1));
    assert!(admitted(1, 2) < admitted(0, 2) * 3 / 4);
}

#[test]
fn the_forecast_names_those_whom_the_worst_loss_postpones() {
    let full = || {
        let mut pool = pool(5);
        pool.disks
            .iter_mut()
            .zip([0.22, 0.15, 0.26, 0.15, 0.22])
            .for_each(|(disk, share)| disk.share = share);
        pool.fill(coded(1));
        pool
    };
    let outcomes = (0..5).map(|disk| full().without(disk).postponed());
    let (mut pool, worst) = (full(), outcomes.max_by_key(Vec::len).unwrap());
    assert!(worst.len() > full().without(1).postponed().len());
    assert_eq!(pool.forecast(), worst);
    pool.streams.truncate(30);
    assert_eq!(pool.forecast(), [0; 0]);
}

#[test]
fn a_large_disk_serves_at_most_one_read_for_each_lost_run() {
    let mut pool = pool(6);
    pool.disks
        .iter_mut()
        .zip([2.0, 2.0, 4.0, 4.0, 4.0, 6.0])
        .for_each(|(disk, size)| disk.share = size / 22.0);
    pool.streams = (0..10).map(coded(1)).collect();
    let pool = pool.without(2);
    let part = cost::Costs::new(&pool.situation()).part(&pool.streams[0]);
    assert!((part - (6.0 + 4.0) / 22.0).abs() < 1e-9, "{part}");
}

#[test]
fn newcomers_leave_a_rebuild_its_share_and_those_who_play_go_on() {
    for policy in PRICED {
        let mut pool = Pool::new(Config { policy, ..Config::default() }, 5).without(0);
        pool.is_rebuilding = true;
        pool.fill(coded(1));
        assert!(cost::Costs::new(&pool.situation()).utilisation() < 0.8, "{policy}");
    }
    let mut pool = pool(5).without(0);
    let all = pool.fill(coded(1)).0;
    pool.is_rebuilding = true;
    assert_eq!(pool.postponed(), [0; 0]);
    pool.admit(follower(999)).unwrap();

    pool.streams.clear();
    assert_within(pool.fill(coded(1)).0 * 100 / all, 78..=86);
    assert!((0.97..1.001).contains(&pool.load()), "{}", pool.load());
    assert!(pool.admit(coded(1)(all)).unwrap_err().detail.contains("a rebuild has 20%"));
}
