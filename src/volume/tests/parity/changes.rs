//! Adding, removing and replacing disks, and converting between copies and parity.

use super::{assert_survives, stocked, without};
use crate::disk::memory::{Fault, Shelf};
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::meta::version::Format;
use crate::units::{DiskId, MIB, Time};
use crate::volume::tests::model::Model;
use crate::volume::tests::pool::{BLOCK, Pool, formatted_as, protected};
use crate::volume::tests::workload::Workload;
use crate::volume::tests::{noise, seeds};
use crate::volume::{Error, Options, ROOT, Result, Task};
use std::sync::Arc;

const OLD: DiskId = DiskId(1);

/// Each applies to four disks with parity 1, and a blank fifth on the shelf.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Add,
    Remove { is_dead: bool },
    Replace { is_dead: bool },
    Set(Protection),
}

const CHANGES: [Change; 7] = [
    Change::Add,
    Change::Remove { is_dead: false },
    Change::Remove { is_dead: true },
    Change::Replace { is_dead: false },
    Change::Replace { is_dead: true },
    Change::Set(Protection::parity(2)),
    Change::Set(Protection::copies(2)),
];

impl Change {
    fn begin(self, pool: &mut Pool, shelf: &Shelf) -> Result<()> {
        if let Change::Remove { is_dead: true } | Change::Replace { is_dead: true } = self {
            shelf.disk(OLD.index()).set_fault(Fault::Dead);
        }
        let mut add = |old| pool.add_disk(Arc::new(shelf.disk(4)), Profile::hard_disk(), old).map(drop);
        match self {
            Change::Add => add(None),
            Change::Replace { .. } => add(Some(OLD)),
            Change::Remove { .. } => pool.with(|e| e.jobs().start(Task::Remove(OLD))).map(drop),
            Change::Set(protection) => pool.protect(ROOT, protection),
        }
    }

    /// The bays that are not in the pool afterwards.
    fn left_out(self) -> &'static [usize] {
        match self {
            Change::Add => &[],
            Change::Remove { .. } => &[1, 4],
            Change::Replace { .. } => &[1],
            Change::Set(_) => &[4],
        }
    }

    fn protection(self) -> Protection {
        if let Change::Set(protection) = self { protection } else { Protection::parity(1) }
    }

    fn has_happened(self, pool: &mut Pool) -> bool {
        let (status, members) = (pool.status(), (0..5).filter(|bay| !self.left_out().contains(bay)));
        status.disks.iter().map(|disk| disk.id.index()).eq(members)
            && status.protection() == self.protection()
    }

    /// Every group is as wide as the pool, and has the parity that it should.
    #[track_caller]
    fn assert_through(self, pool: &mut Pool) {
        assert!(self.has_happened(pool) && pool.unprotected() == 0, "{self:?}: {:?}", pool.status().jobs);
        for group in pool.groups().into_iter().filter(|group| group.data_bytes() > BLOCK / 8) {
            assert_eq!(
                (group.runs.len(), group.protection()),
                (5 - self.left_out().len(), self.protection())
            );
        }
    }
}

#[test]
fn a_rebuild_writes_only_what_the_dead_disk_held() {
    let (shelf, _) = stocked(4, 1);
    let mut pool = Pool::open(without(&shelf, &[OLD.index()]), Options::default()).unwrap();
    let held = pool.held_by(OLD);
    let job = pool.add_disk(Arc::new(shelf.add(32 * MIB)), Profile::hard_disk(), Some(OLD)).unwrap();
    assert_eq!(pool.outcome(job).error, None);
    let written = pool.status().disks.iter().map(|disk| disk.written_bytes).sum::<u64>();
    assert!(
        (held..held + MIB / 2).contains(&written) && pool.held_by(DiskId(4)) == held,
        "{written} for {held}"
    );
}

#[test]
fn each_change_completes_while_the_files_are_in_use() {
    for seed in seeds(21) {
        let (shelf, change) = (protected(&[128 * MIB; 4], Protection::parity(1)), CHANGES[seed as usize % 7]);
        let mut workload = Workload::new(Pool::mount(&shelf), seed, 3 * BLOCK);
        workload.writes_whole_files = true;
        shelf.add(128 * MIB);
        (0..120).for_each(|_| _ = workload.step());
        workload.pool.run(Task::Encode);
        change.begin(&mut workload.pool, &shelf).unwrap();
        if let Change::Set(protection) = change {
            workload.model.protect(ROOT, protection);
        }
        (0..120).for_each(|_| _ = workload.step());
        workload.close_files();
        workload.pool.assert_no_leak(&workload.model);
        change.assert_through(&mut workload.pool);
        workload.pool.close().unwrap();
        assert_survives(&shelf, change.left_out(), change.protection().tolerance(), &workload.model.named());
    }
}

#[test]
fn a_crash_at_any_write_of_a_change_loses_nothing_and_the_next_mount_finishes_it() {
    let start = protected(&[32 * MIB; 4], Protection::parity(1));
    let mut pool = Pool::mount(&start);
    for (name, len) in [("film", 3 * MIB + 200_000), ("song", 300_000)] {
        pool.put(name, &noise(len, len)).unwrap();
    }
    pool.encode();
    let model = Model::of(&mut pool).unwrap();
    pool.close().unwrap();
    for change in CHANGES {
        for nth in 1.. {
            let shelf = start.snapshot();
            let mut pool = Pool::mount(&shelf);
            shelf.add(32 * MIB);
            shelf.cut_at_write(nth);
            if change.begin(&mut pool, &shelf).is_ok() {
                while !shelf.is_cut() && pool.step(Time(60_000_000_000)) {}
            }
            println!("{change:?}, write {nth}");
            if !matches!(change, Change::Remove { is_dead: true } | Change::Replace { is_dead: true }) {
                let disks = without(&shelf.crashed(nth), &[nth as usize % 5]);
                let found = Model::of(&mut Pool::open(disks, Options::default()).unwrap()).unwrap();
                assert!(found.has_the_data_of(&model));
            }
            let mut pool = Pool::mount(&shelf.crashed(nth));
            pool.finish_jobs();
            if change.has_happened(&mut pool) {
                change.assert_through(&mut pool);
            } else {
                assert!(pool.status().disks.len() == 4 && shelf.is_cut(), "{:?}", pool.status().jobs);
            }
            assert!(Model::of(&mut pool).unwrap().has_the_data_of(&model));
            pool.assert_no_leak(&model);
            if !shelf.is_cut() {
                break;
            }
        }
    }
}

#[test]
fn a_pool_lists_the_feature_once_it_has_parity_and_format_1_cannot_have_it() {
    let shelf = formatted_as(Format::V1, 3, 32 * MIB, 2);
    let mut pool = Pool::mount(&shelf);
    assert!(
        matches!(pool.protect(ROOT, Protection::parity(1)), Err(Error::Invalid(why)) if why.contains("upgrade"))
    );
    pool.wait(|e, reply| e.jobs().upgrade(reply)).unwrap();
    assert!(matches!(pool.protect(ROOT, Protection::parity(3)), Err(Error::Invalid(_))));
    assert!(pool.status().features.is_empty());
    pool.protect(ROOT, Protection::parity(1)).and_then(|()| pool.sync(ROOT)).unwrap();
    assert_eq!(Pool::mount(&shelf.crashed(1)).status().features, ["parity"]);
}
