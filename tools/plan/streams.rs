//! The kinds of stream, in the order in which the command line names them.

use crate::admission::stats::Moments;
use crate::media::{self, ProbeError, Source};
use crate::plan::Stream;
use crate::text::{printable, printable_path};
use crate::tools::probe::open_regular;
use crate::units::{Direction, Rate};
use anyhow::{Context, Result, bail};
use clap::{ArgMatches, Command, FromArgMatches};
use std::path::{Path, PathBuf};

/// 25 Mbit/s.
const USUAL_FILM: Moments = Moments::new(3_125_000.0, 0.0);
const FASTEST: f64 = 1e15;

#[derive(clap::Args)]
struct Flags {
    /// Readers with this mean and deviation, in bytes a second or with units. Kinds of stream are admitted
    /// in turn [default: 25Mbit]
    #[arg(long, value_name = "MEAN[,SD]", value_parser = moments)]
    read: Vec<Moments>,
    /// Recorders with this mean and deviation
    #[arg(long, value_name = "MEAN[,SD]", value_parser = moments)]
    write: Vec<Moments>,
    /// Readers of titles like this media file
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

enum Kind {
    Numbers(Direction, Moments),
    File(PathBuf),
}

pub struct Streams(Vec<Kind>);

fn moments(text: &str) -> Result<Moments, String> {
    let bare = |part: &str| part.trim().parse::<f64>().ok();
    let value = |part: &str| match bare(part) {
        Some(number) => Ok(number),
        None => part.parse().map(Rate::as_f64).map_err(|error| error.to_string()),
    };
    let refuse = |problem: &str| Err(format!("\"{}\" {problem}", printable(text)));
    let (mean, deviation) = text.split_once(',').unwrap_or((text, "0"));
    if deviation.contains(',') || (bare(mean).is_some() && bare(deviation).is_none()) {
        return refuse("is ambiguous: a comma comes only before the deviation; write 1.5Mbit or 8Mbit,2Mbit");
    }
    let rate = Moments::new(value(mean)?, value(deviation)?);
    if !(1.0..FASTEST).contains(&rate.mean) || !(0.0..FASTEST).contains(&rate.deviation) {
        return refuse(
            "is out of range; give a mean of at least 1 byte a second and a deviation of 0 or more",
        );
    }
    Ok(rate)
}

fn playing(path: &Path) -> Result<Stream> {
    let (file, name) = (open_regular(path)?, printable_path(path));
    match media::probe(&file) {
        Ok(probe) => Ok(Stream::playing(probe.index(file.size()))),
        Err(ProbeError::Io(error)) => Err(error).context(format!("cannot read {name}")),
        Err(why) => bail!("{name} has no rate: {why}. Give its rate with --read"),
    }
}

impl Streams {
    pub fn resolve(&self) -> Result<Vec<Stream>> {
        if self.0.is_empty() {
            return Ok(vec![Stream::new(Direction::Read, USUAL_FILM)]);
        }
        let resolve = |kind: &Kind| match kind {
            Kind::Numbers(direction, rate) => Ok(Stream::new(*direction, *rate)),
            Kind::File(path) => playing(path),
        };
        self.0.iter().map(resolve).collect()
    }
}

impl FromArgMatches for Streams {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Streams, clap::Error> {
        let Flags { read, write, files } = Flags::from_arg_matches(matches)?;
        let places = |flag| matches.indices_of(flag).into_iter().flatten();
        let numbers = |direction| move |rate| Kind::Numbers(direction, rate);
        let mut kinds: Vec<_> = places("files").zip(files.into_iter().map(Kind::File)).collect();
        kinds.extend(places("read").zip(read.into_iter().map(numbers(Direction::Read))));
        kinds.extend(places("write").zip(write.into_iter().map(numbers(Direction::Write))));
        kinds.sort_by_key(|&(place, _)| place);
        Ok(Streams(kinds.into_iter().map(|(_, kind)| kind).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Streams::from_arg_matches(matches)?;
        Ok(())
    }
}

impl clap::Args for Streams {
    fn augment_args(command: Command) -> Command {
        Flags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Flags::augment_args_for_update(command)
    }
}
