//! Power cuts at every write, each together with as many dead disks as the parity allows.

use crate::layout::protection::Protection;
use crate::units::{KIB, MIB};
use crate::volume::tests::crash::survive;
use crate::volume::tests::history::History;
use crate::volume::tests::model::Model;
use crate::volume::tests::noise;
use crate::volume::tests::pool::{BLOCK, Pool, protected};
use crate::volume::tests::workload::{Promise, Workload};
use crate::volume::{ROOT, Task};
use fastrand::Rng;
use std::time::Duration;

fn mixed_workload(seed: u64) -> u64 {
    let (count, parity) = [(3, 1), (4, 2), (4, 1), (5, 3), (5, 2)][seed as usize % 5];
    let (shelf, mut rng) =
        (protected(&vec![64 * MIB; count], Protection::parity(parity)), Rng::with_seed(seed));
    let largest = [300 * KIB, 2 * BLOCK + 100 * KIB][rng.usize(..2)];
    let mut before = Workload::new(Pool::mount(&shelf), !seed, largest);
    before.writes_whole_files = true;
    (0..30).for_each(|_| _ = before.step());
    before.pool.run(Task::Encode);

    let shelf = shelf.crashed(seed);
    let mut workload = Workload::new(Pool::mount(&shelf), seed, largest);
    let mut history = History::begin(&shelf, &workload.model).with_dead_disks(parity.into());
    workload.writes_whole_files = true;
    // These outlive as many dead disks, so converting between them must too.
    workload
        .protections
        .extend([Protection::parity(parity), Protection::copies(parity + 1)].repeat(rng.usize(..2)));
    for step in 0..80 {
        let promise = workload.step();
        history.note(workload.pool.now(), &workload.model, promise);
        match step {
            30 => workload.pool.with(|e| e.jobs().checkpoint(Box::new(drop))),
            60 => drop(workload.pool.with(|e| e.jobs().start(Task::Restripe(ROOT))).unwrap()),
            _ if step % 12 == 0 => drop(workload.pool.with(|e| e.jobs().start(Task::Encode)).unwrap()),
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
fn a_mixed_workload_survives_crashes_with_dead_disks() {
    survive(3000, mixed_workload);
}

#[test]
#[ignore = "takes minutes"]
fn a_mixed_workload_survives_60_000_crashes_with_dead_disks() {
    survive(60_000, mixed_workload);
}

/// Writes one group and syncs it, while the disks ignore the flush with that number.
fn one_group(ignored: Option<u64>, dead: usize) -> anyhow::Result<()> {
    let shelf = protected(&[16 * MIB; 3], Protection::parity(1));
    let mut pool = Pool::mount(&shelf);
    pool.put("first", b"").unwrap();
    let mut history = History::begin(&shelf, &Model::of(&mut pool).unwrap()).with_dead_disks(dead);
    let (ino, handle) = pool.create("file").unwrap();
    history.note(pool.now(), &Model::of(&mut pool).unwrap(), Promise::Nothing);
    let mut flushes = 0..;
    shelf.ignore_flushes(move || flushes.next() == ignored);
    pool.write(handle, 0, &noise(1, 2 * BLOCK)).unwrap();
    let model = Model::of(&mut pool).unwrap();
    pool.sync(ino).unwrap();
    assert_eq!(pool.groups().len(), 1);
    history.note(pool.now(), &model, Promise::Synced(ino));
    (0..12).try_for_each(|seed| history.crash_everywhere(&mut Rng::with_seed(seed)).map(drop))
}

#[test]
fn the_check_catches_a_run_that_was_not_flushed_and_one_dead_disk_too_many() {
    one_group(None, 1).unwrap();
    let caught = |dead| (0..3).filter(|&flush| one_group(Some(flush), dead).is_err()).count();
    assert_eq!((caught(0), caught(1)), (2, 3), "only a dead disk shows that the parity is missing");
    assert!(one_group(None, 2).is_err());
}
