//! One walker for each container, and the walk over a file that may hold junk and several of them.

pub mod avi;
mod detect;
pub mod flac;
mod flv;
mod frames;
pub mod matroska;
pub mod mp4;
mod mxf;
mod ogg;
mod pes;
mod ps;
pub mod tags;
mod ts;
pub mod wav;

pub use detect::{VOLUME_DESCRIPTOR, describes_a_disc};
pub use tags::id3_len;

use super::reader::{PAGE, Reader};
use super::signature::{self, Guess};
use super::tally::Tally;
use super::{Flaws, Probe, ProbeError, Result};
use detect::Container;

/// Media that does not start the file must make up one part in this many. Less is a clip inside something else,
/// such as a photo, a program or a disk image.
const LEAST_SHARE: u64 = 4;
/// How many files may be joined in one.
const MAX_PARTS: usize = 4096;

/// Walks the file's container, and any that follow it.
pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let size = reader.size();
    let first = part(reader, 0, &Flaws::default())?;
    let (mut flaws, mut start, mut joined) = (first.flaws.clone(), 0, None);
    for _ in 1..MAX_PARTS {
        let end = reader.rest();
        if end <= start || end == size || flaws.cut_off {
            break;
        }
        let mut before = flaws.clone();
        before.forget_from(end);
        let next = match part(reader, end, &before) {
            Ok(next) => next,
            Err(error @ ProbeError::Io(_)) => return Err(error),
            Err(_) => break,
        };
        let tally = match &mut joined {
            Some(tally) => tally,
            None => joined.insert(Tally::of(&first, size)?),
        };
        tally.append(&next)?;
        (flaws, start) = (next.flaws, end);
    }
    let probe = match joined {
        Some(tally) => tally.finish(first.format)?,
        None => first,
    };
    Ok(Probe { flaws, ..probe })
}

/// The first container at or after `offset` in the file. Its flaws are added to those `before` it.
fn part(reader: &mut Reader, offset: u64, before: &Flaws) -> Result<Probe> {
    reader.start_at(offset, before.clone());
    if reader.size() < 16 {
        return Err(ProbeError::NotMedia);
    }
    let start = offset + tags::skip_leading(reader)?;
    let walk = |reader: &mut Reader, junk: u64, container: Container| -> Result<Probe> {
        let mut flaws = before.clone();
        flaws.skip(start..start + junk);
        reader.start_at(start + junk, flaws);
        let probe = container.walk(reader)?;
        Ok(Probe { flaws: reader.flaws().clone(), ..probe })
    };
    reader.start_at(start, before.clone());
    let size = reader.size();
    if size < 16 {
        return Err(ProbeError::NotMedia);
    }
    let why = match detect::at_start(reader)?.map(|container| walk(reader, 0, container)) {
        Some(Err(flaw)) if flaw.is_flaw() => flaw,
        Some(outcome) => return outcome,
        // Media inside a file that says it is something else is not what that file plays.
        None if signature::guess(&reader.bytes(0, PAGE)?) != Guess::Unknown => {
            return Err(ProbeError::NotMedia);
        }
        None => ProbeError::NotMedia,
    };
    // Whatever follows the titles of a disc does not make them a clip.
    let attempt = |reader: &mut Reader, junk, container, is_disc: bool| match walk(reader, junk, container) {
        Ok(probe) => {
            let whole = if is_disc { reader.end_of_media() } else { size };
            Ok((probe.rounds.iter().sum::<u64>() >= whole / LEAST_SHARE).then_some(probe))
        }
        Err(error @ ProbeError::Io(_)) => Err(error),
        Err(_) => Ok(None),
    };
    let is_disc = describes_a_disc(&reader.bytes(VOLUME_DESCRIPTOR, 6)?);
    for (junk, container) in if is_disc { Vec::new() } else { detect::after_junk(reader)? } {
        if let Some(probe) = attempt(reader, junk, container, false)? {
            return Ok(probe);
        }
    }
    reader.start_at(start, before.clone());
    let stream = if is_disc { detect::on_disc(reader)? } else { detect::inside(reader, 0.5)? };
    let found = stream.map(|stream| attempt(reader, 0, Container::Stream(stream), is_disc)).transpose()?;
    found.flatten().ok_or(why)
}
