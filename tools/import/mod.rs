//! `cmfs import`: copies files into a pool, cutting media into blocks of equal playing time as it goes.

mod copy;
mod list;
mod remove;
mod verify;

use super::columns::counted;
use super::restripe::Layout;
use crate::control::Client;
use crate::text::printable_path;
use crate::units::{Bytes, Rate};
use anyhow::{Context, Result};
use copy::{Copier, Outcome};
use indicatif::{ProgressBar, ProgressStyle};
use list::{Entry, Plan};
use remove::Remover;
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
#[command(after_help = "Examples:
  cmfs import ~/Films ~/Music /srv/media
  cmfs import --move /mnt/disk1/. /srv/media")]
pub struct Args {
    /// How to cut files that have a rate
    #[arg(long, value_enum, default_value_t = Layout::Ctl)]
    layout: Layout,
    /// Give every file this rate, such as 25Mbit, whatever its container says
    #[arg(long, value_name = "R")]
    rate: Option<Rate>,
    /// Read each file back from the pool's disks and compare it with its source, also if it was there already
    #[arg(long)]
    verify: bool,
    /// Verify, then delete each source that has not changed meanwhile; never replace another file in DEST
    #[arg(long = "move")]
    moves: bool,
    /// Files and directories to copy
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// Where in a mounted pool they go
    dest: PathBuf,
}

impl Args {
    fn verifies(&self) -> bool {
        self.verify || self.moves
    }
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
    let plan = list::plan(&args.sources, &args.dest, args.moves)?;
    let client = Client::connect(&plan.existing)?;
    let (entries, problems) = plan.list();
    let directory = &plan.directory;
    fs::create_dir_all(directory).with_context(|| format!("cannot make {}", printable_path(directory)))?;

    let passes = |entry: &Entry| u64::from(!entry.is_whole()) + u64::from(args.verifies());
    let files = entries.iter().filter(|entry| entry.metadata.is_file());
    let mut import = Import {
        copier: Copier::new(&client, &args),
        remover: args.moves.then(|| Remover::new(directory, &entries)).transpose()?,
        progress: Progress::new(files.map(|entry| entry.metadata.len() * passes(entry)).sum())?,
        totals: Totals::default(),
    };
    import.fail(problems);
    let complete = import.copy_all(&entries);
    import.remove_sources();
    if args.moves && complete && import.totals.failed == 0 {
        import.fail(latecomers(&plan));
    }
    let Import { progress, totals, remover, .. } = import;
    progress.bar.finish_and_clear();
    // This commits the renames.
    let synced = File::open(directory).and_then(|directory| directory.sync_all());

    let Totals { files, bytes, with_rate, skipped, failed } = totals;
    let mut line = format!("Imported {} ({}), {with_rate} with a rate", counted(files, "file"), Bytes(bytes));
    let verified = if args.verifies() { files + skipped } else { 0 };
    let removed = remover.map_or(0, |remover| remover.removed);
    for (count, what) in [
        (skipped, "already there"),
        (verified, "verified"),
        (removed, "deleted from the source"),
        (failed, "failed"),
    ] {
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

struct Import<'a> {
    copier: Copier<'a>,
    remover: Option<Remover<'a>>,
    progress: Progress,
    totals: Totals,
}

impl<'a> Import<'a> {
    /// Goes on after a file that fails, unless the rest would fail too. Returns whether it got to the end.
    fn copy_all(&mut self, entries: &'a [Entry]) -> bool {
        // Directories are visited again last, since adding entries changes their time and needs write access.
        let directories = entries.iter().rev().filter(|entry| entry.metadata.is_dir());
        let steps = entries.iter().map(|entry| (entry, false)).chain(directories.map(|entry| (entry, true)));
        let (mut failed_directories, mut closed): (Vec<&Entry>, Vec<&Entry>) = Default::default();
        for (entry, closing) in steps {
            if failed_directories.iter().any(|failed| entry.target.starts_with(&failed.target)) {
                continue;
            }
            let outcome = match closing {
                true => copy::close_directory(entry).map(|()| closed.push(entry)),
                false => self.copy(entry),
            };
            if let Err(error) = outcome {
                failed_directories.extend(entry.metadata.is_dir().then_some(entry));
                self.fail([format!("cannot import {}: {error:#}", printable_path(&entry.source))]);
                if error.downcast_ref::<io::Error>().is_some_and(ends_the_import) {
                    return false;
                }
            }
            if self.progress.signal().is_some() {
                return false;
            }
            if self.remover.as_ref().is_some_and(Remover::is_due) {
                self.remove_sources();
            }
        }
        self.remove_sources();
        let problems = self.remover.as_ref().map(|remover| remover.remove_directories(&closed));
        self.fail(problems.into_iter().flatten());
        true
    }

    fn copy(&mut self, entry: &'a Entry) -> Result<()> {
        self.remover.iter_mut().try_for_each(|remover| remover.ensure_distinct(entry))?;
        match self.copier.copy(entry, &mut self.progress)? {
            Outcome::Copied { has_rate } => {
                self.totals.files += 1;
                self.totals.bytes += entry.metadata.len();
                self.totals.with_rate += u64::from(has_rate);
            }
            Outcome::AlreadyThere => self.totals.skipped += 1,
            Outcome::Made => {}
            Outcome::LeftOut | Outcome::Interrupted => return Ok(()),
        }
        self.remover
            .iter_mut()
            .filter(|_| !entry.metadata.is_dir())
            .try_for_each(|remover| remover.add(entry))
    }

    fn remove_sources(&mut self) {
        let problems = self.remover.as_mut().map(Remover::remove_ready);
        self.fail(problems.into_iter().flatten());
    }

    fn fail(&mut self, problems: impl IntoIterator<Item = String>) {
        for problem in problems {
            self.totals.failed += 1;
            self.progress.warn(&problem);
        }
    }
}

/// People erase the source once a move has succeeded, so what arrived after the listing must not go unnoticed.
fn latecomers(plan: &Plan) -> impl Iterator<Item = String> {
    let left = plan.list().0.into_iter().filter(|entry| {
        entry.source.symlink_metadata().is_ok_and(|found| found.is_file() || found.is_symlink())
    });
    left.map(|entry| format!("{} appeared meanwhile; run the command again", printable_path(&entry.source)))
}

fn ends_the_import(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::ReadOnlyFilesystem | ErrorKind::NotConnected)
}
