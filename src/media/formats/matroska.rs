//! Matroska and WebM: a Segment of timestamped clusters of blocks, and usually cues that list them.

use crate::media::chunked::{self, Chunks, LONGEST_STEP_BACK};
use crate::media::reader::{Reader, be};
use crate::media::survey::{Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure};
use std::ops::Range;

const EBML: u64 = 0x1a45_dfa3;
const DOC_TYPE: u64 = 0x4282;
const SEGMENT: u64 = 0x1853_8067;
const SEEK_HEAD: u64 = 0x114d_9b74;
const SEEK: u64 = 0x4dbb;
const SEEK_ID: u64 = 0x53ab;
const SEEK_POSITION: u64 = 0x53ac;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const DURATION: u64 = 0x4489;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const BLOCK_DURATION: u64 = 0x9b;
const CUES: u64 = 0x1c53_bb6b;
const CUE_POINT: u64 = 0xbb;
const CUE_TIME: u64 = 0xb3;
const CUE_TRACK_POSITIONS: u64 = 0xb7;
const CUE_CLUSTER_POSITION: u64 = 0xf1;
const CUE_RELATIVE_POSITION: u64 = 0xf0;
const CRC: u64 = 0xbf;

const MAX_TRACKS: usize = 128;
/// A cue further into its cluster than this, such as a subtitle's, does not tell when the cluster starts.
const NEAR_CLUSTER_START: u64 = 64 << 10;

#[derive(Clone, Copy)]
struct Element {
    id: u64,
    body: u64,
    /// The end of its parent, if a live writer left its size open.
    end: u64,
    open: bool,
}

impl Element {
    fn at(reader: &mut Reader, at: u64, parent_end: u64) -> Result<Element> {
        let head: [u8; 12] = reader.peek(at)?;
        let id_len = head[0].leading_zeros() as usize + 1;
        ensure(id_len <= 4, "an element has no name")?;
        reader.end_of(at, id_len as u64 + 1)?;
        let (size, size_len) = number(&head[id_len..])?;
        let (id, body) = (be(&head[..id_len]), reader.end_of(at, (id_len + size_len) as u64)?);
        let open = size == (1 << (7 * size_len)) - 1 && matches!(id, SEGMENT | CLUSTER);
        let end = if open { parent_end } else { reader.end_of(body, size)? };
        ensure(body <= end && end <= parent_end, "an element is larger than its parent")?;
        Ok(Element { id, body, end, open })
    }

    fn each_child(
        self, reader: &mut Reader, mut visit: impl FnMut(&mut Reader, Element) -> Result<()>,
    ) -> Result<()> {
        let mut at = self.body;
        while at < self.end {
            let child = Element::at(reader, at, self.end)?;
            visit(reader, child)?;
            at = child.end;
        }
        Ok(())
    }

    fn child(self, reader: &mut Reader, id: u64) -> Result<Option<Element>> {
        let mut at = self.body;
        while at < self.end {
            match Element::at(reader, at, self.end)? {
                child if child.id == id => return Ok(Some(child)),
                child => at = child.end,
            }
        }
        Ok(None)
    }

    fn unsigned(self, reader: &mut Reader) -> Result<u64> {
        ensure(self.end - self.body <= 8, "a number is too long")?;
        reader.be(self.body, (self.end - self.body) as usize)
    }

    fn field(self, reader: &mut Reader, id: u64) -> Result<Option<u64>> {
        self.child(reader, id)?.map(|child| child.unsigned(reader)).transpose()
    }

    fn float(self, reader: &mut Reader) -> Result<f64> {
        let bits = self.unsigned(reader)?;
        Ok(if self.end - self.body == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) })
    }
}

/// The variable-length number that starts `bytes`, of which there are at least eight, and its length.
fn number(bytes: &[u8]) -> Result<(u64, usize)> {
    let len = bytes[0].leading_zeros() as usize + 1;
    ensure(len <= 8, "a number is too long")?;
    Ok((be(&bytes[..len]) & ((1 << (7 * len)) - 1), len))
}

struct Segment {
    element: Element,
    nanos_per_tick: f64,
    cues: Option<u64>,
    /// The time of the last block of each track, and the shortest recent step, which stands for a frame's length.
    tracks: [Option<(f64, f64)>; MAX_TRACKS],
    /// The time of the last cluster.
    now: f64,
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
    let file = Element { body: header.end, end: size, ..header };
    let element = file.child(reader, SEGMENT)?.ok_or(ProbeError::CutOff)?;
    let mut segment =
        Segment { element, nanos_per_tick: 1e6, cues: None, tracks: [None; MAX_TRACKS], now: 0.0 };
    let (first, stated) = segment.read_head(reader)?;
    let mut tally = Tally::new(size);
    tally.start_at(first.time);
    chunked::tally(reader, &mut segment, first, element.end, &mut tally)?;
    if let Some(stated) = stated.filter(|&stated| stated > 0.0 && !element.open) {
        ensure(tally.duration() < stated * 1.1 + 10.0, "its timestamps run past its stated length")?;
    }
    tally.finish(format)
}

impl Segment {
    fn seconds(&self, ticks: f64) -> f64 {
        ticks * self.nanos_per_tick / 1e9
    }

    /// Reads up to the first cluster. Returns that and the stated duration.
    fn read_head(&mut self, reader: &mut Reader) -> Result<(Mark, Option<f64>)> {
        let (mut at, mut duration) = (self.element.body, None);
        while at < self.element.end {
            let element = Element::at(reader, at, self.element.end)?;
            match element.id {
                CLUSTER => {
                    let ticks = element.field(reader, TIMESTAMP)?.unwrap_or(0);
                    let first = Mark { offset: at, time: self.seconds(ticks as f64) };
                    return Ok((first, duration.map(|ticks| self.seconds(ticks))));
                }
                INFO => {
                    self.nanos_per_tick =
                        element.field(reader, TIMESTAMP_SCALE)?.map_or(1e6, |nanos| nanos as f64);
                    duration =
                        element.child(reader, DURATION)?.map(|field| field.float(reader)).transpose()?;
                }
                SEEK_HEAD => element.each_child(reader, |reader, seek| {
                    if seek.id == SEEK && seek.field(reader, SEEK_ID)? == Some(CUES) {
                        self.cues =
                            seek.field(reader, SEEK_POSITION)?.map(|at| self.element.body.saturating_add(at));
                    }
                    Ok(())
                })?,
                CUES => self.cues = Some(at),
                _ => {}
            }
            at = element.end;
        }
        Err(if self.element.open { ProbeError::CutOff } else { ProbeError::NotMedia })
    }

    fn block(
        &mut self, reader: &mut Reader, block: Element, cluster_ticks: f64, ticks: Option<u64>,
        tally: &mut Tally,
    ) -> Result<()> {
        let head: [u8; 10] = reader.peek(block.body)?;
        let (track, len) = number(&head)?;
        let bytes = (block.end - block.body).checked_sub(len as u64 + 3);
        let time = self.seconds(cluster_ticks + f64::from(be(&head[len..len + 2]) as i16));
        tally.add(time, bytes.ok_or(ProbeError::Damaged("a block is shorter than its header"))?)?;
        let track = &mut self.tracks[track as usize % MAX_TRACKS];
        let (before, step) = track.unwrap_or((time, f64::INFINITY));
        // Frames are stored out of order, so the gap to the one before may span several.
        let gap = (time - before).abs();
        let step = if gap > 0.0 { gap.min(step * 1.01) } else { step };
        *track = Some((time, step));
        let guess = if step <= 2.0 { step } else { 0.0 };
        tally.reach(time + ticks.map_or(guess, |ticks| self.seconds(ticks as f64))).map(drop)
    }

    fn cue(&self, reader: &mut Reader, point: Element) -> Result<Option<Mark>> {
        let (Some(ticks), Some(place)) =
            (point.field(reader, CUE_TIME)?, point.child(reader, CUE_TRACK_POSITIONS)?)
        else {
            return Ok(None);
        };
        let inside = place.field(reader, CUE_RELATIVE_POSITION)?.unwrap_or(0);
        let cluster = place.field(reader, CUE_CLUSTER_POSITION)?.filter(|_| inside <= NEAR_CLUSTER_START);
        Ok(cluster.map(|at| Mark {
            offset: self.element.body.saturating_add(at),
            time: self.seconds(ticks as f64),
        }))
    }
}

impl Chunks for Segment {
    const READS_ONLY_HEADS: bool = false;

    fn walk(&mut self, reader: &mut Reader, at: u64, tally: &mut Tally) -> Result<u64> {
        let cluster = Element::at(reader, at, self.element.end)?;
        if cluster.id != CLUSTER {
            return Ok(cluster.end);
        }
        let (mut at, mut ticks) = (cluster.body, 0.0);
        while at < cluster.end {
            let child = Element::at(reader, at, cluster.end)?;
            match child.id {
                TIMESTAMP => {
                    ticks = child.unsigned(reader)? as f64;
                    ensure(
                        self.seconds(ticks) > self.now - LONGEST_STEP_BACK,
                        "its timestamps run backwards",
                    )?;
                    self.now = self.seconds(ticks);
                }
                SIMPLE_BLOCK => self.block(reader, child, ticks, None, tally)?,
                BLOCK_GROUP => {
                    if let Some(block) = child.child(reader, BLOCK)? {
                        let lasts = child.field(reader, BLOCK_DURATION)?;
                        self.block(reader, block, ticks, lasts, tally)?;
                    }
                }
                // Only the Segment's children have four-byte IDs, so one ends a cluster of unknown size.
                0x1000_0000.. if cluster.open => break,
                _ => {}
            }
            at = child.end;
        }
        Ok(at)
    }

    fn skip_to(&mut self, mark: Mark) {
        (self.tracks, self.now) = ([None; MAX_TRACKS], mark.time);
    }

    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<Mark>> {
        reader.search(
            range,
            |byte| u64::from(byte) == CLUSTER >> 24,
            |reader, at| {
                if reader.be(at, 4)? != CLUSTER {
                    return Ok(None);
                }
                let cluster = Element::at(reader, at, self.element.end)?;
                let mut first = Element::at(reader, cluster.body, cluster.end)?;
                if first.id == CRC {
                    first = Element::at(reader, first.end, cluster.end)?;
                }
                let ticks = (first.id == TIMESTAMP).then(|| first.unsigned(reader)).transpose()?;
                Ok(ticks.map(|ticks| Mark { offset: at, time: self.seconds(ticks as f64) }))
            },
        )
    }

    fn table(&mut self, reader: &mut Reader) -> Result<Vec<Mark>> {
        let mut marks = Marks::default();
        let cues = self.cues.map(|at| Element::at(reader, at, self.element.end)).transpose()?;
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
