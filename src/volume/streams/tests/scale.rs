//! Memory for metadata, measured as the growth of this process. Run each alone, in a release build:
//! `cargo test --release --lib -- --ignored --nocapture NAME`.

use super::theatre::node;
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::media::RateIndex;
use crate::units::{Bytes, GIB, MIB};
use crate::volume::Source;
use crate::volume::*;
use std::time::{Duration, Instant};

const TB: u64 = 1_000_000_000_000;

fn resident() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
}

fn pool(disks: u64) -> Harness {
    let settings = Settings {
        label: String::new(),
        protection: Protection::copies(2),
        block: Bytes(16 * MIB),
        round: Duration::from_secs(3),
    };
    let options = Options { metadata: Bytes(64 * GIB), ..Options::default() };
    let disks = vec![(Bytes(24 * TB), Profile::hard_disk()); disks as usize];
    Harness::simulated(disks, settings, options, Box::new(|_, _, _| Duration::from_millis(1))).unwrap()
}

/// Variable-rate films of 25 Mbit/s and two hours, two copies each, on 46 disks.
fn store_films(terabytes: u64) {
    let rounds: Vec<u64> = (0..7200).map(|second| 2_000_000 + second % 10 * 250_000).collect();
    let index = RateIndex::from_rounds(rounds.iter().sum(), Duration::from_secs(7200), &rounds);
    let (mut pool, before, began) = (pool(46), resident(), Instant::now());
    for film in 0..terabytes * TB / index.size() {
        pool.add_title(&format!("film {film}.mkv"), index.clone()).unwrap();
        pool.run_until(pool.now() + Duration::from_secs(1));
    }
    let each = (resident() - before) / terabytes;
    println!("{terabytes} TB: {} for each TB, in {:.1?}", Bytes(each), began.elapsed());
    assert!(each <= 32 * MIB);
}

#[test]
#[ignore = "measures the process"]
fn metadata_of_50_tb() {
    store_films(50);
}

#[test]
#[ignore = "measures the process, and takes 10 GiB"]
fn metadata_of_500_tb() {
    store_films(500);
}

#[test]
#[ignore = "measures the process"]
fn metadata_of_a_million_small_files() {
    const FILES: u64 = 1_000_000;
    // These fill the cache and the queues, whose size does not depend on the number of files.
    const FIRST: u64 = 20_000;
    let (mut pool, mut before, opener) = (pool(2), 0, Opener::default());
    for file in 0..FIRST + FILES {
        if file == FIRST {
            before = resident();
        }
        let (name, mode) = (format!("poster-{file:07}.jpg"), Mode { read: false, write: true });
        let (_, opened) = pool
            .with(|engine| engine.files().create(ROOT, name.as_bytes(), node(Kind::File), mode, &opener))
            .unwrap();
        pool.wait(|engine, reply| engine.files().write(opened.handle, Source::hollow(0, 1 << 20), reply))
            .unwrap();
        pool.with(|engine| engine.files().release(opened.handle));
    }
    pool.run_until(pool.now() + Duration::from_secs(60));
    let each = (resident() - before) / FILES;
    println!("{each} bytes for each file");
    assert!(each <= 400);
}
