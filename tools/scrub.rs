//! `cmfs scrub`.

use super::columns::counted;
use super::progress;
use crate::control::{self, Client, Task};
use crate::text::printable_path;
use anyhow::Result;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Check all copies and parity against their checksums, and mend what is bad
///
/// The pool does this from slack, so streams play on. Interrupting the command leaves the scrub running, and
/// a scrub that an unmount cut short goes on at the next mount.
#[derive(clap::Args)]
#[command(after_help = "Exit codes:
  0 if all is sound or was mended, otherwise 1

Example:
  cmfs scrub /srv/media")]
pub struct Args {
    /// Start the scrub and return; `cmfs status` shows its progress
    #[arg(long)]
    detach: bool,
    /// Scrub every mounted pool that you may change, one after another
    #[arg(long, conflicts_with = "mountpoint")]
    all: bool,
    /// The pool's mountpoint, or any path in it
    #[arg(required_unless_present = "all")]
    mountpoint: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let pools = match args.mountpoint {
        Some(mountpoint) => vec![mountpoint],
        None => control::own_pools()?,
    };
    if pools.is_empty() {
        println!("No pool of yours is mounted.");
    }
    let mut code = ExitCode::SUCCESS;
    for pool in pools {
        if let Err(error) = scrub(&pool, args.detach) {
            eprintln!("cmfs: {error:#}");
            code = ExitCode::FAILURE;
        }
    }
    Ok(code)
}

fn scrub(mountpoint: &Path, detach: bool) -> Result<()> {
    let (client, name) = (Client::connect(mountpoint)?, printable_path(mountpoint));
    let Some(job) = progress::finish(&client, client.start(Task::Scrub)?, detach)? else { return Ok(()) };
    println!("{name}: checked {}, made {}", job.done, counted(job.repaired, "repair"));
    progress::ensure_nothing_lost(&client, &job)
}
