//! Where narrow files lie, what parity costs them, and what is left of them after a disaster.

use super::{PARITY, arranged};
use crate::disk::memory::Fault;
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::units::{DiskId, Ino, KIB, MIB};
use crate::volume::status::DiskState;
use crate::volume::tests::model::Model;
use crate::volume::tests::noise;
use crate::volume::tests::parity::{assert_survives, choices, without};
use crate::volume::tests::pool::{Pool, degraded};
use crate::volume::{Error, Options, PoolError, ROOT, Task};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// Folders of three episodes and a poster.
fn seasons(pool: &mut Pool, count: u64) -> Vec<Vec<Ino>> {
    let season = |number: u64| {
        let dir = pool.folder(&format!("season {number}"));
        let sizes = [3 * MIB + 1, 2 * MIB, 30 * KIB, 3 * MIB];
        Vec::from_iter((0..).zip(sizes).map(|(nth, size)| {
            pool.put_in(dir, &format!("e{nth}"), &noise(number * 10 + nth, size)).unwrap()
        }))
    };
    (0..count).map(season).collect()
}

fn used(pool: &mut Pool) -> u64 {
    let disks = pool.status().disks;
    disks.iter().map(|disk| pool.held_by(disk.id)).sum()
}

#[test]
fn each_folder_has_a_disk_and_the_folders_are_spread_evenly() {
    for protection in [Protection::NONE, Protection::copies(2), PARITY, Protection::parity(2)] {
        let shelf = arranged(&[128 * MIB; 5], &[], protection, "1");
        let mut pool = Pool::mount(&shelf);
        let seasons = seasons(&mut pool, 10);
        pool.settle();
        let mut folders = [0; 5];
        for files in &seasons {
            let homes = pool.homes(files);
            assert_eq!(homes.len(), 1, "with {protection}");
            homes.iter().for_each(|home| folders[home.index()] += 1);
        }
        assert_eq!(folders, [2; 5], "with {protection}");
        let cost = used(&mut pool) as f64 / (10 * 8 * MIB) as f64;
        assert!(cost < protection.stripe(5).cost() * 1.1, "{cost} with {protection}");
        let model = Model::of(&mut pool).unwrap();
        pool.close().unwrap();
        assert_survives(&shelf, &[], protection.tolerance(), &model);

        let mut pool = Pool::mount(&shelf);
        let dir = pool.ino("season 3");
        let later = pool.put_in(dir, "later", &noise(1, 2 * MIB)).unwrap();
        assert_eq!(pool.homes(&[later]), pool.homes(&seasons[3]), "after a remount");
    }
}

#[test]
fn a_copy_stays_on_its_disk_while_that_is_slow() {
    let mut pool = Pool::mount(&arranged(&[256 * MIB; 4], &[], PARITY, "1"));
    let dir = pool.folder("season");
    let first = pool.put_in(dir, "first", &noise(1, 2 * MIB)).unwrap();
    let home = pool.extents_of(first)[0].places[0].disk();
    pool.set_timing(Box::new(move |disk, _, _| Duration::from_millis(if disk == home { 200 } else { 5 })));
    let second = pool.put_in(dir, "second", &noise(2, 100 * MIB)).unwrap();
    assert_eq!(pool.states()[home.index()], DiskState::Slow);
    assert_eq!(pool.homes(&[first, second]), [home].into());
}

#[test]
fn the_renditions_of_a_title_share_its_disk() {
    let mut pool = Pool::mount(&arranged(&[64 * MIB; 4], &[], Protection::NONE, "1"));
    let library = pool.folder("library");
    let mut title = |name: &str, renditions: [&str; 2], playlist: &str| {
        let dir = pool.folder_in(library, name);
        let mut files = vec![pool.put_in(dir, playlist, b"#EXTM3U").unwrap()];
        for rendition in renditions {
            let dir = pool.folder_in(dir, rendition);
            files.push(pool.put_in(dir, "1.ts", &noise(1, MIB)).unwrap());
        }
        pool.homes(&files).len()
    };
    assert_eq!(title("a", ["low", "high"], "master.m3u8"), 1);
    assert_eq!(title("b", ["720p", "1080p"], "notes.txt"), 1);
    assert!(title("c", ["Season 1", "Season 2"], "notes.txt") > 1);
}

#[test]
fn a_width_of_two_uses_two_disks_and_a_new_width_moves_what_is_stored() {
    for protection in [Protection::copies(2), PARITY] {
        let mut pool = Pool::mount(&arranged(&[128 * MIB; 6], &[], protection, "2"));
        let (dir, bytes) = (pool.folder("film"), noise(1, 24 * MIB));
        let film = pool.put_in(dir, "film", &bytes).unwrap();
        pool.settle();
        assert_eq!(pool.homes(&[film]).len(), 2);
        for (width, disks) in [("1", 1..=1), ("all", 5..=6), ("3", 3..=3), ("1", 1..=1)] {
            pool.set_width(dir, width);
            pool.settle();
            assert!(disks.contains(&pool.homes(&[film]).len()), "width {width} with {protection}");
            assert!(pool.contents(film).unwrap() == bytes && pool.unprotected() == 0);
        }
    }
}

#[test]
fn a_file_spills_only_when_its_disk_is_full_and_the_pool_holds_what_it_shows() {
    let layouts: [(&[u64], _, _); 6] = [
        (&[4; 3], Protection::NONE, 1000),
        (&[4; 3], Protection::copies(2), 1000),
        (&[4; 5], PARITY, 1000),
        (&[4; 5], PARITY, 3),
        (&[4, 4, 6, 8], PARITY, 2),
        (&[4; 6], Protection::parity(2), 5),
    ];
    for (sizes, protection, files_a_folder) in layouts {
        let mut pool = Pool::hollow(sizes, protection);
        pool.set_width(ROOT, "1");
        let (room, size) = (pool.status().space.available.0, 200 * MIB + 5);
        let (mut dir, mut files) = (Ino(0), Vec::new());
        let refusal = loop {
            if files.len() % files_a_folder == 0 {
                dir = pool.folder(&files.len().to_string());
            }
            match pool.put_hollow(dir, &files.len().to_string(), size) {
                Ok(ino) => files.push(ino),
                Err(error) => break error,
            }
            assert!(files.len() > files_a_folder.min(15) || pool.homes(&files).len() == 1);
        };
        pool.settle();
        let what = format!("{sizes:?} with {protection}, {files_a_folder} files a folder");
        let held = pool.with(|e| e.files().catalog.census().stored());
        let whole = files.iter().filter(|&&ino| pool.homes(&[ino]).len() == 1).count();
        println!("{what}: {:.3} of the room, {whole} of {} whole", held as f64 / room as f64, files.len());
        assert_eq!((refusal, pool.unprotected()), (Error::NoSpace, 0), "{what}");
        assert!(held >= room * 9 / 10, "{held} of {room} on {what}");
        // One flat folder has no partners for parity until it has filled a disk, and so runs short of room early.
        let least = if protection.is_parity() && files_a_folder > files.len() { 40 } else { 70 };
        assert!(whole * 100 >= files.len() * least, "{whole} of {} on {what}", files.len());
    }
}

#[test]
fn beyond_parity_every_file_on_the_other_disks_is_whole_and_the_rest_are_listed() {
    let shelf = arranged(&[64 * MIB; 5], &[], PARITY, "1");
    let mut pool = Pool::mount(&shelf);
    let files = seasons(&mut pool, 5).concat();
    pool.settle();
    // One more, written while most disks get no commit, and never unmounted.
    let files = [files, seasons_later(&mut pool)].concat();
    let facts =
        Vec::from_iter(files.iter().map(|&ino| (ino, pool.homes(&[ino]), pool.contents(ino).unwrap())));
    for dead in (2..5).flat_map(|count| choices(&shelf, count)) {
        let mut left = Pool::open(without(&shelf.crashed(1), &dead), degraded()).unwrap();
        let listed = BTreeSet::from_iter(left.with(|e| Vec::from_iter(e.jobs().blocks().damaged_files().0)));
        for (ino, homes, bytes) in &facts {
            let is_on_a_survivor = homes.iter().all(|home| !dead.contains(&home.index()));
            match left.contents(*ino) {
                Ok(found) => assert!(found == *bytes && !listed.contains(ino), "{ino:?} without {dead:?}"),
                Err(Error::NotFound) => assert!(!is_on_a_survivor, "{ino:?} without {dead:?}"),
                Err(_) => assert!(!is_on_a_survivor && listed.contains(ino), "{ino:?} without {dead:?}"),
            }
        }
    }
}

#[test]
fn disks_that_die_under_a_mount_have_their_files_listed_at_once() {
    let shelf = arranged(&[64 * MIB; 5], &[], PARITY, "1");
    let mut pool = Pool::mount(&shelf);
    let seasons = seasons(&mut pool, 5);
    pool.settle();
    for (disk, is_too_many) in [(0, false), (1, true)] {
        shelf.disk(disk).set_fault(Fault::Dead);
        pool.fail_disk(DiskId(disk as u16));
        assert_eq!(!pool.status().damaged_files.is_empty(), is_too_many);
    }
    let listed = pool.status().damaged_files;
    for &ino in seasons.iter().flatten() {
        let name = pool.with(|e| e.files().catalog.name_of(ino));
        assert!(!listed.contains(&name) || pool.homes(&[ino]).iter().all(|home| home.0 < 2), "{name}");
        assert!(listed.contains(&name) || pool.contents(ino).is_ok(), "{name}");
    }
}

fn seasons_later(pool: &mut Pool) -> Vec<Ino> {
    let dir = pool.folder("later");
    vec![pool.put_in(dir, "film", &noise(99, 2 * MIB)).unwrap()]
}

#[test]
fn a_mount_without_any_disk_that_has_the_last_commit_must_be_asked_for() {
    let shelf = arranged(&[32 * MIB; 5], &[], PARITY, "1");
    let mut pool = Pool::mount(&shelf);
    pool.settle();
    let dir = pool.folder("new");
    pool.sync(dir).unwrap();
    let mut without_it = 0;
    for dead in choices(&shelf, 2) {
        let refusal = Pool::open(without(&shelf.crashed(1), &dead), Options::default()).err();
        assert!(matches!(refusal, Some(PoolError::CommitsMissing { .. })), "{refusal:?}");
        let mut left = Pool::open(without(&shelf.crashed(1), &dead), degraded()).unwrap();
        without_it += usize::from(left.with(|e| e.files().stat(dir)).is_err());
    }
    assert_eq!(without_it, 1, "the commit is on two disks");
}

#[test]
fn folders_stay_together_when_a_disk_is_replaced_or_removed() {
    for protection in [Protection::copies(2), PARITY] {
        let shelf = arranged(&[128 * MIB; 5], &[], protection, "1");
        let mut pool = Pool::mount(&shelf);
        let seasons = seasons(&mut pool, 10);
        pool.settle();
        let model = Model::of(&mut pool).unwrap();
        let new = Arc::new(shelf.add(128 * MIB));
        let job = pool.add_disk(new, Profile::hard_disk(), Some(DiskId(1))).unwrap();
        assert_eq!(pool.outcome(job).error, None);
        assert_eq!(pool.run(Task::Remove(DiskId(2))).error, None);
        pool.settle();
        for files in &seasons {
            // A file that is too small for parity has a second copy, which may become its first.
            assert_eq!(pool.homes(&[files[0], files[1], files[3]]).len(), 1, "with {protection}");
        }
        pool.assert_no_leak(&model);
        pool.close().unwrap();
        assert_survives(&shelf, &[1, 2], 1, &model);
    }
}
