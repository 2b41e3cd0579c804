//! `cmfs import`: copies files into a pool, cutting media into blocks of equal playing time as it goes.

mod copy;
mod list;

use super::columns::counted;
use super::restripe::Layout;
use crate::control::Client;
use crate::text::printable_path;
use crate::units::{Bytes, Rate};
use anyhow::{Context, Result};
use copy::{Copier, Outcome};
use indicatif::{ProgressBar, ProgressStyle};
use list::Entry;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

const BAR: &str =
    "[{bar:24}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left {wide_msg}";
/// Without a terminal, a line is printed this often.
const LINE_EVERY: Duration = Duration::from_secs(30);

/// Copy files and directories into a pool, cutting media into blocks of equal playing time
///
/// Each SOURCE keeps its name inside the directory DEST, which is made if need be; `SOURCE/.` copies a directory's
/// contents. A single file may be given a new name instead. Modes, times, links and user attributes are kept, and
/// owners when run as root.
///
/// A file appears only once it is whole and on disk. Run the same command again after an interruption: files whose
/// size and time already match are skipped, and others of the same name are replaced. Streams are not disturbed.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs import ~/Films ~/Music /srv/media")]
pub struct Args {
    /// How to cut files that have a rate
    #[arg(long, value_enum, default_value_t = Layout::Ctl)]
    layout: Layout,
    /// Give every file this rate, such as 25Mbit, whatever its container says
    #[arg(long, value_name = "R")]
    rate: Option<Rate>,
    /// Files and directories to copy
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// Where in a mounted pool they go
    dest: PathBuf,
}

/// Shows how far the import is, and says when to stop.
struct Progress {
    bar: ProgressBar,
    last_line: Instant,
    /// The signal that arrived, or zero.
    signal: Arc<AtomicUsize>,
}

impl Progress {
    fn new(total: u64) -> Result<Progress> {
        let signal = Arc::default();
        for number in [SIGINT, SIGTERM] {
            signal_hook::flag::register_usize(number, Arc::clone(&signal), number as usize)?;
        }
        let bar =
            ProgressBar::new(total).with_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
        Ok(Progress { bar, last_line: Instant::now(), signal })
    }

    fn advance(&mut self, bytes: u64) {
        self.bar.inc(bytes);
        if self.last_line.elapsed() >= LINE_EVERY && !io::stderr().is_terminal() {
            eprintln!("import: {} of {}", Bytes(self.bar.position()), Bytes(self.bar.length().unwrap_or(0)));
            self.last_line = Instant::now();
        }
    }

    fn signal(&self) -> Option<u8> {
        Some(self.signal.load(Ordering::Relaxed) as u8).filter(|&number| number != 0)
    }

    fn warn(&self, text: &str) {
        self.bar.suspend(|| eprintln!("cmfs: {text}"));
    }
}

#[derive(Default)]
struct Totals {
    files: u64,
    bytes: u64,
    with_rate: u64,
    skipped: u64,
    failed: u64,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let plan = list::plan(&args.sources, &args.dest)?;
    let client = Client::connect(&plan.existing)?;
    let (entries, problems) = plan.list();
    let directory = &plan.directory;
    fs::create_dir_all(directory).with_context(|| format!("cannot make {}", printable_path(directory)))?;

    let pending = entries.iter().filter(|entry| entry.metadata.is_file() && !entry.is_whole());
    let mut progress = Progress::new(pending.map(|entry| entry.metadata.len()).sum())?;
    problems.iter().for_each(|problem| progress.warn(problem));
    let mut totals = Totals { failed: problems.len() as u64, ..Totals::default() };
    let complete =
        copy_all(&entries, Copier::new(&client, args.layout, args.rate), &mut progress, &mut totals);
    progress.bar.finish_and_clear();
    // This commits the renames.
    let synced = File::open(directory).and_then(|directory| directory.sync_all());

    let Totals { files, bytes, with_rate, skipped, failed } = totals;
    let mut line = format!("Imported {} ({}), {with_rate} with a rate", counted(files, "file"), Bytes(bytes));
    for (count, what) in [(skipped, "already there"), (failed, "failed")] {
        if count > 0 {
            line += &format!("; {count} {what}");
        }
    }
    println!("{line}.");
    if !complete {
        eprintln!("cmfs: the import stopped early; run the same command again to go on");
    }
    synced.with_context(|| format!("cannot sync {}", printable_path(directory)))?;
    Ok(progress.signal().map_or(u8::from(failed > 0), |number| 128 + number).into())
}

/// Goes on after a file that fails, unless the rest would fail too. Returns whether it got to the end.
fn copy_all(entries: &[Entry], mut copier: Copier, progress: &mut Progress, totals: &mut Totals) -> bool {
    // Directories are visited again last, since adding entries changes their time and needs write access.
    let directories = entries.iter().rev().filter(|entry| entry.metadata.is_dir());
    let steps = entries.iter().map(|entry| (entry, false)).chain(directories.map(|entry| (entry, true)));
    let mut failed_directories: Vec<&Entry> = Vec::new();
    for (entry, closing) in steps {
        if failed_directories.iter().any(|failed| entry.target.starts_with(&failed.target)) {
            continue;
        }
        let outcome = if closing { copy::close_directory(entry) } else { copier.copy(entry, progress) };
        match outcome {
            Ok(Outcome::Copied { has_rate }) => {
                totals.files += 1;
                totals.bytes += entry.metadata.len();
                totals.with_rate += u64::from(has_rate);
            }
            Ok(Outcome::AlreadyThere) => totals.skipped += 1,
            Ok(Outcome::Made | Outcome::Interrupted) => {}
            Err(error) => {
                totals.failed += 1;
                failed_directories.extend(entry.metadata.is_dir().then_some(entry));
                progress.warn(&format!("cannot import {}: {error:#}", printable_path(&entry.source)));
                if error.downcast_ref::<io::Error>().is_some_and(ends_the_import) {
                    return false;
                }
            }
        }
        if progress.signal().is_some() {
            return false;
        }
    }
    true
}

fn ends_the_import(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::ReadOnlyFilesystem | ErrorKind::NotConnected)
}
