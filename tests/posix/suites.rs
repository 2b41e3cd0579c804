//! The pjdfstest and fsx suites. `make test` installs them under `target/tools`.

use crate::common::*;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

fn tool(name: &str) -> Command {
    let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tools/bin").join(name);
    if installed.exists() { Command::new(installed) } else { Command::new(name) }
}

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}

[settings]
naptime = 0.01
allow_remount = REMOUNT

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

#[test]
fn pjdfstest_passes() {
    if !is_root() {
        return eprintln!("skipped: pjdfstest needs root");
    }
    let pool = Pool::mounted("allow_other,suid,dev");
    // The suite remounts read-only and back. With -i, mount(8) asks the kernel and no helper.
    fs::write(pool.scratch("mount"), "#!/bin/sh\nexec /bin/mount -i \"$@\"\n").unwrap();
    fs::set_permissions(pool.scratch("mount"), Permissions::from_mode(0o755)).unwrap();
    let scratch = pool.mountpoint.parent().unwrap();
    // Some cases leak descriptors, which forbids remounting. So those that remount run by themselves.
    let [others, read_only] = [(false, ""), (true, "erofs")].map(|(remount, cases)| {
        fs::write(pool.scratch("pjdfstest.toml"), PJDFSTEST.replace("REMOUNT", &remount.to_string()))
            .unwrap();
        let mut suite = tool("pjdfstest");
        suite.env("PATH", format!("{}:{}", scratch.display(), std::env::var("PATH").unwrap()));
        suite.arg("--configuration-file").arg(pool.scratch("pjdfstest.toml"));
        succeeds(suite.arg("--path").arg(&pool.mountpoint).arg("--secondary-fs").arg(scratch).arg(cases))
    });
    assert!(
        others.contains(" 0 failed") && read_only.contains(" 0 failed, 0 skipped"),
        "{others}{read_only}"
    );
    let skipped = others.lines().filter(|line| line.ends_with(" skipped") && !line.contains("erofs"));
    let skipped: Vec<_> = skipped.filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(skipped, ["link::link_count_max"], "docs/semantics.md gives the reason for each");
}

fn fsx(mount_options: &str, length: u64, largest: u64, operations: u32) {
    let mut pool = Pool::with_room(2 * length + 4 * MIB, &["--block-size", "1M"]);
    pool.mount(mount_options);
    let weights = "close_open read write mapread mapwrite invalidate truncate posix_fallocate punch_hole \
        sendfile posix_fadvise copy_file_range";
    let weights: String = weights.split(' ').map(|operation| format!("{operation} = 10\n")).collect();
    let config =
        format!("flen = {length}\n[opsize]\nmax = {largest}\n[weights]\nfsync = 1\nfdatasync = 1\n{weights}");
    fs::write(pool.scratch("fsx.toml"), config).unwrap();
    succeeds(
        tool("fsx")
            .args(["-N", &operations.to_string(), "-S", &seed(length).to_string(), "-f"])
            .arg(pool.scratch("fsx.toml"))
            .arg("-P")
            .arg(pool.mountpoint.parent().unwrap())
            .arg(pool.path("fsx")),
    );
    let written = fs::read(pool.path("fsx")).unwrap();
    pool.remount("");
    assert!(fs::read(pool.path("fsx")).unwrap() == written);
}

#[test]
fn fsx_passes_on_a_small_file() {
    fsx("", 256 * KIB, 64 * KIB, 5000);
}

#[test]
fn fsx_passes_across_blocks_with_little_cache() {
    fsx("cache=16M", 24 * MIB, 1536 * KIB, 800);
}

#[test]
#[ignore = "takes minutes"]
fn fsx_passes_at_length() {
    fsx("cache=32M", 64 * MIB, 512 * KIB, 20_000);
}
