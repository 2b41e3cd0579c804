//! From what a user or fstab calls a pool to the paths of its disks.

use crate::disk::{Access, Device, watchdog};
use crate::meta::superblock::Superblock;
use crate::text::printable;
use crate::units::DiskId;
use crate::volume;
use anyhow::{Result, bail, ensure};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// At boot we are started when the first disk appears.
const WAIT_FOR_LATE_DISKS: Duration = Duration::from_secs(20);
/// A pool does without its flash, which has no platters to wait for either.
const WAIT_FOR_LATE_FLASH: Duration = Duration::from_secs(3);

/// What a disk says of itself and its pool.
pub struct Identity {
    pub uuid: u128,
    label: String,
    disk: DiskId,
    pub is_flash: bool,
    members: usize,
    /// The members that are not flash.
    data_members: usize,
}

impl Identity {
    pub fn of(device: &Device) -> Option<Identity> {
        let (Superblock { disk, pool }, _) = Superblock::read(device).ok()?;
        Some(Identity {
            uuid: pool.uuid,
            disk,
            is_flash: pool.member(disk).is_some_and(|member| member.is_flash()),
            members: pool.each_member().count(),
            data_members: pool.data_members().count(),
            label: pool.settings.label,
        })
    }
}

/// Each source is a disk, `DISK:DISK:...`, `UUID=...` or `LABEL=...`.
pub fn resolve(sources: &[OsString]) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for source in sources {
        match source.to_str().and_then(|source| source.split_once('=')) {
            Some(("UUID", uuid)) => paths.extend(find(source, |pool| {
                volume::uuid_text(pool.uuid).eq_ignore_ascii_case(uuid.trim_matches('"'))
            })?),
            Some(("LABEL", label)) => {
                paths.extend(find(source, |pool| pool.label == label.trim_matches('"'))?)
            }
            _ => paths.extend(split(source)),
        }
    }
    ensure!(!paths.is_empty(), "no disk is named; name the pool's disks, or its UUID= or LABEL=");
    // mount(8) and fsck(8) turn a tag into the one device that udev links it to before they run us.
    if let [only] = &paths[..]
        && is_helper()
        && fs::metadata(only).is_ok_and(|disk| disk.file_type().is_block_device())
        && let Some((_, named)) = peek_all(vec![only.clone()]).pop().filter(|(_, pool)| pool.members > 1)
    {
        return find(only.as_os_str(), |pool| pool.uuid == named.uuid);
    }
    Ok(paths)
}

/// Whether we were run as `mount.cmfs` or `fsck.cmfs`.
pub fn is_helper() -> bool {
    std::env::args_os().next().is_some_and(|program| program.as_bytes().ends_with(b".cmfs"))
}

/// Names under /dev/disk hold colons of their own, so one separates only after a path that exists or
/// before one that is absolute.
fn split(list: &OsStr) -> Vec<PathBuf> {
    let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    if Path::new(list).exists() {
        return vec![list.into()];
    }
    let (list, mut start, mut paths) = (list.as_bytes(), 0, Vec::new());
    for colon in (0..list.len()).filter(|&at| list[at] == b':') {
        if list.get(colon + 1) == Some(&b'/') || path(&list[start..colon]).exists() {
            paths.push(path(&list[start..colon]));
            start = colon + 1;
        }
    }
    paths.push(path(&list[start..]));
    paths.retain(|path| !path.as_os_str().is_empty());
    paths
}

fn find(source: &OsStr, wanted: impl Fn(&Identity) -> bool) -> Result<Vec<PathBuf>> {
    let source = printable(source.as_bytes());
    let began = Instant::now();
    let mut found = loop {
        let found: Vec<_> = scan().into_iter().filter(|(_, pool)| wanted(pool)).collect();
        if began.elapsed() >= patience(&found) {
            break found;
        }
        std::thread::sleep(Duration::from_millis(500));
    };
    found.sort_by_key(|(_, pool)| pool.disk);
    let Some((_, first)) = found.first() else {
        bail!(
            "{source}: no block device belongs to that pool; check the name and run as root, or name the disks"
        );
    };
    if let Some((_, other)) = found.iter().find(|(_, pool)| pool.uuid != first.uuid) {
        let [one, other] = [first, other].map(|pool| volume::uuid_text(pool.uuid));
        bail!("{source}: several pools have that label; say UUID={one} or UUID={other}");
    }
    Ok(found.into_iter().map(|(path, _)| path).collect())
}

/// How long to look for the members that are not among those `found`.
fn patience(found: &[(PathBuf, Identity)]) -> Duration {
    let pools = || found.iter().map(|(_, pool)| pool);
    let data_members = pools().filter(|pool| !pool.is_flash).count();
    if pools().any(|pool| pool.data_members > data_members) {
        WAIT_FOR_LATE_DISKS
    } else if pools().any(|pool| pool.members > found.len()) {
        WAIT_FOR_LATE_FLASH
    } else {
        Duration::ZERO
    }
}

/// Every block device that is part of some pool.
fn scan() -> Vec<(PathBuf, Identity)> {
    peek_all(block_devices().collect())
}

/// A disk that hangs must not keep the pool from mounting, so it is passed over.
pub fn peek_all(paths: Vec<PathBuf>) -> Vec<(PathBuf, Identity)> {
    let identify = |path: PathBuf| {
        let pool = Identity::of(&Device::open(&path, Access::Peek).ok()?)?;
        Some((path, pool))
    };
    watchdog::each_within(watchdog::PATIENCE, paths, identify).into_iter().flatten().flatten().collect()
}

/// Those that are neither empty nor part of another device, such as a RAID array or a multipath map.
fn block_devices() -> impl Iterator<Item = PathBuf> {
    fs::read_dir("/sys/class/block").into_iter().flatten().flatten().filter_map(|entry| {
        let has_medium = fs::read_to_string(entry.path().join("size")).ok()?.trim() != "0";
        let held =
            fs::read_dir(entry.path().join("holders")).is_ok_and(|mut holders| holders.next().is_some());
        (has_medium && !held).then(|| Path::new("/dev").join(entry.file_name()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_inside_a_name_does_not_separate() {
        let list = "/dev/disk/by-path/pci-0000:00:1f.2-ata-9:/dev/gone:";
        assert_eq!(split(OsStr::new(list))[0], Path::new("/dev/disk/by-path/pci-0000:00:1f.2-ata-9"));
        assert_eq!(split(OsStr::new("/dev/null:b.img")), [Path::new("/dev/null"), Path::new("b.img")]);
    }
}
