//! `cmfs import --verify` and `--move`.

use super::*;
use nix::sys::signal::Signal;
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

const FILM: u64 = 8 * MIB;

/// A pool with one copy, and a directory outside it that holds a film and a note.
fn pool_and_source(options: &str) -> (Pool, PathBuf) {
    let mut pool = Pool::format(&[128 * MIB], &["--block-size", "1M", "--assume", "quantum-viking"]);
    pool.mount(options);
    let source = pool.scratch("old");
    fs::create_dir(&source).unwrap();
    fs::write(source.join("film"), noise(1, FILM)).unwrap();
    fs::write(source.join("note"), noise(2, 40 * KIB)).unwrap();
    (pool, source)
}

fn import(flag: &str, source: &Path, dest: &Path) -> Command {
    let mut command = cmfs();
    command.arg("import").arg(flag).arg(source).arg(dest);
    command
}

fn bytes_read(pool: &Pool) -> u64 {
    pool.status()["disks"][0]["read_bytes"].as_u64().unwrap()
}

fn rot(pool: &Pool, name: &str) {
    let address = stat(&pool.path(name))["blocks"][0]["copies"][0]["address"].as_u64().unwrap();
    File::options().write(true).open(&pool.disks[0]).unwrap().write_all_at(b"rotten", address).unwrap();
}

/// Changes a byte, and neither size nor time.
fn change_unnoticed(path: &Path) {
    let (file, time) = (File::options().write(true).open(path).unwrap(), path.metadata().unwrap().modified());
    file.write_all_at(b"other", 1000).and_then(|()| file.set_modified(time?)).unwrap();
}

#[test]
fn verify_reads_the_disks_and_no_cache() {
    for options in ["", "page_cache=always"] {
        let (pool, source) = pool_and_source(options);
        assert_mentions(&succeeds(&mut import("--verify", &source, &pool.mountpoint)), &["2 verified"]);
        assert!(bytes_read(&pool) >= FILM + 40 * KIB, "only {} bytes were read", bytes_read(&pool));

        // Both caches hold the files, so an ordinary read does not notice the rot.
        let reads_well =
            |name| fs::read(pool.path("old").join(name)).ok() == fs::read(source.join(name)).ok();
        assert!(reads_well("film") && reads_well("note"));
        rot(&pool, "old/film");
        rot(&pool, "old/note");
        assert!(reads_well("film") && reads_well("note"));
        assert_mentions(&succeeds(&mut import("--verify", &source, &pool.mountpoint)), &["Imported 2 files"]);
        succeeds(&mut on(&pool, &["scrub"]));
    }
}

#[test]
fn a_file_that_differs_is_neither_replaced_nor_deleted() {
    let (pool, source) = pool_and_source("");
    succeeds(&mut import("--layout=ctl", &source, &pool.mountpoint));
    change_unnoticed(&source.join("film"));
    fs::write(source.join("note"), "of another disk").unwrap();
    let said = fails(&mut import("--move", &source, &pool.mountpoint));
    assert_mentions(&said, &["old/film", "differs at byte 1000", "old/note is another file"]);
    assert!(source.join("film").exists() && source.join("note").exists());
    assert!(fs::read(pool.path("old/film")).unwrap() == noise(1, FILM));
    assert!(fs::read(pool.path("old/note")).unwrap() == noise(2, 40 * KIB));
}

#[test]
fn a_copy_that_rots_on_its_way_gets_no_name_and_its_source_stays() {
    let (pool, source) = pool_and_source("emulate=quantum-viking");
    fs::write(source.join("film"), noise(1, 3 * FILM)).unwrap();
    let mut moving = Running::spawn(&mut import("--move", &source.join("film"), &pool.mountpoint));
    let (image, first_page) =
        (File::options().read(true).write(true).open(&pool.disks[0]).unwrap(), noise(1, 4096));
    eventually("the first page is on the disk", || {
        let mut page = vec![0; 4096];
        let mut addresses = (0..128 * MIB).step_by(4096);
        let found = addresses.find(|&at| image.read_exact_at(&mut page, at).is_ok() && page == first_page);
        found.is_some_and(|at| image.write_all_at(b"rotten", at).is_ok())
    });
    assert_eq!(moving.wait().code(), Some(1));
    assert!(source.join("film").exists() && fs::read_dir(&pool.mountpoint).unwrap().count() == 0);
}

#[test]
fn what_a_move_deleted_outlives_a_crash_with_its_links_and_attributes() {
    let (mut pool, source) = pool_and_source("");
    let then = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    succeeds(&mut import("--layout=ctl", &source, &pool.mountpoint));
    fs::set_permissions(source.join("note"), Permissions::from_mode(0o640)).unwrap();
    fs::create_dir_all(source.join("seeds/empty")).unwrap();
    fs::write(source.join("new"), "new").unwrap();
    fs::hard_link(source.join("film"), source.join("seeds/film")).unwrap();
    symlink("../film", source.join("seeds/link")).unwrap();
    File::open(source.join("seeds")).unwrap().set_modified(then).unwrap();

    assert_mentions(&succeeds(&mut import("--move", &source, &pool.mountpoint)), &["5 deleted"]);
    pool.stop(Signal::SIGKILL);
    assert!(!source.exists());
    pool.mount("");
    let found = |name| pool.path("old").join(name).metadata().unwrap();
    assert!(fs::read(pool.path("old/seeds/link")).unwrap() == noise(1, FILM));
    assert_eq!((found("seeds/film").ino(), found("new").len()), (found("film").ino(), 3));
    assert_eq!((found("note").mode() & 0o777, found("seeds").modified().unwrap()), (0o640, then));
    assert!(found("seeds/empty").is_dir());
    succeeds(&mut import("--move", &source, &pool.mountpoint));
}

#[test]
fn an_interrupted_move_goes_on_and_keeps_hard_links_together() {
    let (pool, source) = pool_and_source("emulate=quantum-viking");
    let then = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    fs::write(source.join("pause"), noise(3, 2 * FILM)).unwrap();
    fs::hard_link(source.join("film"), source.join("seed")).unwrap();
    File::open(&source).unwrap().set_modified(then).unwrap();
    let mut moving = Running::spawn(&mut import("--move", &source, &pool.mountpoint));
    eventually("the note arrives", || pool.path("old/note").exists());
    moving.signal(Signal::SIGINT);
    assert_eq!(moving.wait().code(), Some(130));
    assert_eq!(["film", "note", "pause"].map(|name| source.join(name).exists()), [true, false, true]);

    succeeds(&mut import("--move", &source, &pool.mountpoint));
    assert!(!source.exists() && fs::read(pool.path("old/pause")).unwrap() == noise(3, 2 * FILM));
    assert_eq!(pool.path("old/seed").metadata().unwrap().nlink(), 2);
    assert_eq!(pool.path("old").metadata().unwrap().modified().unwrap(), then);
}

#[test]
fn what_changes_or_appears_during_a_move_stays() {
    for appears in [false, true] {
        let (pool, source) = pool_and_source("emulate=quantum-viking");
        // The note's second name comes after the film, so it waits for that.
        fs::hard_link(source.join("note"), source.join("a note")).unwrap();
        let said = pool.scratch("said");
        let mut command = import("--move", &source, &pool.mountpoint);
        let mut moving = Running::spawn(command.stderr(File::create(&said).unwrap()));
        eventually("the note arrives", || pool.path("old/a note").exists());
        match appears {
            true => fs::write(source.join("late"), "late").unwrap(),
            false => change_unnoticed(&source.join("note")),
        }
        assert_eq!(moving.wait().code(), Some(1));
        let why = if appears { "late appeared meanwhile" } else { "note: it changed meanwhile" };
        assert_mentions(&fs::read_to_string(said).unwrap(), &[why]);
        let left = ["film", "note", "late"].map(|name| source.join(name).exists());
        assert_eq!(left, [false, !appears, appears]);
    }
}

#[test]
fn a_move_onto_itself_deletes_nothing() {
    let (pool, source) = pool_and_source("");
    succeeds(&mut import("--layout=ctl", &source, &pool.mountpoint));
    let (old, link) = (pool.path("old"), pool.scratch("link"));
    symlink(&source, &link).unwrap();
    for (from, to, why) in [
        (old.clone(), &pool.mountpoint, "already at its destination"),
        (old.clone(), &old.join("deeper"), "into itself"),
        (old.join("."), &pool.mountpoint, "inside its destination"),
        (link.join(""), &pool.mountpoint, "symbolic link"),
    ] {
        assert_mentions(&fails(&mut import("--move", &from, to)), &[why]);
    }
    if is_root() {
        let script = "
            mkdir view; cmfs mount disk0.img pool; mount --bind pool view
            ! cmfs import --move view/old pool 2>&1; ls pool/old; umount view pool";
        let mut pool = pool;
        pool.unmount();
        assert_mentions(&in_private_dev(&pool, script), &["would delete the copies", "film\nnote"]);
    }
}
