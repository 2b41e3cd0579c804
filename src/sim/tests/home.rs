//! Narrow titles, sleeping disks and flash.

use super::*;
use crate::sim::motor::Sleep;

/// Five disks, 72% full of 200 titles.
fn five_disks(protection: Protection, width: &str, viewers: usize) -> Scenario {
    let mut scenario = pool(200, FILM, viewers);
    let stored = scenario.disks.size.as_f64() * 3.0 * protection.stripe(5).cost();
    let size = Bytes(stored as u64 / 5 / MIB * MIB);
    scenario.disks = Disks { count: 5, size, width: width.parse().unwrap(), ..scenario.disks };
    scenario.settings.protection = protection;
    scenario.options.cache = Bytes(4 * GIB);
    scenario
}

fn asleep(width: &str, flash: Option<Bytes>) -> Outcome {
    let mut scenario = five_disks(Protection::parity(1), width, 1);
    scenario.titles.truncate(20);
    scenario.disks =
        Disks { flash, sleep: Some(Sleep { after: secs(300), spin_up: secs(8) }), ..scenario.disks };
    let outcome = scenario.run().unwrap();
    println!("width {width}, flash {flash:?}: {}", brief(&outcome));
    outcome
}

#[test]
fn titles_spread_evenly_at_width_one_carry_nine_tenths_of_a_striped_pool() {
    for protection in [Protection::NONE, Protection::parity(1), Protection::copies(2)] {
        let [striped, narrow] = ["all", "1"].map(|width| five_disks(protection, width, 200).run().unwrap());
        println!("{protection}: striped {}, narrow {}", striped.clean, brief(&narrow));
        assert_clean(&narrow, (striped.clean * 9).div_ceil(10)..=striped.clean * 11 / 10);
    }
}

#[test]
fn a_dead_disk_under_narrow_titles_postpones_as_forecast_and_nobody_with_a_reserve() {
    for reserve_disks in [0, 1] {
        let mut scenario =
            Scenario { disk_dies: Some(secs(60)), ..five_disks(Protection::parity(1), "1", 200) };
        scenario.options.admission.reserve_disks = reserve_disks;
        let outcome = scenario.run().unwrap();
        let (forecast, report) = (outcome.forecast.unwrap(), brief(&outcome));
        println!("reserve {reserve_disks}: {report}");
        if reserve_disks == 1 {
            assert_clean(&outcome, 55..=75);
            assert_eq!((forecast, outcome.postponed), (0, 0));
        } else {
            assert!(forecast >= 25 && forecast.abs_diff(outcome.postponed) <= 5, "{report}");
            assert!(outcome.clean >= outcome.admitted - outcome.postponed, "{report}");
        }
    }
}

#[test]
fn one_viewer_wakes_one_disk_at_width_one_and_all_of_a_striped_pool() {
    let [narrow, striped] = ["1", "all"].map(|width| asleep(width, None));
    assert_clean(&narrow, 1..=1);
    assert_eq!((narrow.spin_ups, striped.spin_ups), (1, 5));
    assert!((8000.0..9000.0).contains(&narrow.startup_p95_ms), "{}", brief(&narrow));
    assert!(narrow.disk_hours_awake * 4.0 < striped.disk_hours_awake);
}

#[test]
fn flash_hides_the_spin_up() {
    let outcome = asleep("1", Some(Bytes(8 * GIB)));
    assert_clean(&outcome, 1..=1);
    assert!(outcome.spin_ups == 1 && outcome.startup_p95_ms < 300.0, "{}", brief(&outcome));
}

#[test]
fn a_crowd_that_is_too_much_for_flash_alone_starts_at_once_with_the_help_of_the_disks() {
    let mut scenario = five_disks(Protection::parity(1), "all", 120);
    scenario.titles.truncate(120);
    scenario.disks.flash = Some(Bytes(32 * GIB));
    (scenario.audience.arrive_over, scenario.options.cache) = (Duration::ZERO, Bytes(2 * GIB));
    let outcome = scenario.run().unwrap();
    assert!(outcome.clean == 120 && outcome.startup_p95_ms < 1000.0, "{}", brief(&outcome));
    // By then it has read over 2 GiB. Fresh memory for all of that would starve it on a real machine.
    let early = outcome.timeline.iter().find(|sample| sample.time_s >= 3.0).unwrap();
    assert!(early.cache_used < Bytes(GIB * 3 / 2), "{early:?}");
}
