//! Matroska and WebM: a Segment of timestamped clusters of blocks, and usually cues that list them.

pub mod ebml;
mod tracks;

use crate::media::chunked::{self, Chunks, Timeline};
use crate::media::reader::{Reader, be};
use crate::media::survey::{Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure, unless_flawed};
use ebml::{CLUSTER, Element, SEGMENT};
use std::ops::Range;
use tracks::{Block, Tracks};

const EBML: u64 = 0x1a45_dfa3;
const DOC_TYPE: u64 = 0x4282;
pub const SEEK_HEAD: u64 = 0x114d_9b74;
pub const SEEK: u64 = 0x4dbb;
pub const SEEK_ID: u64 = 0x53ab;
pub const SEEK_POSITION: u64 = 0x53ac;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const DURATION: u64 = 0x4489;
const TRACKS: u64 = 0x1654_ae6b;
const TIMESTAMP: u64 = 0xe7;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const BLOCK_DURATION: u64 = 0x9b;
pub const CUES: u64 = 0x1c53_bb6b;
pub const ATTACHMENTS: u64 = 0x1941_a469;
const CUE_POINT: u64 = 0xbb;
const CUE_TIME: u64 = 0xb3;
const CUE_TRACK_POSITIONS: u64 = 0xb7;
const CUE_TRACK: u64 = 0xf7;
const CUE_CLUSTER_POSITION: u64 = 0xf1;
const CUE_RELATIVE_POSITION: u64 = 0xf0;
/// What else may lie among the blocks: Void, CRC-32, Position, PrevSize, SilentTracks and EncryptedBlock, then
/// Tags, Chapters and Attachments.
const OTHERS: [u64; 9] = [0xec, 0xbf, 0xa7, 0xab, 0x5854, 0xaf, 0x1254_c367, 0x1043_a770, ATTACHMENTS];

/// This many blocks in a row, at most so many seconds apart, confirm a block boundary.
const RUN: usize = 4;
const RUN_SECONDS: f64 = 5.0;
/// How many elements of a cluster may come before its first sound or picture.
const MAX_PRELUDE: usize = 256;
/// A cue further into its cluster than this does not tell when the cluster starts.
const NEAR_CLUSTER_START: u64 = 64 << 10;

struct Segment {
    /// Where its body starts. Its tables count from there.
    base: u64,
    nanos_per_tick: f64,
    stated_ticks: Option<f64>,
    cues: Option<u64>,
    tracks: Tracks,
    /// The time of the cluster being walked, and whether a block of it has played.
    cluster_ticks: f64,
    cluster_plays: bool,
    /// The time of the last block.
    ticks: f64,
    /// Where the last element ended. A walk that goes on elsewhere has skipped something.
    expected: u64,
}

pub fn sniff(head: &[u8]) -> bool {
    head.get(..4).map(be) == Some(EBML)
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let size = reader.size();
    let header = Element::at(reader, 0, size)?;
    let doc_type = header.child(reader, DOC_TYPE)?.map(|name| reader.array(name.body)).transpose()?;
    let format = match doc_type.as_ref() {
        Some(b"webm") => "webm",
        Some(b"matr") | None => "matroska",
        Some(_) => return Err(ProbeError::NotMedia),
    };
    let mut segment = Segment {
        base: header.end,
        nanos_per_tick: 1e6,
        stated_ticks: None,
        cues: None,
        tracks: Tracks::new(),
        cluster_ticks: 0.0,
        cluster_plays: false,
        ticks: 0.0,
        expected: 0,
    };
    let head_end = segment.read_head(reader)?;
    let first =
        segment.find(reader, head_end..size)?.ok_or(ProbeError::Damaged("no frames were found in it"))?;
    if reader.be(head_end, 4)? != CLUSTER {
        reader.skip(head_end..first.offset);
    }
    let stated_end =
        segment.stated_ticks.filter(|&ticks| ticks > 0.0).map(|ticks| first.time + segment.seconds(ticks));
    let mut tally = Tally::new(size);
    tally.start_at(first.time);
    chunked::tally(reader, &mut segment, first, stated_end, &mut tally)?;
    tally.finish(format)
}

fn element(reader: &mut Reader, at: u64) -> Result<Element> {
    Element::at(reader, at, reader.size())
}

/// The block that `element` is or holds, and how many ticks it says that it lasts.
fn block_in(reader: &mut Reader, element: Element) -> Result<Option<(Block, Option<u64>)>> {
    let (block, lasts) = match element.id {
        SIMPLE_BLOCK => (Some(element), None),
        BLOCK_GROUP => (element.child(reader, BLOCK)?, element.field(reader, BLOCK_DURATION)?),
        _ => (None, None),
    };
    block.map(|block| Ok((Block::read(reader, block)?, lasts))).transpose()
}

impl Segment {
    fn seconds(&self, ticks: f64) -> f64 {
        ticks * self.nanos_per_tick / 1e9
    }

    /// Reads up to the first cluster or flaw, and returns where that is.
    fn read_head(&mut self, reader: &mut Reader) -> Result<u64> {
        let mut at = self.base;
        while let Some(element) = unless_flawed(element(reader, at))?.filter(|element| element.id != CLUSTER)
        {
            unless_flawed(self.read_setting(reader, at, element))?;
            at = element.end;
        }
        reader.end_of(at, 4).map(|_| at)
    }

    fn read_setting(&mut self, reader: &mut Reader, at: u64, element: Element) -> Result<()> {
        match element.id {
            SEGMENT => self.base = element.body,
            INFO => {
                self.nanos_per_tick =
                    element.field(reader, TIMESTAMP_SCALE)?.map_or(1e6, |nanos| nanos as f64);
                self.stated_ticks =
                    element.child(reader, DURATION)?.map(|field| field.float(reader)).transpose()?;
            }
            TRACKS => self.tracks.read(reader, element)?,
            SEEK_HEAD => element.each_child(reader, |reader, seek| {
                if seek.id == SEEK && seek.field(reader, SEEK_ID)? == Some(CUES) {
                    self.cues = seek.field(reader, SEEK_POSITION)?.map(|at| self.base.saturating_add(at));
                }
                Ok(())
            })?,
            CUES => self.cues = Some(at),
            _ => {}
        }
        Ok(())
    }

    fn play(&mut self, at: u64, block: &Block, lasts: Option<u64>, timeline: &mut Timeline) -> Result<()> {
        ensure(self.tracks.has(block.track), "a block belongs to no track")?;
        if !self.tracks.plays(block.track) {
            return Ok(());
        }
        if !self.cluster_plays {
            timeline.chunk_starts(Mark { offset: at, time: self.seconds(self.cluster_ticks) })?;
        } else if at != self.expected {
            // The header of this block's cluster may be among what was skipped.
            self.cluster_ticks = self.cluster_ticks.max(self.ticks - block.ticks);
            timeline
                .chunk_starts(Mark { offset: at, time: self.seconds(self.cluster_ticks + block.ticks) })?;
        }
        (self.cluster_plays, self.ticks) = (true, self.cluster_ticks + block.ticks);
        let (time, lasts) = (self.seconds(self.ticks), lasts.map(|ticks| self.seconds(ticks as f64)));
        self.tracks.play(block, time, lasts, timeline.tally)
    }

    /// The cluster at `at`, if there is one and it holds sound or pictures.
    fn cluster(&self, reader: &mut Reader, at: u64) -> Result<Option<Mark>> {
        if reader.be(at, 4)? != CLUSTER {
            return Ok(None);
        }
        let (mut child, mut ticks) = (element(reader, at)?, None);
        for _ in 0..MAX_PRELUDE {
            child = element(reader, child.end)?;
            match (child.id, block_in(reader, child)?) {
                (TIMESTAMP, _) => ticks = Some(child.unsigned(reader)?),
                (_, Some((block, _))) if self.tracks.plays(block.track) => {
                    return Ok(ticks.map(|ticks| Mark { offset: at, time: self.seconds(ticks as f64) }));
                }
                (id, None) if !OTHERS.contains(&id) => break,
                _ => {}
            }
        }
        Ok(None)
    }

    fn starts_run_of_blocks(&self, reader: &mut Reader, mut at: u64) -> Result<bool> {
        let mut first = None;
        for _ in 0..RUN {
            let element = element(reader, at)?;
            let Some((block, _)) = block_in(reader, element)? else { return Ok(false) };
            let apart = self.seconds(block.ticks - *first.get_or_insert(block.ticks)).abs();
            if !self.tracks.has(block.track) || apart > RUN_SECONDS {
                return Ok(false);
            }
            at = element.end;
        }
        Ok(true)
    }

    fn cue(&self, reader: &mut Reader, point: Element) -> Result<Option<Mark>> {
        let (Some(ticks), Some(place)) =
            (point.field(reader, CUE_TIME)?, point.child(reader, CUE_TRACK_POSITIONS)?)
        else {
            return Ok(None);
        };
        let inside = place.field(reader, CUE_RELATIVE_POSITION)?.unwrap_or(0);
        let plays = place.field(reader, CUE_TRACK)?.is_none_or(|track| self.tracks.plays(track));
        let cluster =
            place.field(reader, CUE_CLUSTER_POSITION)?.filter(|_| plays && inside <= NEAR_CLUSTER_START);
        Ok(cluster.map(|at| Mark { offset: self.base.saturating_add(at), time: self.seconds(ticks as f64) }))
    }
}

impl Chunks for Segment {
    const READS_ONLY_HEADS: bool = false;

    fn walk(&mut self, reader: &mut Reader, at: u64, timeline: &mut Timeline) -> Result<Option<u64>> {
        let element = element(reader, at)?;
        match (element.id, block_in(reader, element)?) {
            (_, Some((block, lasts))) => self.play(at, &block, lasts, timeline)?,
            (EBML, _) => return Ok(None),
            (TIMESTAMP, _) => {
                (self.cluster_ticks, self.cluster_plays) = (element.unsigned(reader)? as f64, false)
            }
            (CLUSTER | BLOCK_GROUP | SEEK_HEAD | INFO | TRACKS | CUES, _) => {}
            (id, _) => ensure(OTHERS.contains(&id), "an element is of no known kind")?,
        }
        self.expected = element.end;
        Ok(Some(element.end))
    }

    fn skip_to(&mut self, _: Mark) {
        self.tracks.forget_times();
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<Mark>> {
        reader.search(range, |byte| u64::from(byte) == CLUSTER >> 24, |reader, at| self.cluster(reader, at))
    }

    fn resume(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let starts = |byte| [CLUSTER >> 24, EBML >> 24, SIMPLE_BLOCK, BLOCK_GROUP].contains(&u64::from(byte));
        reader.search(range, starts, |reader, at| {
            let fits = match reader.be(at, 4)? {
                EBML => element(reader, at)?.child(reader, DOC_TYPE)?.is_some(),
                CLUSTER => self.cluster(reader, at)?.is_some(),
                _ => self.starts_run_of_blocks(reader, at)?,
            };
            Ok(fits.then_some(at))
        })
    }

    fn table(&mut self, reader: &mut Reader) -> Result<Vec<Mark>> {
        let mut marks = Marks::default();
        let cues = self.cues.map(|at| element(reader, at)).transpose()?;
        if let Some(cues) = cues.filter(|cues| cues.id == CUES) {
            cues.each_child(reader, |reader, point| {
                if point.id == CUE_POINT {
                    self.cue(reader, point)?.inspect(|&mark| marks.push(mark));
                }
                Ok(())
            })?;
        }
        Ok(marks.into_vec())
    }
}
