//! `cmfs calibrate` on a real mount.

pub mod common;

use common::{GIB, MBIT, Pool, Running, Viewer, cmfs, eventually, fails, json, succeeds, wav};
use nix::sys::signal::Signal;
use std::process::Command;

fn calibrate(pool: &Pool) -> Command {
    let mut command = cmfs();
    command.arg("calibrate").arg(&pool.mountpoint);
    command
}

fn files(pool: &Pool) -> u64 {
    pool.status()["space"]["files"].as_u64().unwrap()
}

#[test]
fn the_results_follow_the_disks_and_outlast_the_mount() {
    // The profile is that of flash, and only a measurement can tell that the disk is far slower.
    let mut pool = Pool::format(&[GIB], &["--assume", "ssd"]);
    pool.mount("cache=32M,emulate=cheetah-x15");
    let results = json(calibrate(&pool).args(["--rate", "40Mbit,8Mbit", "--seconds", "1", "--json"]));
    let [slow, fast] = [0, 1].map(|i| &results["calibration"][i]);
    assert_eq!(slow["rate"], 8 * MBIT);
    // Its outermost zone delivers 60 MB/s.
    assert!((1..=12).contains(&fast["unique_files"].as_u64().unwrap()), "{results}");
    assert!(slow["unique_files"].as_u64() > fast["unique_files"].as_u64(), "{results}");
    assert_eq!(pool.mountpoint.read_dir().unwrap().count(), 0);

    pool.remount("cache=1G,admission=mediaguard");
    let room =
        |pool: &Pool| pool.status()["room"].as_array().unwrap().last().unwrap()["streams"].as_u64().unwrap();
    let calibrated = room(&pool);
    succeeds(calibrate(&pool).arg("--clear"));
    eventually("the profile's room is back", || room(&pool) > 2 * calibrated);
}

#[test]
fn an_interrupted_run_leaves_nothing_behind() {
    let pool = Pool::mounted("cache=32M");
    let available = || pool.status()["space"]["available"].as_u64().unwrap();
    let (before, empty) = (files(&pool), available());
    let mut running = Running::spawn(calibrate(&pool).args(["--seconds", "60"]));
    eventually("it reads", || pool.status()["counters"]["miss_bytes"].as_u64() > Some(0));
    assert!(available() < empty - (60 << 20));
    running.signal(Signal::SIGINT);
    running.wait();
    eventually("the space is back", || files(&pool) == before && available() > empty - (20 << 20));
}

#[test]
fn a_busy_or_full_pool_is_refused() {
    let pool = Pool::mounted("cache=2G");
    assert!(fails(&mut calibrate(&pool)).contains("smaller cache="));
    let viewer = Viewer::start(pool.store("song.wav", &wav(MBIT, 120)), MBIT).unwrap();
    assert!(fails(&mut calibrate(&pool)).contains("when it is idle"));
    viewer.stop();
}
