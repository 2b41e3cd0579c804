//! A segment for HLS or DASH (`.m4s`). Its tracks are described in another file, so their clocks are taken from
//! its `sidx` boxes.

use super::atom::Atom;
use super::fragments::{Fragments, segment_table};
use super::track::Track;
use crate::media::reader::Reader;
use crate::media::tally::Tally;
use crate::media::{ProbeError, Result};

pub fn tally(reader: &mut Reader, indexes: &[Atom], first: Atom) -> Result<Tally> {
    let &index = indexes.first().ok_or(ProbeError::NeedsInit)?;
    let mut tracks = Vec::new();
    for index in indexes {
        tracks.push(Track::new(index.field(reader, 4, 4)?, index.field(reader, 8, 4)?)?);
    }
    let mut tally = Tally::new(reader.size());
    Fragments::new(tracks, Some(index)).tally(reader, first.start, false, &mut tally)?;
    if tally.duration() == 0.0 {
        // The length of its samples is in the other file too.
        let marks = segment_table(reader, index)?;
        tally = Tally::new(reader.size());
        tally.start_at(marks.first().map_or(0.0, |mark| mark.time));
        tally.spread_between(&marks)?;
    }
    Ok(tally)
}
