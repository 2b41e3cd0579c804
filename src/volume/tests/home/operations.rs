//! Random file operations agree with the model, and survive power cuts, on narrow pools and with flash.

use super::{PARITY, arranged};
use crate::disk::memory::{Fault, Shelf};
use crate::layout::protection::Protection;
use crate::units::{Bytes, KIB, MIB};
use crate::volume::limits::MIN_CACHE;
use crate::volume::tests::crash::survive;
use crate::volume::tests::history::History;
use crate::volume::tests::operations::{exercise, mount};
use crate::volume::tests::parity::operations::finish;
use crate::volume::tests::pool::{BLOCK, Pool};
use crate::volume::tests::workload::{Promise, Workload};
use crate::volume::tests::{noise, seeds, seeds_among};
use crate::volume::{Error, MIN_DISK_SIZE, ROOT, Task};
use fastrand::Rng;
use std::time::Duration;

/// Seeds whose pools run out of the room that encoding needs.
const TIGHTEST: [u64; 3] = [50, 94, 140];

/// With how many of its devices may die.
fn shelf_for(seed: u64, size: u64) -> (Shelf, u8) {
    let (disks, flash, protection, width) = [
        (4, 1, PARITY, "1"),
        (5, 0, PARITY, "1"),
        (3, 2, Protection::copies(2), "1"),
        (4, 2, PARITY, "all"),
        (5, 1, Protection::parity(2), "2"),
        (3, 1, Protection::NONE, "1"),
        (3, 1, Protection::copies(2), "all"),
    ][seed as usize % 7];
    (arranged(&vec![size; disks], &vec![MIN_DISK_SIZE; flash], protection, width), protection.tolerance())
}

fn on_roomy_pools(count: u64) {
    for seed in seeds(count) {
        let ((shelf, tolerance), mut rng) = (shelf_for(seed, 256 * MIB), Rng::with_seed(seed));
        let mut workload =
            Workload::new(mount(&shelf, &mut rng), seed, [200 * KIB, 6 * BLOCK][rng.usize(..2)]);
        workload.writes_whole_files = true;
        finish(exercise(workload, &shelf, &mut rng), &shelf, tolerance);
    }
}

fn on_nearly_full_pools(seeds: impl Iterator<Item = u64>) {
    for seed in seeds {
        let ((shelf, tolerance), mut rng) = (shelf_for(seed, MIN_DISK_SIZE), Rng::with_seed(seed));
        let mut pool = mount(&shelf, &mut rng);
        let (left, ballast) = (MIB + rng.u64(..2 * MIB), noise(seed, MIB));
        while pool.status().space.available.0 > left {
            // What is shown drops to what is at hand as the pool fills.
            let outcome = pool.put(&format!("ballast {}", rng.u64(..)), &ballast);
            assert!(matches!(outcome, Ok(_) | Err(Error::NoSpace)), "{outcome:?}");
        }
        let mut workload = Workload::new(pool, seed, 2 * BLOCK);
        workload.out_of_space = Some(0);
        finish(exercise(workload, &shelf, &mut rng), &shelf, tolerance);
    }
}

/// Flash fails as often as any disk.
fn on_flaky_disks(count: u64) {
    for seed in seeds(count) {
        let ((shelf, tolerance), mut rng) = (shelf_for(seed, 128 * MIB), Rng::with_seed(seed));
        let mut workload = Workload::new(mount(&shelf, &mut rng), seed, 3 * BLOCK);
        workload.writes_whole_files = true;
        workload.pool.with(|e| e.options().cache = Bytes(MIN_CACHE));
        for _ in 0..3 {
            let victims = rng.choose_multiple(0..shelf.count(), tolerance.into());
            for fault in [Fault::None, [Fault::Dead, Fault::FailingFlushes][rng.usize(..2)], Fault::None] {
                victims.iter().for_each(|&bay| shelf.disk(bay).set_fault(fault));
                (0..rng.u32(..60)).for_each(|_| _ = workload.step());
            }
            workload.pool.idle(Duration::from_secs(1200));
            assert_eq!(workload.pool.unprotected(), 0);
        }
        finish(workload, &shelf, tolerance);
    }
}

/// The pauses are long enough for spares to be made and for flash to drain, so that crashes fall there too.
fn crashing_workload(seed: u64) -> u64 {
    let ((shelf, tolerance), mut rng) = (shelf_for(seed, 64 * MIB), Rng::with_seed(seed));
    let largest = [300 * KIB, 2 * BLOCK + 100 * KIB][rng.usize(..2)];
    let mut before = Workload::new(Pool::mount(&shelf), !seed, largest);
    before.writes_whole_files = true;
    (0..40).for_each(|_| _ = before.step());
    before.close_files();
    before.pool.idle(Duration::from_secs(rng.u64(..20)));

    let shelf = shelf.crashed(seed);
    let mut workload = Workload::new(Pool::mount(&shelf), seed, largest);
    let mut history = History::begin(&shelf, &workload.model).with_dead_disks(tolerance.into());
    workload.writes_whole_files = true;
    for step in 0..80 {
        let promise = workload.step();
        history.note(workload.pool.now(), &workload.model, promise);
        match step {
            30 => workload.pool.with(|e| e.jobs().checkpoint(Box::new(drop))),
            60 => drop(workload.pool.with(|e| e.jobs().start(Task::Restripe(ROOT))).unwrap()),
            _ if step % 20 == 5 => {
                workload.close_files();
                for _ in 0..rng.u32(3..25) {
                    workload.pool.idle(Duration::from_secs(1));
                    history.note(workload.pool.now(), &workload.model, Promise::Nothing);
                }
            }
            _ if rng.u8(..8) == 0 => workload.pool.idle(Duration::from_millis(rng.u64(..2000))),
            _ => {}
        }
        history.note(workload.pool.now(), &workload.model, Promise::Nothing);
    }
    workload.pool.close().unwrap();
    history.note(workload.pool.now(), &workload.model, Promise::Nothing);
    history.crash_everywhere(&mut rng).unwrap()
}

#[test]
fn agree_with_the_model() {
    on_roomy_pools(14);
}

#[test]
fn agree_with_the_model_on_a_nearly_full_pool() {
    on_nearly_full_pools(seeds_among((0..7).chain(TIGHTEST)));
}

#[test]
fn agree_with_the_model_while_disks_fail_and_return() {
    on_flaky_disks(14);
}

#[test]
fn a_mixed_workload_survives_crashes_with_dead_disks() {
    survive(2500, crashing_workload);
}

#[test]
#[ignore = "takes minutes"]
fn agree_at_length() {
    on_roomy_pools(200);
}

#[test]
#[ignore = "takes minutes"]
fn agree_at_length_on_a_nearly_full_pool() {
    on_nearly_full_pools(seeds(210));
}

#[test]
#[ignore = "takes minutes"]
fn agree_at_length_while_disks_fail_and_return() {
    on_flaky_disks(200);
}

#[test]
#[ignore = "takes minutes"]
fn a_mixed_workload_survives_40_000_crashes_with_dead_disks() {
    survive(40_000, crashing_workload);
}
