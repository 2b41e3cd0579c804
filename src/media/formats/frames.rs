//! MP3 and AAC (ADTS): bare frames, whose headers give their length and playing time but no position.

use super::tags;
use crate::media::reader::{PAGE, Reader, be};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, resync, survey};
use std::ops::Range;

/// This many consecutive valid headers confirm a frame boundary.
const RUN: usize = 4;
/// How much is counted at each sample of a large file.
const WINDOW: u64 = 4 * PAGE;

#[derive(Clone, Copy)]
pub struct Frame {
    format: &'static str,
    hertz: u32,
    samples: u32,
    len: u64,
}

impl Frame {
    fn parse(bytes: &[u8]) -> Option<Frame> {
        let bits = be(bytes.get(..6)?);
        let field = |from: u32, len: u32| (bits >> (48 - from - len) & ((1 << len) - 1)) as usize;
        match (field(0, 11), field(11, 2), field(13, 2)) {
            (0x7ff, 2 | 3, 0) => {
                const HERTZ: [u32; 13] =
                    [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350];
                let samples = 1024 * (u32::from(bytes.get(6)? & 3) + 1);
                let frame = Frame {
                    format: "aac",
                    hertz: *HERTZ.get(field(18, 4))?,
                    samples,
                    len: field(30, 13) as u64,
                };
                Some(frame).filter(|frame| frame.len > 7)
            }
            (0x7ff, version @ (0 | 2 | 3), layer @ 1..) => {
                let hertz = [44100, 48000, 32000].get(field(20, 2))? / [4, 0, 2, 1][version];
                let (format, samples, kilobits) = mpeg_layer(version == 3, 4 - layer);
                let bits_a_second = u32::from(*kilobits.get(field(16, 4).checked_sub(1)?)?) * 1000;
                let slot = if layer == 3 { 4 } else { 1 };
                let len = (samples / 8 / slot * bits_a_second / hertz + field(22, 1) as u32) * slot;
                Some(Frame { format, hertz, samples, len: len.into() })
            }
            _ => None,
        }
    }

    fn seconds(self) -> f64 {
        f64::from(self.samples) / f64::from(self.hertz)
    }

    fn is_like(self, other: Frame) -> bool {
        self.format == other.format && self.hertz == other.hertz
    }
}

/// A layer's name, its samples in a frame and its bit rates.
fn mpeg_layer(mpeg1: bool, layer: usize) -> (&'static str, u32, [u16; 14]) {
    const LOW: [u16; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
    match (mpeg1, layer) {
        (true, 1) => ("mp1", 384, [32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448]),
        (true, 2) => ("mp2", 1152, [32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384]),
        (true, _) => ("mp3", 1152, [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320]),
        (false, 1) => ("mp1", 384, [32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256]),
        (false, 2) => ("mp2", 1152, LOW),
        (false, _) => ("mp3", 576, LOW),
    }
}

/// Finds the first frame in `bytes`, and its format. The 11-bit sync word is weak, so a run of similar frames must follow.
pub fn find_in(bytes: &[u8]) -> Option<(usize, &'static str)> {
    memchr::memchr_iter(0xff, bytes).find_map(|start| {
        let first = Frame::parse(&bytes[start..])?;
        let (mut at, mut count) = (start, 0);
        while count < 8 * RUN
            && let Some(frame) = bytes.get(at..).and_then(Frame::parse).filter(|frame| frame.is_like(first))
        {
            (at, count) = (at + frame.len as usize, count + 1);
        }
        let fills = at + 7 > bytes.len()
            || [&b"TAG"[..], b"APE", b"ID3"].iter().any(|tag| bytes[at..].starts_with(tag));
        // Reject repeated bytes, as in a plain bitmap, which can parse as a header at every offset.
        let varied = bytes[start..].iter().zip(&bytes[start + 4..]).take(64).any(|(a, b)| a != b);
        let is_run = (fills && count >= if start == 0 { RUN } else { 2 * RUN }) || count >= 8 * RUN;
        (varied && is_run).then_some((start, first.format))
    })
}

/// The totals in the Xing, Info or VBRI header that an encoder puts in the first frame.
#[derive(Default)]
struct Summary {
    frames: Option<u64>,
    bytes: Option<u64>,
}

fn summary(reader: &mut Reader, at: u64) -> Result<Option<Summary>> {
    let head: [u8; 56] = reader.peek(at)?;
    if head[36..].starts_with(b"VBRI") {
        return Ok(Some(Summary { bytes: Some(be(&head[46..50])), frames: Some(be(&head[50..54])) }));
    }
    // It lies after the side information, whose length depends on the version and channels.
    let xing =
        [13, 21, 36].map(|at| &head[at..]).into_iter().find(|rest| matches!(&rest[..4], b"Xing" | b"Info"));
    Ok(xing.map(|xing| match xing[7] & 3 {
        3 => Summary { frames: Some(be(&xing[8..12])), bytes: Some(be(&xing[12..16])) },
        1 => Summary { frames: Some(be(&xing[8..12])), bytes: None },
        _ => Summary::default(),
    }))
}

pub fn probe(reader: &mut Reader, format: &'static str) -> Result<Probe> {
    let (mut start, mut totals, mut frame_seconds) = (0, Summary::default(), 0.0);
    if let (Some(first), Some(summary)) = (Frame::parse(&reader.peek::<7>(0)?), summary(reader, 0)?) {
        (start, totals, frame_seconds) = (first.len, summary, first.seconds());
    }
    if totals.bytes.is_some_and(|bytes| bytes > reader.size()) {
        reader.note_cut();
    }
    let body = start..tags::skip_trailing(reader, start)?;
    let mut tally = Tally::new(reader.size());
    if reader.is_small() {
        let mut now = 0.0;
        walk(reader, body.clone(), body.end, |frame| {
            tally.add(now, frame.len)?;
            now += frame.seconds();
            Ok(())
        })?;
        tally.reach(now)?;
    } else {
        let seconds_in = |reader: &mut Reader, window: Range<u64>| {
            let (Some(from), mut seconds) = (find(reader, window.clone())?, 0.0) else { return Ok(None) };
            walk(reader, from..window.end, body.end, |frame| {
                seconds += frame.seconds();
                Ok(())
            })?;
            Ok(Some(seconds))
        };
        // The totals are of no use if the file was cut or joined since.
        let is_whole = totals.bytes.is_some_and(|bytes| bytes.abs_diff(body.end) < bytes / 100);
        let stated = totals.frames.filter(|_| is_whole).map(|frames| frames as f64 * frame_seconds);
        tally.spread_between(&survey::marks_by_counting(
            reader,
            body.clone(),
            WINDOW,
            stated,
            seconds_in,
        )?)?;
    }
    tally.finish(format)
}

/// Visits the frames that start in `range`. The last must end by `end`.
fn walk(
    reader: &mut Reader, range: Range<u64>, end: u64, mut visit: impl FnMut(Frame) -> Result<()>,
) -> Result<()> {
    // A frame counts only once it is clear that no other starts inside it, since its length may be damaged.
    let (mut at, mut last) = (range.start, None::<(u64, Frame)>);
    while at < range.end {
        let head: [u8; 10] = reader.peek(at)?;
        let frame = Frame::parse(&head).filter(|frame| frame.len <= end - at);
        let len = match (frame, tags::id3_len(&head)) {
            (Some(frame), _) => Ok(frame.len),
            // Concatenated files have tags in the middle.
            (None, Some(len)) if len <= end - at => Ok(len),
            (None, None) if head.starts_with(b"TAG") => Ok(128),
            _ if Frame::parse(&head).is_some() || (head[0] == 0xff && end - at < 7) => {
                Err(ProbeError::CutOff)
            }
            _ => Err(ProbeError::Damaged("a frame has no header")),
        };
        let next = match len {
            Ok(len) => at + len,
            Err(flaw) => resync::past(reader, flaw, last.map(|(start, _)| start), at..end, WINDOW, find)?,
        };
        if let Some((_, whole)) = last.filter(|_| next > at) {
            visit(whole)?;
        }
        (last, at) = (frame.map(|frame| (at, frame)), next);
    }
    last.map_or(Ok(()), |(_, frame)| visit(frame))
}

fn find(reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
    let fits = |reader: &mut Reader, start: u64| {
        let Some(first) = Frame::parse(&reader.peek::<7>(start)?) else { return Ok(None) };
        let mut at = start + first.len;
        for _ in 0..RUN {
            match Frame::parse(&reader.peek::<7>(at)?) {
                Some(frame) if frame.is_like(first) => at += frame.len,
                _ => return Ok(None),
            }
        }
        Ok(Some(start))
    };
    reader.search(range, |byte| byte == 0xff, fits)
}
