use super::*;
use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

const DISK: u64 = 128 * MIB;
const FILM: u64 = 24 * MIB;

fn pool_with_film(disks: usize, copies: &str) -> Pool {
    let mut pool = Pool::format(&vec![DISK; disks], &["--copies", copies, "--block-size", "1M"]);
    pool.mount("");
    let mut film = File::create(pool.path("film")).unwrap();
    film.write_all(&noise(7, FILM)).and_then(|()| film.sync_all()).unwrap();
    pool
}

/// Mounts again with the disks now listed, and reads the film from them.
#[track_caller]
fn assert_whole(pool: &mut Pool) {
    pool.remount("");
    assert!(fs::read(pool.path("film")).unwrap() == noise(7, FILM));
    let status = pool.status();
    assert_eq!(status["health"], "healthy", "{status}");
    assert_eq!(status["disks"].as_array().unwrap().len(), pool.disks.len());
}

fn disk(pool: &Pool, verb: &str) -> Command {
    let mut command = on(pool, &["disk", verb]);
    if verb != "remove" {
        command.args(["--assume", "hdd-7200"]);
    }
    command
}

/// Flips a bit in the first copy found of the film's bytes at `offset`.
fn rot(pool: &Pool, offset: usize) {
    let page = noise(7, FILM)[offset..][..4096].to_vec();
    let found = pool.disks.iter().find_map(|disk| {
        Some((disk, fs::read(disk).unwrap().chunks(4096).position(|chunk| chunk == page)? as u64 * 4096))
    });
    let (disk, address) = found.unwrap();
    File::options().write(true).open(disk).unwrap().write_all_at(&[!page[0]], address).unwrap();
}

#[test]
fn an_added_disk_takes_its_share_of_old_files() {
    let mut pool = pool_with_film(2, "1");
    let new = pool.image("new.img", DISK);
    assert_mentions(
        &succeeds(disk(&pool, "add").current_dir(pool.scratch("")).arg("new.img")),
        &["Added new.img"],
    );
    assert_mentions(&fails(disk(&pool, "add").arg("--force").arg(&new)), &["already disk 2"]);
    pool.disks.push(new);
    assert_whole(&mut pool);
    assert!(pool.status()["disks"][2]["read_bytes"].as_u64().unwrap() > FILM / 5);
}

#[test]
fn a_disk_of_another_pool_needs_force() {
    let (mut pool, other) = (pool_with_film(2, "2"), Pool::format(&[DISK], &[]));
    assert_mentions(&fails(disk(&pool, "add").arg(&other.disks[0])), &["--force"]);
    succeeds(disk(&pool, "add").args(["--force", "--detach"]).arg(&other.disks[0]));
    pool.disks.push(other.disks[0].clone());
    assert_whole(&mut pool);
}

#[test]
fn a_removed_disk_is_released_and_not_missed() {
    let mut pool = pool_with_film(3, "2");
    assert_mentions(&fails(disk(&pool, "remove").arg("7")), &["7 is not a disk", "disk2.img"]);
    let gone = pool.disks.remove(0);
    succeeds(disk(&pool, "remove").arg(&gone));
    succeeds(cmfs().args(["mkfs", "--force", "--assume", "ssd"]).arg(gone));
    assert_mentions(&fails(disk(&pool, "remove").arg(&pool.disks[0])), &["cop"]);
    assert_whole(&mut pool);
}

#[test]
fn a_working_disk_is_replaced_by_path_and_an_absent_one_by_id() {
    let mut pool = pool_with_film(3, "2");
    let new = pool.image("new.img", DISK);
    succeeds(disk(&pool, "replace").arg(&pool.disks[0]).arg(&new));
    pool.disks[0] = new;
    assert_whole(&mut pool);

    pool.disks.remove(1);
    pool.remount("");
    let newer = pool.image("newer.img", DISK);
    succeeds(disk(&pool, "replace").arg("1").arg(&newer));
    pool.disks.push(newer);
    assert_whole(&mut pool);
    pool.disks.remove(1);
    pool.remount("");
    assert!(fs::read(pool.path("film")).unwrap() == noise(7, FILM));
}

#[test]
fn scrub_mends_one_bad_copy_and_names_a_file_with_two() {
    let mut pool = pool_with_film(2, "2");
    pool.unmount();
    rot(&pool, 5 << 20);
    pool.mount("");
    assert_mentions(&succeeds(&mut on(&pool, &["scrub"])), &["made 1 repair"]);
    assert_mentions(&succeeds(&mut on(&pool, &["scrub"])), &["made 0 repairs"]);

    pool.unmount();
    rot(&pool, 9 << 20);
    rot(&pool, 9 << 20);
    pool.mount("");
    assert_mentions(&fails(&mut on(&pool, &["scrub"])), &["no good copy", "film"]);
    assert_eq!(on(&pool, &["status"]).output().unwrap().status.code(), Some(3));
}

#[test]
fn a_name_that_has_passed_to_another_disk_is_refused_as_ambiguous() {
    let mut pool = pool_with_film(3, "2");
    pool.unmount();
    fs::rename(pool.disks.pop().unwrap(), &pool.disks[1]).unwrap();
    pool.mount("");
    let new = pool.image("new.img", DISK);
    assert_mentions(&fails(disk(&pool, "replace").arg(&pool.disks[1]).arg(&new)), &["ambiguous", "missing"]);
    assert_mentions(&fails(disk(&pool, "remove").arg(&pool.disks[1])), &["ambiguous"]);
    succeeds(disk(&pool, "replace").arg("1").arg(&new));
    pool.disks.push(new);
    assert_whole(&mut pool);
}

#[test]
fn damage_and_errors_outlast_a_remount_until_they_are_dealt_with() {
    let mut pool = pool_with_film(1, "1");
    pool.unmount();
    rot(&pool, 9 << 20);
    pool.mount("");
    fs::read(pool.path("film")).unwrap_err();
    pool.remount("");
    let status = pool.status();
    assert_eq!(status["damaged_files"][0], "/film");
    assert!(status["disks"][0]["checksum_errors"].as_u64().unwrap() > 0, "{status}");

    fs::write(pool.path("film"), noise(7, FILM)).unwrap();
    succeeds(on(&pool, &["disk", "clear"]).arg("0"));
    assert_whole(&mut pool);
    assert_eq!(pool.status()["disks"][0]["checksum_errors"], 0);
}

#[test]
fn bytes_that_lack_a_copy_show_in_status_and_the_metrics() {
    let (mut pool, address) = (pool_with_film(2, "2"), format!("127.0.0.1:{}", free_port()));
    assert_eq!(pool.status()["unprotected_bytes"], 0);
    pool.disks.pop();
    pool.remount(&format!("degraded,metrics={address}"));
    assert_eq!(pool.status()["unprotected_bytes"], FILM);
    let page = metrics::checked_page(&pool, &address);
    let line = page.lines().find(|line| line.starts_with("cmfs_unprotected_bytes{")).unwrap();
    assert!(line.ends_with(&format!(" {FILM}")), "{line}");
}

#[test]
fn the_hook_hears_of_a_missing_disk_damage_and_a_finished_job() {
    let mut pool = pool_with_film(3, "2");
    let name = "$(touch run); film";
    fs::rename(pool.path("film"), pool.path(name)).unwrap();
    pool.unmount();
    let (hook, heard) = (pool.scratch("hook"), pool.scratch("heard"));
    let script = format!("#!/bin/sh\necho \"$1 $CMFS_MOUNTPOINT $2\" >>'{}'\n", heard.display());
    fs::write(pool.scratch("hook.sh"), script).unwrap();
    // Written by this process, it could still be open in another thread's fork, and would not run.
    succeeds(Command::new("install").arg(pool.scratch("hook.sh")).arg(&hook));
    let hears = |pool: &Pool, kind: &str, word: &str| {
        let start = format!("{kind} {} ", pool.mountpoint.display());
        let fits = |line: &str| line.starts_with(&start) && line.contains(word);
        eventually(kind, || fs::read_to_string(&heard).is_ok_and(|text| text.lines().any(fits)));
    };
    let option = format!("on_event={}", hook.display());
    pool.mount(&option);
    succeeds(&mut on(&pool, &["scrub"]));
    hears(&pool, "job_finished", "scrub");
    pool.unmount();

    (0..2).for_each(|_| rot(&pool, 9 << 20));
    pool.disks.pop();
    pool.mount(&option);
    hears(&pool, "disk_failed", "disk2.img");
    fs::read(pool.path(name)).unwrap_err();
    hears(&pool, "damage", name);
}

#[test]
fn a_disk_added_without_rebalancing_gets_old_files_only_when_asked() {
    let mut pool = pool_with_film(1, "1");
    let (new, free) = (pool.image("new.img", DISK), pool.available());
    let places = |pool: &Pool| stat(&pool.path("film"))["blocks"].clone();
    let before = places(&pool);
    succeeds(disk(&pool, "add").arg("--no-rebalance").arg(&new));
    assert!(pool.available() > free + DISK * 3 / 4);

    // Nothing is left for the next mount to take up, even after a crash.
    pool.stop(nix::sys::signal::Signal::SIGKILL);
    pool.disks.push(new.clone());
    pool.mount("");
    succeeds(&mut on(&pool, &["wait"]));
    assert_eq!(places(&pool), before);

    assert_mentions(&succeeds(on(&pool, &["disk", "rebalance"]).arg(&new)), &["Gave", "new.img"]);
    let after = places(&pool);
    let moved = after.as_array().unwrap().iter().filter(|block| block["copies"][0]["disk"] == 1).count();
    assert!((10..=14).contains(&moved), "{moved} of 24 blocks moved");
    assert_mentions(&succeeds(on(&pool, &["disk", "rebalance"]).arg(&new)), &["already"]);
    assert_whole(&mut pool);
}

#[test]
fn a_rebuild_that_meets_lost_data_names_the_files() {
    let mut pool = pool_with_film(3, "1");
    pool.disks.remove(1);
    pool.remount("degraded");
    let new = pool.image("new.img", DISK);
    assert_mentions(&fails(disk(&pool, "replace").arg("1").arg(&new)), &["no good copy", "\n  /film"]);
    assert_mentions(&fails(disk(&pool, "remove").arg("1")), &["no good copy", "\n  /film"]);
}
