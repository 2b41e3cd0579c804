//! What is left when the daemon is killed.

use super::*;
use nix::sys::signal::Signal;
use std::io::Write;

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
        succeeds(Command::new("cp").args([&pool.disks[0], &copy]));
        cmfs().arg("export").args([&copy, &out]).output().unwrap();
        fs::read(out.join("recording")).is_ok_and(|bytes| bytes == noise(1, 300 * KIB))
    });
}

#[test]
fn with_sync_or_dirsync_a_change_of_names_is_durable_when_it_returns() {
    type Step = (fn(&Pool) -> std::io::Result<()>, fn(&Pool) -> bool);
    let steps: [Step; 6] = [
        (|pool| fs::create_dir(pool.path("a")), |pool| pool.path("a").is_dir()),
        (|pool| fs::rename(pool.path("a"), pool.path("b")), |pool| pool.path("b").is_dir()),
        (|pool| File::create(pool.path("file")).map(drop), |pool| pool.path("file").is_file()),
        (|pool| fs::hard_link(pool.path("file"), pool.path("link")), |pool| pool.path("link").is_file()),
        (|pool| fs::remove_file(pool.path("file")), |pool| !pool.path("file").exists()),
        (|pool| fs::remove_dir(pool.path("b")), |pool| !pool.path("b").exists()),
    ];
    let of_a_file: [Step; 3] = [
        (|pool| fs::write(pool.path("link"), "text"), |pool| fs::read(pool.path("link")).unwrap() == b"text"),
        (
            |pool| File::options().write(true).open(pool.path("link"))?.set_len(2),
            |pool| fs::read(pool.path("link")).unwrap() == b"te",
        ),
        (
            |pool| xattr::set(pool.path("link"), "user.seen", b"yes"),
            |pool| xattr::get(pool.path("link"), "user.seen").unwrap().is_some(),
        ),
    ];
    for (options, more) in [("dirsync", &[][..]), ("sync", &of_a_file)] {
        let mut pool = Pool::mounted(options);
        for (number, (change, is_there)) in steps.iter().chain(more).enumerate() {
            change(&pool).unwrap();
            pool.stop(Signal::SIGKILL);
            pool.mount(options);
            assert!(is_there(&pool), "step {number} with -o {options}");
        }
    }
}

/// Older kernels pass `sync` on to no FUSE daemon.
fn kernel_passes_sync_on() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version = release.split(['.', '-']).map_while(|part| part.trim().parse::<u32>().ok());
    version.take(2).ge([6, 18])
}

#[test]
fn on_block_devices_the_cable_may_be_pulled_when_umount_or_sync_returns() {
    let mut pool = Pool::format(&[4 * DISK; 2], &[]);
    let Some(devices) = LoopDevice::over_each(&pool.disks) else { return };
    pool.disks = devices.iter().map(|device| device.0.clone()).collect();
    let _alone = without_namespaces();
    // Slow disks hold the window open.
    let options = "emulate=quantum-viking,cache=256M";
    for (program, flag) in [("umount", "-i"), ("sync", "-f")] {
        if program == "sync" && !kernel_passes_sync_on() {
            return println!("skipped sync: it needs Linux 6.18");
        }
        pool.mount(options);
        assert_eq!(pool.findmnt("FSTYPE"), "fuseblk.cmfs");
        fs::write(pool.path(program), film()).unwrap();
        let mut command = Command::new(program);
        command.arg(flag).arg(&pool.mountpoint);
        // Another test's fork may hold on to the mount for a moment.
        eventually("it returns", || command.output().unwrap().status.success());
        pool.stop(Signal::SIGKILL);
        pool.mount("");
        assert!(fs::read(pool.path(program)).unwrap() == film(), "{program}");
        pool.unmount();
    }
}

#[test]
fn the_loop_device_of_a_mount_goes_with_it() {
    let mut pool = Pool::format(&[DISK], &[]);
    if !is_root() {
        return println!("skipped: fuseblk needs root");
    }
    pool.mount("fuseblk");
    let device = PathBuf::from(format!("/sys/dev/block/{}", pool.findmnt("MAJ:MIN")));
    // The number changes whenever the device is bound or let go.
    let binding = || fs::read(device.join("diskseq")).ok();
    let ours = binding();
    assert!(device.join("loop").exists() && pool.findmnt("SOURCE") == pool.disks[0].to_str().unwrap());
    pool.unmount();
    eventually("the device is let go", || !device.join("loop").exists() || binding() != ours);
}

#[test]
fn a_daemon_that_is_the_last_in_its_mount_namespace_can_be_killed() {
    let pool = Pool::format(&[DISK], &[]);
    if !is_root() {
        return println!("skipped: fuseblk needs root");
    }
    let script = "trap - EXIT
        cmfs mount --foreground -o fuseblk disk0.img pool >/dev/null 2>&1 &
        for _ in $(seq 600); do mountpoint -q pool && break; sleep 0.1; done
        echo $!";
    let pid: i32 = in_private_dev(&pool, script).trim().parse().unwrap();
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), Signal::SIGKILL).unwrap();
    eventually("it is gone", || {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let mut states = threads.map(|thread| fs::read_to_string(thread.path().join("stat")));
        states.all(|state| state.ok().is_none_or(|state| state.contains(") Z ")))
    });
}
