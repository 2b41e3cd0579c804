//! Counts the frames of an MXF file, for when its index is missing or says too little.

use super::klv::{Key, SMPTE, Triplet};
use super::{MAX_TRACKS, sniff};
use crate::media::reader::{CELL, Reader};
use crate::media::tally::Tally;
use crate::media::{Result, ensure, resync, survey};
use rustc_hash::FxHashMap;
use std::ops::Range;

const LONGEST_ELEMENT: u64 = 32 * CELL;

/// Visits the track and the bytes of each essence element that starts in `range`. Stops at another file.
fn walk(
    reader: &mut Reader, range: Range<u64>, mut visit: impl FnMut(u64, u64) -> Result<()>,
) -> Result<u64> {
    let (mut at, mut previous) = (range.start, None);
    while at < range.end && !sniff(&reader.peek::<16>(at)?) {
        match Triplet::at(reader, at) {
            Ok(element) => {
                if let Key::Essence(track) = element.key {
                    visit(track, element.end - element.value)?;
                }
                (previous, at) = (Some(at), element.end);
            }
            Err(flaw) => {
                at = resync::past(reader, flaw, previous.take(), at..range.end, LONGEST_ELEMENT, find)?
            }
        }
    }
    Ok(at)
}

fn find(reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
    let fits = |reader: &mut Reader, at| Ok((Triplet::at(reader, at)?.key != Key::Other).then_some(at));
    reader.search(range, |byte| byte == SMPTE[0], fits)
}

/// Takes each element from `at` on for one edit unit of its track, of which there are `rate` in a second. None if
/// no track has several, as when the essence is wrapped by clip.
pub fn tally_all(reader: &mut Reader, at: u64, rate: f64) -> Result<Option<Tally>> {
    let (mut tally, mut counts) = (Tally::new(reader.size()), FxHashMap::<u64, u64>::default());
    let end = walk(reader, at..reader.size(), |track, bytes| {
        ensure(counts.len() < MAX_TRACKS, "it has too many tracks")?;
        let count = counts.entry(track).or_default();
        tally.add(*count as f64 / rate, bytes)?;
        *count += 1;
        tally.reach(*count as f64 / rate).map(drop)
    })?;
    reader.stop_at(end);
    Ok(counts.into_values().any(|count| count > 1).then_some(tally))
}

/// The same for a large file, counting the track of the `first` element at samples.
pub fn tally_at_samples(reader: &mut Reader, at: u64, first: Triplet, rate: f64) -> Result<Tally> {
    let seconds_in = |reader: &mut Reader, window: Range<u64>| {
        let (Some(from), mut units) = (find(reader, window.clone())?, 0.0) else { return Ok(None) };
        walk(reader, from..window.end, |track, _| {
            units += f64::from(first.key == Key::Essence(track));
            Ok(())
        })?;
        Ok(Some(units / rate))
    };
    let (body, width) = (at..reader.size(), survey::window_for(first.end - first.value));
    let mut tally = Tally::new(reader.size());
    tally.spread_between(&survey::marks_by_counting(reader, body, width, None, seconds_in)?)?;
    Ok(tally)
}

/// The first essence element at or after `at`. It may reach past the end of the file.
pub fn first(reader: &mut Reader, mut at: u64) -> Result<Triplet> {
    loop {
        match Triplet::as_stated(reader, at)? {
            element @ Triplet { key: Key::Essence(_), .. } => return Ok(element),
            other => at = reader.end_of(other.end, 0)?,
        }
    }
}
