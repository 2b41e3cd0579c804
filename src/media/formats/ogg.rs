//! Ogg: pages of one or more streams, each page with the position that its stream has then reached.
//! Files may be chained, one after another.

use crate::media::clocked::{self, Kind, Packet, Packets, Seam, Tick};
use crate::media::reader::{Reader, be, le};
use crate::media::{Probe, Result, ensure, unless_flawed};
use std::ops::Range;

const MAGIC: &[u8; 5] = b"OggS\0";
const HEADER: usize = 27;
const FIRST_PAGE: u8 = 2;
const MAX_STREAMS: usize = 32;
/// How many pages may come before the second that plays.
const MAX_HEADER_PAGES: usize = 1024;

/// How a codec counts its positions.
#[derive(Clone, Copy)]
struct Clock {
    kind: Kind,
    hertz: f64,
    /// Theora counts the frames since a key frame in this many low bits. VP8 keeps other things in them.
    shift: u32,
    adds_low_bits: bool,
    /// When its first packet plays, in seconds.
    start: f64,
}

impl Clock {
    /// From the first packet of a stream.
    fn of(head: &[u8; 48]) -> Option<Clock> {
        let sound = |hertz: u64| Clock {
            kind: Kind::Audio,
            hertz: hertz as f64,
            shift: 0,
            adds_low_bits: false,
            start: 0.0,
        };
        let video = |fraction: &[u8], shift, adds_low_bits| {
            let hertz = be(&fraction[..4]) as f64 / be(&fraction[4..8]).max(1) as f64;
            Clock { kind: Kind::Video, hertz, shift, adds_low_bits, start: 0.0 }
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

struct Page {
    is_first: bool,
    /// None if no packet ends on it.
    position: Option<u64>,
    serial: u64,
    /// How many packets end on it.
    packets: usize,
    framing: u64,
    len: u64,
}

impl Page {
    fn at(reader: &mut Reader, at: u64) -> Result<Page> {
        let head: [u8; HEADER] = reader.array(at)?;
        ensure(head.starts_with(MAGIC), "a page has no header")?;
        let table = &mut [0; 255][..usize::from(head[26])];
        reader.fill(at + HEADER as u64, table)?;
        let framing = (HEADER + table.len()) as u64;
        Ok(Page {
            is_first: head[5] & FIRST_PAGE != 0,
            position: Some(le(&head[6..14])).filter(|&position| position <= i64::MAX as u64),
            serial: le(&head[14..18]),
            packets: table.iter().filter(|&&len| len < 255).count(),
            framing,
            len: framing + table.iter().map(|&len| u64::from(len)).sum::<u64>(),
        })
    }
}

/// When the stream whose first page is at `at` starts to play. A recording of a broadcast has the headers, at
/// position zero, and then joins in hours later. Its second page of sound tells how long the first one is.
fn start_of(reader: &mut Reader, mut at: u64, serial: u64, clock: Clock) -> Result<f64> {
    let mut first = None;
    for _ in 0..MAX_HEADER_PAGES {
        let Some(page) = unless_flawed(Page::at(reader, at))? else { break };
        at += page.len;
        let Some(position) = page.position.filter(|&position| position > 0 && page.serial == serial) else {
            continue;
        };
        let (end, packets) = (clock.seconds(position), page.packets.max(1) as f64);
        if let Some((first_end, first_packets)) = first.replace((end, packets)) {
            let lasts = (end - first_end).max(0.0) / packets * first_packets;
            // Packets differ in length, so a small excess is no late start.
            return Ok(if first_end > 1.5 * lasts + 0.25 { first_end - lasts } else { 0.0 });
        }
    }
    Ok(0.0)
}

impl Packets for Pages {
    /// A page of silence can be long.
    const LONGEST_STEP: f64 = 60.0;
    const STAMPS_THE_END: bool = true;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        let Page { is_first, position, serial, framing, len, .. } = Page::at(reader, at)?;
        if is_first {
            if self.after_first_pages {
                self.streams.clear();
            }
            let is_new = self.streams.len() < MAX_STREAMS && self.streams.iter().all(|&(id, _)| id != serial);
            if let Some(clock) = Clock::of(&reader.peek(at + framing)?).filter(|_| is_new) {
                self.streams.push((serial, Clock { start: start_of(reader, at, serial, clock)?, ..clock }));
            }
        }
        self.after_first_pages = !is_first;
        self.in_headers = is_first || (self.in_headers && position.unwrap_or(0) == 0);
        // A sample may land in a chained stream whose headers were skipped. Assume the previous codec.
        let known = self.streams.iter().position(|&(id, _)| id == serial);
        let stream = known.or((self.streams.len() == 1 && position != Some(0)).then_some(0));
        let tick = stream.zip(position).map(|(i, position)| {
            let clock = self.streams[i].1;
            let time = if position == 0 { clock.start } else { clock.seconds(position) };
            Tick { track: (clock.kind, i as u32), decode: time, present: time }
        });
        let seam = if is_first { Seam::Restart } else { Seam::Unknown };
        Ok(Packet { len, framing: if self.in_headers { len } else { framing }, tick, seam })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        reader.search(range, |byte| byte == MAGIC[0], |reader, at| Page::at(reader, at).map(|_| Some(at)))
    }
}
