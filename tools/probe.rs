//! `cmfs probe`: the rate of a media file, in a pool or not.

use super::columns::counted;
use crate::layout::length;
use crate::media::{self, Origin, Parsers, Probe, ProbeError};
use crate::text::printable_path;
use crate::units::{Bytes, Rate};
use anyhow::{Context, bail};
use serde::Serialize;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const CHART_WIDTH: usize = 60;
const PLACES_SHOWN: usize = 8;

/// Show a media file's format, playing time and rate
///
/// Works on any file, in a pool or not. It says where the rate came from and what it had to skip. Exits with
/// status 1 if the file has no rate: it is not media, or nothing in it plays.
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
    rate_source: Origin,
    cut_off: bool,
    skipped: Vec<Skipped>,
}

#[derive(Serialize)]
struct Skipped {
    offset: u64,
    length: u64,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let name = printable_path(&args.file);
    let file = open_regular(&args.file)?;
    let probe = match media::probe(&file) {
        Ok(probe) => probe,
        Err(ProbeError::Io(error)) => return Err(error).context(format!("cannot read {name}")),
        Err(why @ ProbeError::NotMedia) if !Parsers::present().has_ffprobe => bail!(
            "{name} has no rate: {why}. Install ffprobe for rarer formats, or in a pool set the attribute user.cmfs.rate"
        ),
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
        rate_source: probe.origin,
        cut_off: probe.flaws.cut_off,
        skipped: probe
            .flaws
            .skipped()
            .map(|range| Skipped { offset: range.start, length: length(&range) })
            .collect(),
    })
}

fn summary(probe: &Probe, size: u64) -> String {
    let mut lines = vec![
        format!("format     {}", probe.format),
        format!("duration   {}", playing_time(probe.duration.as_secs_f64())),
        format!("size       {}", Bytes(size)),
        format!("mean rate  {}", probe.mean()),
        format!("peak rate  {}", probe.peak()),
        format!("over time  {}", chart(&probe.rounds)),
        format!("rate from  {}", probe.origin.in_words()),
    ];
    let skipped = Vec::from_iter(probe.flaws.skipped());
    for range in skipped.iter().take(PLACES_SHOWN) {
        let place = match range {
            Range { start: 0, .. } => "before the first packet".to_owned(),
            Range { end, .. } if *end == size => "after the last whole packet".to_owned(),
            Range { start, .. } => format!("of damage at offset {start}"),
        };
        lines.push(format!("skipped    {} {place}", Bytes(length(range))));
    }
    if let Some(rest @ [_, ..]) = skipped.get(PLACES_SHOWN..) {
        let places = counted(rest.len() as u64, "more place");
        lines.push(format!("skipped    {} in {places}", Bytes(rest.iter().map(length).sum())));
    }
    lines.extend(probe.flaws.cut_off.then(|| "cut off    yes: this is the part that is there".to_owned()));
    lines.join("\n")
}

fn chart(rounds: &[u64]) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let mean = |part: &[u64]| part.iter().sum::<u64>() as f64 / part.len() as f64;
    let means: Vec<f64> = rounds.chunks(rounds.len().div_ceil(CHART_WIDTH)).map(mean).collect();
    let top = means.iter().copied().fold(1.0, f64::max);
    means.iter().map(|mean| BARS[(mean / top * 7.0).round() as usize]).collect()
}
