//! Files that are written through `mmap`, as torrent clients do. The kernel ignores a short count from write-back.

use super::*;

/// Whether `msync` and `fsync` both succeeded.
fn store_through_mapping(pool: &Pool, bytes: &[u8]) -> bool {
    let script = "
import errno, mmap, os, sys
data = open(sys.argv[1], 'rb').read()
file = os.open(sys.argv[2], os.O_RDWR | os.O_CREAT)
os.ftruncate(file, len(data))
view = mmap.mmap(file, len(data))
view[:] = data
try:
    view.flush()
    os.fsync(file)
    print('stored')
except OSError as error:
    assert error.errno == errno.ENOSPC, error
os._exit(sys.stdout.flush() or 0)
";
    fs::write(pool.scratch("source"), bytes).unwrap();
    let mut python = Command::new("python3");
    succeeds(python.args(["-c", script]).arg(pool.scratch("source")).arg(pool.path("mapped"))) == "stored\n"
}

#[test]
fn a_mapping_that_does_not_fit_fails_its_sync() {
    let mut pool = Pool::format(&[DISK; 2], &["--block-size", "1M"]);
    pool.mount("");
    fs::write(pool.path("ballast"), vec![0; (pool.available() - 600 * KIB) as usize]).unwrap();
    assert!(!store_through_mapping(&pool, &noise(1, MIB)));
    eventually("the log names the file", || pool.log().contains("/mapped"));

    fs::remove_file(pool.path("ballast")).unwrap();
    eventually("the space returns", || pool.available() > 2 * MIB);
    assert!(store_through_mapping(&pool, &noise(2, MIB)));
    pool.remount("");
    assert!(fs::read(pool.path("mapped")).unwrap() == noise(2, MIB));
}

#[test]
fn a_mapping_many_times_the_cache_is_stored_whole_on_slow_disks() {
    let (mut pool, bytes) = (Pool::with_room(201 * MIB, &[]), noise(1, 200 * MIB));
    pool.mount("cache=32M,emulate=hdd-7200");
    pool.limit_dirty_pages(5);
    assert!(store_through_mapping(&pool, &bytes));
    pool.remount("");
    assert!(fs::read(pool.path("mapped")).unwrap() == bytes);
}
