//! Times a large file from its head, or from windows spread over it.
//!
//! ffprobe cannot be told to skip to an offset. So the windows are joined behind the file's head, and the
//! demuxer finds its way back into the stream after each seam, as it would after damage.

use super::Subject;
use super::demuxers::Timing;
use super::excerpt::{Draft, Excerpt};
use super::output::{MAX_STREAMS, Packet};
use super::timeline::Timeline;
use crate::media::reader::{CELL, MOST_SAMPLES, SMALL};
use crate::media::survey::Mark;
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result};
use std::ops::{ControlFlow, Range};

/// A window keeps a timestamp for each stretch of this many bytes.
const MARK_SPACING: u64 = 4 << 10;

/// Takes all of the file to play at the pace of its head, unless the header gives a credible duration.
pub fn by_head(subject: &Subject, excerpt: &Excerpt) -> Result<Probe> {
    let Subject { body, description, .. } = subject;
    let (mut timeline, mut first, mut reached) = (Timeline::new(), None, 0);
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
    let (least, most) = (time_at(subject.content_end), time_at(subject.playable_end()));
    let seconds = match (description.timing(), description.stated) {
        (Timing::Steady, Some(stated)) if stated > 0.9 * least => stated.min(most),
        (Timing::Tabled | Timing::Stated, Some(stated)) if (0.05..4.0).contains(&(stated / least)) => stated,
        _ => least,
    };
    let bytes = subject.playable_end().saturating_sub(first);
    Tally::steady(body.size(), seconds, bytes)?.finish(description.demuxer.format)
}

/// A part of the file that ffprobe is shown, and what it found there.
struct Window {
    bytes: Range<u64>,
    /// The part of the file that it stands for.
    stratum: Range<u64>,
    /// Packets that start before this offset may be made up from both sides of the seam.
    trusted_from: u64,
    /// The playing time of each stream's trusted packets.
    seconds: [f64; MAX_STREAMS],
    marks: Vec<Mark>,
    /// The last packet's start, and the time at which it ends.
    last: Option<Mark>,
}

impl Window {
    fn new(bytes: Range<u64>, stratum: Range<u64>) -> Window {
        let trusted_from = bytes.start;
        Window { bytes, stratum, trusted_from, seconds: [0.0; MAX_STREAMS], marks: Vec::new(), last: None }
    }

    fn add(&mut self, packet: Packet, offset: u64) {
        if !(self.trusted_from..self.bytes.end).contains(&offset) {
            return;
        }
        let duration = packet.duration.unwrap_or(0.0);
        self.seconds[packet.stream] += duration;
        if let Some(time) = packet.time {
            if self.marks.last().is_none_or(|last| offset >= last.offset + MARK_SPACING) {
                self.marks.push(Mark { offset, time });
            }
            self.last = Some(Mark { offset, time: time + duration });
        }
    }

    /// The playing time of its stratum, going by the frames that start in it.
    fn counted(&self) -> f64 {
        let seen = self.bytes.end.saturating_sub(self.trusted_from).max(1);
        let seconds = self.seconds.iter().copied().fold(0.0, f64::max);
        seconds * (self.stratum.end - self.stratum.start) as f64 / seen as f64
    }

    /// A timestamp that a few corrupt ones cannot move.
    fn median(&self) -> Option<Mark> {
        let mut marks = self.marks.clone();
        marks.sort_by(|a, b| a.time.total_cmp(&b.time));
        marks.get(marks.len() / 2).copied()
    }
}

pub fn by_windows(subject: &Subject) -> Result<Probe> {
    let Subject { body, description, .. } = subject;
    let is_stamped = description.timing() == Timing::Stamped;
    // Timestamps need few windows, but wide enough for whole packets. A count of frames needs many.
    let mut windows = if is_stamped {
        plan(subject, 2 * CELL, SMALL / CELL / 2 - 10)
    } else {
        plan(subject, CELL, MOST_SAMPLES - 18)
    };
    let (head, rest) = windows.split_first_mut().ok_or(ProbeError::NotMedia)?;
    let width = rest.first().map_or(CELL, |window| window.bytes.end - window.bytes.start).max(CELL);
    let per_run = ((SMALL - head.bytes.end) / width) as usize;
    if rest.is_empty() {
        look(subject, head, &mut [])?;
    }
    for batch in rest.chunks_mut(per_run) {
        look(subject, head, batch)?;
    }
    let marks = is_stamped.then(|| marks_by_clock(&windows)).flatten();
    let mut tally = Tally::new(body.size());
    tally.spread_between(&marks.unwrap_or_else(|| marks_by_count(&windows)))?;
    tally.finish(description.demuxer.format)
}

/// The head, the tail, and one window at a random place in each of up to `most` equal strata between them. The
/// ends stand only for themselves, since titles and credits are unlike the rest.
fn plan(subject: &Subject, width: u64, most: u64) -> Vec<Window> {
    let (body, end) = (subject.body, subject.content_end);
    let whole = |bytes: Range<u64>| Window::new(bytes.clone(), bytes);
    let from = body.cell_start(super::ENDS[0]).min(end);
    let to = body.cell_start(end.saturating_sub(width / 2)).max(from);
    let (cells, per_window) = ((to - from) / CELL, width / CELL);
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

fn marks_by_count(windows: &[Window]) -> Vec<Mark> {
    let ends = windows.iter().scan(0.0, |time, window| {
        *time += window.counted();
        Some(Mark { offset: window.stratum.end, time: *time })
    });
    [Mark { offset: 0, time: 0.0 }].into_iter().chain(ends).collect()
}

/// None if the clock restarts too often to be of use.
fn marks_by_clock(windows: &[Window]) -> Option<Vec<Mark>> {
    /// Seconds by which streams may be apart, or a scene may outlast its usual bytes.
    const SLACK: f64 = 10.0;
    /// How many times slower than usual a stretch may play before it is taken for a jump.
    const SLOWEST: f64 = 30.0;

    let (head, tail) = (windows.first()?, windows.last()?);
    let medians = windows.iter().filter_map(Window::median);
    let stamps: Vec<Mark> = head.marks.first().copied().into_iter().chain(medians).chain(tail.last).collect();
    let steps: Vec<(f64, f64)> = stamps
        .array_windows()
        .map(|[a, b]| (b.offset.saturating_sub(a.offset).max(1) as f64, b.time - a.time))
        .collect();
    let mut paces: Vec<f64> = steps.iter().map(|(bytes, seconds)| seconds / bytes).collect();
    paces.sort_by(f64::total_cmp);
    let usual = *paces.get(paces.len() / 2).filter(|_| paces[paces.len() / 4] > 0.0)?;

    let mut marks = vec![Mark { offset: stamps[0].offset, time: 0.0 }];
    let mut time = 0.0;
    for (stamp, (bytes, seconds)) in stamps[1..].iter().zip(steps) {
        let is_steady = (-1.0..SLACK + SLOWEST * usual * bytes).contains(&seconds);
        time += if is_steady { seconds } else { usual * bytes };
        if marks.last().is_some_and(|last| time > last.time && stamp.offset > last.offset) {
            marks.push(Mark { offset: stamp.offset, time });
        }
    }
    // The demuxer may have given up before the end.
    let (last, end) = (*marks.last()?, tail.bytes.end);
    let unseen = if tail.last.is_some() { 0 } else { end - last.offset };
    marks.push(Mark { offset: end, time: last.time + usual * unseen as f64 });
    Some(marks)
}
