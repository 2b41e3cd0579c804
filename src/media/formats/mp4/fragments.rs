//! Fragmented MP4: each `moof` box lists the samples that follow it, and `sidx` or `mfra` may list the fragments.

use super::atom::Atom;
use super::track::Track;
use crate::media::chunked::{self, Chunks, Timeline};
use crate::media::reader::Reader;
use crate::media::survey::{Mark, Marks};
use crate::media::tally::Tally;
use crate::media::{Result, unless_flawed};
use std::ops::Range;

pub struct Fragments {
    tracks: Vec<Track>,
    /// The `sidx` box before the first fragment.
    segment_index: Option<Atom>,
}

/// The bytes taken by those four-byte fields whose bits are set in `flags`.
fn present(flags: u64) -> u64 {
    4 * u64::from(flags.count_ones())
}

impl Fragments {
    pub fn new(tracks: Vec<Track>, segment_index: Option<Atom>) -> Fragments {
        Fragments { tracks, segment_index }
    }

    /// Tallies everything from the offset `first` on, which `continues` the samples of the `moov` box or else starts
    /// the clock.
    pub fn tally(
        mut self, reader: &mut Reader, first: u64, continues: bool, tally: &mut Tally,
    ) -> Result<()> {
        if !continues && let Some(at) = self.resume(reader, first..reader.size())? {
            let moof = Atom::top(reader, at)?;
            unless_flawed(self.allow_for_reordering(reader, moof))?;
            unless_flawed(self.start_of(reader, moof))?.flatten().inspect(|&start| tally.start_at(start));
        }
        chunked::tally(reader, &mut self, Mark { offset: first, time: tally.latest() }, None, tally)
    }

    fn track(&mut self, id: u64) -> Option<&mut Track> {
        self.tracks.iter_mut().find(|track| track.id == id)
    }

    pub fn read_defaults(&mut self, reader: &mut Reader, mvex: Atom) -> Result<()> {
        mvex.each(reader, b"trex", |reader, trex| {
            if let Some(track) = self.track(trex.field(reader, 4, 4)?) {
                (track.default_ticks, track.default_size) =
                    (trex.field(reader, 12, 4)?, trex.field(reader, 16, 4)?);
            }
            Ok(())
        })
    }

    /// When the earliest track in a fragment starts, if it says.
    fn start_of(&mut self, reader: &mut Reader, moof: Atom) -> Result<Option<f64>> {
        let mut start = None::<f64>;
        moof.each(reader, b"traf", |reader, traf| {
            let id = traf.need(reader, b"tfhd")?.field(reader, 4, 4)?;
            if let (Some(track), Some(ticks)) = (self.track(id), decode_time(reader, traf)?) {
                let time = track.start + ticks / track.timescale;
                start = Some(start.map_or(time, |start| start.min(time)));
            }
            Ok(())
        })?;
        Ok(start)
    }

    /// Shifts each track by the time between decoding and showing its first sample, as `ctts` does for a whole file.
    fn allow_for_reordering(&mut self, reader: &mut Reader, moof: Atom) -> Result<()> {
        moof.each(reader, b"traf", |reader, traf| {
            let id = traf.need(reader, b"tfhd")?.field(reader, 4, 4)?;
            if let (Some(track), Some(run)) = (self.track(id), traf.child(reader, b"trun")?) {
                let flags = run.field(reader, 1, 3)?;
                if flags & 0x800 != 0 && run.field(reader, 4, 4)? > 0 {
                    let ticks = run.field(reader, 8 + present(flags & 0x705), 4)? as i32;
                    track.start += f64::from(ticks) / track.timescale;
                }
            }
            Ok(())
        })
    }

    /// Tallies the samples that fit in the bytes that are `left`, and takes them from that.
    fn tally_track(
        &mut self, reader: &mut Reader, traf: Atom, left: &mut u64, tally: &mut Tally,
    ) -> Result<()> {
        let header = traf.need(reader, b"tfhd")?;
        let Some(track) = self.track(header.field(reader, 4, 4)?) else { return Ok(()) };
        let flags = header.field(reader, 1, 3)?;
        let at = 8 + 8 * (flags & 1) + present(flags & 2);
        let ticks = if flags & 8 != 0 { header.field(reader, at, 4)? } else { track.default_ticks };
        let size = if flags & 16 != 0 {
            header.field(reader, at + present(flags & 8), 4)?
        } else {
            track.default_size
        };
        track.now = decode_time(reader, traf)?.unwrap_or(track.now);
        traf.each(reader, b"trun", |reader, run| {
            let (flags, count) = (run.field(reader, 1, 3)?, run.field(reader, 4, 4)?);
            if flags & 0x300 == 0 {
                let count = count.min(left.checked_div(size).unwrap_or(count));
                *left -= count * size;
                return track.play(count, ticks, count * size, tally);
            }
            for sample in 0..count {
                let at = 8 + present(flags & 5) + sample * present(flags & 0xf00);
                let ticks = if flags & 0x100 != 0 { run.field(reader, at, 4)? } else { ticks };
                let size = if flags & 0x200 != 0 {
                    run.field(reader, at + present(flags & 0x100), 4)?
                } else {
                    size
                };
                let Some(rest) = left.checked_sub(size) else {
                    *left = 0;
                    break;
                };
                *left = rest;
                track.play(1, ticks, size, tally)?;
            }
            Ok(())
        })
    }

    /// From the `mfra` box, which the file's last four bytes lead to.
    fn random_access_table(&mut self, reader: &mut Reader) -> Result<Vec<Mark>> {
        let (size, mut marks) = (reader.size(), Marks::default());
        let start = size.checked_sub(reader.be(size - 4, 4)?);
        let (b"mfro", Some(start)) = (&reader.array(size - 12)?, start) else { return Ok(Vec::new()) };
        let Some(table) = Atom::at(reader, start, size)?.child(reader, b"tfra")? else {
            return Ok(Vec::new());
        };
        let Some(track) = self.track(table.field(reader, 4, 4)?) else { return Ok(Vec::new()) };
        let (width, lengths) = (table.width(reader)?, table.field(reader, 8, 4)?);
        let stride = 2 * width + 3 + (lengths >> 4 & 3) + (lengths >> 2 & 3) + (lengths & 3);
        for entry in 0..table.field(reader, 12, 4)? {
            let time = table.field(reader, 16 + entry * stride, width)? as f64 / track.timescale;
            marks.push(Mark { offset: table.field(reader, 16 + entry * stride + width, width)?, time });
        }
        Ok(marks.into_vec())
    }
}

fn decode_time(reader: &mut Reader, traf: Atom) -> Result<Option<f64>> {
    let Some(time) = traf.child(reader, b"tfdt")? else { return Ok(None) };
    let width = time.width(reader)?;
    Ok(Some(time.field(reader, 4, width)? as f64))
}

/// The start of each part that `index` lists, and the end of the last, as far as they are in the file.
pub fn segment_table(reader: &mut Reader, index: Atom) -> Result<Vec<Mark>> {
    let (width, timescale) = (index.width(reader)?, index.field(reader, 8, 4)?.max(1) as f64);
    let mut ticks = index.field(reader, 12, width)? as f64;
    let skipped = index.field(reader, 12 + width, width)?;
    let (mut offset, mut marks) = (reader.end_of(index.end, skipped)?, Marks::default());
    marks.push(Mark { offset, time: ticks / timescale });
    for entry in 0..index.field(reader, 14 + 2 * width, 2)? {
        let entry = index.field(reader, 16 + 2 * width + 12 * entry, 8)?;
        let Ok(end) = reader.end_of(offset, entry >> 32 & 0x7fff_ffff) else { break };
        (offset, ticks) = (end, ticks + (entry & 0xffff_ffff) as f64);
        marks.push(Mark { offset, time: ticks / timescale });
    }
    Ok(marks.into_vec())
}

impl Chunks for Fragments {
    const READS_ONLY_HEADS: bool = true;

    fn walk(&mut self, reader: &mut Reader, at: u64, timeline: &mut Timeline) -> Result<Option<u64>> {
        let atom = Atom::top(reader, at)?;
        if &atom.name != b"moof" {
            return Ok((&atom.name != b"ftyp").then_some(atom.end));
        }
        let samples = Some(Atom::top(reader, atom.end)?).filter(|samples| &samples.name == b"mdat");
        if let Some(time) = self.start_of(reader, atom)? {
            timeline.chunk_starts(Mark { offset: at, time })?;
        }
        let mut left = reader.size() - samples.map_or(atom.end, |samples| samples.body);
        atom.each(reader, b"traf", |reader, traf| self.tally_track(reader, traf, &mut left, timeline.tally))?;
        Ok(Some(samples.unwrap_or(atom).end))
    }

    fn skip_to(&mut self, mark: Mark) {
        self.tracks.iter_mut().for_each(|track| track.now = (mark.time - track.start) * track.timescale);
    }

    fn find(&mut self, reader: &mut Reader, mut range: Range<u64>) -> Result<Option<Mark>> {
        while let Some(offset) = self.resume(reader, range.clone())? {
            let moof = Atom::top(reader, offset)?;
            if let Some(time) = unless_flawed(self.start_of(reader, moof))?.flatten() {
                return Ok(Some(Mark { offset, time }));
            }
            range.start = offset + 1;
        }
        Ok(None)
    }

    fn resume(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let fits = |reader: &mut Reader, name: u64| {
            let head: [u8; 16] = reader.array(name - 4)?;
            let is_fragment = &head[4..8] == b"moof" && &head[12..] == b"mfhd";
            let fits = is_fragment || (&head[4..8] == b"ftyp" && head[..3] == [0; 3]);
            fits.then(|| Atom::top(reader, name - 4).map(|atom| atom.start)).transpose()
        };
        reader.search(range.start + 4..range.end + 4, |byte| matches!(byte, b'm' | b'f'), fits)
    }

    fn table(&mut self, reader: &mut Reader) -> Result<Vec<Mark>> {
        let listed =
            self.segment_index.map(|index| segment_table(reader, index)).transpose()?.unwrap_or_default();
        Ok(std::cmp::max_by_key(listed, self.random_access_table(reader)?, Vec::len))
    }
}
