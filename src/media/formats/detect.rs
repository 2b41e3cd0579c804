//! Tells from a file's content which containers it may hold, and where they start.

use super::{avi, flac, flv, frames, matroska, mp4, mxf, ogg, ps, ts, wav};
use crate::media::reader::{CELL, PAGE, Reader};
use crate::media::{Probe, Result};
use memchr::memmem;

pub const VOLUME_DESCRIPTOR: u64 = 16 * 2048;

type Sniffer = fn(&[u8]) -> bool;
type Walker = fn(&mut Reader) -> Result<Probe>;

/// The containers that start with a header: some bytes of it, where in it they lie, and the full test.
const HEADED: [(&[u8], usize, Sniffer, Walker); 8] = [
    (b"WAVE", 8, wav::sniff, wav::probe),
    (b"AVI ", 8, avi::sniff, avi::probe),
    (b"\x1a\x45\xdf\xa3", 0, matroska::sniff, matroska::probe),
    (b"ftyp", 4, mp4::sniff, mp4::probe),
    (b"\x06\x0e\x2b\x34", 0, mxf::sniff, mxf::probe),
    (b"OggS", 0, ogg::sniff, ogg::probe),
    (b"FLV", 0, flv::sniff, flv::probe),
    (b"fLaC", 0, flac::sniff, flac::probe),
];

/// A container that can be entered at any packet.
#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    Program,
    Transport(ts::Framing),
    Sound(&'static str),
}

#[derive(Clone, Copy)]
pub enum Container {
    Headed(Walker),
    Stream(Stream),
}

impl Container {
    pub fn walk(self, reader: &mut Reader) -> Result<Probe> {
        match self {
            Container::Headed(walk) => walk(reader),
            Container::Stream(Stream::Program) => ps::probe(reader),
            Container::Stream(Stream::Transport(framing)) => ts::probe(reader, framing),
            Container::Stream(Stream::Sound(format)) => frames::probe(reader, format),
        }
    }
}

/// The container that starts at the first byte. Costs one page.
pub fn at_start(reader: &mut Reader) -> Result<Option<Container>> {
    let head = reader.bytes(0, PAGE)?;
    let headed =
        HEADED.iter().find(|(_, _, sniff, _)| sniff(&head)).map(|&(.., walk)| Container::Headed(walk));
    Ok(headed
        .or_else(|| streams(&head).find(|&(at, _)| at == 0).map(|(_, stream)| Container::Stream(stream))))
}

/// The containers that start in the first cell, which a pool reads whole in any case, in the order of the file.
pub fn after_junk(reader: &mut Reader) -> Result<Vec<(u64, Container)>> {
    let head = reader.bytes(0, CELL)?;
    let headed = HEADED.iter().filter_map(|&(magic, inside, sniff, walk)| {
        let mut starts = memmem::find_iter(&head, magic).filter_map(|at| at.checked_sub(inside));
        Some((starts.find(|&at| sniff(&head[at..]))?, Container::Headed(walk)))
    });
    let streams = streams(&head).map(|(at, stream)| (at, Container::Stream(stream)));
    let mut found: Vec<_> = headed.chain(streams).map(|(at, container)| (at as u64, container)).collect();
    found.sort_by_key(|&(at, _)| at);
    Ok(found)
}

/// The stream that lies `part` of the way through the file.
pub fn inside(reader: &mut Reader, part: f64) -> Result<Option<Stream>> {
    let at = (reader.size() as f64 * part) as u64;
    Ok(streams(&reader.bytes(at - at % PAGE, 2 * PAGE)?).next().map(|(_, stream)| stream))
}

/// The stream of the titles in the image of a DVD or Blu-ray disc. Other files may lie anywhere between them.
pub fn on_disc(reader: &mut Reader) -> Result<Option<Stream>> {
    const PLACES: u8 = 32;
    // The middle, the quarters, the eighths and so on.
    for place in (1..PLACES).map(u8::reverse_bits) {
        if let Some(stream @ (Stream::Program | Stream::Transport(_))) =
            inside(reader, f64::from(place) / 256.0)?
        {
            return Ok(Some(stream));
        }
    }
    Ok(None)
}

/// Where each kind of stream first starts in `bytes`.
fn streams(bytes: &[u8]) -> impl Iterator<Item = (usize, Stream)> {
    let program = memmem::find_iter(bytes, b"\0\0\x01\xba").find(|&at| ps::sniff(&bytes[at..]));
    let transport = ts::find_in(bytes).map(|(at, framing)| (at, Stream::Transport(framing)));
    let sound = frames::find_in(bytes).map(|(at, format)| (at, Stream::Sound(format)));
    [transport, program.map(|at| (at, Stream::Program)), sound].into_iter().flatten()
}

/// Whether `bytes`, from [`VOLUME_DESCRIPTOR`] on, are those of an ISO 9660 or UDF image.
pub fn describes_a_disc(bytes: &[u8]) -> bool {
    matches!(bytes.get(1..6), Some(b"CD001" | b"BEA01"))
}
