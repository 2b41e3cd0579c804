//! MPEG transport streams: packets of 188 bytes, bare, after a 4-byte time (M2TS) or before 16 bytes of parity.

use super::pes;
use crate::media::clocked::{self, Kind, Packet, Packets, Tick};
use crate::media::reader::{Reader, be};
use crate::media::{Probe, ProbeError, Result, ensure};
use std::ops::Range;

const SYNC: u8 = 0x47;
const PACKET: usize = 188;
/// This many consecutive valid headers confirm a packet boundary.
const RUN: usize = 8;

#[derive(Clone, Copy)]
pub struct Framing {
    stride: usize,
    /// Bytes before each sync byte.
    prefix: usize,
    /// Where the first whole packet starts. A capture may begin in the middle of one.
    start: usize,
}

pub fn sniff(head: &[u8]) -> Option<Framing> {
    [(188, 0), (192, 4), (204, 0)].into_iter().find_map(|(stride, prefix)| {
        let fits = |&start: &usize| {
            let packets =
                || head.get(start..).unwrap_or_default().chunks_exact(stride).map(|bytes| &bytes[prefix..]);
            // Rules out text: real streams have pairs of zero bytes in their tables and start codes.
            let binary = || packets().any(|packet| packet[..PACKET].windows(2).any(|pair| pair == [0, 0]));
            let needed = if start == 0 { 3 } else { RUN };
            packets().len() >= needed
                && packets().take(4 * RUN).all(is_header)
                && counts_up(packets())
                && binary()
        };
        (0..stride).find(fits).map(|start| Framing { stride, prefix, start })
    })
}

fn is_header(packet: &[u8]) -> bool {
    let flagged_bad = packet[1] & 0x80 != 0;
    packet[0] == SYNC && (packet[3] & 0x30 != 0 || flagged_bad)
}

/// Whether some PID's continuity counter increments, which rules out other files of fixed-size records.
fn counts_up<'a>(packets: impl Iterator<Item = &'a [u8]>) -> bool {
    let seen: Vec<_> = packets.map(|packet| (be(&packet[1..3]) & 0x1fff, packet[3] & 15)).collect();
    let only_padding = seen.iter().filter(|(pid, _)| *pid == 0x1fff).count() * 2 > seen.len();
    only_padding || (0..seen.len()).any(|i| seen[i + 1..].contains(&(seen[i].0, (seen[i].1 + 1) & 15)))
}

pub fn probe(reader: &mut Reader, mut framing: Framing) -> Result<Probe> {
    let body = framing.start as u64..reader.size();
    clocked::tally(reader, &mut framing, body)?.finish(if framing.prefix > 0 { "m2ts" } else { "mpegts" })
}

impl Packets for Framing {
    const WRAP: f64 = pes::WRAP;
    const LONGEST_STEP: f64 = pes::LONGEST_STEP;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        let bytes: [u8; PACKET] = reader.array(at + self.prefix as u64)?;
        ensure(bytes[0] == SYNC, "its packets lose their rhythm")?;
        Ok(Packet { len: self.stride as u64, framing: 0, tick: tick(&bytes) })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let (start, stride) = (self.start as u64, self.stride as u64);
        let at = start + range.start.saturating_sub(start).next_multiple_of(stride);
        match at < range.end {
            true if at + stride > reader.size() => Err(ProbeError::CutOff),
            inside => Ok(inside.then_some(at)),
        }
    }
}

fn tick(packet: &[u8; PACKET]) -> Option<Tick> {
    let (bad, starts_payload, scrambled) =
        (packet[1] & 0x80 != 0, packet[1] & 0x40 != 0, packet[3] >> 6 != 0);
    let pid = be(&packet[1..3]) as u32 & 0x1fff;
    let adaptation = if packet[3] & 0x20 != 0 { 1 + usize::from(packet[4]) } else { 0 };
    let payload = packet.get(4 + adaptation..).filter(|_| starts_payload && !scrambled);
    // Fall back on the PCR, which is the only timestamp readable in a scrambled stream.
    let reference = || {
        let time = (be(&packet[6..11]) >> 7) as f64 / pes::HERTZ;
        let tick = Tick { track: (Kind::Reference, pid), decode: time, present: time };
        (adaptation >= 8 && packet[5] & 0x10 != 0).then_some(tick)
    };
    payload.and_then(|payload| pes::tick(payload, pid)).or_else(reference).filter(|_| !bad)
}
