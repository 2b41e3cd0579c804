use super::*;
use nix::sys::signal::Signal;
use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Two slow disks with one copy of a film, so that a job over it takes a second or more.
fn slow_pool() -> Pool {
    let mut pool =
        Pool::format(&[64 * MIB; 2], &["--copies", "1", "--block-size", "1M", "--assume", "quantum-viking"]);
    pool.mount("");
    fs::write(pool.path("film"), noise(1, 24 * MIB)).unwrap();
    pool.remount("emulate=quantum-viking");
    pool
}

#[test]
fn returns_when_unwritten_bytes_and_new_copies_are_on_the_disks() {
    let mut pool = slow_pool();
    succeeds(&mut on(&pool, &["set", "--detach", "--copies", "2"]));
    let mut open = File::create(pool.path("note")).unwrap();
    open.write_all(b"never synced").unwrap();
    succeeds(&mut on(&pool, &["wait"]));
    pool.stop(Signal::SIGKILL);
    drop(open);
    pool.disks.remove(0);
    pool.mount("degraded");
    assert!(fs::read(pool.path("film")).unwrap() == noise(1, 24 * MIB));
    assert_eq!(fs::read(pool.path("note")).unwrap(), b"never synced");
}

#[test]
fn returns_while_cameras_record() {
    let mut pool = Pool::format(&[128 * MIB; 3], &["--parity", "1", "--block-size", "1M"]);
    pool.mount("");
    let has_returned = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let camera = scope.spawn(|| {
            (0..600).any(|number| {
                fs::write(pool.path(format!("clip{number}")), noise(number, 128 * KIB)).unwrap();
                std::thread::sleep(Duration::from_millis(50));
                has_returned.load(Ordering::Relaxed)
            })
        });
        eventually("the camera records", || pool.path("clip9").exists());
        succeeds(&mut on(&pool, &["wait"]));
        has_returned.store(true, Ordering::Relaxed);
        assert!(camera.join().unwrap(), "it returned only when the camera had stopped");
    });
}

#[test]
fn fails_naming_the_files_that_a_job_found_lost() {
    let pool = slow_pool();
    let place = &stat(&pool.path("film"))["blocks"][20]["copies"][0];
    let image = File::options().write(true).open(&pool.disks[place["disk"].as_u64().unwrap() as usize]);
    image.unwrap().write_all_at(b"rotten", place["address"].as_u64().unwrap()).unwrap();
    succeeds(&mut on(&pool, &["scrub", "--detach"]));
    assert_mentions(&fails(&mut on(&pool, &["wait"])), &["scrub", "no good copy", "\n  /film"]);
    // That job has ended, so it is no longer this command's to report.
    succeeds(&mut on(&pool, &["wait"]));
}

#[test]
fn fails_when_the_pool_is_unmounted() {
    let mut pool = slow_pool();
    succeeds(&mut on(&pool, &["set", "--detach", "--copies", "2"]));
    let said = pool.scratch("said");
    let mut waiting = Running::spawn(on(&pool, &["wait"]).stderr(File::create(&said).unwrap()));
    std::thread::sleep(Duration::from_millis(300));
    pool.unmount();
    assert_eq!(waiting.wait().code(), Some(1));
    assert_mentions(&fs::read_to_string(said).unwrap(), &["pool"]);
}
