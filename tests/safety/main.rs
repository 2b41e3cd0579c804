//! Killed daemons, rot and lost disks, through real mounts, `fsck` and `export`.

#[path = "../common/mod.rs"]
pub mod common;

mod crashes;
mod export;
mod mappings;
mod members;
mod parity;
mod rot;
mod salvage;

use common::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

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

fn export(disks: &[PathBuf], to: &Path) -> Command {
    let mut command = cmfs();
    command.arg("export").args(disks).arg(to);
    command
}
