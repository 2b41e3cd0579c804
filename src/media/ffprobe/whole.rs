//! Times a file from a list of all its packets.

use super::demuxers::Timing;
use super::excerpt::Excerpt;
use super::output::Packet;
use super::timeline::Timeline;
use super::{HEAD, Subject};
use crate::media::reader::SMALL;
use crate::media::{Probe, Result};
use std::io;
use std::ops::ControlFlow;

/// How often ffprobe is started on one file. The rest is taken to play at the pace of those parts.
const MAX_PARTS: usize = 8;

/// Many demuxers stop at damage, or at the end of the first of several joined files. ffprobe is then started
/// again at the next header.
pub fn probe(subject: &Subject, mut excerpt: Excerpt) -> Result<Probe> {
    let Subject { body, description, content_end, .. } = subject;
    let (mut timeline, mut start) = (Timeline::new(description.stated), 0);
    for part in 1.. {
        let reached = list(subject, &excerpt, start, &mut timeline)?;
        drop(excerpt);
        let rest = content_end.saturating_sub(reached);
        if rest <= content_end / 50 || timeline.is_full() {
            break;
        }
        let next = next_header(subject, reached.max(start + 1))?;
        if let Some(next) = next.filter(|_| part < MAX_PARTS) {
            (start, excerpt) = (next, Excerpt::of(body.after(next))?);
            continue;
        }
        // The rest may be tags, so it counts only if more parts follow or the header agrees.
        let by_pace = timeline.duration() * rest as f64 / reached.max(1) as f64;
        let by_header = description.stated.map_or(0.0, |stated| stated - timeline.duration());
        if next.is_some() {
            timeline.extend(by_pace, rest);
        } else if (0.67..1.5).contains(&(by_header / by_pace)) {
            timeline.extend(by_header.min(1.1 * by_pace), rest);
        }
        break;
    }
    timeline.finish(body.size(), description.demuxer.format)
}

fn next_header(subject: &Subject, from: u64) -> io::Result<Option<u64>> {
    let Subject { body, description, content_end, .. } = subject;
    let magic = match description.demuxer.magic {
        Some(magic) => magic.to_vec(),
        // AIFF and WAV, whose first bytes other kinds of file share.
        None if description.timing() == Timing::Steady => body.read(0..4)?,
        None => return Ok(None),
    };
    let end = if body.size() <= SMALL { *content_end } else { (from + HEAD).min(*content_end) };
    body.find(from..end, &magic)
}

/// Adds the packets of an excerpt that begins at `start`, and returns the offset that they reach.
fn list(subject: &Subject, excerpt: &Excerpt, start: u64, timeline: &mut Timeline) -> Result<u64> {
    let Subject { description, content_end, .. } = subject;
    let (mut reached, mut largest) = (start, 0);
    let is_pcm = description.is_pcm();
    subject.ffprobe.list(excerpt, description, |packet, offset| {
        let offset = start + offset;
        // A tail of zeros is padding, unless it is silence that the header includes.
        let is_silence = is_pcm && description.stated.is_none_or(|stated| timeline.duration() < stated);
        let size = if is_silence { packet.size } else { packet.size.min(content_end.saturating_sub(offset)) };
        // A demuxer that reads a corrupt length returns all the rest of the file as one packet.
        let is_rest = offset + size + size / 8 >= *content_end
            && size > content_end / 8
            && (1..size / 8).contains(&largest);
        if size > 0 && !is_rest {
            timeline.add(Packet { size, ..packet });
            (reached, largest) = (reached.max(offset + size), largest.max(size));
        }
        if timeline.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(reached)
}
