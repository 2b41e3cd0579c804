//! Times a large file from its head, or from windows spread over it.
//!
//! ffprobe cannot be told to skip to an offset. So the windows are joined behind the file's head, and the
//! demuxer finds its way back into the stream after each seam, as it would after damage.

use super::demuxers::Timing;
use super::excerpt::{Draft, Excerpt};
use super::timeline::Timeline;
use super::window::{Window, marks_by_clock, marks_by_count};
use super::{ENDS, HEAD, Subject};
use crate::media::reader::{CELL, MOST_SAMPLES, SMALL};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result};
use std::ops::{ControlFlow, Range};

/// Takes all of the file to play at the pace of its head, unless the header gives a credible duration.
pub fn by_head(subject: &Subject, excerpt: &Excerpt) -> Result<Probe> {
    let Subject { body, description, .. } = subject;
    let (mut timeline, mut first, mut reached) = (Timeline::new(description.stated), None, 0);
    subject.ffprobe.list(excerpt, description, |packet, offset| {
        if offset >= excerpt.head || timeline.is_full() {
            return ControlFlow::Break(());
        }
        timeline.add(packet);
        first.get_or_insert(offset);
        reached = reached.max(offset + packet.size);
        ControlFlow::Continue(())
    })?;
    let first = first.ok_or(ProbeError::NotMedia)?;
    let time_at =
        |end: u64| timeline.duration() * end.saturating_sub(first) as f64 / (reached - first) as f64;
    // A tail of zeros may be silence in PCM, and is padding in anything else.
    let end = if description.is_pcm() { body.size() } else { subject.content_end };
    let (least, most) = (time_at(subject.content_end), time_at(end));
    let seconds = match (description.timing(), description.stated) {
        (Timing::Steady, Some(stated)) if stated > 0.9 * least => stated.min(most),
        (Timing::Tabled | Timing::Stated, Some(stated)) if (0.05..4.0).contains(&(stated / least)) => stated,
        _ => least,
    };
    let bytes = (end.saturating_sub(first) as f64 * (seconds / most).min(1.0)) as u64;
    Tally::steady(body.size(), seconds, bytes)?.finish(description.demuxer.format)
}

pub fn by_windows(subject: &Subject) -> Result<Probe> {
    let Subject { body, description, .. } = subject;
    let is_stamped = description.timing() == Timing::Stamped;
    let has_video = description.has_video();
    let (head, width, count) = match (is_stamped, has_video) {
        // Timestamps need few windows, but wide enough for whole packets.
        (true, _) => (ENDS, 2 * CELL, (SMALL - ENDS) / (2 * CELL) - 1),
        // The size of pictures varies so much that a count of them needs all that may be read.
        (false, true) => (HEAD, CELL, MOST_SAMPLES - 8),
        // Sound is steadier, and has so many packets that listing them is the larger cost.
        (false, false) => (HEAD, (body.size() / 1024).clamp(CELL / 4, CELL), 96),
    };
    let mut windows = plan(subject, head, width, count);
    let per_run = ((SMALL - head) / width) as usize;
    let (head, rest) = windows.split_first_mut().ok_or(ProbeError::NotMedia)?;
    if rest.is_empty() {
        look(subject, head, &mut [])?;
    }
    for batch in rest.chunks_mut(per_run) {
        look(subject, head, batch)?;
    }
    let marks = is_stamped.then(|| marks_by_clock(&windows, description.stated)).flatten();
    let mut tally = Tally::new(body.size());
    tally.spread_between(&marks.map_or_else(|| marks_by_count(&windows, has_video), Ok)?)?;
    tally.finish(description.demuxer.format)
}

/// The head, the tail, and one window at a random place in each of up to `most` equal strata between them. The
/// ends stand only for themselves, since titles and credits are unlike the rest.
fn plan(subject: &Subject, head: u64, width: u64, most: u64) -> Vec<Window> {
    let (body, end) = (subject.body, subject.content_end);
    let whole = |bytes: Range<u64>| Window::new(bytes.clone(), bytes);
    let from = body.cell_start(head).min(end);
    let to = body.cell_start(end.saturating_sub(width.saturating_sub(CELL).max(1))).max(from);
    let (cells, per_window) = ((to - from) / CELL, width.div_ceil(CELL));
    let count = most.min(cells / per_window);
    let border = |i: u64| from + cells * i / count * CELL;
    let mut random = fastrand::Rng::with_seed(end);
    let middle = (0..count).map(|i| {
        let stratum = border(i)..border(i + 1);
        let start = stratum.start + random.u64(0..=(stratum.end - stratum.start - width) / CELL) * CELL;
        Window::new(start..start + width, stratum)
    });
    [whole(0..from)]
        .into_iter()
        .chain(middle)
        .chain([whole(to..end)])
        .filter(|w| !w.bytes.is_empty())
        .collect()
}

/// Shows ffprobe the head with the windows behind it.
fn look(subject: &Subject, head: &mut Window, windows: &mut [Window]) -> Result<()> {
    let align = subject.description.demuxer.align;
    *head = Window::new(head.bytes.clone(), head.stratum.clone());
    let (mut draft, mut shown, mut previous_end) = (Draft::new()?, Vec::new(), 0);
    for window in [head].into_iter().chain(windows) {
        let bytes = subject.body.read(window.bytes.clone())?;
        let Some(mut kept) = align.map_or(Some(0..bytes.len()), |align| align(&bytes)) else { continue };
        if bytes.iter().all(|&byte| byte == 0) {
            continue;
        } else if window.bytes.start == 0 {
            kept.start = 0;
        } else if align.is_none() && window.bytes.start != previous_end {
            window.trusted_from += bytes.len() as u64 / 4;
        }
        window.bytes.end = window.bytes.start + kept.end as u64;
        previous_end = window.bytes.end;
        shown.push((draft.len(), window.bytes.start + kept.start as u64, window));
        draft.push(&bytes[kept])?;
    }
    subject.ffprobe.list(&draft.seal(0)?, &subject.description, |packet, offset| {
        if let Some((at, start, window)) = shown.iter_mut().rfind(|(at, ..)| *at <= offset) {
            window.add(packet, *start + (offset - *at));
        }
        ControlFlow::Continue(())
    })
}
