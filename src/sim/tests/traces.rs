//! What `auto` admits against what the disks would have carried, on traces of live video.
//!
//! The traces are the files in the directory that `CMFS_TRACES` names. Without them, made-up video stands in.

use super::super::outcome::Outcome;
use super::super::scenario::Scenario;
use super::super::title::Title;
use super::super::{random, trace};
use super::{FILM, brief, pool, secs};
use crate::admission::PolicyName;
use crate::layout::protection::Protection;
use crate::units::{Bytes, GIB, MIB, Rate};
use fastrand::Rng;
use std::fs::{self, File};

/// More than a disk carries.
const OFFERED_A_DISK: usize = 38;

fn traces() -> Vec<Vec<u64>> {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/traces");
    let Ok(directory) = fs::read_dir(std::env::var_os("CMFS_TRACES").unwrap_or(beside.into())) else {
        println!("no traces were found, so the video is made up");
        return vec![random::variable_rate(&mut Rng::with_seed(1), 1e6, 0.35, 10_000)];
    };
    let mut paths: Vec<_> = directory.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| trace::read(File::open(path).unwrap()).unwrap().rounds).collect()
}

/// Hard disks that are 80% full of titles cut from the traces and scaled to 40 Mbit/s, one for each viewer.
fn library(disks: usize, copies: u8, seconds: u64) -> Scenario {
    let viewers = OFFERED_A_DISK * disks;
    let mut scenario = Scenario { length: secs(seconds), ..pool(1, FILM, viewers) };
    let (traces, mut random) = (traces(), Rng::with_seed(scenario.options.seed));
    let cut =
        |trace: &Vec<u64>| Title::shaped(trace, random.usize(..trace.len()), seconds as usize, Some(FILM));
    scenario.titles = traces.iter().cycle().take(viewers).map(cut).collect();
    let stored = scenario.titles.iter().map(|title| title.size().0).sum::<u64>() * u64::from(copies);
    scenario.disks.count = disks;
    scenario.disks.size = Bytes(stored * 100 / 80 / disks as u64 / MIB * MIB);
    scenario.settings.protection = Protection::copies(copies);
    scenario.memory_rate = Some(Rate(disks as u64 * 1_000_000_000));
    scenario.options.cache = Bytes(disks as u64 * 2 * GIB);
    scenario
}

/// Lets only the first `viewers` come.
fn play(scenario: &Scenario, policy: PolicyName, viewers: u64) -> Outcome {
    let mut scenario = scenario.clone();
    scenario.options.admission.policy = policy;
    let (mut stage, mut parts) = scenario.prepare().unwrap();
    parts.drain((viewers as usize).min(scenario.audience.viewers)..scenario.audience.viewers);
    stage.play(parts, scenario.length, || {})
}

/// Holds `auto` to `miss=` beside a copy for each disk. Also gives the test of whether some number of
/// viewers would have done as well with no admission.
fn contest(disks: usize, seconds: u64) -> (Outcome, impl Fn(u64) -> bool) {
    let mut scenario = library(disks, 1, seconds);
    scenario.audience.bulk_readers = disks;
    let miss = scenario.options.admission.miss;
    let auto = play(&scenario, PolicyName::Auto, u64::MAX);
    let Outcome { admitted, late_reads, stream_reads, stalls, .. } = auto;
    println!("{disks} disks: {admitted} admitted, {late_reads} of {stream_reads} late, {stalls} stalls");
    assert!(auto.late_ratio() <= miss && auto.errors.is_empty(), "{disks} disks: {}", brief(&auto));
    (auto, move |viewers| play(&scenario, PolicyName::None, viewers).late_ratio() <= miss)
}

fn wastes_little(disks: usize) -> bool {
    let (auto, carried) = contest(disks, 200);
    let too_many = auto.admitted * 100 / 95 + 1;
    let wasted = carried(too_many);
    println!("{disks} disks: {too_many} would {}have been carried", if wasted { "" } else { "not " });
    !wasted
}

#[test]
fn auto_keeps_late_blocks_rare_and_wastes_little() {
    assert_eq!([1, 4].map(wastes_little), [true; 2]);
}

#[test]
#[ignore = "takes minutes"]
fn auto_from_one_disk_to_thirty_two() {
    assert_eq!([1, 2, 4, 8, 16, 32].map(wastes_little), [true; 6]);
}

#[test]
#[ignore = "takes minutes"]
fn auto_on_sixty_four_disks() {
    assert!(wastes_little(64));
}

/// Plays four disks with two copies until they have made `reads`, and returns how many were late.
fn late_with_two_copies(seconds: u64, reads: u64) -> u64 {
    let mut scenario = library(4, 2, seconds);
    let (mut done, mut late) = (0, 0);
    while done < reads {
        scenario.options.seed += 1;
        let outcome = play(&scenario, PolicyName::None, 110);
        let steady = &outcome.timeline[20..];
        let disk_use = steady.iter().map(|sample| sample.disk_use).sum::<f64>() / steady.len() as f64;
        (done, late) = (done + outcome.stream_reads, late + outcome.late_reads);
        println!("{late} of {done} late, {} stalls, disk use {disk_use:.3}", outcome.stalls);
        assert!(disk_use >= 0.89, "{disk_use}");
    }
    late
}

#[test]
fn with_two_copies_nothing_is_late_on_busy_disks() {
    assert_eq!(late_with_two_copies(300, 10_000), 0);
}

#[test]
#[ignore = "takes minutes"]
fn with_two_copies_under_one_block_in_a_million_is_late() {
    assert!(late_with_two_copies(3000, 3_000_000) < 3);
}
