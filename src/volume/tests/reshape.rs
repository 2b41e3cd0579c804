//! Adding, removing and replacing disks, and changing the number of copies.

use super::model::Model;
use super::pool::{BLOCK, Pool, degraded, formatted, some, stocked};
use super::workload::Workload;
use super::{noise, seeds};
use crate::disk::memory::{Fault, Shelf};
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::units::{DiskId, MIB};
use crate::volume::status::Health;
use crate::volume::{Error, Options, ROOT, Result, Task};
use std::sync::Arc;

const OLD: DiskId = DiskId(1);
const NEW: DiskId = DiskId(3);

/// Each applies to three disks with two copies, and a blank fourth on the shelf.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Add,
    Remove,
    Replace,
    ReplaceDead,
    Copies(usize),
}

const CHANGES: [Change; 6] =
    [Change::Add, Change::Remove, Change::Replace, Change::ReplaceDead, Change::Copies(1), Change::Copies(3)];

impl Change {
    fn begin(self, pool: &mut Pool, shelf: &Shelf) -> Result<()> {
        let mut add =
            |replaces| pool.add_disk(Arc::new(shelf.disk(3)), Profile::hard_disk(), replaces).map(drop);
        match self {
            Change::Add => add(None),
            Change::Replace => add(Some(OLD)),
            Change::ReplaceDead => {
                shelf.disk(OLD.index()).set_fault(Fault::Dead);
                add(Some(OLD))
            }
            Change::Remove => pool.with(|e| e.jobs().start(Task::Remove(OLD))).map(drop),
            Change::Copies(copies) => pool.set_copies(ROOT, copies as u8),
        }
    }

    fn members(self) -> &'static [usize] {
        match self {
            Change::Add => &[0, 1, 2, 3],
            Change::Remove => &[0, 2],
            Change::Replace | Change::ReplaceDead => &[0, 2, 3],
            Change::Copies(_) => &[0, 1, 2],
        }
    }

    fn has_happened(self, pool: &mut Pool) -> bool {
        match self {
            Change::Copies(_) => pool.with(|e| e.files().get_xattr(ROOT, b"user.cmfs.copies")).is_ok(),
            _ => pool.status().disks.iter().map(|disk| disk.id.index()).eq(self.members().iter().copied()),
        }
    }

    fn copies(self) -> usize {
        if let Change::Copies(copies) = self { copies } else { 2 }
    }
}

fn with_spare(shelf: &Shelf, size: u64) -> Pool {
    let pool = Pool::mount(shelf);
    shelf.add(size);
    pool
}

#[test]
fn each_change_moves_only_what_it_must() {
    for change in CHANGES {
        let shelf = formatted(3, 64 * MIB, 2);
        let mut pool = with_spare(&shelf, 64 * MIB);
        pool.put("film", &noise(1, 24 * MIB)).unwrap();
        let written = |pool: &mut Pool| {
            pool.status()
                .disks
                .iter()
                .filter(|disk| disk.id != OLD || change.members().contains(&1))
                .map(|disk| disk.written_bytes)
                .sum::<u64>()
        };
        let (before, on_old) = (written(&mut pool), pool.held_by(OLD));
        change.begin(&mut pool, &shelf).unwrap();
        pool.finish_jobs();
        assert!(change.has_happened(&mut pool), "{change:?}: {:?}", pool.status().jobs);
        let needed = match change {
            Change::Add => pool.held_by(NEW),
            Change::Copies(copies) => 24 * MIB * (copies as u64).saturating_sub(2),
            _ => on_old,
        };
        let moved = written(&mut pool) - before;
        assert!((needed..needed + MIB).contains(&moved), "{change:?} wrote {moved} bytes for {needed}");
        assert!(
            change != Change::Add || needed.abs_diff(12 * MIB) <= BLOCK,
            "the new disk got {needed} bytes"
        );
    }
}

#[test]
fn each_change_completes_while_the_files_are_in_use() {
    for seed in seeds(24) {
        let (shelf, change) = (formatted(3, 128 * MIB, 2), CHANGES[seed as usize % CHANGES.len()]);
        let mut workload = Workload::new(with_spare(&shelf, 128 * MIB), seed, 3 * BLOCK);
        (0..150).for_each(|_| _ = workload.step());
        change.begin(&mut workload.pool, &shelf).unwrap();
        if let Change::Copies(copies) = change {
            workload.model.protect(ROOT, Protection::copies(copies as u8));
        }
        (0..150).for_each(|_| _ = workload.step());
        workload.close_files();
        workload.pool.assert_no_leak(&workload.model);
        assert!(change.has_happened(&mut workload.pool), "{change:?}: {:?}", workload.pool.status().jobs);
        workload =
            workload.remount(|| Pool::open(some(&shelf, change.members()), Options::default()).unwrap());
        workload.pool.assert_copies(change.copies());
        let scrub = workload.pool.run(Task::Scrub);
        assert_eq!((scrub.repaired, scrub.lost, workload.pool.status().health), (0, 0, Health::Healthy));
        workload.model.assert_matches(&mut workload.pool);
    }
}

#[test]
fn a_crash_at_any_write_leaves_a_change_undone_or_lets_the_next_mount_finish_it() {
    let (start, model) = stocked(3, 2);
    for change in CHANGES {
        for nth in 1.. {
            let shelf = start.snapshot();
            let mut pool = with_spare(&shelf, 32 * MIB);
            shelf.cut_at_write(nth);
            if change.begin(&mut pool, &shelf).is_ok() {
                while !shelf.is_cut() && pool.step(crate::units::Time(60_000_000_000)) {}
            }
            println!("{change:?}, write {nth}");
            let mut pool = Pool::mount(&shelf.crashed(nth));
            pool.finish_jobs();
            let has_happened = change.has_happened(&mut pool);
            assert!(
                has_happened || (pool.status().disks.len() == 3 && shelf.is_cut()),
                "{:?}",
                pool.status().jobs
            );
            pool.assert_copies(if has_happened { change.copies() } else { 2 });
            assert!(Model::of(&mut pool).unwrap().has_the_data_of(&model));
            pool.assert_no_leak(&model);
            if !shelf.is_cut() {
                break;
            }
        }
    }
}

#[test]
fn an_absent_disk_is_replaced_and_ignored_if_it_returns() {
    let (shelf, model) = stocked(2, 2);
    let mut pool = Pool::open(some(&shelf, &[0]), degraded()).unwrap();
    let job = pool.add_disk(Arc::new(shelf.add(32 * MIB)), Profile::hard_disk(), Some(OLD)).unwrap();
    assert_eq!(pool.outcome(job).error, None);
    pool.close().unwrap();
    let mut pool = Pool::mount(&shelf);
    assert_eq!(Vec::from_iter(pool.status().disks.into_iter().map(|disk| disk.name)), ["memory0", "memory2"]);
    pool.close().unwrap();
    model.assert_matches(&mut Pool::open(some(&shelf, &[2]), degraded()).unwrap());
}

#[test]
fn what_would_not_fit_is_refused_beforehand() {
    let shelf = formatted(3, 32 * MIB, 2);
    let mut pool = with_spare(&shelf, 16 * MIB);
    pool.put("film", &noise(1, 40 * MIB)).unwrap();
    let extents = pool.extents();
    assert!(matches!(Change::Remove.begin(&mut pool, &shelf), Err(Error::Invalid(_))));
    assert!(matches!(Change::Replace.begin(&mut pool, &shelf), Err(Error::Invalid(_))));
    assert_eq!(pool.set_copies(ROOT, 3), Err(Error::NoSpace));
    assert!(matches!(pool.set_copies(ROOT, 4), Err(Error::Invalid(_))));
    pool.finish_jobs();
    assert!(pool.extents() == extents && shelf.disk(3).used_pages().is_empty());

    let mut mirror = Pool::mount(&formatted(2, 32 * MIB, 2));
    assert!(matches!(mirror.with(|e| e.jobs().start(Task::Remove(OLD))), Err(Error::Invalid(_))));
}
