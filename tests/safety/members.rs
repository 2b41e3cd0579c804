//! cmfs writes only to its own disks, and shares block devices as Linux expects.

use super::*;
use std::io::Write;
use std::process::Stdio;

fn unique_label(stem: &str) -> String {
    format!("{stem}{}", std::process::id())
}

#[test]
fn a_member_that_became_ext4_is_left_alone() {
    let label = unique_label("former");
    let mut pool = Pool::format(&[DISK; 3], &["--label", &label]);
    let former = [pool.disks[2].clone()];
    succeeds(Command::new("wipefs").arg("-a").args(&former));
    succeeds(Command::new("mkfs.ext4").args(["-q", "-F", "-E", "nodiscard"]).args(&former));
    let before = fingerprint(&former);
    pool.mount("");
    fs::write(pool.path("film"), film()).unwrap();
    assert_eq!(pool.status()["disks"][2]["state"], "missing");
    assert_mentions(&pool.log(), &["disk2.img", "ext"]);
    pool.unmount();
    assert_fsck(&["--repair"], &pool.disks, 4, "missing");
    assert_mentions(&fails(cmfs().args(["erase", "--force"]).args(&former)), &["ext", "alone"]);
    if let Some(_devices) = LoopDevice::over_each(&pool.disks) {
        pool.disks = vec![format!("LABEL={label}").into()];
        pool.mount("");
        assert!(fs::read(pool.path("film")).unwrap() == film());
        pool.unmount();
    }
    assert_eq!(fingerprint(&former), before);
}

#[test]
fn an_erased_disk_is_no_member_and_a_mounted_one_cannot_be_erased() {
    let (mut pool, _) = pool_with_film("2");
    pool.mount("");
    assert_mentions(&fails(cmfs().arg("erase").arg(&pool.disks[1])), &["disk1.img", "unmount"]);
    pool.unmount();
    let before = fingerprint(&pool.disks);
    fails(cmfs().arg("erase").arg(&pool.disks[1]).arg(pool.scratch("mistyped")));
    assert_eq!(fingerprint(&pool.disks), before);

    assert_mentions(&succeeds(cmfs().arg("erase").arg(&pool.disks[1])), &["Erased", "disk1.img"]);
    assert_fsck(&[], &pool.disks[1..2], 8, "no cmfs pool");
    succeeds(cmfs().args(["mkfs", "--assume", "ssd"]).arg(pool.disks.remove(1)));
    pool.mount("");
    assert!(fs::read(pool.path("film")).unwrap() == film());
}

#[test]
fn partitions_that_end_with_their_disks_are_found_by_label() {
    let (pool, label) = (Pool::blank(&[2 * DISK; 2]), unique_label("parts"));
    for disk in &pool.disks {
        let mut sfdisk = Command::new("sfdisk").arg("-q").arg(disk).stdin(Stdio::piped()).spawn().unwrap();
        sfdisk.stdin.take().unwrap().write_all(b"label: dos\n2048,,83\n").unwrap();
        assert!(sfdisk.wait().unwrap().success());
    }
    let Some(devices) = LoopDevice::over_each(&pool.disks) else { return };
    // A container's /dev gets no nodes for new partitions, so the script makes its own.
    let script = format!(
        r#"partitions=
        for name in {names}; do
            for node in $name ${{name}}p1; do
                mknod /dev/$node b $(tr : ' ' </sys/class/block/$node/dev)
                test -e /sys/class/block/${{name}}p1 || partx --add /dev/$name
            done
            partitions="$partitions /dev/${{name}}p1"
        done
        cmfs mkfs --assume hdd-7200 --label {label} $partitions >/dev/null
        cmfs mount LABEL={label} pool
        cmfs status pool
        umount pool"#,
        names = Vec::from_iter(devices.iter().map(|device| device.0.to_str().unwrap().replace("/dev/", "")))
            .join(" ")
    );
    assert_mentions(&in_private_dev(&pool, &script), &["healthy", "p1"]);
}

#[test]
fn a_mounted_block_device_is_kept_from_others_but_not_from_udev() {
    let mut pool = Pool::format(&[DISK], &[]);
    let Some(device) = LoopDevice::over(&pool.disks[0]) else { return };
    pool.disks = vec![device.0.clone()];
    pool.mount("");
    File::open(&device.0).unwrap().try_lock_shared().unwrap();
    assert_mentions(&fails(cmfs().args(["mkfs", "--force", "--assume", "ssd"]).arg(&device.0)), &["unmount"]);
    pool.unmount();
}

#[test]
fn a_drive_is_shown_and_named_by_its_id_also_when_it_is_gone() {
    let pool = Pool::format(&[DISK; 3], &[]);
    let Some(devices) = LoopDevice::over_each(&pool.disks) else { return };
    let numbers = |device: &LoopDevice| {
        let id = std::os::unix::fs::MetadataExt::rdev(&device.0.metadata().unwrap());
        format!("{} {}", libc::major(id), libc::minor(id))
    };
    let [first, second, third] = [0, 1, 2].map(|bay| numbers(&devices[bay]));
    pool.image("new.img", DISK);
    let script = format!(
        "mknod /dev/sdx b {first}; mknod /dev/sdy b {second}; mknod /dev/sdz b {third}
        mkdir -p /dev/disk/by-id
        ln -s ../../sdz /dev/disk/by-id/wwn-0x5000
        ln -s ../../sdz /dev/disk/by-id/ata-MODEL_SERIAL3
        cmfs mount /dev/sd? pool
        umount pool
        cmfs mount /dev/sdx /dev/sdy pool
        cmfs status pool | grep missing.*ata-MODEL_SERIAL3
        cmfs disk replace --assume hdd-7200 pool ata-MODEL_SERIAL3 new.img
        cmfs status pool
        umount pool"
    );
    assert_mentions(&in_private_dev(&pool, &script), &["Replaced /dev/sdz (ata-MODEL_SERIAL3)", "healthy"]);
}
