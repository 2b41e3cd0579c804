//! Times a file from a list of all its packets.

use super::Subject;
use super::excerpt::Excerpt;
use super::timeline::Timeline;
use crate::media::reader::SMALL;
use crate::media::{Probe, Result};
use std::ops::ControlFlow;

/// How often ffprobe is started on one file. The rest is taken to play at the pace of those parts.
const MAX_PARTS: usize = 8;
const MAGIC_LEN: u64 = 4;

/// Many demuxers stop at damage, or at the end of the first of several joined files. ffprobe is then started
/// again where the bytes that begin the file next occur.
pub fn probe(subject: &Subject, mut excerpt: Excerpt) -> Result<Probe> {
    let Subject { body, description, content_end, .. } = subject;
    let (mut timeline, mut start, mut parts) = (Timeline::new(), 0, 1);
    let magic = body.read(0..MAGIC_LEN)?;
    loop {
        let reached = list(subject, &excerpt, start, &mut timeline)?;
        drop(excerpt);
        let rest = content_end.saturating_sub(reached);
        if rest < content_end / 50 || body.size() > SMALL || timeline.is_full() {
            break;
        }
        let next = body.find(reached.max(start + 1)..*content_end, &magic)?;
        if let Some(next) = next.filter(|_| parts < MAX_PARTS) {
            (start, parts) = (next, parts + 1);
            excerpt = Excerpt::head(body.after(start), SMALL)?;
            continue;
        }
        // The rest may be tags, so it counts only if more parts follow or the header agrees.
        let seconds = timeline.duration() * rest as f64 / reached.max(1) as f64;
        let stated = description.stated.map(|stated| stated - timeline.duration());
        let agreed = stated.filter(|stated| (0.67..1.5).contains(&(stated / seconds)));
        if let Some(seconds) = next.map(|_| seconds).or(agreed.map(|stated| stated.min(seconds * 1.1))) {
            timeline.extend(seconds, rest);
        }
        break;
    }
    timeline.finish(body.size(), description.demuxer.format)
}

/// Adds the packets of an excerpt that begins at `start`, and returns the offset that they reach.
fn list(subject: &Subject, excerpt: &Excerpt, start: u64, timeline: &mut Timeline) -> Result<u64> {
    let (mut reached, end) = (start, subject.playable_end());
    subject.ffprobe.list(excerpt, &subject.description, |packet, offset| {
        if start + offset < end {
            timeline.add(packet);
            reached = reached.max(start + offset + packet.size);
        }
        if timeline.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(reached)
}
