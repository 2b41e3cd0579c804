//! `cmfs disk`.

use super::columns::is_flash;
use super::progress;
use crate::control::{Client, Task, word};
use crate::disk::model::Model;
use crate::disk::profile::Profile;
use crate::meta::version::Format;
use crate::text::printable_path;
use crate::units::DiskId;
use crate::volume::status::{DiskState, DiskStatus, Status};
use anyhow::{Result, bail, ensure};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// A rebalance brings a disk a whole share besides what it has, so one with this much of a share is left alone.
const NEARLY: f64 = 0.75;

/// Add, remove, replace or rebalance a disk, or clear its errors, while the pool is mounted
///
/// Blocks move from slack, so streams play on. Interrupting the command leaves the move running, and a move
/// that an unmount or a crash cut short goes on at the next mount.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs disk replace /srv/media /dev/sdc /dev/sde")]
pub struct Args {
    #[command(subcommand)]
    change: Change,
    /// Start the move and return; `cmfs status` shows its progress
    #[arg(long, global = true)]
    detach: bool,
}

#[derive(clap::Subcommand)]
enum Change {
    /// Measure a disk, add it, and spread the stored files over it
    #[command(after_help = "Examples:
  cmfs disk add /srv/media /dev/sde
  cmfs disk add --fast /srv/media /dev/nvme0n1")]
    Add {
        /// The pool's mountpoint
        mountpoint: PathBuf,
        /// A block device or an image file; whatever it holds is lost
        disk: PathBuf,
        /// Move nothing: the disk fills with new files, and `cmfs disk rebalance` can give it old ones later
        #[arg(long)]
        no_rebalance: bool,
        /// Add it as flash, for the log, small files, the openings of titles and new writes
        #[arg(long, conflicts_with = "no_rebalance")]
        fast: bool,
        #[command(flatten)]
        intake: Intake,
    },
    /// Give a disk that was added with --no-rebalance its share of the stored files
    #[command(after_help = "Example:\n  cmfs disk rebalance /srv/media /dev/sde")]
    Rebalance {
        /// The pool's mountpoint
        mountpoint: PathBuf,
        /// Its path, or its ID or DRIVE in `cmfs status`
        disk: PathBuf,
    },
    /// Move everything off a disk and take it out of the pool
    #[command(after_help = "Example:\n  cmfs disk remove /srv/media /dev/sdc")]
    Remove {
        /// The pool's mountpoint
        mountpoint: PathBuf,
        /// Its path, or its ID or DRIVE in `cmfs status`
        disk: PathBuf,
    },
    /// Put a new disk in the place of one that may be working, dead or absent
    ///
    /// What replaces flash serves as flash.
    #[command(after_help = "Examples:
  cmfs disk replace /srv/media /dev/sdc /dev/sde
  cmfs disk replace /srv/media 1 /dev/sde")]
    Replace {
        /// The pool's mountpoint
        mountpoint: PathBuf,
        /// The old disk's path, or its ID or DRIVE in `cmfs status`
        old: PathBuf,
        /// A block device or an image file; whatever it holds is lost
        new: PathBuf,
        #[command(flatten)]
        intake: Intake,
    },
    /// Forget a disk's errors, once their cause is mended
    #[command(after_help = "Example:\n  cmfs disk clear /srv/media /dev/sdc")]
    Clear {
        /// The pool's mountpoint
        mountpoint: PathBuf,
        /// Its path, or its ID or DRIVE in `cmfs status`
        disk: PathBuf,
    },
}

#[derive(clap::Args)]
struct Intake {
    /// Overwrite a filesystem, a partition table or a pool on the new disk
    #[arg(short, long)]
    force: bool,
    /// Take the new disk's timing from this model and do not measure it [default: the mount's emulate=]
    #[arg(long, visible_alias = "assume", value_name = "MODEL")]
    emulate: Option<Model>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (Change::Add { mountpoint, .. }
    | Change::Rebalance { mountpoint, .. }
    | Change::Remove { mountpoint, .. }
    | Change::Replace { mountpoint, .. }
    | Change::Clear { mountpoint, .. }) = &args.change;
    let client = Client::connect(mountpoint)?;
    client.require_privilege()?;
    let Status { disks: members, format, .. } = client.status()?;
    let (job, outcome) = match &args.change {
        Change::Add { disk, intake, fast: true, .. } => {
            client.require_flash_and_width()?;
            ensure!(
                format != Format::V1 as u32,
                "a pool of format 1 cannot have flash; run `cmfs upgrade` first"
            );
            let (path, profile) = prepare(&client, &members, disk, intake, true)?;
            (client.add_flash(&path, profile)?, format!("Added {} as flash", printable_path(disk)))
        }
        Change::Add { disk, intake, no_rebalance, .. } => {
            let (path, profile) = prepare(&client, &members, disk, intake, false)?;
            let job = match no_rebalance {
                true => client.add_disk_without_rebalancing(&path, profile)?,
                false => client.add_disk(&path, profile, None)?,
            };
            (job, format!("Added {}", printable_path(disk)))
        }
        Change::Remove { disk, .. } => {
            let old = member(&members, disk)?;
            (client.start(Task::Remove(old.id))?, format!("Removed {}", describe(old)))
        }
        Change::Replace { old, new, intake, .. } => {
            let old = member(&members, old)?;
            let (path, profile) = prepare(&client, &members, new, intake, is_flash(old))?;
            let job = client.add_disk(&path, profile, Some(old.id))?;
            (job, format!("Replaced {} with {}", describe(old), printable_path(new)))
        }
        Change::Rebalance { disk, .. } => {
            return rebalance(&client, &members, member(&members, disk)?, args.detach)
                .map(|()| ExitCode::SUCCESS);
        }
        Change::Clear { disk, .. } => {
            let disk = member(&members, disk)?;
            client.clear_errors(disk.id)?;
            println!("Cleared the errors of {}.", describe(disk));
            return Ok(ExitCode::SUCCESS);
        }
    };
    if let Some(job) = progress::finish(&client, job, args.detach)? {
        progress::ensure_nothing_lost(&client, &job)?;
        println!("{outcome}. If you mount the pool by its disks' names, update that list.");
    }
    Ok(ExitCode::SUCCESS)
}

fn rebalance(client: &Client, members: &[DiskStatus], disk: &DiskStatus, detach: bool) -> Result<()> {
    ensure!(!is_flash(disk), "{} is flash, which fills by itself; name another disk", describe(disk));
    let sum = |of: fn(&DiskStatus) -> f64| members.iter().filter(|disk| !is_flash(disk)).map(of).sum::<f64>();
    let pool_fullness = sum(|disk| disk.used.as_f64()) / sum(|disk| disk.size.as_f64());
    if disk.state.works() && disk.used.as_f64() / disk.size.as_f64() >= pool_fullness * NEARLY {
        println!("{} has its share already.", describe(disk));
    } else if let Some(job) = progress::finish(client, client.rebalance(disk.id)?, detach)? {
        progress::ensure_nothing_lost(client, &job)?;
        println!("Gave {} its share.", describe(disk));
    }
    Ok(())
}

/// Returns the path for the daemon to open, and the disk's timing.
fn prepare(
    client: &Client, members: &[DiskStatus], path: &Path, intake: &Intake, as_flash: bool,
) -> Result<(PathBuf, Profile)> {
    if let Some(held) = members.iter().find(|disk| is_at(disk, path) && disk.state.works()) {
        bail!("{} is already disk {} of this pool; name another disk", printable_path(path), held.id.0);
    }
    let of_mount = || Some(client.emulated_model()?.parse::<Model>().ok()?.or_flash(as_flash));
    let emulate = intake.emulate.or_else(of_mount);
    if emulate.is_none() {
        eprintln!("Checking and measuring {}, for about 15 s", printable_path(path));
    }
    let (disk, profile) = crate::mkfs::prepare(path, intake.force, emulate)?;
    if as_flash {
        crate::mkfs::warn_unless_fast(disk.name(), &profile);
    }
    // Its lock passes to the daemon.
    drop(disk);
    Ok((std::path::absolute(path)?, profile))
}

fn describe(disk: &DiskStatus) -> String {
    disk.drive_id.as_ref().map_or_else(|| disk.name.clone(), |id| format!("{} ({id})", disk.name))
}

/// The member that a user means by a path, a number or a drive's id. A missing disk goes by the path that it
/// last had, which may be another member's by now.
fn member<'a>(members: &'a [DiskStatus], named: &Path) -> Result<&'a DiskStatus> {
    let typed = printable_path(named);
    let absolute = std::path::absolute(named).map_or_else(|_| typed.clone(), |path| printable_path(&path));
    let drive_id = typed.strip_prefix("/dev/disk/by-id/").unwrap_or(&typed);
    let fits = |disk: &&DiskStatus| {
        let by_number = typed.parse().map(|id| disk.id == DiskId(id));
        disk.drive_id.as_deref() == Some(drive_id)
            || by_number.unwrap_or_else(|_| disk.name == typed || disk.name == absolute || is_at(disk, named))
    };
    let line = |disk: &DiskStatus| format!("\n  {}  {}, {}", disk.id.0, describe(disk), word(disk.state));
    match members.iter().filter(fits).collect::<Vec<_>>()[..] {
        [disk] => Ok(disk),
        [] => {
            let list: String = members.iter().map(line).collect();
            bail!("{typed} is not a disk of this pool; name one of these by its number or path:{list}")
        }
        ref several => {
            let list: String = several.iter().copied().map(line).collect();
            bail!(
                "{typed} is ambiguous, since disks have changed names; name one of these by its number:{list}"
            )
        }
    }
}

/// A daemon of the first release says only what the disk was called.
fn is_at(disk: &DiskStatus, path: &Path) -> bool {
    disk.state != DiskState::Missing
        && is_same_disk(Path::new(disk.device.as_ref().unwrap_or(&disk.name)), path)
}

fn is_same_disk(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| {
        let found = path.metadata().ok()?;
        Some(if found.file_type().is_block_device() { (found.rdev(), 0) } else { (found.dev(), found.ino()) })
    };
    identity(a).is_some_and(|a| Some(a) == identity(b))
}
