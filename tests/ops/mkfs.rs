//! What `cmfs mkfs` makes, and what it refuses to touch.

use crate::common::{GIB, LoopDevice, MIB, Pool, cmfs, fails, noise, succeeds};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

fn mkfs(arguments: &[&str]) -> Command {
    let mut command = cmfs();
    command.args(["mkfs", "--assume", "hdd-7200"]).args(arguments);
    command
}

fn is_untouched(image: &Path) -> bool {
    fs::metadata(image).unwrap().blocks() == 0
}

#[test]
fn creates_measures_and_describes_a_pool_of_sparse_images() {
    let mut pool = Pool::blank(&[]);
    pool.disks = vec![pool.scratch("a.img"), pool.scratch("b.img")];
    let said = succeeds(cmfs().args(["mkfs", "--size", "1 gb", "-L", "films"]).args(&pool.disks));
    for expected in ["films", "2 copies", "8 Mbit/s", "25 Mbit/s", "80 Mbit/s", "a.img", "b.img"] {
        assert!(said.contains(expected), "no '{expected}' in:\n{said}");
    }
    for image in pool.disks.iter().map(|image| fs::metadata(image).unwrap()) {
        assert!(image.blocks() * 512 < 8 * MIB, "the test data was left in the image");
        assert_eq!(image.mode() & 0o077, 0, "others could read the pool's files from the image");
    }
    pool.mount("");
    let status = pool.status();
    assert_eq!((&status["label"], &status["copies"]), (&"films".into(), &2.into()));
}

#[test]
fn one_disk_gets_one_copy_and_a_warning() {
    let mut pool = Pool::blank(&[GIB]);
    let output = mkfs(&[]).args(&pool.disks).output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("warning"));
    pool.mount("");
    let status = pool.status();
    assert_eq!((&status["copies"], &status["block_size"]), (&1.into(), &(16 * MIB).into()));
}

#[test]
fn what_a_disk_holds_is_named_and_erased_only_by_force() {
    let makers = [
        ("mkfs.ext4", "-q", "", "ext4"),
        ("mkfs.btrfs", "-q", "", "Btrfs"),
        ("mkswap", "-q", "", "swap"),
        ("sfdisk", "-q", "label: gpt\n,\n", "GPT"),
        ("sfdisk", "-q", "label: dos\n,\n", "MBR"),
    ];
    for (program, flag, input, what) in makers {
        let pool = Pool::blank(&[128 * MIB; 2]);
        let tool = |name: &str| {
            let mut command = Command::new(name);
            command.env("PATH", "/usr/sbin:/sbin:/usr/bin:/bin").arg(&pool.disks[1]);
            command
        };
        let Ok(mut maker) =
            tool(program).arg(flag).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
        else {
            println!("skipped: {program} is not installed");
            continue;
        };
        maker.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        assert!(maker.wait().unwrap().success(), "{program}");
        let said = fails(mkfs(&[]).args(&pool.disks));
        assert!(said.contains("disk1.img") && said.contains(what) && said.contains("--force"), "{said}");
        assert!(is_untouched(&pool.disks[0]));
        assert_ne!(succeeds(&mut tool("wipefs")), "");
        succeeds(mkfs(&["-f"]).args(&pool.disks));
        assert_eq!(succeeds(&mut tool("wipefs")), "", "a mark of {what} is left");
    }
}

#[test]
fn a_pool_needs_force_even_with_its_first_superblock_gone() {
    let mut pool = Pool::format(&[64 * MIB], &["--label", "old"]);
    pool.mount("");
    fs::write(pool.path("file"), noise(1, MIB)).unwrap();
    pool.unmount();
    File::options().write(true).open(&pool.disks[0]).unwrap().write_all_at(&[0; 8192], 0).unwrap();
    assert!(fails(mkfs(&[]).args(&pool.disks)).contains("pool 'old'"));
    succeeds(mkfs(&["--force"]).args(&pool.disks));
    pool.mount("");
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 0);
}

#[test]
fn a_refusal_writes_no_disk_and_creates_no_image() {
    let mounted = Pool::mounted("");
    let pool = Pool::blank(&[64 * MIB, MIB]);
    let (good, new, link) = (&pool.disks[0], pool.scratch("new.img"), pool.scratch("link"));
    fs::hard_link(good, &link).unwrap();
    let cases: [(&[&str], PathBuf, &str); 10] = [
        (&[], link, "named twice"),
        (&[], pool.scratch("pool/../new.img"), "named twice"),
        (&[], mounted.disks[0].clone(), "unmount"),
        (&[], pool.disks[1].clone(), "too small"),
        (&[], pool.mountpoint.clone(), "neither a block device nor an image"),
        (&[], pool.scratch("nowhere/x.img"), "directory does not exist"),
        (&["--copies", "4"], pool.scratch("x.img"), "4 copies need 4 disks"),
        (&["--copies", "0"], pool.scratch("x.img"), "0 copies"),
        (&["--block-size", "100KiB"], pool.scratch("x.img"), "multiple of 512KiB"),
        (&["--block-size", "64MiB"], pool.scratch("x.img"), "lower --block-size"),
    ];
    for (arguments, last, expected) in cases {
        let said = fails(mkfs(&["--force", "--size", "64MiB"]).args(arguments).args([good, &new, &last]));
        assert!(said.contains(expected), "no '{expected}' in: {said}");
        assert!(is_untouched(good) && !new.exists(), "{said}");
    }
    assert!(fails(mkfs(&[]).arg(&new)).contains("--size"));
}

#[test]
fn a_block_device_is_formatted_unless_it_or_its_image_is_in_use() {
    let mut pool = Pool::blank(&[256 * MIB]);
    let image = pool.disks[0].clone();
    let (Some(device), Some(twin)) = (LoopDevice::over(&image), LoopDevice::over(&image)) else { return };
    assert!(fails(mkfs(&["--force"]).arg(&image)).contains("loop device"));
    assert!(fails(mkfs(&["--force"]).args([&device.0, &twin.0])).contains("named twice"));
    assert!(is_untouched(&image));
    succeeds(mkfs(&[]).arg(&device.0));
    pool.disks = vec![device.0.clone()];
    pool.mount("");
    fs::write(pool.path("file"), noise(1, MIB)).unwrap();
    assert!(fails(mkfs(&["--force"]).arg(&device.0)).contains("unmount"));
    pool.remount("");
    assert!(fs::read(pool.path("file")).unwrap() == noise(1, MIB));
}

#[test]
fn parity_needs_its_disks_and_holds_what_was_offered() {
    let mut pool = Pool::blank(&[GIB; 4]);
    assert!(fails(mkfs(&["--parity", "3"]).args(&pool.disks[..3])).contains("needs 4 disks"));
    assert!(fails(mkfs(&["--parity", "4"]).args(&pool.disks)).contains("1..=3"));
    assert!(
        fails(mkfs(&["--parity", "1", "--copies", "2"]).args(&pool.disks)).contains("cannot be used with")
    );
    assert!(pool.disks.iter().all(|image| is_untouched(image)));

    assert!(!succeeds(mkfs(&[]).args(&pool.disks[..3])).contains("Parity"));
    let said = succeeds(mkfs(&["--force"]).args(&pool.disks));
    let offered = said.split_once("would hold ").unwrap().1.split_once(" and").unwrap().0;
    let said = succeeds(mkfs(&["--force", "--parity", "1"]).args(&pool.disks));
    assert!(said.contains(&format!("{offered} of files, with parity 1")), "not {offered}:\n{said}");
    pool.mount("");
    assert_eq!(pool.status()["parity"], 1);
}
