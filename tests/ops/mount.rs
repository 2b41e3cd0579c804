//! Mounting and unmounting, and what is said when that cannot be done.

use crate::common::*;
use nix::sys::signal::Signal;
use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, PermissionsExt, chown, symlink};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

fn small_pool() -> Pool {
    Pool::with_room(40 * MIB, &["--block-size", "2M"])
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn a_detached_mount_answers_at_once_and_again_straight_after_umount() {
    let mut pool = small_pool();
    for round in 0..4 {
        pool.disks.rotate_left(1);
        succeeds(&mut pool.mount_command("cache=64M"));
        assert_eq!(pool.findmnt("FSTYPE"), "fuse.cmfs");
        for earlier in 0..round {
            assert!(fs::read(pool.path(earlier.to_string())).unwrap() == noise(earlier, 9 * MIB + 1));
        }
        fs::write(pool.path(round.to_string()), noise(round, 9 * MIB + 1)).unwrap();
        pool.unmount();
    }
    // Waits for the last daemon to let go of the disks.
    pool.mount("");
}

#[test]
fn a_signal_unmounts_and_loses_nothing_even_with_files_open() {
    let mut pool = small_pool();
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        pool.mount("");
        let (path, bytes) = (pool.path(signal.as_str()), noise(signal as u64, 5 * MIB + 7));
        let mut file = File::create(&path).unwrap();
        file.write_all(&bytes).unwrap();
        assert!(pool.stop(signal).success());
        assert!(!is_mounted(&pool.mountpoint));
        assert!(file.write_all(b"too late").is_err());
        pool.mount("");
        assert!(fs::read(&path).unwrap() == bytes);
        pool.unmount();
    }
}

#[test]
fn every_write_that_succeeds_while_the_daemon_stops_is_kept() {
    let mut pool = small_pool();
    pool.mount("");
    let file = File::create(pool.path("log")).unwrap();
    let writer = std::thread::spawn(move || (0..).find(|&at| file.write_all_at(b"x", at).is_err()).unwrap());
    eventually("the writer is under way", || pool.path("log").metadata().unwrap().len() > 100);
    assert!(pool.stop(Signal::SIGTERM).success());
    let acknowledged = writer.join().unwrap();
    pool.mount("");
    assert!(pool.path("log").metadata().unwrap().len() >= acknowledged);
}

#[test]
fn a_signal_keeps_pages_changed_through_mmap() {
    let mut pool = small_pool();
    pool.mount("");
    fs::write(pool.path("mapped"), [0; 5]).unwrap();
    let script = "import mmap, sys, time; f = open(sys.argv[1], 'r+b'); m = mmap.mmap(f.fileno(), 0); \
        m[:] = b'dirty'; open(sys.argv[2], 'w'); time.sleep(600)";
    let mut python = Command::new("python3");
    let _mapper =
        Running::spawn(python.args(["-c", script]).arg(pool.path("mapped")).arg(pool.scratch("done")));
    eventually("the page is dirty", || pool.scratch("done").exists());
    assert!(pool.stop(Signal::SIGTERM).success());
    pool.mount("");
    assert_eq!(fs::read(pool.path("mapped")).unwrap(), b"dirty");
}

#[test]
fn mounts_over_the_mountpoint_of_a_killed_daemon() {
    let mut pool = small_pool();
    pool.mount("");
    fs::write(pool.path("kept"), "synced").unwrap();
    File::open(pool.path("kept")).unwrap().sync_all().unwrap();
    pool.stop(Signal::SIGKILL);
    assert!(is_mounted(&pool.mountpoint));
    pool.mount("");
    assert_eq!(fs::read_to_string(pool.path("kept")).unwrap(), "synced");
    pool.unmount();
    assert!(!is_mounted(&pool.mountpoint));
}

#[test]
fn errors_reach_the_terminal_and_name_the_culprit() {
    let mut pool = small_pool();
    assert_mentions(&fails(&mut pool.mount_command("cahce=2G")), &["cahce=2G", "--help"]);
    assert_mentions(&fails(&mut pool.mount_command("cache=1,5G")), &["1,5G", "ambiguous"]);
    assert_mentions(&fails(&mut pool.mount_command("admission=best")), &["best", "trac"]);

    let other = Pool::format(&[64 * MIB], &[]);
    let blank = pool.image("blank.img", 64 * MIB);
    for (stranger, cause) in [(&other.disks[0], "pool"), (&pool.disks[0].clone(), "twice")] {
        pool.disks.push(stranger.clone());
        assert_mentions(&fails(&mut pool.mount_command("")), &[text(stranger), cause]);
        pool.disks.pop();
    }
    assert_mentions(&fails(cmfs().arg("mount").arg(&blank).arg(&pool.mountpoint)), &[text(&blank), "mkfs"]);
    let nowhere = pool.scratch("nowhere");
    assert_mentions(&fails(cmfs().arg("mount").args(&pool.disks).arg(&nowhere)), &[text(&nowhere), "mkdir"]);
    assert_mentions(
        &fails(cmfs().arg("mount").args(&pool.disks)),
        &[text(&pool.disks[2]), "not a directory"],
    );
    assert_mentions(
        &fails(cmfs().arg("mount").arg(&nowhere).arg(&pool.mountpoint)),
        &[text(&nowhere), "path"],
    );

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    assert_mentions(&fails(&mut pool.mount_command(&format!("metrics={address}"))), &[&address]);
    assert!(!is_mounted(&pool.mountpoint));

    pool.mount("");
    let second = fails(cmfs().arg("mount").args(&pool.disks).arg(&other.mountpoint));
    assert_mentions(&second, &[text(&pool.disks[0]), text(&pool.mountpoint)]);
}

#[test]
fn a_disk_that_is_gone_is_named_and_left_out() {
    let mut pool = small_pool();
    pool.mount("");
    fs::write(pool.path("film"), noise(1, 12 * MIB)).unwrap();
    pool.unmount();
    fs::remove_file(&pool.disks[1]).unwrap();
    pool.mount("");
    assert_mentions(&pool.log(), &[text(&pool.disks[1])]);
    assert!(fs::read(pool.path("film")).unwrap() == noise(1, 12 * MIB));
}

#[test]
fn a_failed_last_commit_is_a_failed_exit() {
    let mut pool = small_pool();
    pool.mount("");
    // From here on every write of the daemon to an image fails with EFBIG.
    succeeds(Command::new("prlimit").args(["--fsize=4096", "--pid", &pool.pid().to_string()]));
    fs::write(pool.path("doomed"), "never committed").unwrap();
    assert_eq!(pool.stop(Signal::SIGTERM).code(), Some(1));
    assert_mentions(&pool.log(), &["could not be written"]);
}

#[test]
fn follows_the_convention_of_mount_helpers() {
    let mut pool = small_pool();
    let helper = pool.scratch("mount.cmfs");
    symlink(env!("CARGO_BIN_EXE_cmfs"), &helper).unwrap();
    let source = pool.disks.iter().map(|disk| text(disk)).collect::<Vec<_>>().join(":");
    let mount = |flags: &str, options: &str| {
        succeeds(Command::new(&helper).arg(&source).arg(pool.scratch("pool")).args([flags, "-o", options]))
    };
    mount("-f", "rw");
    assert!(!is_mounted(&pool.mountpoint));
    mount("-sn", "ro,defaults,noatime,noexec,nofail,_netdev,x-systemd.automount,acl");
    mount("-n", "ro");
    assert_eq!(pool.findmnt("SOURCE"), source, "asked again, as by mount -a, it does nothing");
    assert_mentions(&pool.findmnt("VFS-OPTIONS"), &["ro", "nosuid", "nodev", "noexec", "noatime"]);
    assert_eq!(File::create(pool.path("new")).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    pool.remount("");

    let code = |source: &Path, options: &str| {
        let output = Command::new(&helper).arg(source).arg(pool.scratch("")).args(["-o", options]).output();
        output.unwrap().status.code()
    };
    assert_eq!(code(&pool.image("blank.img", 64 * MIB), "rw"), Some(32));
    assert_eq!(code(&pool.scratch("gone.img"), "rw"), Some(32));
    assert_eq!(code(Path::new(&source), "cahce=1G"), Some(32));
}

#[test]
fn takes_the_rarer_options_of_mount() {
    let mut pool = small_pool();
    let context =
        if Path::new("/sys/fs/selinux/enforce").exists() { "" } else { "context=\"u:r:t:s0:c1,c2\"" };
    pool.mount(&format!("dirsync,strictatime,nosymfollow,{context}"));
    let options = pool.findmnt("OPTIONS");
    assert_mentions(&options, &["dirsync", "nosymfollow"]);
    assert!(!options.contains("relatime"), "{options}");
    fs::write(pool.path("file"), "text").and_then(|()| symlink("file", pool.path("link"))).unwrap();
    assert_eq!(fs::read(pool.path("link")).unwrap_err().raw_os_error(), Some(libc::ELOOP));
}

#[test]
fn finds_block_devices_by_label_by_uuid_and_from_one_member() {
    let label = format!("t{}", std::process::id());
    let mut pool = Pool::format(&[256 * MIB; 3], &["--label", &label]);
    let Some(devices) = LoopDevice::over_each(&pool.disks) else { return };

    pool.disks = vec![format!("LABEL={label}").into()];
    pool.mount("");
    let uuid = pool.status()["uuid"].as_str().unwrap().to_uppercase();
    pool.disks = vec![format!("UUID={uuid}").into()];
    pool.remount("");
    assert_eq!(pool.status()["health"], "healthy");
    pool.unmount();

    symlink(env!("CARGO_BIN_EXE_cmfs"), pool.scratch("mount.cmfs")).unwrap();
    succeeds(Command::new(pool.scratch("mount.cmfs")).arg(&devices[1].0).arg(&pool.mountpoint));
    assert_eq!(pool.status()["health"], "healthy");
    pool.remount("");
    pool.unmount();

    pool.disks = vec![format!("LABEL={label}x").into()];
    assert_mentions(&fails(&mut pool.mount_command("")), &[&label, "no block device"]);
}

#[test]
fn an_ordinary_user_formats_mounts_and_stops_a_pool() {
    if !is_root() {
        let pool = Pool::mounted("");
        return fs::write(pool.path("mine"), "hello").unwrap();
    }
    let pool = Pool::blank(&[256 * MIB; 2]);
    for path in pool.disks.iter().chain([&pool.mountpoint]) {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let script = r#"
        setpriv --reuid 65534 --regid 65534 --clear-groups sh -ec '
            cmfs mkfs --assume hdd-7200 disk0.img disk1.img >/dev/null
            cmfs mount disk0.img disk1.img pool
            echo hello >pool/mine
            fusermount3 -u pool
            cmfs mount --foreground disk1.img disk0.img pool &
            for _ in $(seq 600); do test -e pool/mine && break; sleep 0.1; done
            cat pool/mine
            findmnt -no FSTYPE pool
            kill $!
            wait $!
            ls pool'
    "#;
    assert_eq!(in_private_dev(&pool, script), "hello\nfuse.cmfs\n");
}

#[test]
fn a_detached_daemon_logs_to_syslog() {
    if !is_root() {
        return eprintln!("skipped: a private /dev/log needs root");
    }
    let pool = small_pool();
    let syslog = UnixDatagram::bind(pool.scratch("syslog")).unwrap();
    syslog.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    in_private_dev(&pool, "cmfs mount disk?.img pool");
    let mut lines = String::new();
    while !lines.contains("unmounted") {
        let mut datagram = [0; 1024];
        let length = syslog.recv(&mut datagram).unwrap();
        lines += str::from_utf8(&datagram[..length]).unwrap();
    }
    assert_mentions(&lines, &["<30>cmfs[", "mounted on", text(&pool.mountpoint)]);
}

#[test]
fn other_users_need_allow_other_and_then_permission() {
    if !is_root() {
        return eprintln!("skipped: acting as another user needs root");
    }
    let mut pool = small_pool();
    pool.mount("");
    for (name, mode) in [("public", 0o644), ("private", 0o600)] {
        fs::write(pool.path(name), name).unwrap();
        fs::set_permissions(pool.path(name), Permissions::from_mode(mode)).unwrap();
    }
    assert_mentions(&fails(as_user(NOBODY, "cat").arg(pool.path("public"))), &["Permission denied"]);
    pool.remount("allow_other");
    assert_eq!(succeeds(as_user(NOBODY, "cat").arg(pool.path("public"))), "public");
    assert_mentions(&fails(as_user(NOBODY, "cat").arg(pool.path("private"))), &["Permission denied"]);
    assert_mentions(&fails(as_user(NOBODY, "rm").arg("-f").arg(pool.path("public"))), &["Permission denied"]);
}
