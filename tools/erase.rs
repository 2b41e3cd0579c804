//! `cmfs erase`.

use crate::disk::{Access, Device, Disk, device};
use crate::volume::{self, Contents};
use anyhow::{Result, bail, ensure};
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

/// Retire disks: remove the marks that make them part of a pool
///
/// wipefs does not know cmfs, and most formatting tools leave the mark at the end of the disk. The files' data is
/// not overwritten, but cmfs cannot read it again. To take a disk out of a pool that you keep, use
/// `cmfs disk remove`. A disk that is in use, or that holds anything else, is refused.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs erase /dev/sdc")]
pub struct Args {
    /// Do not ask first; without a terminal it never does
    #[arg(short, long)]
    force: bool,
    /// Block devices or image files
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    device::ensure_distinct(&args.disks)?;
    // Every disk is checked before any is written.
    let mut members = Vec::new();
    for path in &args.disks {
        let disk = Device::open(path, Access::ReadWrite)?;
        match volume::contents(&disk)? {
            Some(Contents::Foreign(what)) => {
                bail!("{}: it holds {what}, which cmfs leaves alone; check the name", disk.name())
            }
            Some(contents) => members.push((disk, contents)),
            None => println!("{} is no part of a cmfs pool, so there is nothing to erase.", disk.name()),
        }
    }
    if !args.force && !members.is_empty() && std::io::stdin().is_terminal() {
        confirm(&members)?;
    }
    for (disk, contents) in members {
        volume::erase(&disk)?;
        println!("Erased {}, which was {contents}.", disk.name());
    }
    Ok(ExitCode::SUCCESS)
}

fn confirm(members: &[(Device, Contents)]) -> Result<()> {
    for (disk, contents) in members {
        let drive_id = disk.nameplate().drive_id.map(|id| format!(" ({id})")).unwrap_or_default();
        eprintln!("{}{drive_id} is {contents}.", disk.name());
    }
    eprint!("Erase for good? [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was erased");
    Ok(())
}
