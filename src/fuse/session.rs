//! Mounting and unmounting.

use super::filesystem::Filesystem;
use super::page_cache::Router;
use super::{BackgroundPrograms, PageCache};
use crate::volume::Volume;
use fuser::{Config, INodeNo, MountOption, Notifier, Session, SessionACL, SessionUnmounter};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::sys::statfs::statfs;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

/// Request threads only copy bytes, so more of them than cores would gain nothing.
const MAX_THREADS: usize = 8;
/// mount(2) takes a source of at most a page.
const MAX_SOURCE: usize = 4000;

/// The flags of mount(8) that the kernel enforces.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    pub read_only: bool,
    pub allow_other: bool,
    pub suid: bool,
    pub dev: bool,
    pub noexec: bool,
    pub noatime: bool,
    pub sync: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub flags: Flags,
    pub background: BackgroundPrograms,
    pub page_cache: PageCache,
}

/// A mount that is being served. Dropping it detaches it.
pub struct Mount {
    mountpoint: PathBuf,
    device: u64,
    router: Arc<Router>,
    notifier: Notifier,
    unmounter: SessionUnmounter,
}

impl Mount {
    /// Returns once the mount has answered. `source` is its name in the mount table, and `ended` runs
    /// when the kernel has let go of it.
    pub fn start(
        volume: Arc<Volume>, source: &str, mountpoint: &Path, settings: Settings,
        ended: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Mount> {
        let config = config(source, settings.flags);
        let router = Arc::new(Router::new(settings.page_cache));
        let filesystem = Filesystem::new(volume, settings.background, router.clone());
        let mut session = Session::new(filesystem, mountpoint, &config).map_err(with_remedy)?;
        let (notifier, unmounter) = (session.notifier(), session.unmount_callable());
        std::thread::Builder::new().name("fuse".into()).spawn(move || ended(session.run()))?;
        Ok(Mount {
            mountpoint: mountpoint.to_owned(),
            device: mountpoint.metadata()?.dev(),
            router,
            notifier,
            unmounter,
        })
    }

    /// Has the kernel send the pages that programs have changed through `mmap`. syncfs(2) would not
    /// wait for them, but dropping them from the cache does.
    fn write_back(&self) {
        for ino in self.router.mappable() {
            // It fails only if the file or the whole mount is gone already.
            let _ = self.notifier.inval_inode(INodeNo(ino.0), 0, 0);
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.write_back();
        // After a lazy unmount, the mountpoint may be someone else's.
        if self.mountpoint.metadata().is_ok_and(|root| root.dev() == self.device)
            && let Err(error) = self.unmounter.unmount()
        {
            log::warn!("cannot detach the mount: {error}; run umount on it");
        }
    }
}

fn config(source: &str, flags: Flags) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(source[..source.floor_char_boundary(MAX_SOURCE)].to_owned()),
        // `MountOption::Subtype` reaches only fusermount3, not mount(2).
        MountOption::CUSTOM("subtype=cmfs".into()),
        MountOption::DefaultPermissions,
    ];
    let optional = [
        (flags.read_only, MountOption::RO),
        (flags.suid, MountOption::Suid),
        (flags.dev, MountOption::Dev),
        (flags.noexec, MountOption::NoExec),
        (flags.noatime, MountOption::NoAtime),
        (flags.sync, MountOption::Sync),
    ];
    config.mount_options.extend(optional.into_iter().filter_map(|(set, option)| set.then_some(option)));
    config.acl = if flags.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads =
        Some(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, MAX_THREADS));
    config
}

fn with_remedy(error: io::Error) -> io::Error {
    let remedy = match File::options().read(true).write(true).open("/dev/fuse").map_err(|error| error.kind())
    {
        Err(io::ErrorKind::NotFound) => {
            "there is no /dev/fuse; run `modprobe fuse`, or pass the device to the container"
        }
        Err(_) => "this user may not open /dev/fuse; run as root, or give the device mode 0666",
        Ok(_) => "a user needs the fuse3 package and a mountpoint that they may write to",
    };
    io::Error::new(error.kind(), format!("{}; {remedy}", error.to_string().trim_end()))
}

/// Detaches what killed daemons have left at `mountpoint`.
pub fn clear_dead_mounts(mountpoint: &Path) -> io::Result<()> {
    // Unlike stat, statfs is never answered from the kernel's cache.
    while matches!(statfs(mountpoint), Err(Errno::ENOTCONN | Errno::ECONNABORTED)) {
        if umount2(mountpoint, MntFlags::MNT_DETACH).is_err() {
            let output = Command::new("fusermount3").args(["-uz", "--"]).arg(mountpoint).output()?;
            if !output.status.success() {
                return Err(io::Error::other(crate::text::printable(output.stderr.trim_ascii())));
            }
        }
    }
    Ok(())
}
