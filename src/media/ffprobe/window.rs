//! Works out when each part of a file plays, from the packets found in windows on it.

use super::output::{MAX_STREAMS, Packet};
use crate::media::Result;
use crate::media::survey::{self, Mark, Pace};
use std::collections::BTreeMap;
use std::ops::Range;

/// A track keeps a timestamp for each stretch of this many bytes.
const MARK_SPACING: u64 = 16 << 10;
/// Seconds that a step of the clock may take over what its bytes explain.
const SLACK: f64 = 10.0;
/// How many times slower than usual a stretch may play before it is taken for a jump of the clock.
const SLOWEST: f64 = 30.0;

/// A part of the file that ffprobe is shown, and what it found there.
pub struct Window {
    pub bytes: Range<u64>,
    /// The part of the file that it stands for.
    pub stratum: Range<u64>,
    /// Packets that start before this offset may be made up from both sides of the seam.
    pub trusted_from: u64,
    first_packet: Option<u64>,
    tracks: BTreeMap<usize, Track>,
}

/// One stream's packets in a window.
#[derive(Default)]
struct Track {
    seconds: f64,
    marks: Vec<Mark>,
    /// Where the last packet starts, and when it ends.
    last: Option<Mark>,
}

impl Track {
    /// A timestamp that a few corrupt ones cannot move.
    fn median(&self) -> Option<Mark> {
        let mut marks = self.marks.clone();
        marks.sort_by(|a, b| a.time.total_cmp(&b.time));
        marks.get(marks.len() / 2).copied()
    }
}

impl Window {
    pub fn new(bytes: Range<u64>, stratum: Range<u64>) -> Window {
        Window { trusted_from: bytes.start, bytes, stratum, first_packet: None, tracks: BTreeMap::new() }
    }

    pub fn add(&mut self, packet: Packet, offset: u64) {
        if !(self.trusted_from..self.bytes.end).contains(&offset) {
            return;
        }
        self.first_packet.get_or_insert(offset);
        let (track, duration) =
            (self.tracks.entry(packet.stream).or_default(), packet.duration.unwrap_or(0.0));
        track.seconds += duration;
        if let Some(time) = packet.time {
            if track.marks.last().is_none_or(|last| offset >= last.offset + MARK_SPACING) {
                track.marks.push(Mark { offset, time });
            }
            track.last = Some(Mark { offset, time: time + duration });
        }
    }

    /// The playing time of its stratum, going by the frames that start in it.
    fn counted(&self, has_video: bool) -> f64 {
        // A sound parser may skip far to find its step again. A long wait for a picture is a large picture.
        let from = self.first_packet.filter(|_| !has_video).unwrap_or(self.trusted_from);
        let seconds = self.tracks.values().map(|track| track.seconds).fold(0.0, f64::max);
        seconds * (self.stratum.end - self.stratum.start) as f64
            / self.bytes.end.saturating_sub(from).max(1) as f64
    }
}

pub fn marks_by_count(windows: &[Window], has_video: bool) -> Result<Vec<Mark>> {
    let pace = |window: &Window| Pace { bytes: window.stratum.clone(), seconds: window.counted(has_video) };
    let end = windows.last().map_or(0, |window| window.stratum.end);
    survey::marks_by_pace(0..end, windows.iter().map(pace).collect())
}

/// Follows the stream that plays longest. None if no stream has a usable clock.
pub fn marks_by_clock(windows: &[Window], stated: Option<f64>) -> Option<Vec<Mark>> {
    let duration = |marks: &Vec<Mark>| marks.last().map_or(0.0, |mark| mark.time);
    (0..MAX_STREAMS)
        .filter_map(|stream| follow(windows, stream, stated))
        .max_by(|a, b| duration(a).total_cmp(&duration(b)))
}

/// None if the stream is missing from most windows, or if its clock restarts too often.
fn follow(windows: &[Window], stream: usize, stated: Option<f64>) -> Option<Vec<Mark>> {
    let readable: Vec<&Window> = windows.iter().filter(|window| !window.tracks.is_empty()).collect();
    let tracks: Vec<&Track> = readable.iter().filter_map(|window| window.tracks.get(&stream)).collect();
    if tracks.len() * 2 <= readable.len() {
        return None;
    }
    let (first, medians) =
        (*tracks.first()?.marks.first()?, tracks.iter().filter_map(|track| track.median()));
    let stamps: Vec<Mark> = [first].into_iter().chain(medians).chain(tracks.last()?.last).collect();
    let step = |[a, b]: &[Mark; 2]| (b.offset.saturating_sub(a.offset).max(1) as f64, b.time - a.time);
    let steps: Vec<(f64, f64)> = stamps.array_windows().map(step).collect();
    let mut paces: Vec<f64> = steps.iter().map(|(bytes, seconds)| seconds / bytes).collect();
    paces.sort_by(f64::total_cmp);
    let usual = *paces.get(paces.len() / 2).filter(|_| paces[paces.len() / 4] > 0.0)?;

    let (mut marks, mut time) = (vec![Mark { time: 0.0, ..first }], 0.0);
    for (stamp, (bytes, seconds)) in stamps[1..].iter().zip(steps) {
        // However slowly a stretch plays, it is no jump while the header's duration covers it.
        let longest = (SLACK + SLOWEST * usual * bytes).max(stated.unwrap_or(0.0) + SLACK - time);
        let is_steady = (-1.0..longest).contains(&seconds);
        time += if is_steady { seconds } else { usual * bytes };
        if marks.last().is_some_and(|last| time > last.time && stamp.offset > last.offset) {
            marks.push(Mark { offset: stamp.offset, time });
        }
    }
    // The demuxer may have given up before the end.
    let (last, end) = (*marks.last()?, windows.last()?.stratum.end);
    let unseen = end.saturating_sub(readable.last()?.bytes.end);
    marks.push(Mark { offset: end, time: last.time + usual * unseen as f64 });
    Some(marks)
}
