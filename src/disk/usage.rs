//! Who else uses a disk, as far as `/proc` and `/sys` tell.

use crate::text::{printable, printable_path};
use nix::sys::stat::{major, minor};
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Equal for two names of the same storage.
#[derive(PartialEq, Eq)]
pub enum Storage {
    File { device: u64, inode: u64 },
    Device(u64),
    Loop { backing: PathBuf, offset: Option<String> },
}

impl Storage {
    pub fn of(disk: &Metadata) -> Storage {
        match backing_file(disk) {
            Some(backing) => Storage::Loop { backing, offset: attribute(disk, "loop/offset") },
            None if disk.file_type().is_block_device() => Storage::Device(disk.rdev()),
            None => Storage::File { device: disk.dev(), inode: disk.ino() },
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum User {
    #[error("it is mounted at {0}; unmount it first")]
    Mount(String),
    #[error("it is in use as swap space; run swapoff first")]
    Swap,
    #[error("it is in use by {0} (LVM, RAID or encryption); stop that device first")]
    Holder(String),
    #[error("it is in use behind the loop device /dev/{0}; name that device, or run losetup -d /dev/{0}")]
    Loop(String),
    #[error("it is in use by process {pid} ({program}); if its pool is mounted, unmount it first")]
    Process { pid: u32, program: String },
    #[error("it is in use, as a whole or by a partition; unmount its pool or stop the program that holds it")]
    Unknown,
}

pub fn sys_directory(disk: &Metadata) -> Option<PathBuf> {
    disk.file_type().is_block_device().then(|| sys_directory_of(disk.rdev()))
}

/// For a partition, that of its disk.
pub fn whole_sys_directory(disk: &Metadata) -> Option<PathBuf> {
    sys_directory(disk).map(|own| if own.join("partition").exists() { own.join("..") } else { own })
}

fn sys_directory_of(number: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(number), minor(number)).into()
}

fn line_of(path: &Path) -> Option<OsString> {
    let mut bytes = fs::read(path).ok()?;
    bytes.pop_if(|last| *last == b'\n');
    Some(OsString::from_vec(bytes))
}

/// What the kernel says of a block device.
pub fn attribute(disk: &Metadata, name: &str) -> Option<String> {
    line_of(&sys_directory(disk)?.join(name))?.into_string().ok()
}

/// Whether the kernel takes the drive that holds a device or an image for a hard disk.
pub fn is_rotational(disk: &Metadata) -> bool {
    let number = if disk.file_type().is_block_device() { disk.rdev() } else { disk.dev() };
    let says = |queue| line_of(&sys_directory_of(number).join(queue)).is_some_and(|word| word == "1");
    says("queue/rotational") || says("../queue/rotational")
}

/// The image behind a loop device.
pub fn backing_file(disk: &Metadata) -> Option<PathBuf> {
    line_of(&sys_directory(disk)?.join("loop/backing_file")).map(PathBuf::from)
}

fn entries(directory: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten()
}

/// The kernel takes no lock on an image that backs a loop device or is swap space.
pub fn user_of_image(image: &Path) -> Option<User> {
    let image = image.canonicalize().ok()?;
    let backs =
        |device: &fs::DirEntry| line_of(&device.path().join("loop/backing_file")).is_some_and(|f| f == image);
    match entries(Path::new("/sys/block")).find(backs) {
        Some(device) => Some(User::Loop(printable_path(device.file_name().as_ref()))),
        None => is_swap(&image).then_some(User::Swap),
    }
}

/// Explains why a disk could not be locked.
pub fn user_of(path: &Path, disk: &Metadata) -> User {
    let mut names = vec![path.canonicalize().unwrap_or_else(|_| path.into())];
    let mut directories = Vec::from_iter(sys_directory(disk));
    for part in directories.first().map(|whole| entries(whole)).into_iter().flatten() {
        if part.path().join("partition").exists() {
            names.push(Path::new("/dev").join(part.file_name()));
            directories.push(part.path());
        }
    }
    let holder = || directories.iter().flat_map(|directory| entries(&directory.join("holders"))).next();
    mount_of(&names)
        .or_else(|| names.iter().any(|name| is_swap(name)).then_some(User::Swap))
        .or_else(|| holder().map(|device| User::Holder(printable_path(device.file_name().as_ref()))))
        .or_else(|| locker(disk))
        .unwrap_or(User::Unknown)
}

fn table(path: &str) -> Vec<Vec<String>> {
    let text = fs::read(path).unwrap_or_default();
    let fields = |line: &str| line.split_whitespace().map(|field| field.replace("\\040", " ")).collect();
    String::from_utf8_lossy(&text).lines().map(fields).collect()
}

fn is_swap(name: &Path) -> bool {
    table("/proc/swaps").iter().any(|row| row.first().is_some_and(|swap| Path::new(swap) == name))
}

fn mount_of(names: &[PathBuf]) -> Option<User> {
    // A pool's source lists its disks with colons between them.
    let is_ours = |source: &str| {
        let resolved = source.starts_with("/dev/").then(|| fs::canonicalize(source).ok()).flatten();
        names.contains(&resolved.unwrap_or_else(|| source.into()))
    };
    table("/proc/self/mounts").iter().find_map(|row| match &row[..] {
        [source, target, ..] if source.split(':').any(is_ours) => Some(User::Mount(printable(target))),
        _ => None,
    })
}

fn locker(disk: &Metadata) -> Option<User> {
    let file = format!("{:02x}:{:02x}:{}", major(disk.dev()), minor(disk.dev()), disk.ino());
    table("/proc/locks").iter().find_map(|row| match &row[..] {
        [_, kind, _, _, pid, locked, ..] if kind == "FLOCK" && *locked == file => {
            let program = line_of(format!("/proc/{pid}/comm").as_ref())?;
            Some(User::Process { pid: pid.parse().ok()?, program: printable_path(program.as_ref()) })
        }
        _ => None,
    })
}
