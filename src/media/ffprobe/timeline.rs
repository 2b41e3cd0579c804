//! Puts packets on one clock that neither jumps nor restarts, and adds up their bytes.

use super::output::{MAX_STREAMS, Packet};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result};

/// Seconds. Frames in the order of display step back by less than this.
const MAX_STEP_BACK: f64 = 1.0;
/// Seconds. A longer gap in all streams at once is a jump of the clock, and adds no playing time.
const MAX_GAP: f64 = 30.0;
/// Seconds. How far apart the streams may be when each of them meets the same jump.
const MAX_SKEW: f64 = 5.0;
/// Bounds a timeline to 12 MiB.
const MAX_SPANS: usize = 1 << 19;
/// A demuxer passes damage on as part of a packet. One that is this many times the size of all but a few is cut down.
const OVERSIZE: u64 = 4;
const FEW: usize = 3;

/// Packets of one stream that follow each other within a second.
#[derive(Clone, Copy)]
struct Span {
    from: f64,
    to: f64,
    bytes: u64,
}

#[derive(Clone, Copy)]
struct Track {
    /// What is added to its timestamps.
    shift: f64,
    /// When its last packet starts and ends.
    last: (f64, f64),
    /// From the start of the packet before to that of the last.
    step: f64,
    /// The index of its last span.
    span: usize,
    /// It has had two packets less than [`MAX_GAP`] apart, so it is no slide show.
    is_dense: bool,
}

pub struct Timeline {
    tracks: [Option<Track>; MAX_STREAMS],
    spans: Vec<Span>,
    /// The shift that the latest jump called for. The first packet is at zero.
    shift: Option<f64>,
    start: f64,
    end: f64,
    /// Whether a stream has had a second packet. A photo in a video container has none.
    moves: bool,
    /// The size and the span of the largest packets, largest first.
    largest: [(u64, usize); FEW + 1],
    stated: f64,
}

impl Timeline {
    /// `stated` is the duration that the header gives.
    pub fn new(stated: Option<f64>) -> Timeline {
        Timeline {
            tracks: [None; MAX_STREAMS],
            spans: Vec::new(),
            shift: None,
            start: 0.0,
            end: 0.0,
            moves: false,
            largest: Default::default(),
            stated: stated.unwrap_or(0.0),
        }
    }

    pub fn duration(&self) -> f64 {
        self.end - self.start
    }

    pub fn is_full(&self) -> bool {
        self.spans.len() >= MAX_SPANS
    }

    pub fn add(&mut self, packet: Packet) {
        let track = self.tracks[packet.stream];
        self.moves |= track.is_some();
        let (from, shift) = match packet.time {
            Some(time) => {
                let shift = self.shift_for(time, track);
                (time + shift, shift)
            }
            None => track.map_or((self.end, 0.0), |track| (track.last.1, track.shift)),
        };
        let to = from + packet.duration.unwrap_or(0.0);
        // A packet without a duration lasts until the next.
        if let Some(track) = track.filter(|track| track.last.0 == track.last.1) {
            self.spans[track.span].to = self.spans[track.span].to.max(from);
        }
        let span = match track.filter(|track| self.spans[track.span].from.floor() == from.floor()) {
            Some(track) => track.span,
            None => {
                self.spans.push(Span { from, to, bytes: 0 });
                self.spans.len() - 1
            }
        };
        let open = &mut self.spans[span];
        *open = Span { from: open.from.min(from), to: open.to.max(to), bytes: open.bytes + packet.size };
        let is_dense = track.is_some_and(|track| track.is_dense || from - track.last.0 < MAX_GAP);
        let step = track.map_or(0.0, |track| from - track.last.0);
        self.tracks[packet.stream] = Some(Track { shift, last: (from, to), step, span, is_dense });
        self.largest[FEW] = self.largest[FEW].max((packet.size, span));
        self.largest.sort_by(|a, b| b.cmp(a));
        (self.start, self.end) = (self.start.min(from), self.end.max(to));
    }

    fn shift_for(&mut self, time: f64, track: Option<Track>) -> f64 {
        let shared = *self.shift.get_or_insert(self.end - time);
        let (own, earliest) =
            track.map_or((shared, -MAX_GAP), |track| (track.shift, track.last.0 - MAX_STEP_BACK));
        let is_slide_show = track.is_some_and(|track| !track.is_dense);
        let latest = (self.end + MAX_GAP).max(if is_slide_show { self.stated } else { 0.0 });
        if (earliest..latest).contains(&(time + own)) {
            own
        } else if shared != own && (earliest - MAX_SKEW..self.end + MAX_SKEW).contains(&(time + shared)) {
            shared
        } else {
            *self.shift.insert(self.end - time)
        }
    }

    /// Adds bytes that were not listed, which play for `seconds` after all the others.
    pub fn extend(&mut self, seconds: f64, bytes: u64) {
        self.spans.push(Span { from: self.end, to: self.end + seconds, bytes });
        self.end += seconds;
    }

    pub fn finish(mut self, file_size: u64, format: &'static str) -> Result<Probe> {
        if self.is_full() {
            return Err(ProbeError::TooCostly);
        } else if !self.moves {
            return Err(ProbeError::NotMedia);
        }
        // The last has no next, so it lasts as long as the one before, if the header leaves time for that.
        for track in self.tracks.iter().flatten().filter(|track| track.last.0 == track.last.1) {
            let span = &mut self.spans[track.span];
            span.to = span.to.max(self.stated.min(track.last.0 + track.step));
        }
        let usual = self.largest[FEW].0;
        for (size, span) in self.largest.into_iter().filter(|&(size, _)| usual > 0 && size / OVERSIZE > usual)
        {
            self.spans[span].bytes -= size - usual;
        }
        // DV's sound is listed twice: by itself, and within each frame.
        let listed: f64 = self.spans.iter().map(|span| span.bytes as f64).sum();
        let scale = (file_size as f64 / listed).min(1.0);
        let mut tally = Tally::new(file_size);
        tally.start_at(self.start);
        for span in self.spans {
            tally.spread(span.from, span.to, (span.bytes as f64 * scale) as u64)?;
        }
        tally.finish(format)
    }
}
