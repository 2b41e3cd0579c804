//! AVI: chunks that each play for a time fixed by their stream's header, listed by `idx1` or by OpenDML's indexes.

use crate::media::reader::{CELL, MOST_SAMPLES, Reader, le};
use crate::media::survey::{self, Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure};
use std::ops::Range;

const MAX_STREAMS: usize = 100;
const MAX_TOP_CHUNKS: usize = 64;

#[derive(Clone, Copy)]
struct Chunk {
    /// For a list, its type.
    name: [u8; 4],
    is_list: bool,
    body: u64,
    len: u64,
}

impl Chunk {
    fn at(reader: &mut Reader, at: u64) -> Result<Chunk> {
        let (name, len) = (reader.array(at)?, reader.le(at + 4, 4)?);
        if !matches!(&name, b"LIST" | b"RIFF") {
            return reader.end_of(at + 8, len).map(|_| Chunk { name, is_list: false, body: at + 8, len });
        }
        let (name, body) = (reader.array(at + 8)?, at + 12);
        // A writer that cannot seek back leaves the length open.
        let end = if len < 4 || len == 0xffff_ffff { reader.size() } else { reader.end_of(body, len - 4)? };
        Ok(Chunk { name, is_list: true, body, len: end - body })
    }

    fn next(self) -> u64 {
        self.body + self.len + self.len % 2
    }

    fn each(
        self, reader: &mut Reader, mut visit: impl FnMut(&mut Reader, Chunk) -> Result<()>,
    ) -> Result<()> {
        let mut at = self.body;
        while at + 8 <= self.body + self.len {
            let child = Chunk::at(reader, at)?;
            visit(reader, child)?;
            at = child.next();
        }
        Ok(())
    }

    fn field(self, reader: &mut Reader, skip: u64, len: u64) -> Result<u64> {
        ensure(skip + len <= self.len, "a table is longer than its chunk")?;
        reader.le(self.body + skip, len as usize)
    }
}

/// The stream that a chunk called, say, `01wb` belongs to.
fn stream_number(name: [u8; 4]) -> Option<usize> {
    let [tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'd' | b'w', b'b' | b'c'] = name else { return None };
    Some(usize::from(tens - b'0') * 10 + usize::from(ones - b'0'))
}

#[derive(Clone, Copy, Default)]
struct Stream {
    /// Seconds a unit, as a fraction. Zero for subtitles and the like.
    scale: f64,
    rate: f64,
    /// Bytes a unit, or zero if each chunk is one.
    unit: u64,
    stated_units: u64,
    /// OpenDML's list of this stream's indexes, and their number.
    indexes: Option<(Chunk, u64)>,
    played_units: f64,
}

impl Stream {
    fn read(reader: &mut Reader, list: Chunk) -> Result<Stream> {
        let mut stream = Stream { rate: 1.0, ..Stream::default() };
        list.each(reader, |reader, chunk| {
            let mut field = |skip, len| chunk.field(reader, skip, len);
            match &chunk.name {
                b"strh" => {
                    let kind = (field(0, 4)? as u32).to_le_bytes();
                    if matches!(&kind, b"vids" | b"iavs" | b"auds") {
                        (stream.scale, stream.rate) = (field(20, 4)? as f64, field(24, 4)?.max(1) as f64);
                        stream.stated_units = field(32, 4)?;
                        stream.unit = if &kind == b"auds" { field(44, 4)? } else { 0 };
                    }
                }
                b"indx" if field(3, 1)? == 0 && field(4, 4)? > 0 => {
                    stream.indexes = Some((chunk, field(4, 4)?))
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(stream)
    }

    fn seconds(&self, units: f64) -> f64 {
        units * self.scale / self.rate
    }

    fn units_in(&self, bytes: u64) -> f64 {
        if self.unit == 0 { 1.0 } else { bytes as f64 / self.unit as f64 }
    }

    fn play(&mut self, bytes: u64, tally: &mut Tally) -> Result<()> {
        let from = self.seconds(self.played_units);
        self.played_units += self.units_in(bytes);
        let to = self.seconds(self.played_units);
        tally.spread(from, if self.unit == 0 { from } else { to }, bytes)?;
        tally.reach(to).map(drop)
    }
}

struct Streams(Vec<Stream>);

impl Streams {
    fn play(&mut self, name: [u8; 4], bytes: u64, tally: &mut Tally) -> Result<()> {
        let stream = stream_number(name).and_then(|number| self.0.get_mut(number));
        stream.filter(|stream| stream.scale > 0.0).map_or(Ok(()), |stream| stream.play(bytes, tally))
    }

    fn tally_open_dml(&mut self, reader: &mut Reader, tally: &mut Tally) -> Result<()> {
        for stream in self.0.iter_mut().filter(|stream| stream.scale > 0.0) {
            let Some((list, count)) = stream.indexes else { continue };
            for i in 0..count {
                let at = list.field(reader, 24 + 16 * i, 8)?;
                let index = Chunk::at(reader, reader.end_of(at, 0)?)?;
                let stride = 4 * index.field(reader, 0, 2)?.max(2);
                for entry in 0..index.field(reader, 4, 4)? {
                    stream.play(index.field(reader, 28 + stride * entry, 4)? & 0x7fff_ffff, tally)?;
                }
            }
        }
        Ok(())
    }
}

pub fn sniff(head: &[u8]) -> bool {
    head.starts_with(b"RIFF") && head.get(8..12) == Some(b"AVI ")
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let (file, size) = (Chunk::at(reader, 0)?, reader.size());
    let (mut streams, mut movie, mut table, mut at) = (Streams(Vec::new()), None, None, file.body);
    for _ in 0..MAX_TOP_CHUNKS {
        if at + 8 > file.next() {
            break;
        }
        let chunk = Chunk::at(reader, at)?;
        match &chunk.name {
            b"hdrl" => chunk.each(reader, |reader, list| {
                if &list.name == b"strl" && streams.0.len() < MAX_STREAMS {
                    streams.0.push(Stream::read(reader, list)?);
                }
                Ok(())
            })?,
            b"movi" => movie = Some(chunk),
            b"idx1" => table = Some(chunk),
            _ => {}
        }
        at = chunk.next();
    }
    let body = movie.ok_or(ProbeError::Damaged("it has no list of frames"))?.body..size;
    let number = streams.0.iter().position(|stream| stream.scale > 0.0).ok_or(ProbeError::NotMedia)?;
    let (lead, mut tally) = (streams.0[number], Tally::new(size));
    let indexes: u64 = streams.0.iter().filter_map(|stream| stream.indexes).map(|(_, count)| count).sum();
    let is_whole_file = reader.peek::<4>(file.next().min(size - 1))? != *b"RIFF";
    match (lead.indexes, table) {
        (Some(_), _) if indexes <= MOST_SAMPLES / 2 => streams.tally_open_dml(reader, &mut tally)?,
        (Some((list, count)), _) => {
            tally.spread_between(&marks_at_indexes(reader, lead, list, count, body.start)?)?
        }
        (None, Some(table)) if is_whole_file => {
            for entry in 0..table.len / 16 {
                let entry: [u8; 16] = reader.array(table.body + 16 * entry)?;
                streams.play([entry[0], entry[1], entry[2], entry[3]], le(&entry[12..]), &mut tally)?;
            }
        }
        (None, _) if reader.is_small() => {
            walk(reader, body, |chunk| streams.play(chunk.name, chunk.len, &mut tally))?
        }
        (None, _) => {
            let stated = Some(lead.seconds(lead.stated_units as f64));
            let seconds_in = |reader: &mut Reader, window: Range<u64>| {
                let (from, mut units) = (find(reader, window.clone())?.unwrap_or(window.end), 0.0);
                walk(reader, from..window.end, |chunk| {
                    units += if stream_number(chunk.name) == Some(number) {
                        lead.units_in(chunk.len)
                    } else {
                        0.0
                    };
                    Ok(())
                })?;
                Ok(lead.seconds(units))
            };
            seconds_in(reader, size - 8 * CELL..size)?;
            tally.spread_between(&survey::marks_by_counting(reader, body, CELL - 8, stated, seconds_in)?)?;
        }
    }
    tally.finish("avi")
}

/// For a file with too many indexes to read. Each lies after the chunks that it lists, so it marks their end.
fn marks_at_indexes(
    reader: &mut Reader, stream: Stream, list: Chunk, count: u64, start: u64,
) -> Result<Vec<Mark>> {
    let (mut marks, mut units) = (Marks::default(), 0.0);
    marks.push(Mark { offset: start, time: 0.0 });
    for i in 0..count {
        let at = list.field(reader, 24 + 16 * i, 8)?;
        units += list.field(reader, 36 + 16 * i, 4)? as f64;
        let len = list.field(reader, 32 + 16 * i, 4)?;
        marks.push(Mark { offset: reader.end_of(at, len)?, time: stream.seconds(units) });
    }
    Ok(marks.into_vec())
}

/// Visits the chunks that start in `range`, going into lists.
fn walk(reader: &mut Reader, range: Range<u64>, mut visit: impl FnMut(Chunk) -> Result<()>) -> Result<()> {
    let mut at = range.start;
    while at < range.end {
        let chunk = Chunk::at(reader, at)?;
        ensure(chunk.name.is_ascii() && chunk.name[0] != 0, "a chunk has no name")?;
        visit(chunk)?;
        at = if chunk.is_list { chunk.body } else { chunk.next() };
    }
    Ok(())
}

fn find(reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
    let fits = |reader: &mut Reader, at: u64| {
        if stream_number(reader.array(at)?).is_none() {
            return Ok(None);
        }
        let next = Chunk::at(reader, at)?.next();
        let named = next >= reader.size() || reader.array::<4>(next)?.iter().all(u8::is_ascii_alphanumeric);
        Ok(named.then_some(at))
    };
    reader.search(range, |byte| byte == b'0', fits)
}
