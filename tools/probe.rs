//! `cmfs probe`: the rate of a media file, in a pool or not.

use crate::media::{self, Probe, ProbeError};
use crate::text::printable_path;
use crate::units::{Bytes, Rate};
use anyhow::{Context, bail};
use serde::Serialize;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const CHART_WIDTH: usize = 60;

/// Show a media file's format, playing time and rate
///
/// Works on any file, in a pool or not. Exits with status 1 if the file has no rate: it is not media, or is
/// damaged or cut off.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs probe --json film.mkv")]
pub struct Args {
    /// Print JSON, with the bytes in each second
    #[arg(long)]
    json: bool,
    /// The file to look at
    file: PathBuf,
}

#[derive(Serialize)]
struct Report<'a> {
    format: &'a str,
    duration_s: f64,
    mean_rate: Rate,
    peak_rate: Rate,
    rounds: &'a [u64],
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let name = printable_path(&args.file);
    let file = open_regular(&args.file)?;
    let probe = match media::probe(&file) {
        Ok(probe) => probe,
        Err(ProbeError::Io(error)) => return Err(error).context(format!("cannot read {name}")),
        Err(why) => bail!("{name} has no rate: {why}. In a pool, the attribute user.cmfs.rate gives it one"),
    };
    let text = if args.json { json(&probe)? } else { summary(&probe, file.metadata()?.len()) };
    print(&text)?;
    Ok(ExitCode::SUCCESS)
}

/// Opens a file for reading, without hanging on a pipe that has no writer.
pub fn open_regular(path: &Path) -> anyhow::Result<File> {
    let name = printable_path(path);
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let file = file.with_context(|| format!("cannot open {name}"))?;
    if !file.metadata()?.is_file() {
        bail!("{name} is not a regular file; name a media file");
    }
    Ok(file)
}

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{text}").or_else(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Ok(()),
        _ => Err(error),
    })
}

/// Like `1:52:07.3`.
pub fn playing_time(seconds: f64) -> String {
    let tenths = (seconds * 10.0).round() as u64;
    format!("{}:{:02}:{:02}.{}", tenths / 36_000, tenths / 600 % 60, tenths / 10 % 60, tenths % 10)
}

fn json(probe: &Probe) -> serde_json::Result<String> {
    serde_json::to_string(&Report {
        format: probe.format,
        duration_s: probe.duration.as_secs_f64(),
        mean_rate: probe.mean(),
        peak_rate: probe.peak(),
        rounds: &probe.rounds,
    })
}

fn summary(probe: &Probe, size: u64) -> String {
    let lines = [
        format!("format     {}", probe.format),
        format!("duration   {}", playing_time(probe.duration.as_secs_f64())),
        format!("size       {}", Bytes(size)),
        format!("mean rate  {}", probe.mean()),
        format!("peak rate  {}", probe.peak()),
        format!("over time  {}", chart(&probe.rounds)),
    ];
    lines.join("\n")
}

fn chart(rounds: &[u64]) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let mean = |part: &[u64]| part.iter().sum::<u64>() as f64 / part.len() as f64;
    let means: Vec<f64> = rounds.chunks(rounds.len().div_ceil(CHART_WIDTH)).map(mean).collect();
    let top = means.iter().copied().fold(1.0, f64::max);
    means.iter().map(|mean| BARS[(mean / top * 7.0).round() as usize]).collect()
}
