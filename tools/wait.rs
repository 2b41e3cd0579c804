//! `cmfs wait`.

use super::progress::{self, Pauses};
use crate::control::{Client, Task};
use crate::promises::DURABLE_WITHIN;
use crate::units::Bytes;
use crate::volume::status::{Health, Status};
use anyhow::{Result, bail};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

/// One piece of work leads to the next: a setting to new copies, those to a new cut, and that to encoding. Work that
/// is still turning up after this many rounds comes from programs that go on writing.
const MOST_ROUNDS: usize = 5;
/// The pool drains its flash unasked within this time, unless it waits for sleeping disks.
const DRAIN_BEGINS_WITHIN: Duration = Duration::from_secs(30);
/// Jobs that come again and again while programs write or play.
const ROUTINE: [&str; 3] = ["encode", "drain", "flash"];

/// Wait until the pool has no background work left
///
/// It returns once what was written before is on the disks in its final form, settings have reached every file, and
/// all jobs have ended. It does not wait for what programs go on writing, so it returns while cameras record.
/// New writes may stay on flash while the hard disks sleep, and it then says so.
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
        await_zero(&client, DURABLE_WITHIN, |status| status.cache.unwritten.0)?;
    }
    await_zero(&client, DURABLE_WITHIN, |status| status.indexing.waiting)?;
    let mut is_well = true;
    for round in 0..MOST_ROUNDS {
        let mut jobs = once_settings_have_passed(&client)?.jobs;
        jobs.retain(|job| seen.insert(job.id));
        for job in &jobs {
            is_well &= ends_well(&client, job.id)?;
        }
        if round > 0 && jobs.iter().all(|job| ROUTINE.contains(&job.kind.as_str())) {
            break;
        }
        // The pool would take its time. It refuses other users, and everyone if it is read-only.
        if look(&client)?.unencoded_bytes.0 > 0
            && let Ok(id) = client.start(Task::Encode)
        {
            seen.insert(id);
            is_well &= ends_well(&client, id)?;
        }
    }
    let left = await_drain(&client)?;
    if left.0 > 0 {
        eprintln!("cmfs: {left} of new writes are on flash, and go to the hard disks later");
    }
    Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Waits for new writes to go from flash to the hard disks. Returns what stays behind.
pub fn await_drain(client: &Client) -> Result<Bytes> {
    await_zero(client, DRAIN_BEGINS_WITHIN, |status| status.flash.map_or(0, |flash| flash.undrained.0))
        .map(Bytes)
}

/// Watches the job, and says what went wrong.
fn ends_well(client: &Client, id: u64) -> Result<bool> {
    // Routine jobs that end well are soon forgotten, as one may be while a longer one is watched.
    if look(client)?.jobs.iter().all(|job| job.id != id) {
        return Ok(true);
    }
    let job = progress::watch(client, id)?;
    let outcome =
        progress::ensure_complete(client, &job).and_then(|()| progress::ensure_nothing_lost(client, &job));
    Ok(outcome.inspect_err(|error| eprintln!("cmfs: {error:#}")).is_ok())
}

/// A pool that can store nothing would never finish its work.
fn look(client: &Client) -> Result<Status> {
    let status = client.status()?;
    if status.health == Health::Failed {
        bail!("the pool can store nothing: {}", status.problems.join("; "));
    }
    Ok(status)
}

/// Waits until `backlog` is zero, or has not fallen for `patience`, as when programs keep adding to it. Returns it.
fn await_zero(client: &Client, patience: Duration, backlog: impl Fn(&Status) -> u64) -> Result<u64> {
    let (mut pauses, mut lowest, mut since) = (Pauses::new(), u64::MAX, Instant::now());
    loop {
        let left = backlog(&look(client)?);
        if left < lowest {
            (lowest, since) = (left, Instant::now());
        }
        if left == 0 || since.elapsed() > patience {
            return Ok(left);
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
