//! FLAC: each frame's header says which samples it holds, but not how long it is, so the next is searched for.

use super::tags;
use crate::media::clocked::{self, Kind, Packet, Packets, Seam, Tick};
use crate::media::reader::{Reader, be};
use crate::media::{Probe, ProbeError, Result, ensure, unless_flawed};
use std::ops::Range;

const MAX_BLOCKS: usize = 1024;
/// The rates that a frame's header can name by number. Zero stands for the file's.
const HERTZ: [u64; 12] =
    [0, 88_200, 176_400, 192_000, 8000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 96_000];

struct Frames {
    /// The frames, between the metadata and any trailing tags.
    body: Range<u64>,
    hertz: u64,
    /// Samples in each frame but the last, where frames are numbered and not samples.
    block: u64,
}

/// A frame's header. Files may be joined, so it is trusted over the file's.
#[derive(Clone, Copy)]
struct Header {
    /// Of its first sample, or of the frame.
    number: u64,
    counts_samples: bool,
    samples: u64,
    hertz: u64,
    channels: u64,
}

pub fn sniff(head: &[u8]) -> bool {
    matches!(head, [b'f', b'L', b'a', b'C', 0 | 0x80, 0, 0, 34, ..])
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let info: [u8; 18] = reader.array(8)?;
    let (block, hertz) = (be(&info[2..4]), be(&info[10..13]) >> 4);
    ensure(hertz > 0, "its header states no sample rate")?;
    let first = skip_metadata(reader, 4)?;
    let body = first..tags::skip_trailing(reader, first)?;
    let all = 0..body.end;
    clocked::tally(reader, &mut Frames { body, hertz, block }, all)?.finish("flac")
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

impl Header {
    fn parse(head: &[u8; 16]) -> Option<Header> {
        let [0xff, sync @ (0xf8 | 0xf9), codes, layout, lead, ..] = *head else { return None };
        // The number is coded like UTF-8.
        let ones = lead.leading_ones() as usize;
        let mut at = 5 + [Some(0), None, Some(1), Some(2), Some(3), Some(4), Some(5), Some(6), None][ones]?;
        let number =
            head[5..at].iter().fold(u64::from(lead & 0x7f >> ones), |n, &byte| n << 6 | u64::from(byte & 63));
        let samples = match codes >> 4 {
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
        let (hertz, len) = match codes & 15 {
            12 => (be(&head[at..=at]) * 1000, 1),
            13 => (be(&head[at..at + 2]), 2),
            14 => (be(&head[at..at + 2]) * 10, 2),
            code => (*HERTZ.get(usize::from(code))?, 0),
        };
        let channels = if layout >> 4 < 8 { u64::from(layout >> 4) + 1 } else { 2 };
        let is_whole = head[..=at + len].iter().fold(0, |sum, &byte| crc(sum, byte, 8, 0x107)) == 0;
        is_whole.then_some(Header { number, counts_samples: sync & 1 == 1, samples, hertz, channels })
    }

    /// No frame is longer than its samples stored plainly.
    fn longest(self) -> u64 {
        self.samples * self.channels * 5 + 64
    }
}

impl Frames {
    fn header(reader: &mut Reader, at: u64) -> Result<Header> {
        Header::parse(&reader.peek(at)?).ok_or(ProbeError::Damaged("a frame has no header"))
    }

    /// Where the frame that is numbered next starts.
    fn follower(&self, reader: &mut Reader, at: u64, header: Header) -> Result<Option<u64>> {
        let number = header.number + if header.counts_samples { header.samples } else { 1 };
        let follows =
            |reader: &mut Reader, next| Ok((Self::header(reader, next)?.number == number).then_some(next));
        reader.search(at + 6..self.body.end.min(at + header.longest()), |byte| byte == 0xff, follows)
    }

    /// A frame with no follower ends where its checksum fits: at the end of the file, if it does there.
    fn end_by_checksum(&self, reader: &mut Reader, at: u64, header: Header) -> Result<u64> {
        let bytes = reader.bytes(at, header.longest().min(self.body.end.saturating_sub(at)))?;
        reader.charge(bytes.len() as u64);
        let (mut sum, mut end) = (0, None);
        for (offset, &byte) in (at + 1..).zip(&bytes) {
            let before = sum;
            sum = crc(before, byte, 16, 0x18005);
            // Zeros after a frame leave the sum at zero.
            if sum == 0 && before != 0 {
                end = Some(offset);
            }
        }
        let is_last = at + bytes.len() as u64 == self.body.end;
        let is_whole = is_last && sum == 0 && bytes.iter().rev().take(3).any(|&byte| byte != 0);
        let flaw = if is_last { ProbeError::CutOff } else { ProbeError::Damaged("a frame is missing") };
        if is_whole { Ok(self.body.end) } else { end.ok_or(flaw) }
    }

    /// The time `samples` into a frame.
    fn tick(&self, header: Header, samples: u64) -> Option<Tick> {
        let first = if header.counts_samples { header.number } else { header.number * self.block };
        let time = (first + samples) as f64 / if header.hertz > 0 { header.hertz } else { self.hertz } as f64;
        Some(Tick { track: (Kind::Audio, 0), decode: time, present: time })
    }
}

impl Packets for Frames {
    const LONGEST_STEP: f64 = 70.0;
    const STAMPS_THE_END: bool = true;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        if sniff(&reader.peek::<8>(at)?) {
            let first = skip_metadata(reader, at + 4)?;
            self.block = reader.be(at + 10, 2)?;
            let tick = unless_flawed(Self::header(reader, first))?.and_then(|header| self.tick(header, 0));
            return Ok(Packet { len: first - at, framing: first - at, tick, seam: Seam::Restart });
        }
        let header = Self::header(reader, at)?;
        let end = match self.follower(reader, at, header)? {
            Some(next) => {
                self.block = header.samples;
                next
            }
            None => self.end_by_checksum(reader, at, header)?,
        };
        Ok(Packet { len: end - at, tick: self.tick(header, header.samples), ..Packet::default() })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let fits = |reader: &mut Reader, at| {
            if sniff(&reader.peek::<8>(at)?) {
                return Ok(Some(at));
            }
            let header = Self::header(reader, at)?;
            Ok(self.follower(reader, at, header)?.map(|_| at))
        };
        reader.search(range.start.max(self.body.start)..range.end, |byte| matches!(byte, 0xff | b'f'), fits)
    }
}
