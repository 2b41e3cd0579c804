//! A pool with parity, healthy and when a disk dies under its streams.

use super::*;

/// Five disks, 72% full, of which one dies after a minute.
fn five_disks(protection: Protection, viewers: usize) -> Scenario {
    let mut scenario = pool(200, FILM, viewers);
    let stored = scenario.disks.size.as_f64() * 3.0 * protection.stripe(5).cost();
    scenario.disks = Disks { count: 5, size: Bytes(stored as u64 / 5 / MIB * MIB), ..scenario.disks };
    scenario.settings.protection = protection;
    scenario.options.cache = Bytes(4 * GIB);
    Scenario { disk_dies: Some(secs(60)), ..scenario }
}

#[test]
fn a_healthy_pool_with_parity_carries_what_one_copy_does() {
    let [bare, coded] = [Protection::NONE, Protection::parity(1)]
        .map(|protection| Scenario { disk_dies: None, ..five_disks(protection, 200) }.run().unwrap());
    assert_clean(&coded, bare.admitted * 95 / 100..=bare.admitted * 105 / 100);
}

#[test]
fn a_disk_dies_under_44_viewers_and_4_recorders_and_nobody_notices() {
    let mut scenario = five_disks(Protection::parity(1), 44);
    scenario.audience = Audience { recorders: 4, record_rate: FILM, ..scenario.audience };
    let outcome = scenario.run().unwrap();
    assert_clean(&outcome, 48..=48);
    assert_eq!((outcome.forecast, outcome.postponed), (Some(0), 0));
}

#[test]
fn with_a_disk_in_reserve_nobody_stalls_at_full_load() {
    for (protection, admitted) in [
        (Protection::parity(1), 62..=74),
        (Protection::parity(2), 70..=84),
        (Protection::copies(2), 100..=120),
    ] {
        let mut scenario = five_disks(protection, 200);
        scenario.options.admission.reserve_disks = 1;
        let outcome = scenario.run().unwrap();
        assert_clean(&outcome, admitted);
        assert_eq!((outcome.forecast, outcome.postponed), (Some(0), 0), "{protection}");
    }
}

#[test]
fn without_a_reserve_only_the_newest_suffer_and_as_many_as_was_forecast() {
    for protection in [Protection::parity(1), Protection::parity(2), Protection::copies(2)] {
        let outcome = five_disks(protection, 200).run().unwrap();
        let (forecast, report) = (outcome.forecast.unwrap(), format!("{protection}: {}", brief(&outcome)));
        assert!(forecast > 0 && forecast.abs_diff(outcome.postponed) <= 2, "{report}");
        let oldest = &outcome.stalls_by_part[..(outcome.admitted - outcome.postponed) as usize];
        assert!(oldest.iter().all(|&stalls| stalls == 0), "{oldest:?} {report}");
        assert!(outcome.clean >= oldest.len() as u64 && outcome.errors.is_empty(), "{report}");
    }
}
