//! Steps from packet to packet, and over whatever lies between them.

use super::stamps::{self, Margins, Since, Stamp};
use super::tracks::Tracks;
use super::{Kind, Packet, Packets, Seam, TrackId};
use crate::media::reader::{CELL, Reader};
use crate::media::{ProbeError, Result, resync};
use std::ops::Range;

/// How far to walk for a timestamp.
pub const LONGEST_SEARCH: u64 = 16 << 20;

pub struct Walker<'p, P> {
    packets: &'p mut P,
    body: Range<u64>,
}

/// What a walk found.
pub struct Run<P> {
    pub stamps: Vec<Stamp>,
    tracks: Tracks<P>,
    /// Where it stopped.
    pub end: u64,
    /// The bytes of its packets.
    bytes: u64,
}

impl<P: Packets> Run<P> {
    pub fn margins(&self) -> Margins {
        self.stamps.first().map(|first| self.tracks.margins(first.track)).unwrap_or_default()
    }
}

impl<'p, P: Packets> Walker<'p, P> {
    pub fn new(packets: &'p mut P, body: Range<u64>) -> Walker<'p, P> {
        Walker { packets, body }
    }

    pub fn body(&self) -> Range<u64> {
        self.body.clone()
    }

    /// The first packet in `range`, if there is one near its start.
    pub fn find_near(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        self.packets.find(reader, range.start..range.end.min(range.start + P::LONGEST_PACKET))
    }

    /// Walks until some track has shown itself a fit clock. Returns that, and how far it was.
    pub fn choose_lead(&mut self, reader: &mut Reader) -> Result<(TrackId, u64)> {
        let enough = |run: &Run<P>| {
            let ticks = run.tracks.best().map_or(0, |(_, ticks)| ticks);
            ticks >= 32 || (run.bytes > 4 * CELL && ticks >= 3) || run.bytes > 2 * LONGEST_SEARCH
        };
        let run = self.walk_until(reader, self.body(), (Kind::Reference, u32::MAX), enough)?;
        Ok((run.tracks.best().ok_or(ProbeError::NotMedia)?.0, run.end))
    }

    /// Walks the packets that start in `range`.
    pub fn walk(&mut self, reader: &mut Reader, range: Range<u64>, lead: TrackId) -> Result<Run<P>> {
        self.walk_until(reader, range, lead, |_| false)
    }

    pub fn walk_until(
        &mut self, reader: &mut Reader, range: Range<u64>, lead: TrackId, done: impl Fn(&Run<P>) -> bool,
    ) -> Result<Run<P>> {
        let mut run = Run { stamps: Vec::new(), tracks: Tracks::new(lead), end: range.start, bytes: 0 };
        let (mut since, mut previous) = (Since::default(), None);
        while run.end < range.end && !done(&run) {
            let at = run.end;
            let packet = self.packets.packet(reader, at).and_then(|packet| {
                if packet.len > self.body.end - at { Err(ProbeError::CutOff) } else { Ok(packet) }
            });
            match packet {
                Ok(packet) => {
                    Self::take(&mut run, &mut since, &packet)?;
                    previous = Some(at);
                }
                Err(flaw) => {
                    let find = |reader: &mut Reader, range| self.packets.find(reader, range);
                    let rest = at..self.body.end;
                    run.end = resync::past(reader, flaw, previous.take(), rest, P::LONGEST_PACKET, find)?;
                    since.seam = since.seam.max(Seam::Unknown);
                }
            }
        }
        Ok(run)
    }

    fn take(run: &mut Run<P>, since: &mut Since, packet: &Packet) -> Result<()> {
        let at = run.end;
        (run.end, run.bytes) = (at + packet.len, run.bytes + packet.len);
        let framing = Since { framing: packet.framing.try_into().unwrap_or(u32::MAX), ..Since::NOTHING };
        let (before, after) =
            if P::STAMPS_THE_END { (framing, Since::NOTHING) } else { (Since::NOTHING, framing) };
        *since = since.then(Since { seam: packet.seam, ..before });
        if let Some(tick) = packet.tick {
            let offset = if P::STAMPS_THE_END { run.end } else { at };
            let stamp = Stamp { track: tick.track, packet: at, offset, time: tick.decode, since: *since };
            for stamp in run.tracks.note(stamp, tick.present).into_iter().flatten() {
                stamps::push::<P>(
                    &mut run.stamps,
                    Stamp { since: Since { caught_up: stamp.since.caught_up, ..*since }, ..stamp },
                )?;
                *since = Since::NOTHING;
            }
        }
        *since = since.then(after);
        Ok(())
    }
}
