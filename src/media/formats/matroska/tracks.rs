//! The tracks of a Matroska file, and the blocks that belong to them.

use super::ebml::{self, Element};
use crate::media::reader::{Reader, be};
use crate::media::tally::Tally;
use crate::media::{ProbeError, Result};

const TRACK_ENTRY: u64 = 0xae;
const TRACK_NUMBER: u64 = 0xd7;
const TRACK_TYPE: u64 = 0x83;
const MAX_TRACKS: usize = 128;
/// A longer step from one frame to the next is a pause, and does not tell how long a frame lasts.
const LONGEST_FRAME: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Video,
    Audio,
    /// Subtitles and the like, whose times say little about the playing time.
    Other,
}

pub struct Block {
    pub track: u64,
    /// From the start of its cluster.
    pub ticks: f64,
    frames: f64,
    bytes: u64,
}

impl Block {
    pub fn read(reader: &mut Reader, block: Element) -> Result<Block> {
        let head: [u8; 12] = reader.peek(block.body)?;
        let (track, len) = ebml::number(&head)?;
        let bytes = (block.end - block.body).checked_sub(len as u64 + 3);
        let is_laced = head[len + 2] & 6 != 0;
        Ok(Block {
            track,
            ticks: f64::from(be(&head[len..len + 2]) as i16),
            frames: if is_laced { f64::from(head[len + 3]) + 1.0 } else { 1.0 },
            bytes: bytes.ok_or(ProbeError::Damaged("a block is shorter than its header"))?,
        })
    }
}

/// A track's last block, and how long its frames seem to last.
#[derive(Clone, Copy)]
struct Last {
    time: f64,
    frames: f64,
    step: f64,
}

pub struct Tracks {
    /// By number. Empty if the header does not say, and then every track counts.
    kinds: Vec<(u64, Kind)>,
    last: [Option<Last>; MAX_TRACKS],
}

impl Tracks {
    pub fn new() -> Tracks {
        Tracks { kinds: Vec::new(), last: [None; MAX_TRACKS] }
    }

    pub fn read(&mut self, reader: &mut Reader, list: Element) -> Result<()> {
        let mut kinds = Vec::new();
        list.each_child(reader, |reader, entry| {
            if entry.id == TRACK_ENTRY && kinds.len() < MAX_TRACKS {
                let kind = match entry.field(reader, TRACK_TYPE)? {
                    Some(1 | 3) | None => Kind::Video,
                    Some(2) => Kind::Audio,
                    Some(_) => Kind::Other,
                };
                kinds.extend(entry.field(reader, TRACK_NUMBER)?.map(|number| (number, kind)));
            }
            Ok(())
        })?;
        self.kinds = kinds;
        Ok(())
    }

    fn kind(&self, track: u64) -> Option<Kind> {
        let listed = self.kinds.iter().find(|(number, _)| *number == track).map(|&(_, kind)| kind);
        listed.or((self.kinds.is_empty() || self.kinds.len() == MAX_TRACKS).then_some(Kind::Video))
    }

    pub fn has(&self, track: u64) -> bool {
        self.kind(track).is_some()
    }

    pub fn plays(&self, track: u64) -> bool {
        self.kind(track).is_some_and(|kind| kind != Kind::Other)
    }

    pub fn forget_times(&mut self) {
        self.last = [None; MAX_TRACKS];
    }

    /// Tallies a block that starts at `time` and, if it says so, `lasts` some seconds.
    pub fn play(&mut self, block: &Block, time: f64, lasts: Option<f64>, tally: &mut Tally) -> Result<()> {
        let is_sound = self.kind(block.track) == Some(Kind::Audio);
        let last = &mut self.last[block.track as usize % MAX_TRACKS];
        let before = last.unwrap_or(Last { time, frames: 1.0, step: f64::INFINITY });
        let gap = (time - before.time).abs() / before.frames;
        let step = match gap {
            0.0 => before.step,
            // Pictures are stored out of order, so the gap to the one before may span several.
            _ if !is_sound || gap > LONGEST_FRAME => gap.min(before.step * 1.01),
            _ => gap,
        };
        *last = Some(Last { time, frames: block.frames, step });
        let end = time + lasts.unwrap_or(if step <= LONGEST_FRAME { step * block.frames } else { 0.0 });
        // A laced block may hold most of a second of sound, which would make a false peak if it fell in one instant.
        tally.spread(time, if is_sound { end } else { time }, block.bytes)?;
        tally.reach(end).map(drop)
    }
}
