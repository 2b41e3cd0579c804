//! MP4 and QuickTime. The `moov` box, at either end, lists the time and size of every sample.

pub mod atom;
mod fragments;
mod segment;
mod tables;
mod track;

use crate::media::reader::Reader;
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure};
use atom::Atom;
use fragments::Fragments;
use track::Track;

const MAX_TRACKS: usize = 256;
/// How many boxes may come before the first fragment.
const MAX_TOP_BOXES: usize = 256;

pub fn sniff(head: &[u8]) -> bool {
    let is_picture =
        matches!(head.get(8..12), Some(b"heic" | b"heix" | b"mif1" | b"avif" | b"crx " | b"jxl "));
    match head.get(4..8) {
        Some(b"ftyp" | b"styp" | b"sidx" | b"moof") => head[0] == 0 && !is_picture,
        // Older QuickTime files start with any box. Text does not start with a small number.
        Some(b"moov" | b"free" | b"skip" | b"wide" | b"pnot") => head[0] < 8,
        Some(b"mdat") => !head[..4].iter().all(|byte| (b' '..=b'~').contains(byte)),
        _ => false,
    }
}

/// The boxes at the top of a file, up to its first fragment.
#[derive(Default)]
struct Outline {
    movie: Option<Atom>,
    segment_indexes: Vec<Atom>,
    fragment: Option<Atom>,
    /// Where they end.
    end: u64,
}

fn outline(reader: &mut Reader) -> Result<Outline> {
    let mut outline = Outline::default();
    for _ in 0..MAX_TOP_BOXES {
        if outline.end == reader.size() || outline.fragment.is_some() {
            break;
        }
        let atom = match Atom::top(reader, outline.end) {
            // Some phones append vendor data that is not a box.
            Err(flaw) if flaw.is_flaw() && outline.movie.is_some() => break,
            atom => atom?,
        };
        match &atom.name {
            b"ftyp" if outline.movie.is_some() => break,
            b"moov" => outline.movie = outline.movie.or(Some(atom)),
            b"sidx" => outline.segment_indexes.push(atom),
            b"moof" => outline.fragment = Some(atom),
            _ => {}
        }
        outline.end = atom.end;
    }
    Ok(outline)
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let brand: [u8; 8] = reader.array(4)?;
    let format = if brand.starts_with(b"ftyp") && !brand.ends_with(b"qt  ") { "mp4" } else { "mov" };
    let Outline { movie, segment_indexes, fragment, mut end } = outline(reader)?;
    let Some(movie) = movie else {
        let missing = ProbeError::Damaged("it has no table of samples, as when a recording is interrupted");
        return segment::tally(reader, &segment_indexes, fragment.ok_or(missing)?)?.finish("mp4");
    };
    let timescale = movie.need(reader, b"mvhd")?.after_dates(reader)?.max(1) as f64;
    let (mut tracks, mut tables, mut has_samples) = (Vec::new(), Vec::new(), false);
    movie.each(reader, b"trak", |reader, trak| {
        if let Some((track, its_tables)) = Track::read(reader, trak, timescale)? {
            has_samples |= its_tables.has_samples(reader)?;
            tables.push(its_tables);
            tracks.push(track);
        }
        ensure(tracks.len() <= MAX_TRACKS, "it has too many tracks")
    })?;
    let mut tally = Tally::new(reader.size());
    tally.start_at(tracks.iter().map(|track| track.start).reduce(f64::min).ok_or(ProbeError::NotMedia)?);
    for (track, tables) in tracks.iter_mut().zip(tables) {
        end = end
            .max(tables.each_run(reader, |count, ticks, bytes| track.play(count, ticks, bytes, &mut tally))?);
    }
    let Some(defaults) = movie.child(reader, b"mvex")?.or(fragment.map(|_| movie)) else {
        reader.stop_at(end);
        return tally.finish(format);
    };
    tracks.iter_mut().for_each(|track| track.cut = f64::INFINITY);
    let mut fragments = Fragments::new(tracks, segment_indexes.first().copied());
    fragments.read_defaults(reader, defaults)?;
    fragments.tally(reader, fragment.map_or(end, |first| first.start), has_samples, &mut tally)?;
    tally.finish(format)
}
