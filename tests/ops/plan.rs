//! `cmfs plan`, as a user runs it.

use crate::common::{MIB, Pool, cmfs, fails, json, succeeds, write_wav};
use serde_json::Value;
use std::process::Command;

const CHEETAH: &str = "--model trac --disk cheetah-x15 --block-size 1MiB --miss 0.01";
const TWISTER: &str = "698594,140456.8";

fn plan(arguments: &str) -> Command {
    let mut command = cmfs();
    command.arg("plan").args(arguments.split_whitespace());
    command
}

fn answer(arguments: &str) -> Value {
    json(plan(arguments).arg("--json"))
}

#[test]
fn gives_the_papers_limits() {
    let viking = "--disk quantum-viking --read 200000,100000";
    for (arguments, streams) in [
        (format!("{CHEETAH} --disks 1 --read {TWISTER}"), 54),
        (format!("{CHEETAH} --write {TWISTER}"), 40),
        (format!("{CHEETAH} --read {TWISTER} --write {TWISTER}"), 46),
        (format!("{CHEETAH} --disks 16 --read {TWISTER}"), 893),
        (format!("--model 1rv --disk cheetah-x15 --block-size 1MiB --read {TWISTER}"), 39),
        ("--model deterministic --disk vin --disks 16 --block-size 32KiB --read 512KiB/s".into(), 47),
        (format!("--model chernoff {viking}"), 26),
        (format!("--model chernoff {viking} --criterion glitch"), 28),
        (format!("--model worst-case {viking}"), 10),
    ] {
        assert_eq!(answer(&arguments)["max_streams"], streams, "{arguments}");
    }
}

#[test]
fn finds_the_fewest_disks() {
    assert_eq!(answer(&format!("{CHEETAH} --read {TWISTER} --streams 893"))["disks"], 16);
    assert_eq!(answer(&format!("{CHEETAH} --read {TWISTER} --streams 894"))["disks"], 17);
    assert!(fails(&mut plan("--streams 1000 --cache 64M")).contains("buffer memory"));
}

#[test]
fn admits_kinds_in_the_order_given() {
    assert_eq!(answer("--model trac --read 1MB/s --write 10GB/s --read 1MB/s")["max_streams"], 1);
    assert_eq!(answer("--model trac --read 1MB/s --read 1MB/s --write 10GB/s")["max_streams"], 2);
}

#[test]
fn shows_every_model_side_by_side() {
    let table = succeeds(&mut plan("--disks 3"));
    for model in ["auto", "trac", "spac", "mediaguard", "observed", "chernoff", "deterministic"] {
        let row = table.lines().find(|line| line.starts_with(model)).expect(model);
        let in_a_mount: u32 = row.split_whitespace().nth(2).unwrap().parse().unwrap();
        assert!((70..150).contains(&in_a_mount), "{table}");
    }
}

#[test]
fn takes_rates_from_media_and_disks_from_a_pool() {
    let pool = Pool::format(&[256 * MIB; 3], &["--block-size", "4MiB"]);
    let clip = pool.scratch("clip.wav");
    write_wav(&clip, 400_000, 20);
    let from_files = json(plan("--json --pool").arg(&pool.disks[1]).arg(&clip));
    assert_eq!((&from_files["disks"], &from_files["copies"]), (&3.into(), &2.into()));
    assert_eq!(from_files["block_size"], 4 * MIB);
    let from_numbers = json(plan("--json --read 400002 --pool").arg(&pool.disks[0]));
    assert_eq!(from_files["max_streams"], from_numbers["max_streams"]);

    assert!(fails(plan("--pool").arg(&clip)).contains("clip.wav"));
    assert!(fails(plan("").arg(&pool.disks[0])).contains("has no rate"));
}

#[test]
fn shows_parity_healthy_and_with_a_disk_dead() {
    let (bare, parity) = (answer("--disks 5"), answer("--disks 5 --parity 1"));
    assert_eq!((&parity["max_streams"], &parity["parity"]), (&bare["max_streams"], &1.into()));
    assert!(bare["degraded_streams"].is_null(), "{bare}");
    let [healthy, degraded] = ["max_streams", "degraded_streams"].map(|key| parity[key].as_u64().unwrap());
    assert!((healthy * 45 / 100..=healthy / 2).contains(&degraded), "{parity}");
    assert_eq!(answer("--disks 5 --parity 1 --reserve-disks 1")["max_streams"], degraded);

    let table = succeeds(&mut plan("--disks 5 --parity 1"));
    let row = table.lines().find(|line| line.starts_with("auto")).unwrap();
    assert!(table.contains("parity 1") && table.contains("a disk dead"), "{table}");
    assert_eq!(row.split_whitespace().nth(3).unwrap(), degraded.to_string());
}

#[test]
fn a_mounted_pool_is_planned_with_its_present_setting() {
    let mut pool = Pool::format(&[256 * MIB; 3], &[]);
    pool.mount("");
    succeeds(cmfs().args(["set", "--copies", "3"]).arg(&pool.mountpoint));
    for path in [&pool.disks[2], &pool.mountpoint] {
        assert_eq!(json(plan("--json --pool").arg(path))["copies"], 3);
    }
}

#[test]
fn refuses_nonsense_by_name() {
    for (arguments, complaint) in [
        ("--read 25M", "ambiguous"),
        ("--read 1,5Mbit", "ambiguous"),
        ("--read 5,000,000", "ambiguous"),
        ("--read NaN", "out of range"),
        ("--write 0", "out of range"),
        ("--miss 2", "--miss"),
        ("--disks 0", "--disks"),
        ("--block-size 0", "block"),
        ("--copies 2", "2 copies need 2 disks"),
        ("--parity 2 --disks 2", "parity 2 needs 3 disks"),
        ("--parity 4 --disks 9", "--parity"),
        ("--parity 1 --copies 2 --disks 4", "cannot be used with"),
        ("--reserve-disks 1", "no disk is left"),
        ("--disk floppy", "hdd-7200"),
        ("--model guess", "chernoff"),
    ] {
        let message = fails(&mut plan(arguments));
        assert!(message.contains(complaint), "{arguments}: {message}");
    }
}
