//! Parity as its users meet it: dead disks, rot, crashes, conversion and `df`.

use super::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::io::{ErrorKind, Write};

/// One file that fills several groups, and some that must share them.
const SIZES: [u64; 6] = [20 * MIB + 123, 3 * MIB, 2 * MIB + 1, MIB, 700 * KIB, 5000];

fn on(pool: &Pool, words: &[&str]) -> Command {
    let mut command = cmfs();
    command.args(words).arg(&pool.mountpoint);
    command
}

fn mounted(disks: usize, protection: &[&str]) -> Pool {
    let mut pool = Pool::format(&vec![DISK; disks], &[protection, &["--block-size", "1M"]].concat());
    pool.mount("");
    pool
}

fn store(pool: &Pool, sizes: &[u64]) {
    for (number, &size) in (0..).zip(sizes) {
        fs::write(pool.path(format!("file{number}")), noise(number, size)).unwrap();
    }
    succeeds(&mut on(pool, &["wait"]));
}

#[track_caller]
fn assert_holds(directory: &Path, sizes: &[u64]) {
    for (number, &size) in (0..).zip(sizes) {
        let read = fs::read(directory.join(format!("file{number}")));
        assert!(read.unwrap() == noise(number, size), "file{number} differs");
    }
}

fn blocks(pool: &Pool) -> Vec<Value> {
    stat(&pool.path("file0"))["blocks"].as_array().unwrap().clone()
}

/// Otherwise a test would pass on the copies that parity begins with.
#[track_caller]
fn assert_encoded(pool: &Pool) {
    let blocks = blocks(pool);
    let encoded = blocks.iter().filter(|block| block["group"].is_object()).count();
    assert!(encoded * 10 >= blocks.len() * 8, "{encoded} of {} blocks are in groups", blocks.len());
}

fn encoded_pool(disks: usize, parity: usize) -> Pool {
    let pool = mounted(disks, &["--parity", &parity.to_string()]);
    store(&pool, &SIZES);
    assert_encoded(&pool);
    pool
}

/// Mounts without each disk in turn, read-only so that the others do not move on.
#[track_caller]
fn assert_outlives_any_disk(pool: &mut Pool, sizes: &[u64]) {
    let all = pool.disks.clone();
    for gone in 0..all.len() {
        pool.disks.remove(gone);
        pool.remount("ro");
        assert_holds(&pool.mountpoint, sizes);
        pool.disks = all.clone();
    }
    pool.remount("");
}

fn place(pool: &Pool, copy: &Value) -> (PathBuf, u64) {
    (pool.disks[copy["disk"].as_u64().unwrap() as usize].clone(), copy["address"].as_u64().unwrap())
}

#[test]
fn with_as_many_disks_absent_as_parity_it_mounts_checks_and_exports() {
    for (disks, parity) in [(4, 1), (4, 2), (5, 3)] {
        println!("parity {parity} on {disks} disks");
        let mut pool = encoded_pool(disks, parity);
        pool.unmount();
        assert_fsck(&[], &pool.disks, 0, "clean");
        let absent: Vec<_> = pool.disks.drain(..parity).collect();
        assert_fsck(&["-p"], &pool.disks, 0, "ready to mount");
        let (code, said) = fsck(&[], &pool.disks);
        assert!(code == 4 && said.contains("missing") && !said.contains("/file"), "exit {code}:\n{said}");
        succeeds(&mut export(&pool.disks, &pool.scratch("out")));
        assert_holds(&pool.scratch("out"), &SIZES);
        assert_mentions(&fails(&mut export(&pool.disks[1..], &pool.scratch("less"))), &["/file0", "lost"]);
        let last = pool.disks.pop().unwrap();
        assert_mentions(&pool.try_mount("").unwrap_err(), &["degraded"]);
        pool.disks.push(last);

        pool.mount("");
        assert_eq!(pool.status()["health"], "degraded");
        assert_holds(&pool.mountpoint, &SIZES);
        fs::write(pool.path("meanwhile"), film()).unwrap();
        pool.disks.extend(absent);
        pool.remount("");
        succeeds(&mut on(&pool, &["wait"]));
        succeeds(&mut on(&pool, &["status"]));
        pool.disks.drain(..parity);
        pool.remount("ro");
        assert!(fs::read(pool.path("meanwhile")).unwrap() == film());
    }
}

#[test]
fn half_of_the_disks_are_found_by_label_as_at_boot() {
    let label = format!("half{}", std::process::id());
    let mut pool = Pool::format(&[DISK; 4], &["--parity", "2", "--label", &label]);
    let Some(devices) = LoopDevice::over_each(&pool.disks[2..]) else { return };
    let for_udev = succeeds(cmfs().args(["identify", "--udev"]).arg(&devices[1].0));
    assert_mentions(&for_udev, &[&format!("ID_FS_LABEL={label}")]);
    pool.disks = vec![format!("LABEL={label}").into()];
    pool.mount("allow_other");
    store(&pool, &[MIB]);
    assert_eq!(pool.status()["health"], "degraded");
    pool.unmount();
}

#[test]
fn scrub_and_fsck_mend_rotted_parity_and_data() {
    let mut pool = encoded_pool(4, 1);
    let block = blocks(&pool).into_iter().find(|block| block["group"].is_object()).unwrap();
    let (data, parity) = (place(&pool, &block["copies"][0]), place(&pool, &block["group"]["parity"][0]));
    assert_mentions(&succeeds(cmfs().arg("stat").arg(pool.path("file0"))), &[&format!("@{}", parity.1)]);
    rot(&parity);
    assert_mentions(&succeeds(&mut on(&pool, &["scrub"])), &["made 1 repair"]);
    pool.unmount();
    for rotten in [&data, &parity] {
        rot(rotten);
        assert_fsck(&[], &pool.disks, 4, "--repair mends");
        assert_fsck(&["--repair"], &pool.disks, 1, "mended");
        assert_fsck(&[], &pool.disks, 0, "clean");
    }
    pool.mount("");
    assert_outlives_any_disk(&mut pool, &SIZES);
}

#[test]
fn a_dead_disk_is_replaced_and_another_removed() {
    let mut pool = encoded_pool(5, 1);
    pool.disks.remove(1);
    pool.remount("");
    let new = pool.image("new.img", DISK);
    succeeds(on(&pool, &["disk", "replace", "--assume", "hdd-7200"]).arg("1").arg(&new));
    pool.disks.push(new);
    succeeds(&mut on(&pool, &["status"]));

    pool.disks.remove(0);
    pool.remount("");
    succeeds(on(&pool, &["disk", "remove"]).arg("0"));
    succeeds(&mut on(&pool, &["status"]));
    assert_outlives_any_disk(&mut pool, &SIZES);
}

#[test]
fn a_rebuild_names_the_file_that_it_cannot_mend_and_saves_the_others() {
    let mut pool = encoded_pool(4, 1);
    let block = blocks(&pool).into_iter().find(|block| block["group"].is_object()).unwrap();
    let (dead, parity) =
        (block["copies"][0]["disk"].as_u64().unwrap(), place(&pool, &block["group"]["parity"][0]));
    rot(&parity);
    pool.disks.remove(dead as usize);
    pool.remount("");
    let new = pool.image("new.img", DISK);
    let said = fails(on(&pool, &["disk", "replace", "--assume", "hdd-7200"]).arg(dead.to_string()).arg(&new));
    assert!(said.contains("\n  /file0") && said.matches("/file").count() == 1, "{said}");
    pool.disks.push(new);

    fs::write(pool.path("file0"), noise(0, SIZES[0])).unwrap();
    succeeds(on(&pool, &["disk", "remove"]).arg(dead.to_string()));
    succeeds(&mut on(&pool, &["wait"]));
    succeeds(&mut on(&pool, &["status"]));
    assert_outlives_any_disk(&mut pool, &SIZES);
}

#[test]
fn a_nearly_full_pool_converts_both_ways() {
    let mut pool = mounted(4, &["--copies", "2"]);
    let sizes = [pool.available() * 97 / 100 / 4; 4];
    store(&pool, &sizes);
    succeeds(&mut on(&pool, &["set", "--parity", "1"]));
    assert_encoded(&pool);
    assert!(pool.available() > DISK * 3 / 4, "only {} bytes were gained", pool.available());
    assert_outlives_any_disk(&mut pool, &sizes);

    fs::write(pool.path("extra"), noise(9, DISK / 2)).unwrap();
    succeeds(&mut on(&pool, &["wait"]));
    assert_mentions(&fails(&mut on(&pool, &["set", "--copies", "2"])), &["no room"]);
    fs::remove_file(pool.path("extra")).unwrap();
    succeeds(&mut on(&pool, &["wait"]));
    succeeds(&mut on(&pool, &["set", "--copies", "2"]));
    assert!(blocks(&pool).iter().all(|block| block["group"].is_null() && block["copies"][1].is_object()));
    assert_outlives_any_disk(&mut pool, &sizes);
}

/// Writes a file until the pool is full, and deletes it.
#[track_caller]
fn assert_df_is_what_fits(pool: &Pool, at_least: u64) {
    succeeds(&mut on(pool, &["wait"]));
    let (promised, piece) = (pool.available(), noise(3, 256 * KIB));
    let mut filler = File::create(pool.path("filler")).unwrap();
    let error = std::iter::repeat_with(|| filler.write_all(&piece)).find_map(Result::err).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    filler.sync_all().unwrap();
    let fitted = filler.metadata().unwrap().len();
    assert!(
        fitted >= at_least && fitted.abs_diff(promised) <= promised * 3 / 100,
        "df said {promised}, and {fitted} fit"
    );
    succeeds(&mut on(pool, &["wait"]));
    succeeds(&mut on(pool, &["status"]));
    fs::remove_file(pool.path("filler")).unwrap();
}

#[test]
fn df_follows_the_roots_setting_and_the_pools_growth() {
    let mut pool = mounted(1, &[]);
    store(&pool, &SIZES);
    let grow = |pool: &mut Pool, flags: &[&str]| {
        let new = pool.image(&format!("new{}.img", pool.disks.len()), DISK);
        succeeds(on(pool, &["disk", "add", "--assume", "hdd-7200"]).args(flags).arg(&new));
        pool.disks.push(new);
    };
    let room_on = |disks: u64| disks * DISK * 3 / 4 - SIZES.iter().sum::<u64>();
    grow(&mut pool, &["--no-rebalance"]);
    succeeds(&mut on(&pool, &["set", "--copies", "2"]));
    assert_df_is_what_fits(&pool, room_on(1));
    grow(&mut pool, &[]);
    succeeds(&mut on(&pool, &["set", "--parity", "1"]));
    assert_df_is_what_fits(&pool, room_on(2));
    grow(&mut pool, &[]);
    assert_df_is_what_fits(&pool, room_on(3));
    assert_outlives_any_disk(&mut pool, &SIZES);
}

#[test]
fn a_daemon_killed_while_it_encodes_loses_nothing_even_with_a_disk() {
    let mut pool = mounted(4, &["--copies", "2"]);
    let sizes = [60 * MIB];
    store(&pool, &sizes);
    pool.remount("emulate=quantum-viking");
    succeeds(&mut on(&pool, &["set", "--detach", "--parity", "1"]));
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    let encoded = |pool: &Pool| blocks(pool).iter().filter(|block| block["group"].is_object()).count();
    eventually("encoding begins", || encoded(&pool) > 0);
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    pool.stop(Signal::SIGKILL);

    pool.mount("ro");
    assert!((1..55).contains(&encoded(&pool)), "the kill came too late");
    assert_outlives_any_disk(&mut pool, &sizes);
    succeeds(&mut on(&pool, &["wait"]));
    assert_encoded(&pool);
    pool.unmount();
    assert_fsck(&[], &pool.disks, 0, "clean");
}

#[test]
fn export_keeps_a_parity_setting_and_import_leaves_it_to_the_destination() {
    let mut pool = mounted(3, &[]);
    fs::create_dir(pool.path("films")).unwrap();
    succeeds(cmfs().args(["set", "--parity", "2"]).arg(pool.path("films")));
    let (other, out) = (mounted(2, &[]), pool.scratch("out"));
    succeeds(cmfs().arg("import").arg(pool.path("films")).arg(&other.mountpoint));
    assert_eq!(stat(&other.path("films"))["parity"], 0);
    pool.unmount();
    succeeds(&mut export(&pool.disks, &out));
    if xattr::set(&out, "user.probe", b"").is_ok() {
        assert_eq!(xattr::get(out.join("films"), "user.cmfs.parity").unwrap().unwrap(), b"2");
    }
}
