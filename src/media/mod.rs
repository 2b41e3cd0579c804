//! Container headers in, bytes for each second of playback out.
//!
//! Each walker in `formats` knows one container. `chunked` and `clocked` decide how much of a file to read for
//! them, `resync` takes them past flaws, `tally` adds up what they find, and `reader` bounds what it may cost.
//! What no walker knows goes to `ffprobe`. See `docs/media.md`.

mod chunked;
mod clocked;
mod ffprobe;
mod flaws;
mod formats;
mod index;
mod landmarks;
pub mod numbered;
mod parsers;
pub mod playlist;
mod reader;
mod resync;
mod signature;
mod survey;
mod tally;
#[cfg(test)]
mod tests;

pub use flaws::Flaws;
pub use index::RateIndex;
pub use landmarks::landmarks;
pub use parsers::Parsers;

use crate::units::Rate;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// The bytes of a file.
pub trait Source {
    fn size(&self) -> u64;

    /// Fills all of `into`.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
}

impl Source for File {
    fn size(&self) -> u64 {
        self.metadata().map_or(0, |metadata| metadata.len())
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(into, offset)
    }
}

/// Where a file's rate came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Container,
    Ffprobe,
    Viewers,
    Attribute,
}

impl Origin {
    /// Follows "from".
    pub fn in_words(self) -> &'static str {
        match self {
            Origin::Container => "its container",
            Origin::Ffprobe => "ffprobe",
            Origin::Viewers => "those who played it",
            Origin::Attribute => "user.cmfs.rate",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    pub origin: Origin,
    pub format: &'static str,
    pub duration: Duration,
    /// The bytes of sound and pictures that play in each second, the last of which may be short. Tables, tags
    /// and cover art are left out, so the sum may be well under the file's size.
    pub rounds: Vec<u64>,
    pub flaws: Flaws,
}

/// Why a file has no rate.
#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("it is not sound or video in a container that cmfs knows")]
    NotMedia,
    #[error("it is cut off")]
    CutOff,
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error("it is a segment whose clock is described only in its initialisation segment")]
    NeedsInit,
    #[error("indexing it would take too much reading")]
    TooCostly,
    #[error("only ffprobe could tell, and {0}. Install it as a plain program, not a script or a snap")]
    UnfitFfprobe(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

type Result<T> = std::result::Result<T, ProbeError>;

impl ProbeError {
    /// Whether it is about one place in the file, so that a walker may go on elsewhere.
    fn is_flaw(&self) -> bool {
        matches!(self, ProbeError::CutOff | ProbeError::Damaged(_))
    }
}

fn unless_flawed<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_flaw() => Ok(None),
        result => result.map(Some),
    }
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(ProbeError::Damaged(otherwise)) }
}

/// Finds a file's container from its content, and from that its rate. Time, memory and reading are bounded
/// whatever the file holds.
pub fn probe(source: &dyn Source) -> Result<Probe> {
    let why = match walk(source) {
        Err(why) if !matches!(why, ProbeError::Io(_)) => why,
        outcome => return outcome,
    };
    match ffprobe::probe(source) {
        Ok(probe) => Ok(Probe { origin: Origin::Ffprobe, ..probe }),
        Err(error @ ProbeError::Io(_)) => Err(error),
        Err(error) => Err(if matches!(why, ProbeError::NotMedia) { error } else { why }),
    }
}

/// The same if our own walkers settle it. None if it takes ffprobe, which may run for minutes.
pub fn probe_quickly(source: &dyn Source) -> Option<Result<Probe>> {
    match walk(source) {
        Err(why) if !matches!(why, ProbeError::Io(_)) => match ffprobe::may_know(source) {
            Ok(may_know) => (!may_know).then_some(Err(why)),
            Err(error) => Some(Err(error.into())),
        },
        outcome => Some(outcome),
    }
}

/// The same with our own walkers alone.
fn walk(source: &dyn Source) -> Result<Probe> {
    formats::probe(&mut reader::Reader::new(source))
}

impl Probe {
    pub fn mean(&self) -> Rate {
        Rate((self.rounds.iter().sum::<u64>() as f64 / self.duration.as_secs_f64()).round() as u64)
    }

    /// The busiest second.
    pub fn peak(&self) -> Rate {
        self.rounds.iter().map(|&bytes| Rate(bytes)).fold(self.mean(), Rate::max)
    }

    /// The index of the file, which has `size` bytes. Players also read the container overhead that `rounds`
    /// omits. It is spread evenly over time, because scaling each second up would exaggerate the peaks.
    /// Nothing after the last packet plays, so the index ends there.
    pub fn index(&self, size: u64) -> RateIndex {
        let size = self.flaws.end_of_media(size);
        let seconds = self.duration.as_secs_f64();
        let overhead = size.saturating_sub(self.rounds.iter().sum()) as f64 / seconds;
        let padded =
            |(i, &bytes): (usize, &u64)| bytes + (overhead * (seconds - i as f64).min(1.0)).round() as u64;
        RateIndex::from_rounds(
            size,
            self.duration,
            &self.rounds.iter().enumerate().map(padded).collect::<Vec<_>>(),
        )
    }
}
