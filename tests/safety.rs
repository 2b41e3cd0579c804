//! Killed daemons, rot and lost disks, through real mounts, `fsck` and `export`.

pub mod common;

use common::{KIB, MIB, Pool, cmfs, eventually, fails, json, noise, succeeds};
use nix::sys::signal::Signal;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

const DISK: u64 = 64 * MIB;

fn film() -> Vec<u8> {
    noise(1, 12 * MIB + 123)
}

/// An unmounted pool of three disks that holds `/film`, and where the first byte of each of its copies is.
fn pool_with_film(copies: &str) -> (Pool, Vec<(PathBuf, u64)>) {
    let mut pool = Pool::format(&[DISK; 3], &["--copies", copies]);
    pool.mount("");
    fs::write(pool.path("film"), film()).unwrap();
    File::open(pool.path("film")).unwrap().sync_all().unwrap();
    let stat = json(cmfs().args(["stat", "--json"]).arg(pool.path("film")));
    let place = |copy: &serde_json::Value| {
        (pool.disks[copy["disk"].as_u64().unwrap() as usize].clone(), copy["address"].as_u64().unwrap())
    };
    let places = stat["blocks"][0]["copies"].as_array().unwrap().iter().map(place).collect();
    pool.unmount();
    (pool, places)
}

fn rot((image, address): &(PathBuf, u64)) {
    let (image, mut byte) = (File::options().read(true).write(true).open(image).unwrap(), [0]);
    image.read_exact_at(&mut byte, address + 30).unwrap();
    image.write_all_at(&[byte[0] ^ 1], address + 30).unwrap();
}

/// The exit code, and everything printed.
fn fsck(arguments: &[&str], disks: &[PathBuf]) -> (i32, String) {
    let output = cmfs().arg("fsck").args(arguments).args(disks).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn assert_fsck(arguments: &[&str], disks: &[PathBuf], code: i32, expected: &str) {
    let (actual, said) = fsck(arguments, disks);
    assert!(
        actual == code && said.contains(expected),
        "exit {actual}, not {code} with '{expected}':\n{said}"
    );
}

fn fingerprint(disks: &[PathBuf]) -> Vec<u32> {
    disks.iter().map(|image| crc32c::crc32c(&fs::read(image).unwrap())).collect()
}

#[test]
fn a_killed_daemon_keeps_what_was_synced_and_mounts_again_in_place() {
    let mut pool = Pool::format(&[DISK; 3], &[]);
    pool.mount("");
    for round in 0..3 {
        let mut synced = File::create(pool.path(format!("synced{round}"))).unwrap();
        synced.write_all(&noise(round, 3 * MIB + 1)).and_then(|()| synced.sync_all()).unwrap();
        let mut recording = File::create(pool.path("recording")).unwrap();
        recording.write_all(&film()).unwrap();
        pool.stop(Signal::SIGKILL);
        drop((synced, recording));
        assert_fsck(&[], &pool.disks, 0, "clean");
        pool.mount("");
        for earlier in 0..=round {
            assert!(fs::read(pool.path(format!("synced{earlier}"))).unwrap() == noise(earlier, 3 * MIB + 1));
        }
        let left = fs::read(pool.path("recording")).unwrap_or_default();
        assert!(left.iter().zip(film()).all(|(&byte, written)| byte == written || byte == 0));
    }
}

#[test]
fn a_recording_that_never_syncs_is_committed_all_the_same() {
    let mut pool = Pool::format(&[DISK; 2], &[]);
    pool.mount("");
    let mut recording = File::create(pool.path("recording")).unwrap();
    recording.write_all(&noise(1, 300 * KIB)).unwrap();
    // A copy of the images of a running pool is as good as a crash, and can be tried until it holds.
    let mut attempt = 0;
    eventually("the recording is on the disks", || {
        attempt += 1;
        let (copy, out) = (pool.scratch("copy.img"), pool.scratch(format!("out{attempt}")));
        succeeds(std::process::Command::new("cp").args([&pool.disks[0], &copy]));
        cmfs().arg("export").args([&copy, &out]).output().unwrap();
        fs::read(out.join("recording")).is_ok_and(|bytes| bytes == noise(1, 300 * KIB))
    });
}

#[test]
fn scrub_mends_rot_so_that_the_other_copy_may_go() {
    let (mut pool, places) = pool_with_film("2");
    rot(&places[0]);
    pool.mount("");
    succeeds(cmfs().arg("scrub").arg(&pool.mountpoint));
    assert_eq!(pool.status()["counters"]["repairs"], 1);
    pool.unmount();
    rot(&places[1]);
    pool.mount("");
    assert!(fs::read(pool.path("film")).unwrap() == film());
}

#[test]
fn with_no_good_copy_a_range_gives_eio_and_the_file_is_named() {
    let (mut pool, places) = pool_with_film("2");
    places.iter().for_each(rot);
    pool.mount("");
    let (file, mut page) = (File::open(pool.path("film")).unwrap(), [0; 4096]);
    assert_eq!(file.read_exact_at(&mut page, 0).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut page, 8 * MIB).unwrap();
    assert!(page == film()[8 * MIB as usize..][..4096]);
    assert!(pool.log().contains("/film") && pool.status()["damaged_files"].to_string().contains("/film"));
    fails(cmfs().arg("scrub").arg(&pool.mountpoint));
    drop(file);
    pool.unmount();
    assert_fsck(&["--repair"], &pool.disks, 4, "/film");
}

#[test]
fn fsck_finds_rot_without_writing_and_repairs_it_when_told() {
    let (pool, places) = pool_with_film("2");
    assert_fsck(&[], &pool.disks, 0, "clean");
    for place in [&places[1], &(pool.disks[0].clone(), 0)] {
        rot(place);
        let before = fingerprint(&pool.disks);
        assert_fsck(&["-n"], &pool.disks, 4, "--repair");
        assert_fsck(&["-a"], &pool.disks, 0, "");
        assert_eq!(fingerprint(&pool.disks), before);
        assert_fsck(&["-y"], &pool.disks, 1, "mended");
        assert_fsck(&["-f"], &pool.disks, 0, "clean");
    }
}

#[test]
fn fsck_tells_a_pool_that_will_mount_from_one_that_will_not() {
    let (mut pool, _) = pool_with_film("2");
    let list =
        format!("{}:{}:{}", pool.disks[0].display(), pool.disks[1].display(), pool.scratch("gone").display());
    assert_fsck(&["-p", &list], &[], 0, "missing");
    assert_fsck(&[&list], &[], 4, "missing");
    assert_fsck(&["-p"], &pool.disks[..1], 4, "degraded");
    assert_fsck(&[], &[pool.image("blank.img", DISK)], 8, "no cmfs pool");
    assert_fsck(&["-n", "--repair"], &pool.disks, 16, "");
    pool.mount("");
    assert_fsck(&[], &pool.disks, 8, "unmount");
}

fn export(disks: &[PathBuf], to: &Path) -> std::process::Command {
    let mut command = cmfs();
    command.arg("export").args(disks).arg(to);
    command
}

#[test]
fn export_recreates_the_tree_and_stays_inside_its_directory() {
    let (mut pool, _) = pool_with_film("2");
    let outside = pool.image("outside", 5);
    let before = fs::metadata(&outside).unwrap();
    pool.mount("");
    fs::create_dir_all(pool.path("a/b")).unwrap();
    fs::hard_link(pool.path("film"), pool.path("a/b/again")).unwrap();
    symlink(&outside, pool.path("a/escape")).unwrap();
    fs::hard_link(pool.path("a/escape"), pool.path("a/b/escape")).unwrap();
    File::create(pool.path("sparse")).unwrap().write_all_at(b"end", 1 << 34).unwrap();
    xattr::set(pool.path("film"), "user.title", b"Film").unwrap();
    fs::set_permissions(pool.path("film"), Permissions::from_mode(0o4750)).unwrap();
    fs::set_permissions(pool.path("a"), Permissions::from_mode(0o711)).unwrap();
    let modified = |path: PathBuf| fs::metadata(path).unwrap().modified().unwrap();
    let times = ["film", "a"].map(|name| modified(pool.path(name)));
    pool.unmount();

    let (out, images) = (pool.scratch("out"), fingerprint(&pool.disks));
    succeeds(&mut export(&pool.disks[1..], &out));
    let stat = |name: &str| fs::symlink_metadata(out.join(name)).unwrap();
    assert!(fs::read(out.join("film")).unwrap() == film());
    assert_eq!(stat("film").ino(), stat("a/b/again").ino());
    assert_eq!([stat("film").mode() & 0o7777, stat("a").mode() & 0o7777], [0o750, 0o711]);
    assert_eq!(["film", "a"].map(|name| modified(out.join(name))), times);
    assert!(stat("sparse").len() == (1 << 34) + 3 && stat("sparse").blocks() < 2048);
    if xattr::set(&out, "user.probe", b"").is_ok() {
        assert_eq!(xattr::get(out.join("film"), "user.title").unwrap().unwrap(), b"Film");
    }
    assert_eq!(fs::read_link(out.join("a/b/escape")).unwrap(), outside);
    let after = fs::metadata(&outside).unwrap();
    assert_eq!((after.nlink(), after.ctime(), after.ctime_nsec()), (1, before.ctime(), before.ctime_nsec()));
    assert_eq!(fingerprint(&pool.disks), images);
    assert!(fails(&mut export(&pool.disks, &out)).contains("not empty"));
}

#[test]
fn export_rescues_everything_around_a_lost_range() {
    let (pool, places) = pool_with_film("1");
    rot(&places[0]);
    let said = fails(&mut export(&pool.disks, &pool.scratch("out")));
    assert!(said.contains("/film") && said.contains("lost: bytes 0-524287\n"), "{said}");
    let mut expected = film();
    expected[..512 * KIB as usize].fill(0);
    assert!(fs::read(pool.scratch("out/film")).unwrap() == expected);
}
