//! AVI: chunks that each play for a time fixed by their stream's header, listed by `idx1` or by OpenDML's indexes.

mod chunk;

use crate::media::reader::{CELL, MOST_SAMPLES, Reader, le};
use crate::media::survey::{self, Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure, unless_flawed};
use chunk::{Chunk, stream_number};
use std::ops::Range;

const MAX_STREAMS: usize = 100;
const MAX_TOP_CHUNKS: usize = 64;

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

#[derive(Clone)]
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
        let Some(chunk) = unless_flawed(Chunk::at(reader, at))? else { break };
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
    let movie = movie.ok_or(ProbeError::Damaged("it has no list of frames"))?;
    let lead = streams.0.iter().position(|stream| stream.scale > 0.0).ok_or(ProbeError::NotMedia)?;
    let indexed = tally_indexes(reader, streams.clone(), lead, file, movie, table);
    let tally = match unless_flawed(indexed)?.flatten() {
        Some(tally) => tally,
        None if reader.is_small() => {
            let mut tally = Tally::new(size);
            chunk::walk(reader, movie.body..size, |chunk| streams.play(chunk.name, chunk.len, &mut tally))?;
            tally
        }
        None => count_at_samples(reader, streams.0[lead], lead, movie.body..size)?,
    };
    tally.finish("avi")
}

/// None unless the file's indexes list all of it.
fn tally_indexes(
    reader: &mut Reader, mut streams: Streams, lead: usize, file: Chunk, movie: Chunk, table: Option<Chunk>,
) -> Result<Option<Tally>> {
    let (lead, mut tally, mut end) = (streams.0[lead], Tally::new(reader.size()), file.next());
    let continues = |reader: &mut Reader, at: u64| -> Result<bool> {
        Ok(at + 12 <= reader.size() && &reader.array(at)? == b"RIFF" && &reader.array(at + 8)? == b"AVIX")
    };
    let indexes: u64 = streams.0.iter().filter_map(|stream| stream.indexes).map(|(_, count)| count).sum();
    match (lead.indexes, table) {
        (Some((list, count)), _) => {
            let marks = marks_at_indexes(reader, lead, list, count, movie.body)?;
            let last_index = list.field(reader, 8 + 16 * count, 8)?;
            reader.end_of(last_index, 2)?;
            ensure(&reader.array(last_index)? == b"ix", "its last index is missing")?;
            // After the last index come those of the other streams, and no more frames.
            let last = marks.last().map_or(movie.body, |mark| mark.offset).max(movie.body);
            end = chunk::end_of_tables(reader, last)?.ok_or(ProbeError::CutOff)?;
            match indexes <= MOST_SAMPLES / 2 {
                true => streams.tally_open_dml(reader, &mut tally)?,
                false => tally.spread_between(&marks)?,
            }
        }
        (None, Some(table)) if !continues(reader, end)? => {
            for entry in 0..table.len / 16 {
                let entry: [u8; 16] = reader.array(table.body + 16 * entry)?;
                ensure(entry[0] != 0, "its index has a hole")?;
                streams.play([entry[0], entry[1], entry[2], entry[3]], le(&entry[12..]), &mut tally)?;
            }
        }
        (None, _) => return Ok(None),
    }
    reader.stop_at(end);
    Ok(Some(tally))
}

fn count_at_samples(reader: &mut Reader, lead: Stream, number: usize, body: Range<u64>) -> Result<Tally> {
    let seconds_in = |reader: &mut Reader, window: Range<u64>| {
        let Some(from) = chunk::find(reader, window.clone())? else {
            // A frame may be longer than the window.
            return Ok((!reader.is_blank(window)?).then_some(0.0));
        };
        let mut units = 0.0;
        chunk::walk(reader, from..window.end, |chunk| {
            units += if stream_number(chunk.name) == Some(number) { lead.units_in(chunk.len) } else { 0.0 };
            Ok(())
        })?;
        Ok(Some(lead.seconds(units)))
    };
    let mut longest = 0;
    chunk::walk(reader, body.start..body.end.min(body.start + CELL), |chunk| {
        longest = longest.max(stream_number(chunk.name).map_or(0, |_| chunk.len));
        Ok(())
    })?;
    let stated = Some(lead.seconds(lead.stated_units as f64)).filter(|_| !reader.flaws().cut_off);
    let width = if longest < CELL { CELL - 8 } else { survey::window_for(longest) };
    let mut tally = Tally::new(reader.size());
    tally.spread_between(&survey::marks_by_counting(reader, body, width, stated, seconds_in)?)?;
    Ok(tally)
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
