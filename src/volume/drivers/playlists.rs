//! Reads a playlist and those that it names, and tells the engine what title they make.

use super::prober::PoolFile;
use super::threads::Volume;
use crate::layout::length;
use crate::media::Source;
use crate::media::playlist::{self, Location, Playlist, Rendition, Syntax};
use crate::panics::contain;
use crate::stream::segments::{Segment, SegmentMap};
use crate::units::Ino;
use crate::volume::env::WORK_A_TURN;
use crate::volume::files::{Probing, SHORTEST_STREAM, Sources};
use crate::volume::streams::Evidence;

type Tracks = Vec<Vec<Ino>>;

impl Volume {
    /// Returns what it read, and the renditions of each track. A playlist that `is_named` by another is no master.
    pub(super) fn learn_playlist(
        &self, probing: Probing, syntax: Syntax, is_named: bool,
    ) -> (Sources, Tracks) {
        let (ino, mut sources) = (probing.ino, Sources::default());
        self.with(|engine| engine.files().watch(&mut sources, ino));
        let (mut tracks, evidence) = match self.parse(&probing, syntax, &mut sources) {
            Some(Playlist::Master(tracks)) if !is_named => {
                let mut track = |locations: Vec<Location>| {
                    locations
                        .iter()
                        .filter_map(|location| self.learn_named(ino, location, &mut sources))
                        .collect()
                };
                (tracks.into_iter().map(&mut track).collect(), Evidence::Master { live: false })
            }
            Some(Playlist::Media { tracks, live }) => {
                let mut track = |renditions: Vec<Rendition>| {
                    renditions
                        .iter()
                        .filter_map(|rendition| self.adopt(ino, rendition, live, &mut sources))
                        .collect()
                };
                let evidence =
                    if syntax == Syntax::Dash { Evidence::Master { live } } else { Evidence::Media { live } };
                (tracks.into_iter().map(&mut track).collect(), evidence)
            }
            _ => (Tracks::new(), Evidence::Guess),
        };
        tracks.retain(|track| !track.is_empty());
        self.with(|engine| engine.files().end_playlist(probing, sources.clone(), tracks.clone(), evidence));
        (sources, tracks)
    }

    fn parse(&self, probing: &Probing, syntax: Syntax, sources: &mut Sources) -> Option<Playlist> {
        let mut bytes = vec![0; probing.size.min(playlist::MAX_BYTES) as usize];
        PoolFile { volume: self, probing }.read_at(0, &mut bytes).ok()?;
        let mut exists = |location: &Location| {
            let found = || self.with(|engine| engine.files().locate(probing.ino, location, sources));
            crate::panics::uncontained(found).is_some()
        };
        // Whatever a file holds, it must end neither this thread nor the daemon.
        contain(|| playlist::parse(syntax, &bytes, &mut exists)).flatten()
    }

    /// The rendition of the media playlist that `master` names.
    fn learn_named(&self, master: Ino, location: &Location, sources: &mut Sources) -> Option<Ino> {
        let probing = self.with(|engine| {
            let (ino, _) = engine.files().locate(master, location, sources)?;
            engine.files().open_to_probe(Some(ino).filter(|&ino| ino != master)?)
        })?;
        let (read, tracks) = self.learn_playlist(probing, Syntax::Hls, true);
        sources.include(&read);
        tracks.first()?.first().copied()
    }

    fn adopt(&self, playlist: Ino, rendition: &Rendition, live: bool, sources: &mut Sources) -> Option<Ino> {
        let mut segments = Vec::new();
        for listed in rendition.segments.chunks(WORK_A_TURN) {
            self.with(|engine| {
                segments.extend(listed.iter().filter_map(|segment| {
                    let (file, file_size) = engine.files().locate(playlist, &segment.location, sources)?;
                    let bytes = segment.range.as_ref().map_or(file_size, length).min(file_size);
                    Some(Segment { file, file_size, bytes, duration: segment.duration })
                }))
            });
        }
        let map = SegmentMap::new(&segments).filter(|map| live || map.index.duration() >= SHORTEST_STREAM)?;
        Some(self.with(|engine| engine.files().adopt_rendition(playlist, map, live)))
    }
}
