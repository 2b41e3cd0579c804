//! Following a job that runs in the daemon.

use crate::control::Client;
use crate::volume::status::JobStatus;
use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use std::io::IsTerminal;
use std::time::{Duration, Instant};

const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Without a terminal, a line is printed this often.
const LINE_EVERY: Duration = Duration::from_secs(30);
const BAR: &str =
    "{msg} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

/// Shows the job's progress on standard error until it ends. A job that ends short is an error.
pub fn follow(client: &Client, id: u64) -> Result<JobStatus> {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
    let (mut pause, mut last_line) = (Duration::from_millis(10), Instant::now());
    loop {
        let job = client.job(id).inspect_err(|_| bar.abandon()).context("lost sight of the job")?;
        if job.finished {
            bar.finish_and_clear();
            if let Some(error) = &job.error {
                bail!("{} stopped at {} of {}: {error}", job.kind, job.done, job.total);
            }
            return Ok(job);
        }
        bar.set_length(job.total.0);
        bar.set_position(job.done.0);
        bar.set_message(job.kind.clone());
        if !std::io::stderr().is_terminal() && last_line.elapsed() >= LINE_EVERY {
            eprintln!("{}: {} of {}", job.kind, job.done, job.total);
            last_line = Instant::now();
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Follows the job, or with `detach` says where to watch it.
pub fn finish(client: &Client, id: u64, detach: bool) -> Result<Option<JobStatus>> {
    if detach {
        println!("Started; `cmfs status` shows the progress.");
        return Ok(None);
    }
    follow(client, id).map(Some)
}

/// Fails, naming the files, if the job met data of which no good copy is left.
pub fn ensure_nothing_lost(client: &Client, job: &JobStatus) -> Result<()> {
    if job.lost == 0 {
        return Ok(());
    }
    let files: String = client.status()?.damaged_files.iter().map(|file| format!("\n  {file}")).collect();
    bail!(
        "{} found no good copy of {}; bring back any missing disk, or restore these files from a backup:{files}",
        job.kind,
        super::columns::counted(job.lost, "range"),
    )
}
