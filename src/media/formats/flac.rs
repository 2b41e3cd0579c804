//! FLAC: each frame's header says which samples it holds, but not how long it is, so the next is searched for.

use super::tags;
use crate::media::clocked::{self, Kind, Packet, Packets, Tick};
use crate::media::reader::{Reader, be};
use crate::media::{Probe, ProbeError, Result, ensure};
use std::ops::Range;

const MAX_BLOCKS: usize = 1024;

struct Frames {
    /// The frames, between the metadata and any trailing tags.
    body: Range<u64>,
    hertz: f64,
    /// Samples in each frame, where frames are numbered and not samples.
    block: u64,
    /// Zero if the writer did not know.
    total: u64,
    /// No frame is longer than its samples stored plainly.
    longest: u64,
}

pub fn sniff(head: &[u8]) -> bool {
    matches!(head, [b'f', b'L', b'a', b'C', 0 | 0x80, 0, 0, 34, ..])
}

pub fn probe(reader: &mut Reader, start: u64) -> Result<Probe> {
    let info: [u8; 18] = reader.array(start + 8)?;
    let (block, packed) = (be(&info[2..4]), be(&info[10..18]));
    let (hertz, channels, total) = (packed >> 44, (packed >> 41 & 7) + 1, packed & ((1 << 36) - 1));
    ensure(hertz > 0, "its header states no sample rate")?;
    let first = skip_metadata(reader, start + 4)?;
    let body = first..tags::skip_trailing(reader, first)?;
    let all = start..body.end;
    let mut frames = Frames { body, hertz: hertz as f64, block, total, longest: block * channels * 5 + 64 };
    clocked::tally(reader, &mut frames, all)?.finish("flac")
}

fn skip_metadata(reader: &mut Reader, mut at: u64) -> Result<u64> {
    for _ in 0..MAX_BLOCKS {
        let head = reader.be(at, 4)?;
        at = reader.end_of(at + 4, head & 0xff_ffff)?;
        if head >> 31 == 1 {
            return Ok(at);
        }
    }
    Err(ProbeError::Damaged("its metadata does not end"))
}

/// Takes one more byte into a checksum of `bits` bits.
fn crc(sum: u32, byte: u8, bits: u32, polynomial: u32) -> u32 {
    let step = |sum: u32, _| if sum >> (bits - 1) == 1 { sum << 1 ^ polynomial } else { sum << 1 };
    (0..8).fold(sum ^ u32::from(byte) << (bits - 8), step)
}

impl Frames {
    /// The samples in the frame whose header starts `head`.
    fn samples(&self, head: &[u8; 16]) -> Option<Range<u64>> {
        let [0xff, sync @ (0xf8 | 0xf9), codes, _, lead, ..] = *head else { return None };
        // The number is coded like UTF-8.
        let ones = lead.leading_ones() as usize;
        let mut at = 5 + [Some(0), None, Some(1), Some(2), Some(3), Some(4), Some(5), Some(6), None][ones]?;
        let number =
            head[5..at].iter().fold(u64::from(lead & 0x7f >> ones), |n, &byte| n << 6 | u64::from(byte & 63));
        let count = match codes >> 4 {
            0 => return None,
            1 => 192,
            code @ 2..=5 => 144 << code,
            code @ 6..=7 => {
                let len = usize::from(code - 5);
                at += len;
                be(&head[at - len..at]) + 1
            }
            code => 1 << code,
        };
        at += match codes & 15 {
            12 => 1,
            13 | 14 => 2,
            _ => 0,
        };
        let first = if sync & 1 == 1 { number } else { number * self.block };
        (head[..=at].iter().fold(0, |sum, &byte| crc(sum, byte, 8, 0x107)) == 0)
            .then_some(first..first + count)
    }

    /// The last frame has no following header to confirm its end, so its CRC is checked instead.
    fn check_last(&self, reader: &mut Reader, at: u64, samples: &Range<u64>) -> Result<()> {
        ensure(self.body.end - at <= self.longest, "a frame is missing")?;
        let mut bytes = vec![0; (self.body.end - at) as usize];
        reader.fill(at, &mut bytes)?;
        reader.charge(bytes.len() as u64);
        let whole = bytes.iter().fold(0, |sum, &byte| crc(sum, byte, 16, 0x18005)) == 0;
        if whole && samples.end >= self.total { Ok(()) } else { Err(ProbeError::CutOff) }
    }

    fn tick(&self, sample: u64) -> Option<Tick> {
        let time = sample as f64 / self.hertz;
        Some(Tick { track: (Kind::Audio, 0), decode: time, present: time })
    }
}

impl Packets for Frames {
    const LONGEST_STEP: f64 = 70.0;
    const STAMPS_THE_END: bool = true;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        let frame = at.max(self.body.start);
        let samples =
            self.samples(&reader.peek(frame)?).ok_or(ProbeError::Damaged("a frame has no header"))?;
        if at < frame {
            return Ok(Packet { len: frame - at, framing: frame - at, tick: self.tick(samples.start) });
        }
        let follows = |reader: &mut Reader, next: u64| {
            Ok(self.samples(&reader.peek(next)?).filter(|next| next.start == samples.end).map(|_| next))
        };
        let end = match reader.search(
            at + 6..self.body.end.min(at + self.longest),
            |byte| byte == 0xff,
            follows,
        )? {
            Some(next) => next,
            None => self.check_last(reader, at, &samples).map(|()| self.body.end)?,
        };
        Ok(Packet { len: end - at, framing: 0, tick: self.tick(samples.end) })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let range = range.start.max(self.body.start)..range.end;
        reader.search(range, |byte| byte == 0xff, |reader, at| self.packet(reader, at).map(|_| Some(at)))
    }
}
