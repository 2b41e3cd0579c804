//! `cmfs wait`.

use super::progress::{self, Pauses};
use crate::control::Client;
use crate::promises::DURABLE_WITHIN;
use crate::volume::status::{Health, Status};
use anyhow::{Result, bail};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

/// One piece of work leads to the next: a setting to new copies, those to a new cut, and that to encoding. Work that
/// is still turning up after this many rounds comes from programs that go on writing.
const MOST_ROUNDS: usize = 5;

/// Wait until the pool has no background work left
///
/// It returns once what was written before is on the disks in its final form, settings have reached every file, and
/// all jobs have ended. It does not wait for what programs go on writing, so it returns while cameras record.
#[derive(clap::Args)]
#[command(after_help = "Exit codes:
  0 if all ended well, and 1 if a job failed or met lost data meanwhile, or the pool failed or was unmounted

Example:
  cmfs set --detach --parity 1 /srv/media
  cmfs wait /srv/media")]
pub struct Args {
    /// The pool's mountpoint, or any path in it
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let client = Client::connect(&args.mountpoint)?;
    let is_privileged = client.require_privilege().is_ok();
    let mut seen: BTreeSet<u64> =
        client.status()?.jobs.iter().filter(|job| job.finished).map(|job| job.id).collect();
    if is_privileged {
        client.sync()?;
    } else {
        drain(&client, |status| status.cache.unwritten.0)?;
    }
    drain(&client, |status| status.indexing.waiting)?;
    let mut code = ExitCode::SUCCESS;
    for _ in 0..MOST_ROUNDS {
        let status = once_settings_have_passed(&client)?;
        let new: Vec<u64> = status.jobs.iter().map(|job| job.id).filter(|&id| seen.insert(id)).collect();
        for &id in &new {
            // Routine jobs that end well are soon forgotten, as one may be while a longer one is watched.
            if look(&client)?.jobs.iter().all(|job| job.id != id) {
                continue;
            }
            let job = progress::watch(&client, id)?;
            let outcome = progress::ensure_complete(&client, &job);
            if let Err(error) = outcome.and_then(|()| progress::ensure_nothing_lost(&client, &job)) {
                eprintln!("cmfs: {error:#}");
                code = ExitCode::FAILURE;
            }
        }
        if new.is_empty() {
            break;
        }
    }
    Ok(code)
}

/// A pool that can store nothing would never finish its work.
fn look(client: &Client) -> Result<Status> {
    let status = client.status()?;
    if status.health == Health::Failed {
        bail!("the pool can store nothing: {}", status.problems.join("; "));
    }
    Ok(status)
}

/// Waits until `backlog` is zero, or has stopped falling because programs keep adding to it.
fn drain(client: &Client, backlog: impl Fn(&Status) -> u64) -> Result<()> {
    let (mut pauses, mut lowest, mut since) = (Pauses::new(), u64::MAX, Instant::now());
    loop {
        let left = backlog(&look(client)?);
        if left < lowest {
            (lowest, since) = (left, Instant::now());
        }
        if left == 0 || since.elapsed() > DURABLE_WITHIN {
            return Ok(());
        }
        pauses.sleep();
    }
}

fn once_settings_have_passed(client: &Client) -> Result<Status> {
    let mut pauses = Pauses::new();
    loop {
        let status = look(client)?;
        if status.pending_settings == 0 {
            return Ok(status);
        }
        pauses.sleep();
    }
}
