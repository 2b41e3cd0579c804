//! MXF: key, length and value triplets, in partitions that may each carry a part of the index.

mod essence;
mod klv;

use crate::media::reader::{MOST_SAMPLES, Reader};
use crate::media::survey::{Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure, unless_flawed};
use klv::{Key, SMPTE, Triplet};
use rustc_hash::FxHashMap;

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
            let Some(set) = unless_flawed(Triplet::at(reader, at))? else { break };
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
    let mut found = Findings::default();
    let start = found.read_partition(reader, 0)?;
    let (rate, stated) = (found.tracks.first().map(|&(_, rate)| rate), found.stated());
    let indexed = unless_flawed(tally_index(reader, found, start))?;
    let before = reader.flaws().clone();
    if let Some(rate) = rate.filter(|_| reader.is_small())
        && let Some(counted) = essence::tally_all(reader, start, rate)?
        // Counting elements works only for frame-wrapped essence, so check it against the index.
        && indexed.as_ref().is_none_or(|indexed| (counted.duration() / indexed.duration() - 1.0).abs() < 0.1)
    {
        return counted.finish("mxf");
    }
    reader.restore(before);
    if let Some(indexed) = indexed {
        return indexed.finish("mxf");
    }
    let (first, size) = (essence::first(reader, start)?, reader.size());
    reader.note_cut();
    if first.end < size {
        return essence::tally_at_samples(reader, start, first, rate.ok_or(ProbeError::CutOff)?)?
            .finish("mxf");
    }
    // It is wrapped by clip, and the part of the clip that is there plays for its share of the time.
    let present = size.saturating_sub(first.value);
    let share = present as f64 / (first.end - first.value).max(1) as f64;
    Tally::steady(size, stated.ok_or(ProbeError::CutOff)? * share, present)?.finish("mxf")
}

/// For a file that was closed. `found` holds its header, and its essence starts at `start`.
fn tally_index(reader: &mut Reader, mut found: Findings, start: u64) -> Result<Tally> {
    let (partitions, size) = partitions(reader)?;
    let &footer = partitions.last().ok_or(ProbeError::CutOff)?;
    let mut last = Findings::default();
    last.read_partition(reader, footer)?;
    let stated = last.stated().or(found.stated());
    if last.indexed_from_start {
        found = last;
    } else {
        for at in partitions {
            unless_flawed(found.read_partition(reader, at))?;
        }
    }
    reader.stop_at(size);
    let mut marks = found.marks.into_vec();
    let duration = stated.unwrap_or(0.0).max(found.indexed);
    let (Some(first), Some(last)) = (marks.first(), marks.last().filter(|last| last.time > 0.0)) else {
        return Tally::steady(size, duration, footer.saturating_sub(start));
    };
    // The index does not say where the last frame ends.
    let rest = (last.offset - first.offset) as f64 * (duration / last.time - 1.0);
    marks.push(Mark { offset: last.offset.saturating_add(rest as u64).min(size), time: duration });
    let mut tally = Tally::new(size);
    tally.spread_between(&marks)?;
    Ok(tally)
}

fn footer(reader: &mut Reader) -> Result<u64> {
    let (header, size) = (Triplet::at(reader, 0)?, reader.size());
    let stated = reader.be(header.value + 24, 8)?;
    // A writer that cannot seek back names it only in the list of partitions, just before the file's last four bytes.
    let at = if stated > 0 { stated } else { reader.be(size - 12, 8)? };
    reader.end_of(at, 0)?;
    ensure(Triplet::at(reader, at)?.key == Key::Footer, "it has no footer").map(|()| at)
}

/// Partition offsets, evenly sampled to fit the read budget and ending with the footer, and where the file ends.
fn partitions(reader: &mut Reader) -> Result<(Vec<u64>, u64)> {
    let footer = footer(reader)?;
    let mut at = footer;
    // The list of partitions follows the footer.
    let list = loop {
        match unless_flawed(Triplet::at(reader, at))? {
            Some(list) if list.key == Key::PartitionList => break list,
            Some(other) if !sniff(&reader.peek::<16>(at)?) => at = other.end,
            _ => return Ok((vec![footer], at)),
        }
    };
    let listed = (list.end - list.value) / 12;
    let wanted = listed.min(MOST_SAMPLES - 16);
    let entry = |i: u64| (i as f64 / wanted as f64 * listed as f64).round() as u64 - 1;
    let offsets =
        (1..=wanted).map(|i| reader.be(list.value + 12 * entry(i) + 4, 8)).collect::<Result<_>>()?;
    Ok((offsets, list.end))
}
