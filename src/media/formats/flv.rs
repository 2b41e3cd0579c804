//! Flash Video: tags, each with a timestamp in milliseconds and followed by its own length.

use crate::media::clocked::{self, Kind, Packet, Packets, Seam, Tick};
use crate::media::reader::{CELL, Reader, be};
use crate::media::{Probe, Result, ensure};
use std::ops::Range;

const AUDIO: u8 = 8;
const VIDEO: u8 = 9;
const SCRIPT: u8 = 18;
const HEADER: u64 = 11;
const TRAILER: u64 = 4;

struct Tags;

pub fn sniff(head: &[u8]) -> bool {
    matches!(head, [b'F', b'L', b'V', 1, _, 0, 0, ..])
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    clocked::tally(reader, &mut Tags, 0..reader.size())?.finish("flv")
}

impl Packets for Tags {
    const WRAP: f64 = (1u64 << 32) as f64 / 1000.0;
    const LONGEST_STEP: f64 = 30.0;
    const LONGEST_PACKET: u64 = 8 * CELL;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        reader.end_of(at, HEADER)?;
        let head: [u8; 16] = reader.peek(at)?;
        if sniff(&head) {
            let len = be(&head[5..9]) + TRAILER;
            return Ok(Packet { len, framing: len, tick: None, seam: Seam::Restart });
        }
        let (tag, size) = (head[0] & 0x1f, be(&head[1..4]));
        ensure(matches!(tag, AUDIO | VIDEO | SCRIPT) && head[8..11] == [0; 3], "a tag has no header")?;
        let decode = (be(&head[4..7]) | u64::from(head[7]) << 24) as f64 / 1000.0;
        // AAC and H.264 or H.265 have a second byte that tells frames from codec configuration.
        let (codec, is_frame) = (head[11], head[12] == 1);
        let frame = match tag {
            AUDIO if codec >> 4 == 10 => is_frame.then_some((Kind::Audio, 2, 0)),
            AUDIO => Some((Kind::Audio, 1, 0)),
            VIDEO if codec & 0x80 != 0 => matches!(codec & 15, 1 | 3).then_some((Kind::Video, 5, 0)),
            VIDEO if matches!(codec & 15, 7 | 12) => {
                is_frame.then_some((Kind::Video, 5, (be(&head[13..16]) as i32) << 8 >> 8))
            }
            VIDEO => Some((Kind::Video, 1, 0)),
            _ => None,
        };
        let len = HEADER + size + TRAILER;
        Ok(match frame.filter(|&(_, prefix, _)| size > prefix) {
            Some((kind, prefix, delay)) => {
                let tick = Tick { track: (kind, 0), decode, present: decode + f64::from(delay) / 1000.0 };
                Packet { len, framing: HEADER + prefix + TRAILER, tick: Some(tick), ..Packet::default() }
            }
            None => Packet { len, framing: len, ..Packet::default() },
        })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let fits = |reader: &mut Reader, at: u64| {
            let len = self.packet(reader, at)?.len - TRAILER;
            Ok((len > HEADER && reader.be(at + len, 4)? == len).then_some(at))
        };
        reader.search(range, |byte| matches!(byte, AUDIO | VIDEO), fits)
    }
}
