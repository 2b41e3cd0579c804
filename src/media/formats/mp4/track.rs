//! A track of sound or pictures, and its sample tables.

use super::atom::Atom;
use crate::media::reader::Reader;
use crate::media::tally::Tally;
use crate::media::{ProbeError, Result, ensure};

pub struct Track {
    pub id: u64,
    /// Ticks a second.
    pub timescale: f64,
    /// When the sample decoded at tick zero is shown, in seconds.
    pub start: f64,
    /// When the next sample is decoded, in ticks.
    pub now: f64,
    /// What a fragment's samples are unless it says otherwise.
    pub default_ticks: u64,
    pub default_size: u64,
    /// When the edit list stops playing it, in seconds.
    pub cut: f64,
    is_sound: bool,
    tables: Atom,
}

enum Sizes {
    /// Bytes a sample, which for compressed sound in QuickTime need not be whole.
    Equal(f64),
    Listed {
        atom: Atom,
        bits: u64,
    },
}

impl Track {
    /// `None` for subtitles, chapters and the like, whose times say little about the playing time.
    pub fn read(reader: &mut Reader, trak: Atom, movie_timescale: f64) -> Result<Option<Track>> {
        let media = trak.need(reader, b"mdia")?;
        let handler = (media.need(reader, b"hdlr")?.field(reader, 8, 4)? as u32).to_be_bytes();
        if !matches!(&handler, b"vide" | b"soun") {
            return Ok(None);
        }
        let timescale = media.need(reader, b"mdhd")?.after_dates(reader)? as f64;
        ensure(timescale > 0.0, "a track has no timescale")?;
        let tables = media.need(reader, b"minf")?.need(reader, b"stbl")?;
        let Edits { delay, skipped, length } = Edits::read(reader, trak)?;
        let reordering = match tables.child(reader, b"ctts")? {
            Some(ctts) if ctts.field(reader, 4, 4)? > 0 => f64::from(ctts.field(reader, 12, 4)? as i32),
            _ => 0.0,
        };
        Ok(Some(Track {
            id: trak.need(reader, b"tkhd")?.after_dates(reader)?,
            timescale,
            start: delay / movie_timescale + (reordering - skipped) / timescale,
            cut: length.map_or(f64::INFINITY, |length| (delay + length) / movie_timescale),
            now: 0.0,
            default_ticks: 0,
            default_size: 0,
            is_sound: &handler == b"soun",
            tables,
        }))
    }

    pub fn seconds(&self) -> f64 {
        let time = self.start + self.now / self.timescale;
        // A short trim by the edit list is encoder padding. A longer one hides samples that are still read.
        if time - self.cut < 0.5 { time.min(self.cut) } else { time }
    }

    /// Tallies the next `count` samples, which hold `bytes` between them.
    pub fn play(&mut self, count: u64, ticks_each: u64, bytes: u64, tally: &mut Tally) -> Result<()> {
        let from = self.seconds();
        // Some muxers write negative durations, which would be huge if read as unsigned.
        self.now += count as f64 * f64::from((ticks_each as i32).max(0));
        tally.spread(from, if count > 1 { self.seconds() } else { from }, bytes)?;
        tally.reach(self.seconds()).map(drop)
    }

    pub fn has_samples(&self, reader: &mut Reader) -> Result<bool> {
        let times = self.tables.child(reader, b"stts")?;
        Ok(times.map(|times| times.field(reader, 4, 4)).transpose()?.is_some_and(|runs| runs > 0))
    }

    pub fn tally_samples(&mut self, reader: &mut Reader, tally: &mut Tally) -> Result<()> {
        if !self.has_samples(reader)? {
            return Ok(());
        }
        self.check_last_chunk(reader)?;
        let (sizes, total) = self.sizes(reader)?;
        let (times, mut sample) = (self.tables.need(reader, b"stts")?, 0);
        for run in 0..times.field(reader, 4, 4)? {
            let entry = times.field(reader, 8 + 8 * run, 8)?;
            let (count, ticks) = ((entry >> 32).min(total - sample), entry & 0xffff_ffff);
            match sizes {
                Sizes::Equal(size) => self.play(count, ticks, (count as f64 * size) as u64, tally)?,
                Sizes::Listed { atom, bits } => {
                    for i in sample..sample + count {
                        let size = atom.field(reader, 12 + i * bits / 8, bits.div_ceil(8))?;
                        let size = if bits == 4 { size >> (4 - i % 2 * 4) & 15 } else { size };
                        self.play(1, ticks, size, tally)?;
                    }
                }
            }
            sample += count;
        }
        Ok(())
    }

    /// The samples' sizes and their number.
    fn sizes(&self, reader: &mut Reader) -> Result<(Sizes, u64)> {
        if let Some(atom) = self.tables.child(reader, b"stsz")? {
            let sizes = match atom.field(reader, 4, 4)? {
                0 => Sizes::Listed { atom, bits: 32 },
                1 if self.is_sound => Sizes::Equal(self.sound_sample_size(reader)?),
                size => Sizes::Equal(size as f64),
            };
            return Ok((sizes, atom.field(reader, 8, 4)?));
        }
        let atom = self.tables.need(reader, b"stz2")?;
        let bits = atom.field(reader, 7, 1)?;
        ensure(matches!(bits, 4 | 8 | 16), "its sample sizes have an impossible width")?;
        Ok((Sizes::Listed { atom, bits }, atom.field(reader, 8, 4)?))
    }

    /// QuickTime gives audio samples a size of 1; the real size is in the sample description.
    fn sound_sample_size(&self, reader: &mut Reader) -> Result<f64> {
        let descriptions = self.tables.need(reader, b"stsd")?;
        let entry = Atom::at(reader, descriptions.body + 8, descriptions.end)?;
        let mut field = |skip, len| entry.field(reader, skip, len).map(|value| value as f64);
        Ok(match field(8, 2)? as u8 {
            1 => field(36, 4)? / field(28, 4)?.max(1.0),
            2 => field(56, 4)? / field(60, 4)?.max(1.0),
            _ if matches!(&entry.name, b"ulaw" | b"alaw") => field(16, 2)?,
            _ if &entry.name == b"ima4" => field(16, 2)? * 34.0 / 64.0,
            _ => field(16, 2)? * field(18, 2)? / 8.0,
        })
    }

    fn check_last_chunk(&self, reader: &mut Reader) -> Result<()> {
        let (offsets, width) = match self.tables.child(reader, b"co64")? {
            Some(offsets) => (offsets, 8),
            None => (self.tables.need(reader, b"stco")?, 4),
        };
        let last = offsets.field(reader, 4, 4)?.checked_sub(1);
        let last = last.ok_or(ProbeError::Damaged("its samples are stored nowhere"))?;
        let offset = offsets.field(reader, 8 + last * width, width)?;
        reader.end_of(offset, 0).map(drop)
    }
}

/// What a track's edit list does to its start and end.
#[derive(Default)]
struct Edits {
    /// The pause before it, in the movie's ticks.
    delay: f64,
    /// How many of its own ticks are not shown.
    skipped: f64,
    /// How long it plays, in the movie's ticks, if it plays in one piece.
    length: Option<f64>,
}

impl Edits {
    fn read(reader: &mut Reader, trak: Atom) -> Result<Edits> {
        let mut edits = Edits::default();
        let Some(parent) = trak.child(reader, b"edts")? else { return Ok(edits) };
        let Some(list) = parent.child(reader, b"elst")? else { return Ok(edits) };
        let (width, count) = (list.width(reader)?, list.field(reader, 4, 4)?);
        for edit in 0..count {
            let at = 8 + edit * (2 * width + 4);
            let (length, from) = (list.field(reader, at, width)?, list.field(reader, at + width, width)?);
            let is_pause = from >> (8 * width - 1) == 1;
            if !is_pause {
                edits.skipped = from as f64;
                edits.length = (edit + 1 == count && length > 0).then_some(length as f64);
                break;
            }
            edits.delay += length as f64;
        }
        Ok(edits)
    }
}
