//! Indexes a stream of packets that carry timestamps and have no table: MPEG-TS and -PS, FLV, Ogg, FLAC.
//!
//! One track at a time, the lead, serves as the clock. A small file is read whole. A large one is sampled, and
//! timestamp discontinuities (jumps) are located by bisection so that they add no playing time.

mod sampling;
mod stamps;
mod tracks;
mod walker;

use super::Result;
use super::reader::{CELL, Reader};
use super::tally::Tally;
use std::ops::Range;
use walker::Walker;

/// Which track makes the better clock, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Reference,
    Audio,
    Video,
}

pub type TrackId = (Kind, u32);

#[derive(Clone, Copy)]
pub struct Tick {
    pub track: TrackId,
    /// Seconds. Rises from packet to packet, unlike `present`.
    pub decode: f64,
    pub present: f64,
}

#[derive(Default)]
pub struct Packet {
    /// Not zero.
    pub len: u64,
    /// Bytes of it that are not to be counted.
    pub framing: u64,
    pub tick: Option<Tick>,
    pub seam: Seam,
}

/// What is known of how a packet joins the one before.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seam {
    /// A counter shows that none is missing, so a long step of the clock is a pause.
    None,
    #[default]
    Unknown,
    /// Another file starts here, with a clock of its own.
    Restart,
}

pub trait Packets {
    /// The seconds after which the clock starts again from zero.
    const WRAP: f64 = f64::INFINITY;
    /// A longer step from one timestamp to the next is a jump.
    const LONGEST_STEP: f64;
    /// Whether a timestamp tells when its packet ends, and not when it starts.
    const STAMPS_THE_END: bool = false;
    /// A packet starts in any undamaged stretch of this many bytes.
    const LONGEST_PACKET: u64 = CELL;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet>;

    /// The first packet that starts in `range`. It takes more proof than [`Self::packet`] does.
    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>>;
}

/// Tallies the packets in `body`, and skips whatever else lies there.
pub fn tally<P: Packets>(reader: &mut Reader, packets: &mut P, body: Range<u64>) -> Result<Tally> {
    let mut walker = Walker::new(packets, body);
    let (lead, head_end) = walker.choose_lead(reader)?;
    tally_by(reader, &mut walker, lead, head_end)
}

/// Walks all the packets if the reader's allowance covers them, and samples them if not.
fn tally_by<P: Packets>(
    reader: &mut Reader, walker: &mut Walker<P>, lead: TrackId, head_end: u64,
) -> Result<Tally> {
    if !reader.is_small() {
        return sampling::tally(reader, walker, lead, head_end);
    }
    let run = walker.walk(reader, walker.body(), lead)?;
    stamps::add_up::<P>(reader, &run.stamps, walker.body(), run.margins())
}
