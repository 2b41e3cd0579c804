//! Dead disks, rot and bad sectors.

use super::{assert_survives, choices, stocked, without};
use crate::disk::memory::Fault;
use crate::disk::profile::Profile;
use crate::layout::CELL;
use crate::layout::extent::Place;
use crate::layout::protection::Protection;
use crate::units::{Bytes, DiskId, MIB};
use crate::volume::status::{DiskState, Health};
use crate::volume::tests::model::Model;
use crate::volume::tests::noise;
use crate::volume::tests::pool::{BLOCK, Pool, degraded, protected, rot};
use crate::volume::{Options, PoolError, ROOT, Task};
use std::sync::Arc;
use std::time::Duration;

#[test]
fn a_pool_mounts_and_reads_whole_without_any_n_disks_and_not_without_more() {
    for (count, parity) in [(3, 1), (5, 1), (4, 2), (6, 2), (5, 3), (4, 3)] {
        let shelf = protected(&vec![32 * MIB; count], Protection::parity(parity));
        let mut pool = Pool::mount(&shelf);
        for (name, len) in [("film", 5 * MIB + 1), ("song", CELL + 5000), ("note", 10)] {
            pool.put(name, &noise(len, len)).unwrap();
        }
        let model = Model::of(&mut pool).unwrap();
        assert_survives(&shelf.crashed(1), &[], parity, &model);
        pool.run(Task::Encode);
        assert_eq!(pool.groups().is_empty(), count == usize::from(parity) + 1);
        pool.close().unwrap();
        assert_survives(&shelf, &[], parity, &model);
        let refusal =
            Pool::open(without(&shelf, &Vec::from_iter(0..=parity.into())), Options::default()).err();
        assert!(matches!(
            refusal,
            Some(PoolError::TooFewDisks { .. } | PoolError::DataMissing { .. } | PoolError::Invalid(_))
        ));
    }
}

#[test]
fn a_healthy_read_touches_one_disk_and_a_degraded_one_each_other_once() {
    let (shelf, _) = stocked(5, 1);
    for is_degraded in [false, true] {
        let mut pool = Pool::mount(&shelf.snapshot());
        let film = pool.ino("film");
        let home = pool.extents_of(film)[0].places[0].disk().index();
        let mut pool =
            Pool::open(without(&shelf.snapshot(), &[home][..is_degraded.into()]), Options::default())
                .unwrap();
        let handle = pool.open_file(film, false).unwrap();
        assert!(pool.read(handle, 0..100).unwrap() == noise(9 * MIB + 1, 9 * MIB + 1)[..100]);
        let read = Vec::from_iter(pool.status().disks.iter().map(|disk| disk.read_bytes));
        let expected = (0..5).map(|bay| if (bay == home) != is_degraded { CELL } else { 0 });
        assert_eq!(read, Vec::from_iter(expected));
    }
}

#[test]
fn disks_that_die_under_a_reader_and_a_writer_cost_nothing() {
    let (start, model) = stocked(6, 2);
    for dead in choices(&start, 2) {
        let shelf = start.snapshot();
        let (mut pool, bytes) = (Pool::mount(&shelf), noise(7, 12 * MIB));
        let (ino, handle) = pool.create("new").unwrap();
        pool.write(handle, 0, &bytes[..5 * MIB as usize]).unwrap();
        dead.iter().for_each(|&bay| shelf.disk(bay).set_fault(Fault::Dead));
        for (ino, entry) in model.nodes.iter().filter(|(ino, _)| **ino != ROOT) {
            assert!(pool.contents(*ino).unwrap() == *entry.data);
        }
        pool.write(handle, 5 * MIB, &bytes[5 * MIB as usize..]).and_then(|()| pool.sync(ino)).unwrap();
        let status = pool.status();
        assert!(
            status.health == Health::Degraded && status.damaged_files.is_empty() && pool.unprotected() > 0
        );
        let mut pool = Pool::open(without(&shelf.crashed(1), &dead), Options::default()).unwrap();
        assert!(pool.contents(ino).unwrap() == bytes);
    }
}

#[test]
fn a_scrub_mends_data_parity_and_the_dead_bytes_that_others_depend_on() {
    let (shelf, _) = stocked(5, 1);
    let mut pool = Pool::mount(&shelf);
    let song = pool.ino("song");
    let dead = pool.extents_of(song)[0].places[0];
    pool.with(|e| e.files().unlink(ROOT, b"song")).unwrap();
    let (model, groups) = (Model::of(&mut pool).unwrap(), pool.groups());
    pool.close().unwrap();
    let places = [groups[0].runs[1].place, groups[0].runs[4].place.after(CELL), dead];
    places.into_iter().for_each(|place| rot(&shelf, place));
    let sector = groups[1].runs[4].place;
    shelf.disk(sector.disk().index()).make_unreadable(sector.address(), u32::MAX);

    let mut pool = Pool::mount(&shelf);
    let scrub = pool.run(Task::Scrub);
    assert_eq!((scrub.repaired, scrub.lost, scrub.error), (4, 0, None));
    assert_eq!(pool.run(Task::Scrub).repaired, 0);
    pool.close().unwrap();
    assert_survives(&shelf, &[], 1, &model);
}

#[test]
fn rot_beside_a_dead_disk_is_told_from_good_bytes_and_mended_while_parity_lasts() {
    for parity in [1, 2] {
        let (shelf, model) = stocked(5, parity);
        let group = Pool::mount(&shelf.snapshot()).groups().remove(0);
        rot(&shelf, group.runs[1].place);
        let dead = group.runs[0].place.disk().index();
        let mut pool = Pool::open(without(&shelf, &[dead]), Options::default()).unwrap();
        let (film, found) = (pool.ino("film"), Model::of(&mut pool));
        if parity == 1 {
            assert!(found.is_err() && pool.status().damaged_files == ["/film"]);
            let handle = pool.open_file(film, false).unwrap();
            assert!(
                pool.read(handle, CELL..BLOCK).unwrap()
                    == model.nodes[&film].data[CELL as usize..BLOCK as usize]
            );
        } else {
            assert!(found.unwrap().has_the_data_of(&model) && pool.status().counters.repairs > 0);
            pool.close().unwrap();
            assert_survives(&shelf, &[dead], 1, &model);
        }
    }
}

#[test]
fn a_rebuild_goes_on_past_a_row_that_it_cannot_mend_and_names_the_file() {
    let (shelf, model) = stocked(4, 1);
    let group = Pool::mount(&shelf.snapshot()).groups().remove(0);
    let (dead, lost) = (group.runs[0].place.disk(), group.runs[0].tenants[0]);
    rot(&shelf, group.runs[3].place);
    let mut pool = Pool::open(without(&shelf, &[dead.index()]), Options::default()).unwrap();
    let job = pool.add_disk(Arc::new(shelf.add(32 * MIB)), Profile::hard_disk(), Some(dead)).unwrap();
    let outcome = pool.outcome(job);
    assert!(outcome.lost == 1 && outcome.error.is_some(), "{outcome:?}");
    let status = pool.status();
    assert!(
        status.damaged_files == ["/film"] && status.disks.iter().any(|disk| disk.id == dead),
        "{status:?}"
    );
    pool.close().unwrap();

    // The disk may only have been unplugged.
    let mut pool = Pool::mount(&shelf.snapshot());
    pool.finish_jobs();
    assert!(Model::of(&mut pool).unwrap().has_the_data_of(&model) && pool.status().disks.len() == 4);

    // All but that row is as safe as before.
    let mut pool = Pool::open(without(&shelf, &[dead.index(), 4]), degraded()).unwrap();
    for (&ino, entry) in model.nodes.iter().filter(|(ino, _)| **ino != ROOT) {
        let (handle, from) = (pool.open_file(ino, false).unwrap(), if ino == lost.ino { CELL } else { 0 });
        assert!(pool.read(handle, from..entry.data.len() as u64).unwrap() == entry.data[from as usize..]);
        assert_eq!(pool.read(handle, 0..1).is_err(), ino == lost.ino);
    }
}

#[test]
fn a_group_whose_parity_cannot_be_mended_is_rewritten() {
    let (shelf, _) = stocked(4, 1);
    let mut pool = Pool::mount(&shelf);
    let (film, group) = (pool.ino("film"), pool.groups().remove(0));
    pool.wait(|e, reply| e.files().allocate(film, 0, BLOCK, crate::volume::Allocate::Punch, reply)).unwrap();
    let model = Model::of(&mut pool).unwrap();
    [0, 3].into_iter().for_each(|run| rot(&shelf, group.runs[run].place));
    assert_eq!(pool.run(Task::Scrub).lost, 0);
    pool.idle(Duration::from_secs(5));
    assert!(!pool.groups().contains(&group));
    pool.close().unwrap();
    assert_survives(&shelf, &[], 1, &model);
}

#[test]
fn a_disk_that_hangs_is_read_around() {
    let (shelf, model) = stocked(5, 1);
    let mut pool = Pool::mount(&shelf);
    let film = pool.ino("film");
    let slow: Place = pool.extents_of(film)[0].places[0];
    let takes = move |disk: DiskId| Duration::from_millis(if disk == slow.disk() { 50_000 } else { 10 });
    pool.set_timing(Box::new(move |disk, _, _| takes(disk)));
    let began = pool.now();
    assert!(pool.contents(film).unwrap() == *model.nodes[&film].data);
    assert!(pool.now().since(began) < Duration::from_secs(3));
}

/// The disk takes far longer than the others, and the pool has noticed.
fn slow_down(pool: &mut Pool, slow: DiskId) {
    pool.set_timing(Box::new(move |disk, _, _| Duration::from_millis(if disk == slow { 300 } else { 10 })));
    for _ in 0..20 {
        pool.run(Task::Scrub);
        if pool.status().disks.iter().any(|disk| disk.id == slow && disk.state == DiskState::Slow) {
            return;
        }
    }
    panic!("the disk was not found slow");
}

#[test]
fn a_scrub_reads_the_parity_on_a_slow_disk() {
    let (shelf, _) = stocked(4, 1);
    let mut pool = Pool::mount(&shelf);
    let parity = pool.groups()[0].runs[3].place;
    slow_down(&mut pool, parity.disk());
    rot(&shelf, parity);
    assert_eq!(pool.run(Task::Scrub).repaired, 1);
}

#[test]
fn a_rebuild_onto_a_slow_disk_keeps_the_groups_wide() {
    let shelf = protected(&[256 * MIB; 4], Protection::parity(1));
    let mut pool = Pool::mount(&shelf);
    pool.put("film", &noise(1, 90 * MIB)).unwrap();
    pool.set_timing(Box::new(|disk, _, _| Duration::from_millis(if disk == DiskId(4) { 300 } else { 10 })));
    pool.with(|e| e.options().cache = Bytes(16 * MIB));
    shelf.disk(1).set_fault(Fault::Dead);
    let job = pool.add_disk(Arc::new(shelf.add(256 * MIB)), Profile::hard_disk(), Some(DiskId(1))).unwrap();
    assert_eq!(pool.outcome(job).error, None);
    assert!(
        pool.states().contains(&DiskState::Slow) && pool.groups().iter().all(|group| group.runs.len() == 4)
    );
}

#[test]
fn two_bad_runs_in_a_row_do_not_leave_the_others_without_parity() {
    let (shelf, model) = stocked(5, 1);
    let mut pool = Pool::mount(&shelf);
    let (film, group) = (pool.ino("film"), pool.groups().remove(0));
    group.runs[..2].iter().for_each(|run| rot(&shelf, run.place));
    assert_eq!(pool.run(Task::Scrub).lost, 2);
    pool.finish_jobs();
    pool.close().unwrap();
    let mut pool = Pool::open(without(&shelf, &[group.runs[2].place.disk().index()]), degraded()).unwrap();
    let (handle, rest) =
        (pool.open_file(film, false).unwrap(), &model.nodes[&film].data[2 * BLOCK as usize..]);
    assert!(pool.read(handle, 2 * BLOCK..20 * BLOCK).unwrap() == rest);
}
