//! `--width`: files that lie on few disks.

use super::*;
use serde_json::Value;
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const EPISODE: u64 = 5 * MIB + 123;

fn mounted(arguments: &[&str]) -> Pool {
    let mut pool = Pool::format(&[256 * MIB; 4], &[arguments, &["--block-size", "1M"]].concat());
    pool.mount("");
    pool
}

fn store_season(pool: &Pool, name: &str) -> [PathBuf; 3] {
    fs::create_dir(pool.path(name)).unwrap();
    [0, 1, 2].map(|number| {
        let path = pool.path(format!("{name}/episode{number}"));
        fs::write(&path, noise(number, EPISODE)).unwrap();
        path
    })
}

/// The disks that have a copy of every block of these files.
fn disks_with_all(files: &[PathBuf]) -> BTreeSet<u64> {
    let blocks = files.iter().flat_map(|file| stat(file)["blocks"].as_array().unwrap().clone());
    let disks = |block: Value| {
        BTreeSet::from_iter(
            block["copies"].as_array().unwrap().iter().map(|copy| copy["disk"].as_u64().unwrap()),
        )
    };
    blocks.map(disks).reduce(|all, disks| &all & &disks).unwrap()
}

#[track_caller]
fn assert_intact(files: &[PathBuf]) {
    for (number, file) in (0..).zip(files) {
        assert!(fs::read(file).unwrap() == noise(number, EPISODE), "{file:?} differs");
    }
}

fn keeps_folders_together(protection: &[&str]) {
    let mut pool = mounted(&[protection, &["--width", "1"]].concat());
    let seasons = ["a", "b", "c", "d"].map(|name| store_season(&pool, name));
    succeeds(&mut on(&pool, &["wait"]));
    pool.remount("");
    let homes = seasons.each_ref().map(|season| disks_with_all(season));
    assert!(homes.iter().all(|disks| !disks.is_empty()), "a folder is on several disks: {homes:?}");
    assert!(homes.iter().any(|disks| *disks != homes[0]), "all folders are on one disk: {homes:?}");
    assert_eq!(pool.status()["width"], 1);
    assert_mentions(&succeeds(&mut on(&pool, &["status"])), &["width 1"]);

    pool.disks.remove(*homes[0].first().unwrap() as usize);
    pool.remount("ro");
    seasons.iter().for_each(|season| assert_intact(season));
}

#[test]
fn a_folder_lies_on_one_disk_with_copies() {
    keeps_folders_together(&["--copies", "2"]);
}

#[test]
fn a_folder_lies_on_one_disk_with_parity() {
    keeps_folders_together(&["--parity", "1"]);
}

#[test]
fn set_gathers_stored_files_and_get_says_from_where() {
    let pool = mounted(&["--copies", "1"]);
    let (season, folder) = (store_season(&pool, "series"), pool.path("series"));
    let set = |flags: &[&str]| succeeds(cmfs().arg("set").args(flags).arg(&folder));
    let get = |path: &Path| {
        let found = json(cmfs().args(["get", "--json"]).arg(path));
        (found["width"].as_u64(), found["width_from"].as_str().unwrap().to_owned())
    };
    succeeds(&mut on(&pool, &["wait"]));
    assert_eq!((get(&season[0]), disks_with_all(&season).len()), ((None, "default".into()), 0));

    set(&["--width", "1"]);
    let holder = folder.to_str().unwrap().to_owned();
    assert_eq!((get(&season[0]), disks_with_all(&season).len()), ((Some(1), holder.clone()), 1));
    assert_mentions(&succeeds(cmfs().arg("stat").arg(&season[0])), &["width      1"]);

    set(&["--width", "all"]);
    assert_eq!((get(&season[0]), disks_with_all(&season).len()), ((None, holder), 0));
    set(&["--unset", "width"]);
    assert_eq!(get(&season[0]), (None, "default".into()));
    assert_intact(&season);

    assert_mentions(&fails(&mut on(&pool, &["set", "--width", "0"])), &["no width", "or all"]);
    assert!(xattr::set(&folder, "user.cmfs.width", b"narrow").is_err());
}

#[test]
fn import_keeps_a_folder_on_one_disk() {
    let pool = mounted(&["--copies", "1", "--width", "1"]);
    let (source, names) = (pool.scratch("album"), ["one.wav", "two.wav", "three.wav"]);
    fs::create_dir(&source).unwrap();
    names.iter().for_each(|name| write_wav(source.join(name), 3 * MBIT, 12));
    succeeds(cmfs().arg("import").arg(&source).arg(&pool.mountpoint));
    succeeds(&mut on(&pool, &["wait"]));
    assert_eq!(disks_with_all(&names.map(|name| pool.path("album").join(name))).len(), 1);
}

#[test]
fn export_leaves_out_a_file_of_which_nothing_is_left() {
    let mut pool = mounted(&["--copies", "1", "--width", "1"]);
    let season = store_season(&pool, "a");
    succeeds(&mut on(&pool, &["wait"]));
    let home = *disks_with_all(&season).first().unwrap();
    pool.unmount();
    pool.disks.remove(home as usize);
    let said = fails(cmfs().arg("export").args(&pool.disks).arg(pool.scratch("out")));
    assert_mentions(&said, &["/a/episode0: not exported: all 5 MiB of it are lost"]);
    assert_eq!(fs::read_dir(pool.scratch("out/a")).unwrap().count(), 0);
}

#[test]
fn beyond_parity_the_other_disks_keep_whole_files_and_the_rest_are_listed() {
    let mut pool = Pool::format(&[128 * MIB; 5], &["--parity", "1", "--width", "1", "--block-size", "1M"]);
    pool.mount("");
    let names = ["a", "b", "c", "d", "e"];
    let seasons = names.map(|name| store_season(&pool, name));
    succeeds(&mut on(&pool, &["wait"]));
    let homes = seasons.each_ref().map(|season| disks_with_all(season));
    pool.unmount();
    let dead = [3, 4];
    pool.disks.truncate(3);

    let out = pool.scratch("out");
    let said = fails(cmfs().arg("export").args(&pool.disks).arg(&out));
    pool.mount("ro,degraded");
    let listed = pool.status()["damaged_files"].to_string();
    for (name, home) in names.iter().zip(homes) {
        for number in 0..3 {
            let (file, bytes) = (format!("{name}/episode{number}"), Some(noise(number, EPISODE)));
            let is_whole = fs::read(out.join(&file)).ok() == bytes;
            assert!(is_whole || home.iter().all(|disk| dead.contains(disk)), "{file} was on {home:?}");
            assert_eq!(said.contains(&file), !is_whole, "{file} in:\n{said}");
            assert_eq!(listed.contains(&file), !is_whole, "{file} in {listed}");
            assert_eq!(fs::read(pool.path(&file)).ok() == bytes, is_whole, "{file}");
        }
    }
}
