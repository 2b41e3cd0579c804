//! Past a limit the usual errno comes at once, and nothing exhausts the daemon's memory.

use crate::common::*;
use crate::errno;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// What the daemon may use beyond `cache=` and its metadata.
const OVERHEAD: u64 = 100 * MIB;

#[test]
fn names_files_and_attributes_have_limits() {
    let pool = Pool::mounted("");
    assert_eq!(nix::sys::statvfs::statvfs(&pool.mountpoint).unwrap().name_max(), 255);
    let path = pool.path("n".repeat(255));
    let file = File::create(&path).unwrap();
    assert_eq!(errno(File::create(pool.path("n".repeat(256)))), Errno::ENAMETOOLONG);
    assert_eq!(errno(fs::rename(&path, pool.path("n".repeat(256)))), Errno::ENAMETOOLONG);

    file.write_all_at(b"x", (1 << 60) - 1).unwrap();
    assert_eq!(errno(file.set_len((1 << 60) + 1)), Errno::EFBIG);
    assert_eq!(errno(file.write_at(b"x", 1 << 60)), Errno::EFBIG);

    let value = vec![0; 64 << 10];
    xattr::set(&path, "user.largest", &value).unwrap();
    let refusal =
        (0..1000).map(|number| xattr::set(&path, format!("user.{number}"), &value)).find(Result::is_err);
    assert!(matches!(errno(refusal.unwrap()), Errno::E2BIG | Errno::ENOSPC));
}

#[test]
fn ten_thousand_open_files_stay_within_the_budget() {
    const FILES: u64 = 10_000;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let mut pool = Pool::mounted_with_room(210 * MIB, "cache=32M");
    let open_all = |pool: &Pool, use_file: &dyn Fn(&File, Vec<u8>)| {
        let open = |number: u64| {
            let file = crate::open_both_ways(pool.path(number.to_string()));
            use_file(&file, noise(number, 20_000));
            file
        };
        let _held: Vec<File> = (0..FILES).map(open).collect();
        assert!(pool.peak_memory() < 32 * MIB + OVERHEAD, "{} MiB", pool.peak_memory() / MIB);
    };
    open_all(&pool, &|file, bytes| file.write_all_at(&bytes, 0).unwrap());
    pool.remount("cache=32M");
    open_all(&pool, &|file, bytes| {
        let mut got = vec![0; bytes.len()];
        file.read_exact_at(&mut got, 0).unwrap();
        assert!(got == bytes);
    });
}

#[test]
fn metadata_stops_at_its_budget_and_can_be_deleted() {
    let mut pool = Pool::mounted("cache=16M,metadata=4M");
    let hoard = |number: u32| {
        let path = pool.path(number.to_string());
        File::create(&path).and_then(|_| xattr::set(&path, "user.hoard", &[1; 30_000]))
    };
    assert_eq!(errno((0..5000).map(hoard).find(Result::is_err).unwrap()), Errno::ENOSPC);
    assert!(pool.peak_memory() < 20 * MIB + OVERHEAD);
    pool.remount("cache=16M,metadata=4M");
    (0..20).for_each(|number| fs::remove_file(pool.path(number.to_string())).unwrap());
    eventually("there is room again", || fs::write(pool.path("new"), "text").is_ok());
}

#[test]
fn writers_faster_than_the_disks_wait_instead_of_filling_memory() {
    let mut pool = Pool::format(&[GIB; 3], &["--copies", "1"]);
    pool.mount("cache=32M,emulate=hdd-7200");
    let bytes = noise(1, 8 * MIB);
    std::thread::scope(|scope| {
        for number in 0..40 {
            let (path, bytes) = (pool.path(number.to_string()), &bytes);
            scope.spawn(move || fs::write(path, bytes).unwrap());
        }
    });
    assert!(pool.peak_memory() < 32 * MIB + OVERHEAD, "{} MiB", pool.peak_memory() / MIB);
}
