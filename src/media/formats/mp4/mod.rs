//! MP4 and QuickTime. The `moov` box, at either end, lists the time and size of every sample.

mod atom;
mod fragments;
mod track;

use crate::media::reader::Reader;
use crate::media::survey::Mark;
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, chunked, ensure};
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
        Some(b"ftyp") => head[0] == 0 && !is_picture,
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
    segment_index: Option<Atom>,
    fragment: Option<Atom>,
}

fn outline(reader: &mut Reader) -> Result<Outline> {
    let (mut outline, mut at, mut has_samples) = (Outline::default(), 0, false);
    for _ in 0..MAX_TOP_BOXES {
        if at == reader.size() || outline.fragment.is_some() {
            break;
        }
        let atom = match Atom::at(reader, at, reader.size()) {
            // Some phones append vendor data that is not a box.
            Err(ProbeError::CutOff | ProbeError::Damaged(_))
                if has_samples
                    && outline.movie.is_some()
                    && !matches!(&reader.peek::<8>(at)?[4..], b"mdat" | b"moof") =>
            {
                break;
            }
            atom => atom?,
        };
        match &atom.name {
            b"moov" => outline.movie = outline.movie.or(Some(atom)),
            b"sidx" => outline.segment_index = outline.segment_index.or(Some(atom)),
            b"moof" => outline.fragment = Some(atom),
            b"mdat" => has_samples = true,
            _ => {}
        }
        at = atom.end;
    }
    Ok(outline)
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let brand: [u8; 8] = reader.array(4)?;
    let format = if brand.starts_with(b"ftyp") && !brand.ends_with(b"qt  ") { "mp4" } else { "mov" };
    let Outline { movie, segment_index, fragment } = outline(reader)?;
    let movie =
        movie.ok_or(ProbeError::Damaged("it has no table of samples, as when a recording is interrupted"))?;
    let timescale = movie.need(reader, b"mvhd")?.after_dates(reader)?.max(1) as f64;
    let (mut tracks, mut has_samples) = (Vec::new(), false);
    movie.each(reader, b"trak", |reader, trak| {
        if let Some(track) = Track::read(reader, trak, timescale)? {
            has_samples |= track.has_samples(reader)?;
            tracks.push(track);
        }
        ensure(tracks.len() <= MAX_TRACKS, "it has too many tracks")
    })?;
    let mut tally = Tally::new(reader.size());
    tally.start_at(tracks.iter().map(|track| track.start).reduce(f64::min).ok_or(ProbeError::NotMedia)?);
    for track in &mut tracks {
        track.tally_samples(reader, &mut tally)?;
    }
    if let Some(first) = fragment {
        tracks.iter_mut().for_each(|track| track.cut = f64::INFINITY);
        let mut fragments = Fragments { tracks, segment_index };
        if let Some(defaults) = movie.child(reader, b"mvex")? {
            fragments.read_defaults(reader, defaults)?;
        }
        if !has_samples {
            fragments.allow_for_reordering(reader, first)?;
            fragments.start_of(reader, first)?.inspect(|&start| tally.start_at(start));
        }
        let first = Mark { offset: first.start, time: tally.latest() };
        chunked::tally(reader, &mut fragments, first, reader.size(), &mut tally)?;
    }
    tally.finish(format)
}
