//! Linux waits for the daemon in `umount` and `sync` only on a `fuseblk` mount, and that needs a block device.
//!
//! A pool disk cannot be that device: it could never be removed, and its failure would end the mount. So each
//! mount gets its own empty loop device, which is never read and is freed on unmount.

use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

/// Another program may take a loop device between our finding it free and our binding it.
const ATTEMPTS: usize = 32;

/// Calls `mount` with a name for `mountpoint`, on a thread in which the path `source` is the loop device.
/// The mount table shows the path as it was given, so it goes on listing the pool's disks.
pub fn with_device_at(
    source: &str, mountpoint: &Path, mount: impl FnOnce(&Path) -> io::Result<()> + Send,
) -> io::Result<()> {
    // The node goes under /dev because /tmp and /run are usually mounted nodev.
    let root = PathBuf::from(format!("/dev/.cmfs-{:016x}", fastrand::u64(..)));
    DirBuilder::new().mode(0o700).create(&root)?;
    let inside_root = || {
        unshare(CloneFlags::CLONE_FS)?;
        std::env::set_current_dir(mountpoint)?;
        nix::unistd::chroot(&root)?;
        mount(Path::new("."))
    };
    let outcome = bind_loop_device(&root.join(source.trim_start_matches('/'))).and_then(|_held| {
        std::thread::scope(|scope| scope.spawn(inside_root).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    let _ = fs::remove_dir_all(&root);
    outcome
}

/// Makes `node` an empty loop device, which lasts as long as anything has it open.
fn bind_loop_device(node: &Path) -> io::Result<File> {
    node.parent().map_or(Ok(()), fs::create_dir_all)?;
    let (control, backing) = (File::open("/dev/loop-control")?, memfd_create("cmfs", MFdFlags::MFD_CLOEXEC)?);
    for _ in 0..ATTEMPTS {
        let number = crate::sys::free_loop_device(control.as_fd())?;
        let numbers = fs::read_to_string(format!("/sys/class/block/loop{number}/dev"))?;
        let parse = |(major, minor): (&str, &str)| Some(makedev(major.parse().ok()?, minor.parse().ok()?));
        let id = numbers.trim_end().split_once(':').and_then(parse).ok_or(io::ErrorKind::InvalidData)?;
        mknod(node, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, id)?;
        let device = File::options().read(true).write(true).open(node)?;
        match crate::sys::bind_loop_device(device.as_fd(), backing.as_fd()) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => fs::remove_file(node)?,
            outcome => return outcome.map(|()| device),
        }
    }
    Err(io::Error::other("no loop device stays free"))
}
