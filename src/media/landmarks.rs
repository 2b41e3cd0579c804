//! Tells from the head of a file what a player or a library's scan reads before it plays.

use super::formats::matroska::ebml::{CLUSTER, Element, SEGMENT};
use super::formats::matroska::{ATTACHMENTS, CUES, SEEK, SEEK_HEAD, SEEK_ID, SEEK_POSITION};
use super::formats::mp4::atom::Atom;
use super::formats::{avi, flac, matroska, mp4, tags, wav};
use super::reader::{CELL, Reader};
use super::{Result, Source};
use crate::units::MIB;
use std::io;
use std::ops::Range;

const MAX_RANGES: usize = 8;
const MAX_BYTES: u64 = 64 * MIB;
/// The last timestamps and any trailing tags lie this near the end.
const TAIL: u64 = MIB;
/// How many boxes, elements or chunks may come before the payload.
const MAX_HEADERS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Landmarks {
    /// Where the sound and pictures begin, or 0 if that is unknown. If the headers are longer than the head, this
    /// is the end of the last one that starts in it.
    pub payload_start: u64,
    /// What is read further on, in order and apart: at most 8 ranges and 64 MiB.
    pub index: Vec<Range<u64>>,
}

/// A file that reads as zeros after its head. No container takes those for a header, so a walk ends there.
struct Head<'a> {
    bytes: &'a [u8],
    size: u64,
}

impl Source for Head<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let known = &self.bytes[offset.min(self.bytes.len() as u64) as usize..];
        let (front, rest) = into.split_at_mut(known.len().min(into.len()));
        front.copy_from_slice(&known[..front.len()]);
        rest.fill(0);
        Ok(())
    }
}

/// `head` is the start of a file of `size` bytes. No more than 512 KiB of it are looked at.
pub fn landmarks(head: &[u8], size: u64) -> Landmarks {
    let head = Head { bytes: &head[..head.len().min(CELL as usize)], size };
    let mut found = Landmarks::default();
    // What was found before a flaw, or before the end of the head, still holds.
    let _ = walk(&mut Reader::new(&head), &mut found);
    Landmarks { payload_start: found.payload_start.min(size), index: within_bounds(found.index, size) }
}

fn walk(reader: &mut Reader, found: &mut Landmarks) -> Result<()> {
    found.payload_start = tags::skip_leading(reader)?;
    let magic: [u8; 16] = reader.peek(found.payload_start)?;
    match &magic {
        magic if wav::sniff(magic) || avi::sniff(magic) => walk_riff(reader, found),
        magic if matroska::sniff(magic) => walk_matroska(reader, found),
        magic if mp4::sniff(magic) => walk_mp4(reader, found),
        magic if flac::sniff(magic) => walk_flac(reader, found),
        _ => Ok(()),
    }
}

fn walk_mp4(reader: &mut Reader, found: &mut Landmarks) -> Result<()> {
    let mut is_fragmented = false;
    for _ in 0..MAX_HEADERS {
        let atom = Atom::top(reader, found.payload_start)?;
        match &atom.name {
            b"moof" => break,
            b"moov" => is_fragmented = matches!(atom.child(reader, b"mvex"), Ok(Some(_))),
            b"mdat" => {
                found.payload_start = atom.body;
                // Fragments are more of the payload.
                found.index.extend((!is_fragmented).then(|| atom.end..reader.size()));
                break;
            }
            _ => {}
        }
        found.payload_start = atom.end;
    }
    Ok(())
}

fn walk_matroska(reader: &mut Reader, found: &mut Landmarks) -> Result<()> {
    let (size, mut base, mut named) = (reader.size(), 0, Vec::new());
    for _ in 0..MAX_HEADERS {
        let Ok(element) = Element::at(reader, found.payload_start, size) else { break };
        match element.id {
            CLUSTER => break,
            SEGMENT => base = element.body,
            SEEK_HEAD => drop(list_seeks(reader, element, base, &mut named)),
            _ => {}
        }
        found.payload_start = element.end;
    }
    named.retain(|&(at, _)| (found.payload_start..size).contains(&at));
    named.sort_unstable();
    // An element's length is stored with it, out of sight. It ends by the next one, but clusters may lie between.
    for (i, &(at, id)) in named.iter().enumerate() {
        let longest = match id {
            CLUSTER => 0,
            ATTACHMENTS => MAX_BYTES,
            CUES => MIB + size / 64,
            _ => MIB,
        };
        found.index.push(at..named.get(i + 1).map_or(size, |next| next.0).min(at + longest));
    }
    Ok(())
}

/// Adds the offset and the id of each element that a SeekHead names.
fn list_seeks(reader: &mut Reader, list: Element, base: u64, named: &mut Vec<(u64, u64)>) -> Result<()> {
    list.each_child(reader, |reader, seek| {
        if seek.id == SEEK {
            let position = seek.field(reader, SEEK_POSITION)?.map(|position| base.saturating_add(position));
            named.extend(position.zip(seek.field(reader, SEEK_ID)?));
        }
        Ok(())
    })
}

fn walk_riff(reader: &mut Reader, found: &mut Landmarks) -> Result<()> {
    let start = found.payload_start;
    let (first_end, mut long_len) = (start + 8 + reader.le(start + 4, 4)?, None);
    found.payload_start += 12;
    for _ in 0..MAX_HEADERS {
        let (at, body) = (found.payload_start, found.payload_start + 8);
        let (name, len) = (reader.array::<4>(at)?, reader.le(at + 4, 4)?);
        let (len, end) = match &name {
            [0, ..] => break,
            b"data" => (long_len.filter(|_| len == 0xffff_ffff).unwrap_or(len), reader.size()),
            // A long AVI file has more frames after its first part's index.
            b"LIST" if &reader.array(body)? == b"movi" => (len, first_end),
            _ => {
                if &name == b"ds64" {
                    long_len = Some(reader.le(body + 8, 8)?);
                }
                found.payload_start = reader.end_of(body, len + len % 2)?;
                continue;
            }
        };
        found.payload_start = body;
        if !wav::is_placeholder(len, reader.size() - body) {
            found.index.push(reader.end_of(body, len)?..end);
        }
        break;
    }
    Ok(())
}

fn walk_flac(reader: &mut Reader, found: &mut Landmarks) -> Result<()> {
    found.payload_start += 4;
    for _ in 0..MAX_HEADERS {
        let head = reader.be(found.payload_start, 4)?;
        if head == 0 {
            break;
        }
        found.payload_start = reader.end_of(found.payload_start + 4, head & 0xff_ffff)?;
        if head >> 31 == 1 {
            break;
        }
    }
    Ok(())
}

/// Adds the tail. If that makes too many bytes, the longest ranges lose their ends.
fn within_bounds(mut ranges: Vec<Range<u64>>, size: u64) -> Vec<Range<u64>> {
    let tail = size.saturating_sub(TAIL)..size;
    ranges.iter_mut().for_each(|range| range.end = range.end.min(tail.start));
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.end - range.start);
    let (mut left, count) = (MAX_BYTES - TAIL, ranges.len());
    for (i, range) in ranges.iter_mut().enumerate() {
        let len = (range.end - range.start).min(left / (count - i) as u64);
        (range.end, left) = (range.start + len, left - len);
    }
    ranges.extend((size > 0).then_some(tail));
    ranges.sort_unstable_by_key(|range| range.start);
    ranges
        .dedup_by(|next, last| (next.start <= last.end).then(|| last.end = last.end.max(next.end)).is_some());
    if ranges.len() > MAX_RANGES {
        ranges.drain(MAX_RANGES - 1..ranges.len() - 1);
    }
    ranges
}
