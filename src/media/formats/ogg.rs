//! Ogg: pages of one or more streams, each page with the position that its stream has then reached.
//! Files may be chained, one after another.

use crate::media::clocked::{self, Kind, Packet, Packets, Tick};
use crate::media::reader::{Reader, be, le};
use crate::media::{Probe, Result, ensure};
use std::ops::Range;

const MAGIC: &[u8; 5] = b"OggS\0";
const HEADER: usize = 27;
const FIRST_PAGE: u8 = 2;
const MAX_STREAMS: usize = 32;

/// How a codec counts its positions.
#[derive(Clone, Copy)]
struct Clock {
    kind: Kind,
    hertz: f64,
    /// Theora counts the frames since a key frame in this many low bits. VP8 keeps other things in them.
    shift: u32,
    adds_low_bits: bool,
}

impl Clock {
    /// From the first packet of a stream.
    fn of(head: &[u8; 48]) -> Option<Clock> {
        let sound =
            |hertz: u64| Clock { kind: Kind::Audio, hertz: hertz as f64, shift: 0, adds_low_bits: false };
        let video = |fraction: &[u8], shift, adds_low_bits| {
            let hertz = be(&fraction[..4]) as f64 / be(&fraction[4..8]).max(1) as f64;
            Clock { kind: Kind::Video, hertz, shift, adds_low_bits }
        };
        let clock = match &head[..5] {
            b"\x01vorb" => sound(le(&head[12..16])),
            b"OpusH" => sound(48_000),
            b"\x7fFLAC" => sound(be(&head[27..30]) >> 4),
            b"Speex" => sound(le(&head[36..40])),
            b"\x80theo" => video(&head[22..], be(&head[40..42]) as u32 >> 5 & 31, true),
            b"OVP80" => video(&head[18..], 32, false),
            _ => return None,
        };
        Some(clock).filter(|clock| clock.hertz > 0.0)
    }

    fn seconds(self, position: u64) -> f64 {
        let low = if self.adds_low_bits { position & ((1 << self.shift) - 1) } else { 0 };
        ((position >> self.shift) + low) as f64 / self.hertz
    }
}

#[derive(Default)]
struct Pages {
    /// The streams of the current link of the chain, by serial number.
    streams: Vec<(u64, Clock)>,
    after_first_pages: bool,
    /// Still among the pages of settings, tags and cover art.
    in_headers: bool,
}

pub fn sniff(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    clocked::tally(reader, &mut Pages::default(), 0..reader.size())?.finish("ogg")
}

/// A page's header, the header's length with its table, and the page's length.
fn page(reader: &mut Reader, at: u64) -> Result<([u8; HEADER], u64, u64)> {
    let head: [u8; HEADER] = reader.array(at)?;
    ensure(head.starts_with(MAGIC), "a page has no header")?;
    let table = &mut [0; 255][..usize::from(head[26])];
    reader.fill(at + HEADER as u64, table)?;
    let framing = (HEADER + table.len()) as u64;
    Ok((head, framing, framing + table.iter().map(|&len| u64::from(len)).sum::<u64>()))
}

impl Packets for Pages {
    /// A page of silence can be long.
    const LONGEST_STEP: f64 = 60.0;
    const STAMPS_THE_END: bool = true;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        let (head, framing, len) = page(reader, at)?;
        let (first, position, serial) = (head[5] & FIRST_PAGE != 0, le(&head[6..14]), le(&head[14..18]));
        if first {
            if self.after_first_pages {
                self.streams.clear();
            }
            let clock = Clock::of(&reader.peek(at + framing)?).filter(|_| self.streams.len() < MAX_STREAMS);
            self.streams.extend(clock.map(|clock| (serial, clock)));
        }
        let timed = position <= i64::MAX as u64;
        self.after_first_pages = !first;
        self.in_headers = first || (self.in_headers && (!timed || position == 0));
        // A sample may land in a chained stream whose headers were skipped. Assume the previous codec.
        let known = self.streams.iter().position(|&(id, _)| id == serial);
        let stream = known
            .or((self.streams.len() == 1).then_some(0))
            .filter(|_| timed && !(known.is_none() && position == 0));
        let tick = stream.map(|i| {
            let (clock, time) = (self.streams[i].1, self.streams[i].1.seconds(position));
            Tick { track: (clock.kind, i as u32), decode: time, present: time }
        });
        Ok(Packet { len, framing: if self.in_headers { len } else { framing }, tick })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        reader.search(range, |byte| byte == MAGIC[0], |reader, at| page(reader, at).map(|_| Some(at)))
    }
}
