//! MPEG program streams, as on DVDs and Video CDs: packs of packets, each after a start code.

use super::pes;
use crate::media::clocked::{self, Packet, Packets};
use crate::media::reader::{Reader, be};
use crate::media::{Probe, ProbeError, Result};
use std::ops::Range;

const END: u8 = 0xb9;
const PACK: u8 = 0xba;
/// Video CDs pad their sectors with zeros. A longer run is a hole.
const LONGEST_PADDING: u64 = 4096;

struct Program;

pub fn sniff(head: &[u8]) -> bool {
    pack_len(head).is_some_and(|len| head.get(len as usize..).is_some_and(|next| next.starts_with(&[0, 0])))
}

/// The length of the MPEG-2 or MPEG-1 pack header that starts `bytes`, if its marker bits are right.
fn pack_len(bytes: &[u8]) -> Option<u64> {
    match *bytes.first_chunk::<14>()? {
        [0, 0, 1, PACK, first, .., marked, stuffing] if first & 0xc4 == 0x44 && marked & 3 == 3 => {
            Some(14 + u64::from(stuffing & 7))
        }
        [0, 0, 1, PACK, first, .., marked, _, _] if first & 0xf1 == 0x21 && marked & 1 == 1 => Some(12),
        _ => None,
    }
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    clocked::tally(reader, &mut Program, 0..reader.size())?.finish("mpegps")
}

impl Packets for Program {
    const WRAP: f64 = pes::WRAP;
    const LONGEST_STEP: f64 = pes::LONGEST_STEP;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        let head: [u8; 40] = reader.peek(at)?;
        let len = match head {
            [0, 0, 1, END, ..] => Some(4),
            [0, 0, 1, PACK, ..] => pack_len(&head),
            [0, 0, 1, 0xbb..=0xff, ..] => Some(6 + be(&head[4..6])),
            [0, 0, 0, ..] => match reader.find(at..at + LONGEST_PADDING, |byte| byte != 0)? {
                Some(next) => Some(next - 2 - at),
                None => Some(reader.size() - at).filter(|&rest| rest <= LONGEST_PADDING),
            },
            _ => None,
        };
        let len = len.ok_or(ProbeError::Damaged("a packet has no start code"))?;
        Ok(Packet { len, tick: pes::tick(&head, head[3].into()), ..Packet::default() })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let fits =
            |reader: &mut Reader, code: u64| Ok(sniff(&reader.peek::<24>(code - 3)?).then_some(code - 3));
        reader.search(range.start + 3..range.end + 3, |byte| byte == PACK, fits)
    }
}
