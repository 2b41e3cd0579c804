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
mod window;

use super::reader::{PAGE, SMALL};
use super::signature::Guess;
use super::{Probe, ProbeError, Result, Source};
use crate::units::MIB;
use demuxers::Timing;
use excerpt::{Body, Excerpt};
use program::{Description, Ffprobe};
use std::ops::ControlFlow;

/// As much as ffprobe reads to tell a format.
const HEAD: u64 = MIB;
/// What ffprobe is shown of each end of a large file, unless its tables need more.
const ENDS: u64 = 8 * MIB;
/// ffprobe reads through the holes of an excerpt at some gigabytes a second.
const MAX_LISTED: u64 = 8 << 30;

/// Whether `head` starts like a format that ffprobe may find.
pub fn knows_magic(head: &[u8]) -> bool {
    demuxers::DEMUXERS.iter().filter_map(|demuxer| demuxer.magic).any(|magic| head.starts_with(magic))
}

pub fn may_know(source: &dyn Source) -> std::io::Result<bool> {
    Ok(sniff::sniff(source)?.1 != Guess::Other && is_installed())
}

pub fn is_installed() -> bool {
    Ffprobe::find().is_some()
}

/// Fails with `Io` only if the source cannot be read, so that a later try may succeed.
pub fn probe(source: &dyn Source) -> Result<Probe> {
    let (body, guess) = sniff::sniff(source)?;
    if guess == Guess::Other {
        return Err(ProbeError::NotMedia);
    }
    let ffprobe = Ffprobe::find().ok_or(ProbeError::NotMedia)?;
    match probe_with(&ffprobe, body, guess) {
        // Some files make it exit without a word. It is to blame only if it says nothing of an empty one either.
        Err(ProbeError::UnfitFfprobe(_)) => match ffprobe.describe(&Excerpt::head(body, 0)?) {
            Err(unfit @ ProbeError::UnfitFfprobe(_)) => {
                ffprobe.give_up();
                Err(unfit)
            }
            _ => Err(ProbeError::NotMedia),
        },
        outcome => outcome,
    }
}

fn probe_with(ffprobe: &Ffprobe, body: Body, guess: Guess) -> Result<Probe> {
    let known = if guess == Guess::Unknown { Some(describe_head(ffprobe, body)?) } else { None };
    let content_end = body.content_end()?;
    // Some demuxers crawl through zeros, and no silence at the end is this long.
    let body = if body.size() - content_end > SMALL { body.before(content_end + PAGE) } else { body };
    let (description, excerpt) = match known {
        Some(description) => (description, None),
        None => describe_ends(ffprobe, body, content_end).map(|(found, excerpt)| (found, Some(excerpt)))?,
    };
    let subject = Subject { ffprobe, body, description, content_end };
    let mut probe = time(&subject, excerpt)?;
    // Zeros at the end are padding, unless the header takes them for silence.
    let end = content_end.max(probe.rounds.iter().sum());
    if body.size() - end.min(body.size()) >= PAGE {
        probe.flaws.skip(body.in_file(end)..body.file_size());
    }
    Ok(probe)
}

fn time(subject: &Subject, excerpt: Option<Excerpt>) -> Result<Probe> {
    let body = subject.body;
    let (timing, is_small) = (subject.description.timing(), body.size() <= SMALL);
    if !is_small && matches!(timing, Timing::Counted | Timing::Stamped) {
        drop(excerpt);
        return sampled::by_windows(subject);
    }
    let excerpt = excerpt.map_or_else(|| Excerpt::of(body), Ok)?;
    if is_small || timing == Timing::Tabled && body.size() <= MAX_LISTED {
        whole::probe(subject, excerpt)
    } else {
        sampled::by_head(subject, &excerpt)
    }
}

/// For a file that is probably not media, and so must cost little.
fn describe_head(ffprobe: &Ffprobe, body: Body) -> Result<Description> {
    let head = Excerpt::head(body, HEAD)?;
    let description = ffprobe.describe(&head)?;
    if description.demuxer.is_modest && description.score < demuxers::CERTAIN {
        // A chance match explains few of the bytes.
        let mut listed = 0;
        ffprobe.list(&head, &description, |packet, _| {
            listed += packet.size;
            ControlFlow::Continue(())
        })?;
        if listed < head.head / 4 {
            return Err(ProbeError::NotMedia);
        }
    }
    Ok(description)
}

/// For a container, which may keep its tables at either end.
fn describe_ends(ffprobe: &Ffprobe, body: Body, content_end: u64) -> Result<(Description, Excerpt)> {
    let attempts = [
        (body.size() > SMALL).then_some((body, ENDS)),
        Some((body, SMALL / 2)),
        // Some demuxers take a tail of zeros for a corrupt chunk.
        (content_end < body.size()).then_some((body.before(content_end), SMALL / 2)),
    ];
    for (body, each) in attempts.into_iter().flatten() {
        let excerpt = Excerpt::ends(body, each)?;
        match ffprobe.describe(&excerpt) {
            Err(ProbeError::NotMedia) => {}
            described => return Ok((described?, excerpt)),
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
