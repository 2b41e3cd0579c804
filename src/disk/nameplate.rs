//! Identifies a physical drive even after its device name has changed.

use super::usage;
use crate::text::{printable, printable_path};
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

const BY_ID: &str = "/dev/disk/by-id";
/// Bounded because the ID is stored in every superblock.
const MAX_DRIVE_ID: usize = 128;

/// Both are safe to print.
#[derive(Clone, Debug, Default)]
pub struct Nameplate {
    /// The absolute path that it had when it was opened, with no symbolic link.
    pub device: Option<String>,
    /// Its name under `/dev/disk/by-id`, or else its serial number.
    pub drive_id: Option<String>,
}

impl Nameplate {
    pub fn of(path: &Path, disk: &Metadata) -> Nameplate {
        let drive_id = link_in(Path::new(BY_ID), disk).or_else(|| serial_number(disk));
        Nameplate {
            device: path.canonicalize().ok().map(|path| printable_path(&path)),
            drive_id: drive_id.map(|id| id.chars().take(MAX_DRIVE_ID).collect()),
        }
    }
}

fn link_in(directory: &Path, disk: &Metadata) -> Option<String> {
    let is_disk = |found: Metadata| {
        disk.file_type().is_block_device()
            && found.file_type().is_block_device()
            && found.rdev() == disk.rdev()
    };
    let links =
        fs::read_dir(directory).ok()?.flatten().filter(|link| link.path().metadata().is_ok_and(is_disk));
    // Prefer names with the model and serial number, because those are printed on the drive's label.
    let is_opaque = |name: &String| ["wwn-", "nvme-eui.", "scsi-3"].iter().any(|kind| name.starts_with(kind));
    links
        .map(|link| printable(link.file_name().as_bytes()))
        .min_by_key(|name| (is_opaque(name), name.clone()))
}

/// From virtio, NVMe or a SCSI serial number page, which has a header of four bytes. A partition has its disk's.
fn serial_number(disk: &Metadata) -> Option<String> {
    let whole = usage::whole_sys_directory(disk)?;
    [("serial", 0), ("device/serial", 0), ("device/vpd_pg80", 4)].into_iter().find_map(|(name, header)| {
        let bytes = fs::read(whole.join(name)).ok()?;
        let serial = bytes.get(header..)?.split(|&byte| byte == 0).next()?.trim_ascii();
        (!serial.is_empty()).then(|| printable(serial))
    })
}
