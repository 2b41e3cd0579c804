//! MPEG transport streams: packets of 188 bytes, bare, after a 4-byte time (M2TS) or before 16 bytes of parity.

use super::pes;
use crate::media::clocked::{self, Kind, Packet, Packets, Seam, Tick};
use crate::media::reader::{Reader, be};
use crate::media::{Probe, Result, ensure};
use std::ops::Range;

const SYNC: u8 = 0x47;
const PACKET: usize = 188;
/// This many consecutive valid headers confirm a packet boundary.
const RUN: usize = 8;
const PADDING: usize = 0x1fff;

#[derive(Clone, Copy, PartialEq)]
pub struct Framing {
    stride: usize,
    /// Bytes before each sync byte.
    prefix: usize,
}

struct Stream {
    stride: u64,
    prefix: u64,
    /// Where the last packet that was found starts.
    last: u64,
    /// Each PID's last continuity counter.
    counters: Vec<Option<u8>>,
}

/// Where the first run of packets in `bytes` starts.
pub fn find_in(bytes: &[u8]) -> Option<(usize, Framing)> {
    memchr::memchr_iter(SYNC, bytes).find_map(|sync| {
        [(188, 0), (192, 4), (204, 0)].into_iter().find_map(|(stride, prefix)| {
            let (start, framing) = (sync.checked_sub(prefix)?, Framing { stride, prefix });
            starts_run(&bytes[start..], framing, if start == 0 { 3 } else { RUN }).then_some((start, framing))
        })
    })
}

fn starts_run(bytes: &[u8], Framing { stride, prefix }: Framing, fewest: usize) -> bool {
    let packets = || bytes.chunks_exact(stride).map(|bytes| &bytes[prefix..]).take(4 * RUN);
    // Rules out text: real streams have pairs of zero bytes in their tables and start codes.
    let binary = || memchr::memmem::find(&bytes[..bytes.len().min(1 << 15)], &[0, 0]).is_some();
    packets().len() >= fewest && packets().all(is_header) && counts_up(packets()) && binary()
}

fn is_header(packet: &[u8]) -> bool {
    let flagged_bad = packet[1] & 0x80 != 0;
    packet[0] == SYNC && (packet[3] & 0x30 != 0 || flagged_bad)
}

/// Whether some PID's continuity counter increments, which rules out other files of fixed-size records.
fn counts_up<'a>(packets: impl Iterator<Item = &'a [u8]>) -> bool {
    let seen: Vec<_> = packets.map(|packet| (pid(packet), packet[3] & 15)).collect();
    let only_padding = seen.iter().filter(|(pid, _)| *pid == PADDING).count() * 2 > seen.len();
    only_padding || (0..seen.len()).any(|i| seen[i + 1..].contains(&(seen[i].0, (seen[i].1 + 1) & 15)))
}

fn pid(packet: &[u8]) -> usize {
    be(&packet[1..3]) as usize & PADDING
}

pub fn probe(reader: &mut Reader, Framing { stride, prefix }: Framing) -> Result<Probe> {
    let counters = vec![None; PADDING + 1];
    let mut stream = Stream { stride: stride as u64, prefix: prefix as u64, last: 0, counters };
    clocked::tally(reader, &mut stream, 0..reader.size())?.finish(if prefix > 0 { "m2ts" } else { "mpegts" })
}

impl Stream {
    /// Whether a run of packets starts at `at`. A shorter one will do at the end of the file.
    fn is_run(&self, reader: &mut Reader, at: u64) -> Result<bool> {
        let room = reader.size().saturating_sub(at) / self.stride;
        for i in 0..room.min(RUN as u64) {
            if !is_header(&reader.array::<4>(at + i * self.stride + self.prefix)?) {
                return Ok(false);
            }
        }
        Ok(room > 1)
    }

    fn seam(&mut self, packet: &[u8; PACKET]) -> Seam {
        let (counter, has_payload) = (packet[3] & 15, packet[3] & 0x10 != 0);
        let announces_jump = packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x80 != 0;
        let last = self.counters[pid(packet)].replace(counter);
        let counts_on = last.is_none_or(|last| (last + u8::from(has_payload)) & 15 == counter);
        if pid(packet) == PADDING || (counts_on && !announces_jump) { Seam::None } else { Seam::Unknown }
    }
}

impl Packets for Stream {
    const WRAP: f64 = pes::WRAP;
    const LONGEST_STEP: f64 = pes::LONGEST_STEP;

    /// Padding counts like any packet: the disks read it at the moment where it lies.
    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet> {
        let bytes: [u8; PACKET] = reader.array(at + self.prefix)?;
        ensure(bytes[0] == SYNC, "its packets lose their rhythm")?;
        self.last = at;
        Ok(Packet { len: self.stride, framing: 0, tick: tick(&bytes), seam: self.seam(&bytes) })
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        // The known rhythm comes first, because a byte of the PID can look like a sync byte in every packet.
        let in_rhythm =
            range.start + (self.last % self.stride + self.stride - range.start % self.stride) % self.stride;
        if self.is_run(reader, in_rhythm)? {
            return Ok(Some(in_rhythm).filter(|&at| at < range.end));
        }
        let fits = |reader: &mut Reader, sync| {
            Ok(self.is_run(reader, sync - self.prefix)?.then_some(sync - self.prefix))
        };
        reader.search(range.start + self.prefix..range.end + self.prefix, |byte| byte == SYNC, fits)
    }
}

fn tick(packet: &[u8; PACKET]) -> Option<Tick> {
    let (bad, starts_payload, scrambled) =
        (packet[1] & 0x80 != 0, packet[1] & 0x40 != 0, packet[3] >> 6 != 0);
    let pid = pid(packet) as u32;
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
