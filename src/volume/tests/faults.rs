//! Failed flushes, rot, and disks that die, hang, stay away or were written apart.

use super::model::{Model, assert_same};
use super::pool::{Pool, degraded, format, formatted, rot, some, stocked};
use super::{noise, seeds};
use crate::disk::PAGE;
use crate::disk::memory::{Fault, Shelf};
use crate::layout::extent::Place;
use crate::layout::{CELL, split};
use crate::meta::assemble::Assembly;
use crate::meta::superblock::SLOT;
use crate::units::{DiskId, MIB};
use crate::volume::status::{DiskState, Health};
use crate::volume::{Error, Options, PoolError, ROOT, Task};
use std::time::Duration;

fn refusal(shelf: &Shelf, bays: &[usize], options: Options) -> PoolError {
    Pool::open(some(shelf, bays), options).err().expect("it should not have mounted")
}

#[test]
fn a_failed_flush_is_never_a_success_and_loses_nothing_once_the_disk_heals() {
    for count in 1..=3 {
        let (shelf, _) = stocked(count, count.min(2) as u8);
        let (mut pool, bytes) = (Pool::mount(&shelf), noise(1, 2 * MIB));
        let (ino, handle) = pool.create("new").unwrap();
        pool.write(handle, 0, &bytes).unwrap();
        (0..count).for_each(|bay| shelf.disk(bay).set_fault(Fault::FailingFlushes));
        for _ in 0..4 {
            assert!(matches!(pool.sync(ino), Err(Error::Io(_))));
            pool.idle(Duration::from_secs(3));
        }
        (0..count).for_each(|bay| shelf.disk(bay).set_fault(Fault::None));
        pool.idle(Duration::from_secs(1200));
        pool.sync(ino).unwrap();
        assert_same(&Pool::mount(&shelf.crashed(1)).contents(ino).unwrap(), &bytes, "the file");
    }
}

#[test]
fn unmounting_says_so_when_data_could_not_be_stored() {
    let (shelf, model) = stocked(1, 1);
    let mut pool = Pool::mount(&shelf);
    let (_, handle) = pool.create("new").unwrap();
    pool.write(handle, 0, b"doomed").unwrap();
    shelf.disk(0).set_fault(Fault::Dead);
    assert!(pool.close().is_err());
    shelf.disk(0).set_fault(Fault::None);
    model.assert_matches(&mut Pool::mount(&shelf));
}

#[test]
fn rot_all_over_one_disk_is_read_around_and_mended() {
    let (shelf, model) = stocked(2, 2);
    for bay in 0..2 {
        // One superblock stays, or the disk would not be known at all.
        shelf.disk(bay).used_pages().into_iter().skip(1).for_each(|page| shelf.disk(bay).rot(page + 30));
        let mut pool = Pool::mount(&shelf);
        model.assert_matches(&mut pool);
        let scrub = pool.run(Task::Scrub);
        assert_eq!((scrub.lost, scrub.error, pool.status().health), (0, None, Health::Healthy));
        pool.close().unwrap();
        let alone = Options { read_only: true, ..degraded() };
        model.assert_matches(&mut Pool::open(some(&shelf, &[bay]), alone).unwrap());
    }
}

#[test]
fn a_read_mends_the_bad_copy_that_it_meets() {
    let (shelf, model) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    let extents = pool.extents();
    extents.iter().zip(0..).for_each(|(extent, n)| rot(&shelf, extent.places[n % 2]));
    model.assert_matches(&mut pool);
    pool.idle(Duration::from_secs(5));
    let met = pool.status().counters.repairs;
    assert!(met > 0);
    assert_eq!(met + pool.run(Task::Scrub).repaired, extents.len() as u64);
    assert_eq!(pool.run(Task::Scrub).repaired, 0);
}

#[test]
fn a_chunk_with_no_good_copy_is_an_error_and_its_neighbours_are_not() {
    let (shelf, model) = stocked(3, 2);
    let mut pool = Pool::mount(&shelf);
    let film = pool.ino("film");
    pool.extents()[1].places.iter().for_each(|&place| rot(&shelf, place));
    let (handle, data) = (pool.open_file(film, false).unwrap(), &model.nodes[&film].data);
    for cell in split(0..data.len() as u64, CELL) {
        match pool.read(handle, cell.clone()) {
            Ok(bytes) if cell.start != MIB => assert!(bytes == data[cell.start as usize..cell.end as usize]),
            other => assert!(cell.start == MIB && matches!(other, Err(Error::Io(_))), "{cell:?}"),
        }
    }
    assert_eq!(pool.status().damaged_files, ["/film"]);
    assert_eq!(pool.run(Task::Scrub).lost, 1);

    let writer = pool.open_file(film, true).unwrap();
    pool.write(writer, MIB, &data[MIB as usize..][..CELL as usize]).unwrap();
    pool.sync(film).unwrap();
    assert_eq!((pool.run(Task::Scrub).lost, pool.status().health), (0, Health::Healthy));
    model.assert_matches(&mut pool);
}

#[test]
fn a_damaged_superblock_is_mended_before_the_sound_one_is_put_at_risk() {
    // With four members a superblock spans sectors, and so can tear.
    let (shelf, _) = stocked(4, 2);
    shelf.disk(0).rot(32 * MIB - SLOT + 30);
    for nth in 1.. {
        let shelf = shelf.snapshot();
        shelf.cut_at_write(nth);
        drop(Pool::open(shelf.disks(), Options::default()));
        for seed in 0..20 {
            assert_eq!(Pool::mount(&shelf.crashed(seed)).states(), [DiskState::Online; 4], "write {nth}");
        }
        if !shelf.is_cut() {
            break;
        }
    }
}

#[test]
fn either_superblock_and_either_copy_of_any_log_page_may_rot() {
    for count in 1..=2 {
        let (shelf, model) = stocked(count, 1);
        let log = Assembly::of(shelf.disks()).unwrap().pool.log;
        let pages = log.iter().flat_map(|segment| {
            (0..u64::from(segment.pages))
                .flat_map(|page| segment.places.iter().map(move |at| at.after(page * PAGE)))
        });
        for place in pages.chain([0, 32 * MIB - SLOT].map(|address| Place::new(DiskId(0), address))) {
            let shelf = shelf.snapshot();
            rot(&shelf, place);
            for repairs in [1, 0] {
                let mut pool = Pool::mount(&shelf);
                assert_eq!(pool.status().counters.repairs, repairs, "{place:?}");
                assert_eq!(pool.names(ROOT).unwrap(), model.nodes[&ROOT].shape.names);
                pool.close().unwrap();
            }
        }
    }
}

#[test]
fn a_log_page_with_no_good_copy_stops_the_mount_rather_than_hide_files() {
    let (shelf, _) = stocked(2, 2);
    for segment in Assembly::of(shelf.disks()).unwrap().pool.log {
        let shelf = shelf.snapshot();
        // A segment may begin with a commit whose parity makes up for one page.
        for page in 0..segment.pages.min(2) {
            segment.places.iter().for_each(|place| rot(&shelf, place.after(u64::from(page) * PAGE)));
        }
        assert!(matches!(refusal(&shelf, &[0, 1], degraded()), PoolError::Damaged(_)));
    }
}

#[test]
fn a_scrub_resumes_after_a_crash() {
    let shelf = formatted(2, 64 * MIB, 2);
    let mut pool = Pool::mount(&shelf);
    (0..40).for_each(|n| _ = pool.put(&n.to_string(), &noise(n, MIB)).unwrap());
    rot(&shelf, pool.extents()[39].places[0]);
    let job = pool.with(|e| e.jobs().start(Task::Scrub)).unwrap();
    while pool.with(|e| e.jobs().job(job)).unwrap().done.0 < 24 * MIB {
        pool.idle(Duration::from_millis(5));
    }
    pool.sync(ROOT).unwrap();
    let mut pool = Pool::mount(&shelf.crashed(1));
    pool.finish_jobs();
    let status = pool.status();
    assert!(status.jobs.iter().any(|job| job.kind == "scrub" && job.repaired == 1), "{:?}", status.jobs);
    assert!(status.disks[0].read_bytes < 24 * MIB, "it began again from the start");
}

#[test]
fn a_disk_that_hangs_is_worked_around_and_then_given_up() {
    let (shelf, model) = stocked(3, 2);
    let mut pool = Pool::mount(&shelf);
    pool.set_timing(Box::new(|disk, _, _| {
        Duration::from_millis(if disk == DiskId(1) { 1 << 30 } else { 10 })
    }));
    let began = pool.now();
    model.assert_matches(&mut pool);
    let ino = pool.put("new", &noise(1, 4 * MIB)).unwrap();
    assert!(pool.now().since(began) < Duration::from_secs(10));
    assert!(Pool::mount(&shelf.crashed(1)).contents(ino).unwrap() == noise(1, 4 * MIB));
    pool.idle(Duration::from_secs(90));
    assert_eq!(pool.states(), [DiskState::Online, DiskState::Failed, DiskState::Online]);
    pool.close().unwrap();
}

#[test]
fn with_most_disks_dead_nothing_is_promised_but_every_name_is_listed() {
    let (shelf, model) = stocked(3, 2);
    let mut pool = Pool::mount(&shelf);
    (0..2).for_each(|bay| shelf.disk(bay).set_fault(Fault::Dead));
    assert!(matches!(pool.put("new", b"x"), Err(Error::Io(_))));
    assert_eq!(pool.status().health, Health::Failed);
    assert!(model.nodes[&ROOT].shape.names.keys().all(|name| pool.names(ROOT).unwrap().contains_key(name)));
}

#[test]
fn a_disk_that_was_away_is_not_believed_and_is_brought_up_to_date() {
    for (count, options) in [(3, Options::default()), (2, degraded())] {
        let (shelf, _) = stocked(count, 2);
        let mut pool = Pool::open(some(&shelf, &Vec::from_iter(1..count)), options).unwrap();
        assert!(pool.status().problems[0].contains("memory0"));
        pool.with(|e| e.files().unlink(ROOT, b"song")).unwrap();
        let film = pool.ino("film");
        let handle = pool.open_file(film, true).unwrap();
        pool.write(handle, 1000, &noise(2, 3 * MIB)).unwrap();
        pool.put("new", &noise(3, 2 * MIB)).unwrap();
        let model = Model::of(&mut pool).unwrap();
        pool.close().unwrap();

        let mut pool = Pool::mount(&shelf);
        model.assert_matches(&mut pool);
        pool.assert_no_leak(&model);
        pool.assert_copies(2);
        pool.close().unwrap();
        model.assert_matches(
            &mut Pool::open(some(&shelf, &Vec::from_iter(0..count - 1)), degraded()).unwrap(),
        );
    }
}

#[test]
fn any_majority_of_disks_in_turn_sees_what_the_last_one_wrote() {
    for seed in seeds(6) {
        let ((shelf, mut model), mut rng) = (stocked(3, 2), fastrand::Rng::with_seed(seed));
        let mut shelf = shelf;
        for turn in 0..8 {
            let mut bays = [0, 1, 2];
            rng.shuffle(&mut bays);
            let mut pool = Pool::open(some(&shelf, &bays[..2]), Options::default()).unwrap();
            model.assert_matches(&mut pool);
            pool.put(&turn.to_string(), &noise(turn, 100_000)).unwrap();
            model = Model::of(&mut pool).unwrap();
            shelf = shelf.crashed(rng.u64(..));
        }
    }
}

#[test]
fn halves_that_were_written_apart_are_never_merged() {
    for (count, halves) in [(2, [&[0][..], &[1]]), (3, [&[0, 1], &[2]]), (4, [&[0, 1], &[2, 3]])] {
        for mounts in [[1, 1], [1, 3], [3, 1]] {
            let (shelf, _) = stocked(count, 2);
            for (half, times) in halves.into_iter().zip(mounts) {
                for time in 0..times {
                    let mut pool = Pool::open(some(&shelf, half), degraded()).unwrap();
                    pool.put(&format!("{half:?}{time}"), b"mine").unwrap();
                    pool.close().unwrap();
                }
            }
            for bays in [Vec::from_iter(0..count), Vec::from_iter((0..count).rev())] {
                assert!(matches!(refusal(&shelf, &bays, degraded()), PoolError::Diverged { .. }));
            }
        }
    }
}

#[test]
fn less_than_all_the_data_needs_degraded_and_then_lists_everything() {
    let (shelf, model) = stocked(3, 1);
    assert!(matches!(refusal(&shelf, &[0, 1], Options::default()), PoolError::DataMissing { .. }));
    assert!(matches!(refusal(&shelf, &[0], Options::default()), PoolError::TooFewDisks { .. }));
    let mut readable = 0;
    for bay in 0..3 {
        let writes = shelf.writes();
        let mut pool = Pool::open(some(&shelf, &[bay]), Options { read_only: true, ..degraded() }).unwrap();
        assert_eq!(pool.names(ROOT).unwrap(), model.nodes[&ROOT].shape.names);
        let film = pool.ino("film");
        let (handle, data) = (pool.open_file(film, false).unwrap(), &model.nodes[&film].data);
        for cell in split(0..data.len() as u64, CELL) {
            match pool.read(handle, cell.clone()) {
                Ok(bytes) if bytes == data[cell.start as usize..cell.end as usize] => readable += bytes.len(),
                other => assert!(matches!(other, Err(Error::Io(_))), "wrong bytes in {cell:?}"),
            }
        }
        assert_eq!(pool.create("new").err(), Some(Error::ReadOnly));
        pool.run(Task::Scrub);
        pool.close().unwrap();
        assert_eq!(shelf.writes(), writes, "a read-only mount wrote");
    }
    assert_eq!(readable as u64, 6 * MIB + 1);
}

#[test]
fn a_foreign_disk_or_a_clone_is_refused_by_name() {
    let ((shelf, _), other) = (stocked(2, 2), Shelf::new(3, 16 * MIB));
    format(&other, 2, 7);
    let open = |extra| Pool::open([shelf.disks(), extra].concat(), Options::default()).err().unwrap();
    assert!(matches!(open(some(&other, &[2])), PoolError::ForeignDisk { disk, .. } if disk == "memory2"));
    assert!(matches!(open(some(&shelf.snapshot(), &[1])), PoolError::Duplicate { .. }));
}

#[test]
fn a_file_begun_during_an_outage_gets_both_copies_as_soon_as_the_disk_is_back() {
    let (shelf, bytes) = (formatted(2, 128 * MIB, 2), noise(1, 256 << 10));
    let mut pool = Pool::mount(&shelf);
    let (ino, handle) = pool.create("recording").unwrap();
    shelf.disk(1).set_fault(Fault::Dead);
    pool.put("finds the fault", b"x").unwrap();
    pool.idle(Duration::from_secs(10));
    pool.write(handle, 0, &bytes).unwrap();
    pool.sync(ino).unwrap();
    shelf.disk(1).set_fault(Fault::None);
    pool.idle(Duration::from_secs(1200));
    pool.write(handle, bytes.len() as u64, &bytes).unwrap();
    // A resync would make up for a missing copy, so this looks at the moment when the bytes are recorded.
    pool.with(|e| e.files().fsync(ino, Box::new(drop)));
    while pool.status().cache.unwritten.0 > 0 {
        assert!(pool.step(crate::units::Time::NEVER));
    }
    assert!(pool.extents_of(ino).iter().all(|extent| extent.places.len() == 2));
}

#[test]
fn a_file_that_was_only_out_of_reach_is_not_called_damaged_once_its_disk_is_back() {
    let shelf = formatted(3, 128 * MIB, 1);
    let (mut pool, bytes) = (Pool::mount(&shelf), noise(1, 8 * MIB));
    let ino = pool.put("film", &bytes).unwrap();
    pool.close().unwrap();
    let mut pool = Pool::mount(&shelf);
    shelf.disk(1).set_fault(Fault::Dead);
    assert!(matches!(pool.contents(ino), Err(Error::Io(_))));
    pool.idle(Duration::from_secs(10));
    assert_eq!(pool.status().damaged_files, ["/film"]);
    shelf.disk(1).set_fault(Fault::None);
    pool.idle(Duration::from_secs(1200));
    assert_eq!((pool.status().damaged_files, pool.status().health), (vec![], Health::Healthy));
    assert_same(&pool.contents(ino).unwrap(), &bytes, "the film");
}
