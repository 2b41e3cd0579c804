//! A page of metadata that is bad on every disk.

use super::*;
use nix::sys::signal::Signal;
use std::io::Write;

const FILES: u64 = 20;

fn contents(number: u64) -> Vec<u8> {
    noise(number, 10_000)
}

/// Twenty files were synced, the daemon was killed, and the page that names the third is zeros.
fn damaged_pool() -> Pool {
    let mut pool = Pool::format(&[DISK; 2], &["--block-size", "1M"]);
    pool.mount("");
    for number in 0..FILES {
        let mut file = File::create(pool.path(format!("file{number:02}"))).unwrap();
        file.write_all(&contents(number)).and_then(|()| file.sync_all()).unwrap();
    }
    pool.stop(Signal::SIGKILL);
    for disk in &pool.disks {
        let names_it = |page: &[u8]| page.windows(6).any(|name| name == b"file02");
        let page = fs::read(disk).unwrap().chunks(4096).position(names_it).unwrap();
        File::options().write(true).open(disk).unwrap().write_all_at(&[0; 4096], page as u64 * 4096).unwrap();
    }
    pool
}

fn whole_files(directory: &Path) -> u64 {
    let listing = succeeds(Command::new("find").arg(directory).args(["-type", "f"]));
    let found: Vec<_> = listing.lines().map(|path| fs::read(path).unwrap()).collect();
    (0..FILES).filter(|&number| found.contains(&contents(number))).count() as u64
}

#[test]
fn the_mount_refuses_and_export_and_repair_bring_the_rest_back() {
    let mut pool = damaged_pool();
    let before = fingerprint(&pool.disks);
    for options in ["", "degraded", "ro"] {
        assert_mentions(&pool.try_mount(options).unwrap_err(), &["damaged", "fsck --repair"]);
    }
    assert_fsck(&[], &pool.disks, 4, "--repair");
    assert_fsck(&["-p"], &pool.disks, 4, "damaged");
    let exported = export(&pool.disks, &pool.scratch("out")).output().unwrap();
    assert_eq!(exported.status.code(), Some(1));
    assert_mentions(str::from_utf8(&exported.stdout).unwrap(), &["damaged", "doubtful"]);
    assert!(whole_files(&pool.scratch("out")) >= FILES - 2);
    assert_eq!(fingerprint(&pool.disks), before);

    assert_fsck(&["--repair"], &pool.disks, 1, "/lost+found/report-");
    assert_fsck(&[], &pool.disks, 0, "clean");
    pool.mount("");
    assert!(whole_files(&pool.mountpoint) >= FILES - 2);
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn a_repair_without_every_disk_must_be_forced() {
    let mut pool = damaged_pool();
    pool.disks.pop();
    let before = fingerprint(&pool.disks);
    assert_fsck(&["--repair"], &pool.disks, 4, "--force");
    assert_eq!(fingerprint(&pool.disks), before);
    assert_fsck(&["--repair", "--force"], &pool.disks, 5, "missing");
    pool.mount("degraded");
    assert!(whole_files(&pool.mountpoint) >= FILES - 2);
}
