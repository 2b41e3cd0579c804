//! Changes to the number of copies never cost a byte, whatever links, rot and absent disks they meet.

use super::pool::{BLOCK, COPIES, Pool, degraded, formatted, node, rot, some, stocked};
use super::workload::Workload;
use super::{noise, seeds};
use crate::disk::memory::Shelf;
use crate::layout::protection::Protection;
use crate::units::MIB;
use crate::volume::status::Health;
use crate::volume::{Kind, ROOT, Task};
use fastrand::Rng;

#[test]
fn a_rotten_copy_is_not_kept_in_place_of_one_on_an_absent_disk() {
    for here in 0..2 {
        let (shelf, mut model) = stocked(2, 2);
        let mut pool = Pool::open(some(&shelf, &[here]), degraded()).unwrap();
        let places = pool.extents().into_iter().step_by(2).flat_map(|extent| extent.places);
        places.filter(|place| place.disk().index() == here).for_each(|place| rot(&shelf, place));
        pool.set_copies(ROOT, 1).unwrap();
        model.protect(ROOT, Protection::copies(1));
        let job = pool.run(Task::Resync);
        assert!(job.error.as_ref().is_some_and(|error| error.contains("no good copy")), "{job:?}");
        pool.close().unwrap();

        let mut pool = Pool::mount(&shelf);
        pool.finish_jobs();
        pool.assert_copies(1);
        assert_eq!(pool.status().health, Health::Healthy);
        model.assert_matches(&mut Pool::mount(&shelf.crashed(1)));
    }
}

#[test]
fn a_file_with_names_under_two_settings_follows_the_safer() {
    let mut pool = Pool::mount(&formatted(3, 32 * MIB, 2));
    let [library, downloads] = [b"library".as_slice(), b"downloads"]
        .map(|name| pool.with(|e| e.files().make(ROOT, name, node(Kind::Directory))).unwrap().ino);
    let film = pool.put("film", &noise(1, 3 * MIB)).unwrap();
    let copies = |pool: &mut Pool| {
        pool.finish_jobs();
        pool.extents_of(film).iter().map(|extent| extent.places.len()).max()
    };
    [library, downloads]
        .into_iter()
        .for_each(|dir| _ = pool.with(|e| e.files().link(film, dir, b"film")).unwrap());
    pool.with(|e| e.files().unlink(ROOT, b"film")).unwrap();
    pool.set_copies(downloads, 1).unwrap();
    assert_eq!(copies(&mut pool), Some(2));
    pool.set_copies(film, 1).unwrap();
    assert_eq!(copies(&mut pool), Some(1), "a file's own setting stands");
    pool.wait(|e, reply| e.files().remove_xattr(film, COPIES, reply)).unwrap();
    assert_eq!(copies(&mut pool), Some(2));
    pool.set_copies(library, 1).unwrap();
    assert_eq!(copies(&mut pool), Some(1));
    pool.with(|e| e.files().link(film, ROOT, b"film")).unwrap();
    assert_eq!(copies(&mut pool), Some(2), "a new name counts too");
}

/// Damages copies whose only sound twin is on the disk in bay `absent`. Returns how many.
fn rot_beside(absent: usize, shelf: &Shelf, pool: &mut Pool, rng: &mut Rng) -> usize {
    let extents = pool
        .extents()
        .into_iter()
        .filter(|extent| extent.places.iter().any(|at| at.disk().index() == absent));
    let others = extents.filter(|_| rng.bool()).flat_map(|extent| extent.places);
    others.filter(|place| place.disk().index() != absent).map(|place| rot(shelf, place)).count()
}

fn with_changing_settings(count: u64) {
    let (mut rotten, mut under_two_settings) = (0, 0);
    for seed in seeds(count) {
        let (shelf, mut rng) = (formatted(3, 128 * MIB, 2), Rng::with_seed(seed));
        let mut workload = Workload::new(Pool::mount(&shelf), seed, 2 * BLOCK);
        workload.protections.extend([1, 2, 3].map(Protection::copies));
        for _ in 0..3 {
            (0..150).for_each(|_| _ = workload.step());
            workload.model.assert_matches(&mut workload.pool);
            workload.close_files();
            workload.pool.assert_no_leak(&workload.model);

            let absent = rng.usize(..3);
            let present = Vec::from_iter((0..3).filter(|&bay| bay != absent));
            workload = workload.remount(|| Pool::open(some(&shelf, &present), degraded()).unwrap());
            rotten += rot_beside(absent, &shelf, &mut workload.pool, &mut rng);
            for _ in 0..12 {
                workload.change_setting();
                workload.pool.finish_jobs();
                workload.pool.unprotected();
            }

            workload = workload.remount(|| Pool::mount(&shelf));
            workload.pool.finish_jobs();
            assert_eq!(workload.pool.run(Task::Scrub).lost, 0);
            assert_eq!((workload.pool.unprotected(), workload.pool.status().damaged_files), (0, vec![]));
            workload.model.assert_matches(&mut workload.pool);
            for (&ino, entry) in &workload.model.nodes {
                let extents = workload.pool.extents_of(ino);
                assert!(
                    extents.iter().all(|extent| extent.places.len() == usize::from(entry.shape.protection.copy_count())),
                    "{ino:?}"
                );
                let outranked =
                    |&&child: &&_| workload.model.nodes[&child].shape.protection > entry.shape.protection;
                let files = entry.shape.names.values().filter(|&&child| !workload.model.is_directory(child));
                under_two_settings +=
                    files.filter(outranked).filter(|&&file| workload.model.links(file) > 1).count();
            }
        }
    }
    assert!(std::env::var_os("CMFS_SEED").is_some() || (rotten > 0 && under_two_settings > 0));
}

#[test]
fn agree_with_the_model_while_settings_change_and_disks_rot_and_stay_away() {
    with_changing_settings(24);
}

#[test]
#[ignore = "takes minutes"]
fn agree_at_length_while_settings_change() {
    with_changing_settings(600);
}
