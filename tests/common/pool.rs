//! A pool on image files in a temporary directory.

use super::strain::{Strain, nearly_full, strain};
use super::{GIB, KIB, MIB, Running, cmfs, eventually, is_root, json, succeeds};
use nix::sys::signal::Signal;
use nix::sys::statvfs::statvfs;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use tempfile::TempDir;

/// Unmounted and deleted on drop. If a test panics, the daemon's log is printed.
pub struct Pool {
    /// The only folder in which the daemon is to find programs.
    pub programs: Option<PathBuf>,
    /// What [`Pool::mount`] names. A test may add, drop or reorder them.
    pub disks: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    daemon: Option<Running>,
    directory: TempDir,
}

/// Whether anything is mounted there, alive or dead.
pub fn is_mounted(mountpoint: &Path) -> bool {
    let wanted = mountpoint.to_str().unwrap().replace(' ', r"\040");
    let table = fs::read("/proc/self/mountinfo").unwrap();
    String::from_utf8_lossy(&table).lines().any(|line| line.split(' ').nth(4) == Some(&wanted))
}

impl Pool {
    /// Sparse images of these sizes, not yet formatted.
    pub fn blank(sizes: &[u64]) -> Pool {
        Pool::blank_in(&std::env::temp_dir(), sizes)
    }

    fn blank_in(parent: &Path, sizes: &[u64]) -> Pool {
        let directory = tempfile::Builder::new().prefix("cmfs-test-").tempdir_in(parent).unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        let mountpoint = directory.path().canonicalize().unwrap().join("pool");
        fs::create_dir(&mountpoint).unwrap();
        let mut pool = Pool { disks: Vec::new(), mountpoint, daemon: None, programs: None, directory };
        for (number, &size) in sizes.iter().enumerate() {
            pool.disks.push(pool.image(&format!("disk{number}.img"), size));
        }
        pool
    }

    /// Formatted with these `mkfs` arguments, and at once: `--assume hdd-7200` unless they name a model.
    pub fn format(sizes: &[u64], arguments: &[&str]) -> Pool {
        Pool::blank(sizes).mkfs(arguments)
    }

    /// The same in /dev/shm if that has room, so that the machine's own disk adds nothing to emulated timing.
    pub fn format_in_memory(sizes: &[u64], arguments: &[&str]) -> Pool {
        let free = statvfs("/dev/shm").map_or(0, |space| space.blocks_available() * space.fragment_size());
        let parent = if free > sizes.iter().sum() { "/dev/shm".into() } else { std::env::temp_dir() };
        Pool::blank_in(&parent, sizes).mkfs(arguments)
    }

    fn mkfs(self, arguments: &[&str]) -> Pool {
        let mut mkfs = cmfs();
        mkfs.arg("mkfs").args(arguments);
        if !arguments.iter().any(|argument| ["--assume", "--emulate"].contains(argument)) {
            mkfs.args(["--assume", "hdd-7200"]);
        }
        succeeds(mkfs.args(&self.disks));
        self
    }

    /// Three images with these `mkfs` arguments, for a test that stores at most `room` bytes.
    pub fn with_room(room: u64, arguments: &[&str]) -> Pool {
        match strain() {
            Strain::NearlyFull => nearly_full(room, arguments),
            _ => Pool::format(&[GIB; 3], arguments),
        }
    }

    /// A pool with default settings and room for 16 MiB, mounted with these options.
    pub fn mounted(options: &str) -> Pool {
        Pool::mounted_with_room(16 * MIB, options)
    }

    pub fn mounted_with_room(room: u64, options: &str) -> Pool {
        let mut pool = Pool::with_room(room, &[]);
        pool.mount(options);
        pool
    }

    /// A path inside the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// A path outside the mount that is deleted with the pool.
    pub fn scratch(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.with_file_name(name.as_ref())
    }

    /// Makes a sparse image that is not one of [`Pool::disks`].
    pub fn image(&self, name: &str, size: u64) -> PathBuf {
        let path = self.scratch(name);
        File::create_new(&path).unwrap().set_len(size).unwrap();
        path
    }

    /// The command that mounts this pool and detaches.
    pub fn mount_command(&self, options: &str) -> Command {
        let mut command = cmfs();
        command.arg("mount").envs(self.programs.as_ref().map(|folder| ("PATH", folder)));
        if strain() == Strain::TinyCache {
            command.args(["-o", "cache=16M"]);
        }
        if !options.is_empty() {
            command.args(["-o", options]);
        }
        command.args(&self.disks).arg(&self.mountpoint);
        command
    }

    /// Mounts in the foreground. The error is what the daemon said before it gave up.
    pub fn try_mount(&mut self, options: &str) -> Result<(), String> {
        assert!(self.daemon.is_none(), "already mounted");
        let log = File::create(self.scratch("daemon.log")).unwrap();
        let as_fuseblk = strain() == Strain::NearlyFull && is_root();
        let mut command =
            self.mount_command(&format!("{}{options}", if as_fuseblk { "fuseblk," } else { "" }));
        let mut daemon = Running::spawn(command.arg("--foreground").stderr(log));
        // A daemon that was killed leaves its mount behind, so only the announcement tells.
        eventually("the mount answers", || {
            daemon.exit_status().is_some() || self.log().contains("mounted on")
        });
        if daemon.exit_status().is_some() {
            return Err(self.log());
        }
        self.daemon = Some(daemon);
        if strain() == Strain::TinyCache {
            self.limit_dirty_pages(1);
        }
        Ok(())
    }

    /// Makes the kernel write mapped pages back early, where this process may say so.
    pub fn limit_dirty_pages(&self, percent: u8) {
        let device = self.mountpoint.metadata().unwrap().dev();
        let setting = format!("/sys/class/bdi/{}:{}/max_ratio", libc::major(device), libc::minor(device));
        if !is_root() || fs::write(setting, percent.to_string()).is_err() {
            println!("the kernel's share of dirty pages is left as it is");
        }
    }

    #[track_caller]
    pub fn mount(&mut self, options: &str) {
        if let Err(log) = self.try_mount(options) {
            panic!("cannot mount with \"{options}\":\n{log}");
        }
    }

    /// Unmounts, and checks that the daemon exits with success.
    #[track_caller]
    pub fn unmount(&mut self) {
        // A process that another test thread has just forked holds our descriptors until it execs.
        eventually("the pool unmounts", || self.fusermount("-u"));
        if let Some(mut daemon) = self.daemon.take() {
            let status = daemon.wait();
            assert!(status.success(), "the daemon ended with {status}");
        }
    }

    #[track_caller]
    pub fn remount(&mut self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    /// Signals the daemon and waits for it to exit. SIGKILL leaves a dead mountpoint.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        let mut daemon = self.daemon.take().expect("mounted");
        daemon.signal(signal);
        daemon.wait()
    }

    /// What `df` shows as free.
    pub fn available(&self) -> u64 {
        let space = statvfs(&self.mountpoint).unwrap();
        space.blocks_available() * space.fragment_size()
    }

    /// One column of the mount table.
    pub fn findmnt(&self, column: &str) -> String {
        succeeds(Command::new("findmnt").args(["-no", column]).arg(&self.mountpoint)).trim().to_owned()
    }

    /// `cmfs status --json`.
    pub fn status(&self) -> serde_json::Value {
        json(cmfs().args(["status", "--json"]).arg(&self.mountpoint))
    }

    /// Writes a media file and waits until it has a rate. `close` returns before the daemon hears of it, and
    /// until then a reader of the file is no stream.
    #[track_caller]
    pub fn store(&self, name: impl AsRef<Path>, media: &[u8]) -> PathBuf {
        let path = self.path(name);
        fs::write(&path, media).unwrap();
        eventually("the file has a rate", || stat(&path)["mean_rate"].is_u64());
        path
    }

    /// What the daemon has logged since it was last mounted.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch("daemon.log")).unwrap_or_default()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().expect("mounted").pid()
    }

    /// The most bytes of memory that the daemon has had resident.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * KIB
    }

    fn fusermount(&self, flags: &str) -> bool {
        let output = Command::new("fusermount3").arg(flags).arg(&self.mountpoint).output();
        output.is_ok_and(|output| output.status.success())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        while is_mounted(&self.mountpoint) && self.fusermount("-uz") {}
        self.daemon = None;
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- daemon log of {} ---\n{tail}", self.directory.path().display());
        }
    }
}

/// `cmfs stat --json`.
#[track_caller]
pub fn stat(path: &Path) -> serde_json::Value {
    json(cmfs().args(["stat", "--json"]).arg(path))
}
