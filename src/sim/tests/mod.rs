//! The product's promises, held to on the virtual clock.

mod dead_disk;
mod home;
mod overload;
mod scale;
mod sharing;
mod traces;

use super::outcome::Outcome;
use super::scenario::{Audience, Scenario};
use super::stage::Disks;
use super::title::Title;
use crate::disk::model::Model;
use crate::layout::protection::Protection;
use crate::units::{Bytes, GIB, MIB, Rate};
use crate::volume::{Options, Settings};
use std::time::Duration;

const FILM: Rate = Rate(5_000_000);
/// The most films that three hard disks deliver with no seek at all, from their outer 72%.
const FILMS_WITHOUT_SEEKS: u64 = 103;

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Three hard disks with one copy, 72% full of `titles` that play for three minutes.
fn pool(titles: u64, rate: Rate, viewers: usize) -> Scenario {
    let seed = std::env::var("CMFS_SEED").ok().and_then(|text| text.parse().ok()).unwrap_or(1);
    println!("CMFS_SEED={seed}");
    let title = Title::constant(rate, 180);
    let size = Bytes(title.size().0 * titles * 100 / 72 / 3 / MIB * MIB);
    Scenario {
        disks: Disks::new(Model::Hdd7200, 3, size),
        settings: Settings {
            label: String::new(),
            protection: Protection::NONE,
            block: Bytes(16 * MIB),
            round: secs(3),
        },
        options: Options { cache: Bytes(2 * GIB), seed, ..Options::default() },
        memory_rate: None,
        titles: vec![title; titles as usize],
        audience: Audience { viewers, arrive_over: secs(30), ..Audience::default() },
        length: secs(150),
        disk_dies: None,
    }
}

/// The figures that explain a failure.
fn brief(outcome: &Outcome) -> String {
    format!("{:?}", Outcome { timeline: Vec::new(), stalls_by_part: Vec::new(), ..outcome.clone() })
}

#[track_caller]
fn assert_clean(outcome: &Outcome, admitted: std::ops::RangeInclusive<u64>) {
    let clean = outcome.clean == outcome.admitted && outcome.errors.is_empty();
    assert!(clean && admitted.contains(&outcome.admitted), "wanted {admitted:?} clean: {}", brief(outcome));
}

#[test]
fn a_seed_repeats_its_run_and_another_does_not() {
    let mut scenario = Scenario { length: secs(40), ..pool(20, FILM, 30) };
    let first = scenario.run().unwrap();
    assert_eq!(first, scenario.run().unwrap());
    scenario.options.seed ^= 1;
    assert_ne!(first, scenario.run().unwrap());
}
