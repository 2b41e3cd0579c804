//! Following a job that runs in the daemon.

use super::columns::counted;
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
/// More would push the cause and the remedy off the screen.
const MOST_NAMED: usize = 100;

/// Sleeps between looks at the daemon: briefly at first, since most work is short.
pub struct Pauses(Duration);

impl Pauses {
    pub fn new() -> Pauses {
        Pauses(Duration::from_millis(10))
    }

    pub fn sleep(&mut self) {
        std::thread::sleep(self.0);
        self.0 = LONGEST_PAUSE.min(self.0 * 2);
    }
}

/// Shows the job's progress on standard error until it ends, well or not.
pub fn watch(client: &Client, id: u64) -> Result<JobStatus> {
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
    let (mut pauses, mut last_line) = (Pauses::new(), Instant::now());
    loop {
        let job = client.job(id).inspect_err(|_| bar.abandon()).context("lost sight of the job")?;
        if job.finished {
            bar.finish_and_clear();
            return Ok(job);
        }
        bar.set_length(job.total.0);
        bar.set_position(job.done.0);
        bar.set_message(job.kind.clone());
        if !std::io::stderr().is_terminal() && last_line.elapsed() >= LINE_EVERY {
            eprintln!("{}: {} of {}", job.kind, job.done, job.total);
            last_line = Instant::now();
        }
        pauses.sleep();
    }
}

/// Watches the job. One that ends short is an error.
pub fn follow(client: &Client, id: u64) -> Result<JobStatus> {
    let job = watch(client, id)?;
    ensure_complete(client, &job).map(|()| job)
}

/// Follows the job, or with `detach` says where to watch it.
pub fn finish(client: &Client, id: u64, detach: bool) -> Result<Option<JobStatus>> {
    if detach {
        println!("Started; `cmfs status` shows the progress, and `cmfs wait` waits for the end.");
        return Ok(None);
    }
    follow(client, id).map(Some)
}

/// Fails if the job ended short, and names the files if it met lost data on its way.
pub fn ensure_complete(client: &Client, job: &JobStatus) -> Result<()> {
    let Some(error) = &job.error else { return Ok(()) };
    let files =
        if job.lost > 0 { format!("\nThe damaged files:{}", damaged_files(client)?) } else { String::new() };
    bail!("{} stopped at {} of {}: {error}{files}", job.kind, job.done, job.total)
}

/// Fails, naming the files, if the job met data that can be neither read nor rebuilt.
pub fn ensure_nothing_lost(client: &Client, job: &JobStatus) -> Result<()> {
    if job.lost == 0 {
        return Ok(());
    }
    bail!(
        "{} found no good copy of {}; bring back any missing disk, or restore these files from a backup:{}",
        job.kind,
        counted(job.lost, "range"),
        damaged_files(client)?,
    )
}

fn damaged_files(client: &Client) -> Result<String> {
    let files = client.status()?.damaged_files;
    let mut list: String = files.iter().take(MOST_NAMED).map(|file| format!("\n  {file}")).collect();
    if files.len() > MOST_NAMED {
        list += "\n  and more, which `cmfs status --json` lists as damaged_files";
    }
    Ok(list)
}
