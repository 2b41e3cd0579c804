//! A track of sound or pictures, and its clock.

use super::atom::Atom;
use super::tables::Tables;
use crate::media::reader::Reader;
use crate::media::tally::Tally;
use crate::media::{Result, ensure};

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
}

impl Track {
    pub fn new(id: u64, timescale: u64) -> Result<Track> {
        ensure(timescale > 0, "a track has no timescale")?;
        Ok(Track {
            id,
            timescale: timescale as f64,
            start: 0.0,
            now: 0.0,
            default_ticks: 0,
            default_size: 0,
            cut: f64::INFINITY,
            is_sound: false,
        })
    }

    /// `None` for subtitles, chapters and the like, whose times say little about the playing time.
    pub fn read(reader: &mut Reader, trak: Atom, movie_timescale: f64) -> Result<Option<(Track, Tables)>> {
        let media = trak.need(reader, b"mdia")?;
        let handler = (media.need(reader, b"hdlr")?.field(reader, 8, 4)? as u32).to_be_bytes();
        if !matches!(&handler, b"vide" | b"soun") {
            return Ok(None);
        }
        let id = trak.need(reader, b"tkhd")?.after_dates(reader)?;
        let track = Track::new(id, media.need(reader, b"mdhd")?.after_dates(reader)?)?;
        let tables = media.need(reader, b"minf")?.need(reader, b"stbl")?;
        let Edits { delay, skipped, length } = Edits::read(reader, trak)?;
        let reordering = match tables.child(reader, b"ctts")? {
            Some(ctts) if ctts.field(reader, 4, 4)? > 0 => f64::from(ctts.field(reader, 12, 4)? as i32),
            _ => 0.0,
        };
        let track = Track {
            start: delay / movie_timescale + (reordering - skipped) / track.timescale,
            cut: length.map_or(f64::INFINITY, |length| (delay + length) / movie_timescale),
            is_sound: &handler == b"soun",
            ..track
        };
        Ok(Some((track, Tables { atom: tables, is_sound: &handler == b"soun" })))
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
        tally.spread(from, if count > 1 || self.is_sound { self.seconds() } else { from }, bytes)?;
        tally.reach(self.seconds()).map(drop)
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
