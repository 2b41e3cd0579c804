//! Work that takes many turns: it is right whatever happens between two of them, a crash included.

use super::pool::{COPIES, Pool, formatted, node};
use super::seeds;
use crate::disk::memory::{Fault, Shelf};
use crate::meta::assemble::Assembly;
use crate::meta::replay::Replay;
use crate::units::{Ino, MIB, Time};
use crate::volume::env::WORK_A_TURN;
use crate::volume::{Error, Kind, ROOT, Rename, Task, XattrMode};
use fastrand::Rng;
use std::collections::BTreeSet;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

const MANY: usize = 15 * WORK_A_TURN;

fn make(pool: &mut Pool, dir: Ino, name: &str, kind: Kind) -> Ino {
    pool.with(|e| e.files().make(dir, name.as_bytes(), node(kind))).unwrap().ino
}

/// Long, so that the directory's image takes many turns and many pages.
fn name(number: usize) -> String {
    format!("{number:0200}")
}

fn with_large_directory() -> (Shelf, Pool, Ino) {
    with_directory_of(MANY)
}

fn with_directory_of(files: usize) -> (Shelf, Pool, Ino) {
    let shelf = formatted(3, 64 * MIB, 2);
    let mut pool = Pool::mount(&shelf);
    let dir = make(&mut pool, ROOT, "large", Kind::Directory);
    (0..files).for_each(|number| _ = make(&mut pool, dir, &name(number), Kind::File));
    pool.sync(dir).unwrap();
    (shelf, pool, dir)
}

fn begin_setting(pool: &mut Pool, ino: Ino, copies: &[u8]) -> Receiver<Result<(), Error>> {
    let (sender, answer) = channel();
    pool.with(|e| {
        e.files().set_xattr(
            ino,
            COPIES,
            copies,
            XattrMode::Any,
            Box::new(move |outcome| _ = sender.send(outcome)),
        )
    });
    answer
}

fn copies_of(pool: &mut Pool, ino: Ino) -> u8 {
    pool.with(|e| e.report().describe(ino)).unwrap().copies
}

fn copies_in(pool: &mut Pool, dir: Ino) -> Vec<u8> {
    let inos = pool.names(dir).unwrap().into_values().chain([dir]);
    BTreeSet::from_iter(inos.map(|ino| copies_of(pool, ino))).into_iter().collect()
}

#[test]
fn a_setting_reaches_what_is_made_renamed_or_linked_meanwhile() {
    let (_, mut pool, dir) = with_large_directory();
    let shared = pool.put("shared", b"also in the root").unwrap();
    pool.with(|e| e.files().link(shared, dir, b"shared")).unwrap();
    let (answer, mut turns) = (begin_setting(&mut pool, dir, b"1"), 0);
    let queued = begin_setting(&mut pool, shared, b"3");
    while answer.try_recv().map(Result::unwrap).is_err() {
        make(&mut pool, dir, &format!("new{turns}"), Kind::File);
        for number in turns * 20..turns * 20 + 20 {
            let (from, to) = (name(number), format!("renamed{number}"));
            pool.wait(|e, reply| {
                e.files().rename(dir, from.as_bytes(), dir, to.as_bytes(), Rename::NoReplace, reply)
            })
            .unwrap();
        }
        assert!(pool.step(Time::NEVER));
        turns += 1;
    }
    assert!(turns >= 9, "each turn does little");
    assert_eq!((copies_of(&mut pool, shared), copies_in(&mut pool, dir)), (2, vec![1, 2]));
    pool.with(|e| e.files().unlink(dir, b"shared")).unwrap();
    assert_eq!(copies_in(&mut pool, dir), [1]);
    pool.finish_jobs();
    assert_eq!((queued.try_recv(), pool.extents_of(shared)[0].places.len()), (Ok(Ok(())), 3));
    assert_eq!(pool.with(|e| e.files().catalog.inode(dir).unwrap().all_xattrs().count()), 1);
}

#[test]
fn after_a_crash_a_setting_is_absent_or_reaches_every_file() {
    let (shelf, mut pool, dir) = with_large_directory();
    let (answer, mut resumed) = (begin_setting(&mut pool, dir, b"3"), 0);
    let mut check = |pool: &mut Pool| {
        let marks = Replay::of(&Assembly::of(shelf.crashed(1).disks()).unwrap())
            .unwrap()
            .tree
            .get(dir)
            .unwrap()
            .all_xattrs()
            .count();
        let mut after = Pool::mount(&shelf.crashed(1));
        after.finish_jobs();
        let is_set = after.with(|e| e.files().list_xattrs(dir)).unwrap() == [COPIES];
        assert_eq!(copies_in(&mut after, dir), [if is_set { 3 } else { 2 }]);
        resumed += u32::from(marks == 2);
        pool.with(|e| e.files().sync_metadata(Box::new(drop)));
        is_set
    };
    while answer.try_recv().map(Result::unwrap).is_err() {
        pool.with(|e| e.files().sync_metadata(Box::new(drop)));
        assert!(pool.step(Time::NEVER));
    }
    while !check(&mut pool) {
        assert!(pool.step(Time::NEVER));
    }
    assert!(resumed > 0, "no crash fell in the middle");
}

#[test]
fn a_setting_that_finds_no_room_after_many_turns_changes_nothing() {
    let (_, mut pool, dir) = with_large_directory();
    let film = pool.put("film", &vec![1; 70 << 20]).unwrap();
    pool.wait(|e, reply| e.files().rename(ROOT, b"film", dir, b"film", Rename::NoReplace, reply)).unwrap();
    assert_eq!(pool.set_copies(dir, 3), Err(Error::NoSpace));
    assert_eq!((copies_in(&mut pool, dir), pool.extents_of(film)[0].places.len()), (vec![2], 2));
    assert!(pool.with(|e| e.files().list_xattrs(dir)).unwrap().is_empty());
    assert_eq!(pool.run(Task::Restripe(dir)).total.0, 70 * MIB);
}

#[test]
fn a_large_directory_that_changes_during_its_checkpoint_survives_a_crash_at_every_turn() {
    for seed in seeds(2) {
        // The larger image is too long to be copied into a commit.
        let files = [MANY, 4 * MANY][seed as usize % 2];
        let ((shelf, mut pool, dir), mut rng) = (with_directory_of(files), Rng::with_seed(seed));
        pool.idle(Duration::from_secs(60));
        let (sender, answer) = channel();
        pool.with(|e| e.jobs().checkpoint(Box::new(move |outcome| _ = sender.send(outcome))));
        // Each turn renames one entry, so every state that the directory has had names each file once.
        let (mut numbers, mut gathering) = (Vec::from_iter(0..files), 0);
        rng.shuffle(&mut numbers);
        while answer.try_recv().map(Result::unwrap).is_err() {
            let from = name(numbers.pop().unwrap());
            let to = format!("renamed{from}");
            pool.wait(|e, reply| {
                e.files().rename(dir, from.as_bytes(), dir, to.as_bytes(), Rename::NoReplace, reply)
            })
            .unwrap();
            pool.with(|e| e.files().sync_metadata(Box::new(drop)));
            assert!(pool.step(Time::NEVER));
            gathering += u32::from(pool.with(|e| e.files().catalog.is_gathering_a_large_image()));
            let names = Pool::mount(&shelf.crashed(rng.u64(..))).names(dir).unwrap();
            assert_eq!((names.len(), BTreeSet::from_iter(names.into_values()).len()), (files, files));
        }
        pool.sync(dir).unwrap();
        assert!(gathering >= 4 && Pool::mount(&shelf.crashed(seed)).names(dir) == pool.names(dir));
    }
}

#[test]
fn many_large_directories_do_not_keep_the_checkpoints_coming() {
    let mut pool = Pool::mount(&formatted(2, 256 * MIB, 2));
    for number in 0..64 {
        let dir = make(&mut pool, ROOT, &number.to_string(), Kind::Directory);
        (0..1100).for_each(|number| _ = make(&mut pool, dir, &number.to_string(), Kind::File));
    }
    pool.wait(|e, reply| e.jobs().checkpoint(reply)).unwrap();
    let before = pool.status().counters.checkpoints;
    pool.idle(Duration::from_secs(60));
    pool.put("later", b"x").unwrap();
    pool.idle(Duration::from_secs(60));
    assert_eq!(pool.status().counters.checkpoints, before);
}

#[test]
fn a_file_that_gets_a_name_somewhere_safer_at_any_turn_keeps_its_copies() {
    for turn in [1, 5, 10] {
        let (_, mut pool, dir) = with_large_directory();
        let (files, answer) = (pool.names(dir).unwrap(), begin_setting(&mut pool, dir, b"1"));
        (0..turn).for_each(|_| assert!(pool.step(Time::NEVER)));
        for (name, &file) in files.iter().step_by(100) {
            pool.with(|e| e.files().link(file, ROOT, name)).unwrap();
        }
        pool.idle(Duration::from_secs(1));
        assert_eq!(answer.try_recv(), Ok(Ok(())));
        assert!(
            (0..)
                .zip(files.into_values())
                .all(|(n, file)| copies_of(&mut pool, file) == if n % 100 == 0 { 2 } else { 1 })
        );
    }
}

#[test]
fn a_setting_that_is_half_done_when_the_disks_fail_is_finished_when_they_return() {
    let (shelf, mut pool, dir) = with_large_directory();
    let answer = begin_setting(&mut pool, dir, b"3");
    while copies_of(&mut pool, dir) == 2 {
        assert!(pool.step(Time::NEVER));
    }
    (0..2).for_each(|bay| shelf.disk(bay).set_fault(Fault::Dead));
    pool.with(|e| {
        let files = e.files();
        [0, 1].into_iter().for_each(|disk| files.disks.fail(files.env, crate::units::DiskId(disk), "a test"));
    });
    pool.idle(Duration::from_secs(1));
    assert!(answer.try_recv().unwrap().is_err() && copies_in(&mut pool, dir) == [2, 3]);
    (0..2).for_each(|bay| shelf.disk(bay).set_fault(Fault::None));
    pool.idle(Duration::from_secs(60));
    assert_eq!(copies_in(&mut pool, dir), [3]);
}
