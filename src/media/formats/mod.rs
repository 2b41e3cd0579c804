//! One walker for each container, and the choice between them.

mod avi;
mod flac;
mod flv;
mod frames;
mod matroska;
mod mp4;
mod mxf;
mod ogg;
mod pes;
mod ps;
mod tags;
mod ts;
mod wav;

use super::reader::{PAGE, Reader};
use super::{Probe, ProbeError, Result};

type Walker = fn(&mut Reader) -> Result<Probe>;
type Sniffer = fn(&[u8]) -> bool;

/// The containers that start with a signature.
const SIGNED: [(Sniffer, Walker); 8] = [
    (wav::sniff, wav::probe),
    (avi::sniff, avi::probe),
    (matroska::sniff, matroska::probe),
    (mp4::sniff, mp4::probe),
    (mxf::sniff, mxf::probe),
    (ogg::sniff, ogg::probe),
    (flv::sniff, flv::probe),
    (ps::sniff, ps::probe),
];

/// Tells the container from the file's first page, and walks it.
pub fn probe(reader: &mut Reader) -> Result<Probe> {
    if reader.size() < 16 {
        return Err(ProbeError::NotMedia);
    }
    let head = reader.run(0)?;
    if let Some((_, walk)) = SIGNED.iter().find(|(sniff, _)| sniff(head)) {
        return walk(reader);
    }
    if is_archive(head) {
        return Err(ProbeError::NotMedia);
    }
    if let Some(framing) = ts::sniff(head) {
        return ts::probe(reader, framing);
    }
    let start = tags::skip_leading(reader)?;
    let mut head = vec![0; PAGE.min(reader.size() - start) as usize];
    reader.fill(start, &mut head)?;
    if flac::sniff(&head) {
        return flac::probe(reader, start);
    }
    let first = frames::sniff(&head).ok_or(ProbeError::NotMedia)?;
    frames::probe(reader, start + first as u64)
}

/// Archives store media as it is, a few bytes in, where it looks like a capture that began in mid-packet.
fn is_archive(head: &[u8]) -> bool {
    const SIGNATURES: [&[u8]; 8] = [
        b"PK\x03\x04",
        b"Rar!",
        b"7z\xbc\xaf",
        b"\x1f\x8b",
        b"\x28\xb5\x2f\xfd",
        b"\xfd7zXZ",
        b"07070",
        b"!<arch>",
    ];
    SIGNATURES.iter().any(|signature| head.starts_with(signature)) || head.get(257..262) == Some(b"ustar")
}
