//! `df` is true.

use crate::common::*;
use crate::errno;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use std::fs::{self, File};
use std::io::Write;

/// Writes until ENOSPC, which must come from `write` and not later. Returns the bytes that were taken.
fn fill(pool: &Pool, name: &str) -> u64 {
    let (mut file, piece, mut taken) = (File::create(pool.path(name)).unwrap(), noise(1, 256 * KIB), 0);
    loop {
        match file.write(&piece[taken % piece.len()..]) {
            Ok(length) => taken += length,
            full => break assert_eq!(errno(full), Errno::ENOSPC),
        }
    }
    file.sync_all().unwrap();
    taken as u64
}

#[test]
fn unequal_disks_hold_what_df_promised() {
    for (copies, sizes) in [("1", [32, 64, 128]), ("2", [64, 96, 128]), ("2", [32, 48, 256])] {
        let mut pool =
            Pool::format(&sizes.map(|size| size * MIB), &["--copies", copies, "--block-size", "2M"]);
        pool.mount("cache=32M");
        let promised = pool.available();
        let taken = fill(&pool, "first");
        let case = format!("{copies} copies on {sizes:?}: {promised} promised, {taken} taken");
        assert!(taken.abs_diff(promised) <= promised / 50, "{case}");
        assert!(pool.available() < MIB, "{case}, {} left", pool.available());

        pool.remount("cache=32M");
        let (contents, piece) = (fs::read(pool.path("first")).unwrap(), noise(1, 256 * KIB));
        assert!(
            contents.len() as u64 == taken && contents.chunks(piece.len()).all(|got| piece.starts_with(got))
        );
        fs::remove_file(pool.path("first")).unwrap();
        eventually("the space returns", || pool.available() >= promised - MIB);
        assert!(fill(&pool, "second").abs_diff(taken) <= promised / 50, "{case}");
    }
}

#[test]
fn space_that_fallocate_reserved_is_there_when_the_pool_is_full() {
    let mut pool = Pool::format(&[64 * MIB; 2], &["--block-size", "2M"]);
    pool.mount("");
    let mut reserved = File::create(pool.path("reserved")).unwrap();
    fallocate(&reserved, FallocateFlags::empty(), 0, 16 * MIB as i64).unwrap();
    fill(&pool, "filler");
    reserved.write_all(&noise(2, 16 * MIB)).unwrap();
    reserved.sync_all().unwrap();
    fs::rename(pool.path("filler"), pool.path("renamed")).unwrap();
    File::options().write(true).open(pool.path("renamed")).unwrap().set_len(MIB + 1).unwrap();
    eventually("the space returns", || pool.available() > 8 * MIB);
}
