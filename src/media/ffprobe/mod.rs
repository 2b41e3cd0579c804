//! Asks ffprobe, where it is installed, for the rate of a file that our own parsers do not know.
//!
//! ffprobe never sees the file. It runs in a sandbox on an `excerpt`, a copy in memory of all or parts of it.
//! `sniff` spares it what is plainly not media, `demuxers` lists what it may find, `program` runs it and
//! `output` parses what it prints. `whole` times a file from all its packets, and `sampled` from some.

mod demuxers;
mod excerpt;
mod output;
mod program;
mod sampled;
mod sniff;
#[cfg(test)]
mod tests;
mod timeline;
mod whole;

use super::reader::SMALL;
use super::{Probe, ProbeError, Result, Source};
use crate::units::MIB;
use demuxers::Timing;
use excerpt::{Body, Excerpt};
use program::{Description, Ffprobe};
use sniff::Guess;

/// As much as ffprobe reads to tell a format.
const HEAD: u64 = MIB;
/// What ffprobe is shown of each end of a large file: the first, or the second if its tables do not fit.
const ENDS: [u64; 2] = [8 * MIB, SMALL / 2];
/// ffprobe reads through the holes of an excerpt at some gigabytes a second.
const MAX_LISTED: u64 = 8 << 30;

pub fn is_installed() -> bool {
    Ffprobe::find().is_some()
}

/// Fails with `Io` only if the source cannot be read or ffprobe cannot be run, so that a later try may succeed.
pub fn probe(source: &dyn Source) -> Result<Probe> {
    let (body, guess) = sniff::sniff(source)?;
    if guess == Guess::Other {
        return Err(ProbeError::NotMedia);
    }
    probe_with(&Ffprobe::find().ok_or(ProbeError::NotMedia)?, body, guess)
}

fn probe_with(ffprobe: &Ffprobe, body: Body, guess: Guess) -> Result<Probe> {
    let known = match guess {
        Guess::Media => None,
        _ => Some(ffprobe.describe(&Excerpt::head(body, HEAD)?)?),
    };
    if body.size() <= SMALL {
        let excerpt = Excerpt::ends(body, SMALL)?;
        let description = known.map_or_else(|| ffprobe.describe(&excerpt), Ok)?;
        return whole::probe(&Subject::new(ffprobe, body, description)?, excerpt);
    }
    let (excerpt, description) = match known {
        Some(description) => (Excerpt::ends(body, ENDS[0])?, description),
        None => describe_large(ffprobe, body)?,
    };
    let subject = Subject::new(ffprobe, body, description)?;
    match subject.description.timing() {
        Timing::Tabled if body.size() <= MAX_LISTED => whole::probe(&subject, excerpt),
        Timing::Steady | Timing::Tabled | Timing::Stated => sampled::by_head(&subject, &excerpt),
        Timing::Counted | Timing::Stamped => {
            drop(excerpt);
            sampled::by_windows(&subject)
        }
    }
}

fn describe_large(ffprobe: &Ffprobe, body: Body) -> Result<(Excerpt, Description)> {
    for each in ENDS {
        let excerpt = Excerpt::ends(body, each)?;
        match ffprobe.describe(&excerpt) {
            Err(ProbeError::NotMedia) => {}
            described => return Ok((excerpt, described?)),
        }
    }
    Err(ProbeError::NotMedia)
}

/// A file that ffprobe has recognised.
struct Subject<'a> {
    ffprobe: &'a Ffprobe,
    body: Body<'a>,
    description: Description,
    /// Where a tail of zeros starts, or else the body's size.
    content_end: u64,
}

impl<'a> Subject<'a> {
    fn new(ffprobe: &'a Ffprobe, body: Body<'a>, description: Description) -> Result<Subject<'a>> {
        Ok(Subject { ffprobe, body, description, content_end: body.content_end()? })
    }

    /// No packet starts at or after this. Zeros play as silence in PCM, and are padding in anything else.
    fn playable_end(&self) -> u64 {
        if self.description.is_pcm() { self.body.size() } else { self.content_end }
    }
}
