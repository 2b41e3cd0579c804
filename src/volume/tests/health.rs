//! What `status` and the events say is true, and stays so across mounts.

use super::noise;
use super::pool::{Pool, degraded, formatted, rot, some, stocked};
use crate::disk::PAGE;
use crate::disk::memory::{Fault, Shelf};
use crate::layout::CELL;
use crate::layout::protection::Protection;
use crate::units::{DiskId, MIB};
use crate::volume::status::{DiskState, Health};
use crate::volume::{Access, Change, Error, EventKind, ROOT, Task};
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

/// As a real drive does, disk 1 takes 7 s to give up on a read that meets a bad sector.
fn slow_to_give_up(pool: &mut Pool, shelf: &Shelf) {
    let disk = shelf.disk(1);
    pool.set_timing(Box::new(move |id, _, access| match access {
        Access::Read { address, len }
            if id == DiskId(1)
                && disk.unreadable_pages().iter().any(|page| (address..address + len).contains(page)) =>
        {
            Duration::from_secs(7)
        }
        _ => Duration::from_millis(10),
    }));
}

fn break_sectors(pool: &mut Pool, shelf: &Shelf) -> usize {
    let places =
        pool.extents().into_iter().flat_map(|extent| extent.places).filter(|at| at.disk() == DiskId(1));
    places.map(|place| shelf.disk(1).make_unreadable(place.address(), u32::MAX)).count()
}

#[test]
fn a_sector_that_fails_after_its_read_was_sent_elsewhere_is_rewritten() {
    let (shelf, model) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    let broken = break_sectors(&mut pool, &shelf);
    slow_to_give_up(&mut pool, &shelf);
    let began = pool.now();
    model.assert_matches(&mut pool);
    assert!(pool.now().since(began) < Duration::from_secs(5), "the reader waited for the bad sector");
    pool.idle(MINUTE);
    let failed = pool.status().disks[1].io_errors as usize;
    assert!(failed > 0);
    assert_eq!(shelf.disk(1).unreadable_pages().len(), broken - failed, "each failed read mends its sector");
}

#[test]
fn a_scrub_mends_every_sector_and_the_disk_is_said_to_keep_failing_until_that_is_cleared() {
    let (shelf, model) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    let broken = break_sectors(&mut pool, &shelf) as u64;
    slow_to_give_up(&mut pool, &shelf);
    assert_eq!(pool.run(Task::Scrub).lost, 0);
    assert!(shelf.disk(1).unreadable_pages().is_empty());
    assert_eq!(pool.events(), [EventKind::DiskFailing, EventKind::JobFinished]);
    pool.idle(2 * MINUTE);

    let mut pool = Pool::mount(&shelf.crashed(1));
    let status = pool.status();
    assert_eq!((status.health, status.disks[1].io_errors), (Health::Degraded, broken));
    assert!(status.problems[0].contains("disk 1 (memory1) keeps failing"), "{:?}", status.problems);
    model.assert_matches(&mut pool);
    pool.with(|e| e.jobs().clear_errors(DiskId(1))).unwrap();
    assert_eq!((pool.status().health, pool.status().disks[1].io_errors), (Health::Healthy, 0));
}

#[test]
fn bad_sectors_in_different_parts_of_both_copies_lose_nothing() {
    let (shelf, model) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    for extent in pool.extents().iter().filter(|extent| u64::from(extent.len) > CELL) {
        for (place, offset) in extent.places.iter().zip([0, CELL]) {
            shelf.disk(place.disk().index()).make_unreadable(place.address() + offset, u32::MAX);
        }
    }
    model.assert_matches(&mut pool);
    assert_eq!(pool.run(Task::Scrub).lost, 0);
    assert!((0..2).all(|bay| shelf.disk(bay).unreadable_pages().is_empty()));
}

#[test]
fn a_bad_sector_in_one_superblock_does_not_fail_the_disk() {
    let (shelf, _) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    break_sectors(&mut pool, &shelf);
    shelf.disk(1).make_unreadable(0, u32::MAX);
    pool.run(Task::Scrub);
    assert_eq!(pool.states(), [DiskState::Online; 2]);
    assert!(shelf.disk(1).unreadable_pages().is_empty());

    shelf.disk(1).make_unreadable(100 * PAGE, u32::MAX);
    assert_eq!(Pool::mount(&shelf).status().counters.repairs, 0, "that sector holds nothing");
}

#[test]
fn a_damaged_file_stays_listed_across_mounts_until_it_is_replaced() {
    let (shelf, _) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    let film = pool.ino("film");
    pool.extents_of(film)[1].places.iter().for_each(|&place| rot(&shelf, place));
    assert!(matches!(pool.contents(film), Err(Error::Io(_))));
    assert_eq!(pool.events(), [EventKind::Damage]);
    pool.idle(Duration::from_secs(5));

    let shelf = shelf.crashed(1);
    let mut pool = Pool::mount(&shelf);
    pool.with(|e| e.jobs().start(Task::Scrub)).unwrap();
    let status = pool.status();
    assert_eq!((status.health, status.damaged_files), (Health::Degraded, vec!["/film".to_owned()]));
    assert!(status.disks.iter().all(|disk| disk.checksum_errors > 0));
    pool.finish_jobs();
    pool.with(|e| e.files().change(film, Change { size: Some(MIB + 1), ..Change::default() })).unwrap();
    assert_eq!(pool.status().damaged_files, ["/film"]);
    pool.with(|e| e.files().change(film, Change { size: Some(MIB), ..Change::default() })).unwrap();
    pool.close().unwrap();
    assert_eq!(Pool::mount(&shelf).status().health, Health::Healthy);
}

#[test]
fn when_a_disk_returns_rot_that_it_can_mend_leaves_the_list_and_other_rot_stays() {
    let (shelf, _) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    let [film, song] = ["film", "song"].map(|name| pool.ino(name));
    let mendable =
        pool.extents_of(film)[0].places.clone().into_iter().filter(|place| place.disk() == DiskId(0));
    mendable.chain(pool.extents_of(song)[0].places.clone()).for_each(|place| rot(&shelf, place));
    shelf.disk(1).set_fault(Fault::Dead);
    assert!(pool.contents(film).is_err() && pool.contents(song).is_err());
    pool.idle(MINUTE);
    assert_eq!(pool.status().damaged_files, ["/film", "/song"]);

    let later = shelf.snapshot();
    [&shelf, &later].iter().for_each(|shelf| shelf.disk(1).set_fault(Fault::None));
    for mut pool in [pool, Pool::mount(&later)] {
        pool.idle(5 * MINUTE);
        assert_eq!(pool.status().damaged_files, ["/song"]);
    }
}

#[test]
fn blocks_that_lack_a_copy_are_counted_until_it_is_made() {
    let shelf = formatted(2, 32 * MIB, 2);
    let mut pool = Pool::open(some(&shelf, &[0]), degraded()).unwrap();
    assert_eq!(pool.events(), [EventKind::DiskFailed]);
    pool.put("film", &noise(1, 5 * MIB)).unwrap();
    pool.close().unwrap();
    let mut pool = Pool::mount(&shelf);
    assert_eq!((pool.unprotected(), pool.status().health), (5 * MIB, Health::Degraded));
    assert!(pool.status().problems[0].contains("being made"));
    pool.finish_jobs();
    assert_eq!((pool.unprotected(), pool.status().health), (0, Health::Healthy));
}

#[test]
fn copies_that_found_no_room_are_made_by_a_scrub_once_there_is_some() {
    let shelf = formatted(2, 32 * MIB, 1);
    let mut pool = Pool::mount(&shelf);
    let film = pool.put("film", &noise(1, 10 * MIB)).unwrap();
    assert_eq!(pool.put("hog", &noise(2, 64 * MIB)), Err(Error::NoSpace));
    pool.with(|e| {
        (
            e.jobs().catalog().amend(film, |attributes| attributes.protection = Protection::copies(2)),
            e.jobs().blocks().mark_for_resync(),
        )
    });
    assert!(pool.run(Task::Resync).error.is_some());
    assert!(pool.unprotected() > 0 && pool.status().problems[0].contains("make room"));
    pool.with(|e| e.files().unlink(ROOT, b"hog")).unwrap();
    pool.run(Task::Scrub);
    assert_eq!((pool.unprotected(), pool.status().health), (0, Health::Healthy));
}

#[test]
fn a_finished_job_leaves_the_list_after_a_while_and_the_pool_then_rests() {
    let (shelf, _) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    rot(&shelf, pool.extents()[0].places[0]);
    pool.run(Task::Scrub);
    pool.idle(5 * MINUTE);
    let (listed, writes) = (pool.status().jobs.len(), shelf.writes());
    pool.idle(10 * MINUTE);
    assert_eq!((listed, pool.status().jobs.len(), shelf.writes()), (1, 0, writes));
}
