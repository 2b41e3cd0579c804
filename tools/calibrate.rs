//! `cmfs calibrate`: MediaGuard's two benchmarks on a mounted pool.

use super::columns::is_flash;
use super::setting::Setting;
use super::{progress, wait};
use crate::admission::Calibration;
use crate::control::Client;
use crate::text::printable_path;
use crate::units::{Bytes, KIB, MIB, Rate};
use crate::volume::status::{Class, DiskStatus, Status};
use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const MOST_RATES: usize = 16;
/// A stream reads this much playing time at once, within these sizes.
const READ_TIME: Duration = Duration::from_millis(250);
const READ_SIZES: (u64, u64) = (4 * KIB, MIB);
/// Enough unique files to keep every disk's queue full.
const FILES_A_DISK: usize = 4;
const MOST_FILES: usize = 128;

/// Measure how many streams a mounted pool carries from its disks and from memory
///
/// Runs MediaGuard's unique-files and single-file benchmarks at each rate, and stores the results in the
/// pool, where admission uses them. The pool must be idle, with free space of twice its cache. The
/// scratch files have no name, so they vanish however the command ends.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cmfs calibrate /mnt/media
  cmfs calibrate /mnt/media --rate 320kbit,25Mbit --seconds 10")]
pub struct Args {
    /// The pool's mountpoint
    mountpoint: PathBuf,
    /// The rates to measure at; costs between them are interpolated
    #[arg(long, value_delimiter = ',', default_value = "1Mbit,8Mbit,40Mbit")]
    rate: Vec<Rate>,
    /// How long each benchmark runs at each rate
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Measure nothing, and forget the stored results
    #[arg(long, conflicts_with_all = ["rate", "seconds", "json"])]
    clear: bool,
    /// Print the results as JSON, with rates in bytes a second
    #[arg(long)]
    json: bool,
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    let client = Client::connect(&args.mountpoint)?;
    client.require_privilege()?;
    if args.clear {
        client.set_calibration(Vec::new())?;
        println!("Calibration cleared; costs now come from the disks' profiles.");
        return Ok(ExitCode::SUCCESS);
    }
    args.rate.sort();
    args.rate.dedup();
    ensure!(args.rate.len() <= MOST_RATES, "give at most {MOST_RATES} rates");
    let shown = printable_path(&args.mountpoint);
    let results = measure(&client, &args).with_context(|| format!("cannot calibrate {shown}"))?;
    client.set_calibration(results.clone())?;
    if args.json {
        println!("{}", serde_json::json!({ "calibration": results }));
    } else {
        println!("{:>14}  {:>12}  {:>11}", "rate", "unique files", "single file");
        for Calibration { rate, single_file, unique_files } in results {
            println!("{rate:>14}  {unique_files:>12}  {single_file:>11}");
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn measure(client: &Client, args: &Args) -> Result<Vec<Calibration>> {
    let status = idle_status(client)?;
    let count = (data_disks(&status).count() * FILES_A_DISK).min(MOST_FILES) as u64;
    // Reading more than the cache holds, in a circle, keeps every read on the disks.
    let size = (2 * status.cache.budget.0 / count).next_multiple_of(MIB);
    let (needed, free) = (Bytes(size * count), status.space.available);
    ensure!(
        needed <= free,
        "the scratch files need {needed} and {free} is free; make room, or mount with a smaller cache= for now"
    );
    let files = write_scratch(&args.mountpoint, count, size).context("writing scratch files")?;
    leave_flash(client)?;
    let unique: Vec<_> = files.iter().map(|file| Reader::new(file, size)).collect();
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    let single: Vec<_> = (0..2 * cores).map(|_| Reader::new(&files[0], size.min(32 * MIB))).collect();
    let time = Duration::from_secs(args.seconds);
    let disk_bytes = || idle_status(client).map(|s| data_disks(&s).map(|disk| disk.read_bytes).sum::<u64>());
    let at_rate = |&rate: &Rate| {
        let request = rate.bytes_in(READ_TIME).0.next_power_of_two().clamp(READ_SIZES.0, READ_SIZES.1);
        eprintln!("Measuring at {rate}");
        let (before, began) = (disk_bytes()?, Instant::now());
        let delivered = throughput(&unique, request, time)?;
        // Whatever the cache or flash did supply must not count for the disks.
        let fetched = disk_bytes()?.saturating_sub(before) as f64 / began.elapsed().as_secs_f64();
        let unique_files = (delivered.min(fetched) / rate.as_f64()) as u32;
        ensure!(unique_files > 0, "the disks do not carry one stream of {rate}; give a lower --rate");
        let single_file = (throughput(&single, request, time)? / rate.as_f64()) as u32;
        Ok(Calibration { rate, single_file: single_file.max(unique_files), unique_files })
    };
    let results = args.rate.iter().map(at_rate).collect::<Result<_>>()?;
    idle_status(client)?;
    Ok(results)
}

/// New writes go to flash first, and the benchmarks are about the hard disks.
fn leave_flash(client: &Client) -> Result<()> {
    let left = wait::await_drain(client)?;
    ensure!(left.0 == 0, "{left} of new writes stay on flash; try again when the hard disks are awake");
    let jobs = client.status()?.jobs;
    let mut about_flash =
        jobs.iter().filter(|job| !job.finished && ["drain", "flash"].contains(&job.kind.as_str()));
    about_flash.try_for_each(|job| progress::watch(client, job.id).map(drop))
}

fn data_disks(status: &Status) -> impl Iterator<Item = &DiskStatus> {
    status.disks.iter().filter(|disk| !is_flash(disk))
}

/// The benchmarks run as background work, so beside anything else they would measure only what it leaves.
fn idle_status(client: &Client) -> Result<Status> {
    let status = client.status()?;
    let running = [Class::Guaranteed, Class::Stream, Class::Postponed];
    let streams = status.streams.iter().filter(|stream| running.contains(&stream.class)).count();
    let jobs = status.jobs.iter().filter(|job| !job.finished).count();
    ensure!(streams + jobs == 0, "it is busy (streams: {streams}, jobs: {jobs}); try again when it is idle");
    Ok(status)
}

/// Returns the files open for reading, and already unlinked.
fn write_scratch(directory: &Path, count: u64, size: u64) -> Result<Vec<File>> {
    eprintln!("Writing {} of scratch files", Bytes(count * size));
    let style = ProgressStyle::with_template("[{wide_bar}] {binary_bytes_per_sec}, {eta} left")?;
    let bar = ProgressBar::new(count * size).with_style(style.progress_chars("=> "));
    let mut noise = vec![0; MIB as usize];
    fastrand::fill(&mut noise);
    let write = |_| {
        let path = directory.join(format!(".cmfs-calibrate-{:016x}", fastrand::u64(..)));
        let writer = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
        // O_DIRECT keeps the kernel's own cache out of the measurement.
        let reader = OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(&path);
        fs::remove_file(&path)?;
        // Narrow files in one folder would measure a single disk. An older daemon refuses this, and needs none.
        let _ = xattr::FileExt::set_xattr(&writer, Setting::Width.attribute(), b"all");
        for offset in (0..size).step_by(noise.len()) {
            writer.write_all_at(&noise, offset)?;
            bar.inc(MIB);
        }
        writer.sync_all()?;
        reader
    };
    let files = (0..count).map(write).collect::<io::Result<_>>();
    bar.finish_and_clear();
    Ok(files?)
}

/// Goes round the first `length` bytes of a file, each time from where it stopped.
struct Reader<'a> {
    file: &'a File,
    length: u64,
    position: AtomicU64,
}

impl Reader<'_> {
    fn new(file: &File, length: u64) -> Reader<'_> {
        Reader { file, length, position: AtomicU64::new(0) }
    }

    fn read_until(&self, end: Instant, request: u64) -> io::Result<u64> {
        let mut buffer = vec![0; request as usize];
        let mut total = 0;
        while Instant::now() < end {
            total +=
                self.file.read_at(&mut buffer, self.position.fetch_add(request, Relaxed) % self.length)?;
        }
        Ok(total as u64)
    }
}

/// Bytes a second that the readers get together, each going flat out.
fn throughput(readers: &[Reader], request: u64, time: Duration) -> Result<f64> {
    let began = Instant::now();
    let bytes = std::thread::scope(|scope| {
        let start = |reader| scope.spawn(move || Reader::read_until(reader, began + time, request));
        let threads: Vec<_> = readers.iter().map(start).collect();
        let outcomes = threads.into_iter().map(|thread| thread.join());
        outcomes
            .map(|bytes| bytes.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .sum::<io::Result<u64>>()
    });
    Ok(bytes.context("reading scratch files")? as f64 / began.elapsed().as_secs_f64())
}
