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
