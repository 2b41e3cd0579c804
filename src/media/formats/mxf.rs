//! MXF: key, length and value triplets, in partitions that may each carry a part of the index.

use crate::media::reader::{MOST_SAMPLES, Reader, be};
use crate::media::survey::{Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure};
use rustc_hash::FxHashMap;

const SMPTE: [u8; 4] = [0x06, 0x0e, 0x2b, 0x34];
const INSTANCE: u64 = 0x3c0a;
const DURATION: u64 = 0x0202;
const EDIT_RATE: u64 = 0x4b01;
const SEQUENCE: u64 = 0x4803;
const INDEX_EDIT_RATE: u64 = 0x3f0b;
const INDEX_START: u64 = 0x3f0c;
const INDEX_DURATION: u64 = 0x3f0d;
const INDEX_UNIT_BYTES: u64 = 0x3f05;
const INDEX_ENTRIES: u64 = 0x3f0a;

const MAX_TRACKS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Key {
    Partition,
    Footer,
    PartitionList,
    Track,
    Sequence,
    Index,
    /// With its track's number.
    Essence(u64),
    Other,
}

#[derive(Clone, Copy)]
struct Triplet {
    key: Key,
    value: u64,
    end: u64,
}

impl Triplet {
    fn at(reader: &mut Reader, at: u64) -> Result<Triplet> {
        let head: [u8; 17] = reader.array(at)?;
        ensure(head.starts_with(&SMPTE) && head[16] <= 0x88, "a key is missing")?;
        let key = match (&head[4..6], &head[8..16]) {
            ([2, 5], [0x0d, 1, 2, 1, 1, 2 | 3, ..]) => Key::Partition,
            ([2, 5], [0x0d, 1, 2, 1, 1, 4, ..]) => Key::Footer,
            ([2, 5], [0x0d, 1, 2, 1, 1, 0x11, ..]) => Key::PartitionList,
            ([2, 0x53], [0x0d, 1, 2, 1, 1, 0x10, ..]) => Key::Index,
            ([2, 0x53], [0x0d, 1, 1, 1, 1, 1, 0x3b, _]) => Key::Track,
            ([2, 0x53], [0x0d, 1, 1, 1, 1, 1, 0x0f, _]) => Key::Sequence,
            // The standard container, or a maker's own.
            ([1, 2], [0x0d | 0x0e, _, 3, 1, track @ ..]) => Key::Essence(be(track)),
            // Encrypted essence.
            ([2, 4], [0x0d, 1, 3, 1, 2, 0x7e, ..]) => Key::Essence(0),
            _ => Key::Other,
        };
        let extra = usize::from(head[16].saturating_sub(0x80));
        let len = if head[16] < 0x80 { head[16].into() } else { reader.be(at + 17, extra)? };
        let value = at + 17 + extra as u64;
        Ok(Triplet { key, value, end: reader.end_of(value, len)? })
    }

    /// Where the item called `tag` starts in this set.
    fn find(self, reader: &mut Reader, tag: u64) -> Result<Option<u64>> {
        let mut at = self.value;
        while at + 4 <= self.end {
            let head = reader.be(at, 4)?;
            if head >> 16 == tag {
                return Ok(Some(at + 4));
            }
            at += 4 + (head & 0xffff);
        }
        Ok(None)
    }

    fn number(self, reader: &mut Reader, tag: u64, len: usize) -> Result<Option<u64>> {
        self.find(reader, tag)?.map(|at| reader.be(at, len)).transpose()
    }

    fn id(self, reader: &mut Reader, tag: u64) -> Result<Option<[u8; 16]>> {
        self.find(reader, tag)?.map(|at| reader.array(at)).transpose()
    }

    /// Edit units a second.
    fn rate(self, reader: &mut Reader, tag: u64) -> Result<Option<f64>> {
        let rate =
            self.number(reader, tag, 8)?.map(|fraction| (fraction >> 32) as f64 / f64::from(fraction as u32));
        Ok(rate.filter(|rate| rate.is_normal()))
    }
}

/// What the partitions read so far have told.
#[derive(Default)]
struct Findings {
    /// Each track's sequence and edit rate, and each sequence's length in edit units.
    tracks: Vec<([u8; 16], f64)>,
    sequences: FxHashMap<[u8; 16], u64>,
    /// Offsets within the essence.
    marks: Marks,
    /// The time that the index covers.
    indexed: f64,
    indexed_from_start: bool,
}

impl Findings {
    /// Reads the metadata and index of the partition at `at`. Returns where they end.
    fn read_partition(&mut self, reader: &mut Reader, at: u64) -> Result<u64> {
        let pack = Triplet::at(reader, at)?;
        ensure(matches!(pack.key, Key::Partition | Key::Footer), "a partition is not where it is listed")?;
        let mut at = pack.end;
        while at < reader.size() {
            let set = Triplet::at(reader, at)?;
            match set.key {
                Key::Track if self.tracks.len() < MAX_TRACKS => {
                    self.tracks.extend(set.id(reader, SEQUENCE)?.zip(set.rate(reader, EDIT_RATE)?));
                }
                Key::Sequence if self.sequences.len() < MAX_TRACKS => {
                    let units = set.number(reader, DURATION, 8)?.filter(|&units| units as i64 > 0);
                    self.sequences.extend(set.id(reader, INSTANCE)?.zip(units));
                }
                Key::Index => self.read_index(reader, set)?,
                Key::Partition | Key::Footer | Key::PartitionList | Key::Essence(_) => break,
                _ => {}
            }
            at = set.end;
        }
        Ok(at)
    }

    fn read_index(&mut self, reader: &mut Reader, set: Triplet) -> Result<()> {
        let Some(rate) = set.rate(reader, INDEX_EDIT_RATE)? else { return Ok(()) };
        let start = set.number(reader, INDEX_START, 8)?.unwrap_or(0) as f64;
        let units = set.number(reader, INDEX_DURATION, 8)?.unwrap_or(0) as f64;
        self.indexed = self.indexed.max((start + units) / rate);
        self.indexed_from_start |= start == 0.0;
        let is_constant = set.number(reader, INDEX_UNIT_BYTES, 4)?.is_some_and(|bytes| bytes > 0);
        let Some(entries) = set.find(reader, INDEX_ENTRIES)?.filter(|_| !is_constant) else { return Ok(()) };
        let (count, stride) = (reader.be(entries, 4)?, reader.be(entries + 4, 4)?);
        ensure(count == 0 || (stride >= 11 && count * stride <= set.end - entries), "its index overflows")?;
        for i in 0..count {
            let offset = reader.be(entries + 8 + i * stride + 3, 8)?;
            self.marks.push(Mark { offset: reader.end_of(offset, 0)?, time: (start + i as f64) / rate });
        }
        Ok(())
    }

    /// The shortest track's playing time, since longer tracks describe the source tape.
    fn stated(&self) -> Option<f64> {
        let seconds = |(sequence, rate): &([u8; 16], f64)| Some(*self.sequences.get(sequence)? as f64 / rate);
        self.tracks.iter().filter_map(seconds).reduce(f64::min)
    }
}

pub fn sniff(head: &[u8]) -> bool {
    head.starts_with(&SMPTE) && head.get(4..14) == Some(&[2, 5, 1, 1, 0x0d, 1, 2, 1, 1, 2])
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let (mut found, size) = (Findings::default(), reader.size());
    let essence = found.read_partition(reader, 0)?;
    let partitions = partitions(reader)?;
    let &footer = partitions.last().ok_or(ProbeError::CutOff)?;
    let mut last = Findings::default();
    last.read_partition(reader, footer)?;
    let stated = last.stated().or(found.stated());
    if let Some(&(_, rate)) = found.tracks.first().filter(|_| reader.is_small()) {
        // Counting elements works only for frame-wrapped essence, so check it against the stated duration.
        let (tally, frames) = tally_frames(reader, essence, rate)?;
        if frames > 1 && stated.is_none_or(|stated| (tally.duration() / stated - 1.0).abs() < 0.1) {
            return tally.finish("mxf");
        }
    }
    if last.indexed_from_start {
        found = last;
    } else {
        for at in partitions {
            found.read_partition(reader, at)?;
        }
    }
    let mut marks = found.marks.into_vec();
    let duration = stated.unwrap_or(0.0).max(found.indexed);
    let (Some(first), Some(last)) = (marks.first(), marks.last().filter(|last| last.time > 0.0)) else {
        return Tally::steady(size, duration, footer.saturating_sub(essence))?.finish("mxf");
    };
    // The index does not say where the last frame ends.
    let rest = (last.offset - first.offset) as f64 * (duration / last.time - 1.0);
    marks.push(Mark { offset: last.offset.saturating_add(rest as u64).min(size), time: duration });
    let mut tally = Tally::new(size);
    tally.spread_between(&marks)?;
    tally.finish("mxf")
}

/// Partition offsets, evenly sampled to fit the read budget and ending with the footer. Empty without one.
fn partitions(reader: &mut Reader) -> Result<Vec<u64>> {
    let size = reader.size();
    let list = size.checked_sub(reader.be(size - 4, 4)?).map(|at| Triplet::at(reader, at));
    let list = match list {
        Some(Err(error @ (ProbeError::Io(_) | ProbeError::TooCostly))) => return Err(error),
        Some(Ok(list)) if list.key == Key::PartitionList => list,
        _ => {
            let header = Triplet::at(reader, 0)?;
            return Ok(Some(reader.be(header.value + 24, 8)?)
                .filter(|&footer| footer > 0)
                .into_iter()
                .collect());
        }
    };
    let listed = (list.end - list.value) / 12;
    let wanted = listed.min(MOST_SAMPLES - 16);
    (1..=wanted)
        .map(|i| {
            reader
                .be(list.value + 12 * ((i as f64 / wanted as f64 * listed as f64).round() as u64 - 1) + 4, 8)
        })
        .collect()
}

/// Takes each essence element for one edit unit of its track. Also returns the most that any track has.
fn tally_frames(reader: &mut Reader, mut at: u64, rate: f64) -> Result<(Tally, u64)> {
    let (mut tally, mut counts) = (Tally::new(reader.size()), FxHashMap::<u64, u64>::default());
    while at < reader.size() {
        let element = Triplet::at(reader, at)?;
        if let Key::Essence(track) = element.key {
            ensure(counts.len() < MAX_TRACKS, "it has too many tracks")?;
            let count = counts.entry(track).or_default();
            tally.add(*count as f64 / rate, element.end - element.value)?;
            *count += 1;
            tally.reach(*count as f64 / rate)?;
        }
        at = element.end;
    }
    Ok((tally, counts.into_values().max().unwrap_or(0)))
}
