//! Segmented titles: which files make up each rendition, and which renditions each playlist leads to.
//!
//! A rendition has a number beyond every inode's. A stream uses it in place of a file's, with offsets that run
//! through all its segments. Nothing here is stored, since the playlists say it all.

use crate::meta::tree::MAX_INO;
use crate::stream::segments::{Part, SegmentMap};
use crate::units::Ino;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// What is known of a title besides its segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// Numbered files that were read in order.
    Guess,
    /// A playlist of one rendition.
    Media { live: bool },
    /// A playlist or manifest that names all the renditions. Players fetch a `live` one again and again.
    Master { live: bool },
}

pub struct Title {
    /// Safe to print.
    pub name: String,
    /// A viewer plays one rendition of each track. The first is the video.
    pub tracks: Vec<Vec<Ino>>,
    pub evidence: Evidence,
}

pub struct Rendition {
    pub map: SegmentMap,
    pub title: Arc<Title>,
    /// Segments may yet be added.
    pub grows: bool,
    /// It has grown while its present viewers watched, so they still fetch its playlist.
    was_live: bool,
    /// How many playlists lead to it.
    playlists: u32,
}

struct Playlist {
    renditions: Vec<Ino>,
    evidence: Evidence,
}

#[derive(Default)]
pub struct Titles {
    renditions: FxHashMap<Ino, Rendition>,
    /// Each segment's rendition, and its offset there. A tree, so that it never has to be rehashed.
    members: BTreeMap<Ino, (Ino, u64)>,
    playlists: FxHashMap<Ino, Playlist>,
    last_id: u64,
}

impl Titles {
    pub fn rendition(&self, id: Ino) -> Option<&Rendition> {
        self.renditions.get(&id)
    }

    /// Where a file lies for streams: in its rendition if it has one, else at its own offset zero.
    pub fn locate(&self, file: Ino) -> (Ino, u64) {
        self.members.get(&file).copied().unwrap_or((file, 0))
    }

    /// The stretches of files that `range` of a file or rendition stands for.
    pub fn parts(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Part> {
        let whole = (ino.0 < MAX_INO).then(|| Part { file: ino, range: range.clone(), base: 0 });
        whole
            .into_iter()
            .chain(self.rendition(ino).map(|rendition| rendition.map.parts(range)).into_iter().flatten())
    }

    /// `ino` and the renditions that a viewer may play in its place.
    pub fn alternatives(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        let track =
            self.rendition(ino).and_then(|own| own.title.tracks.iter().find(|track| track.contains(&ino)));
        std::iter::once(ino).chain(track.into_iter().flatten().copied().filter(move |&other| other != ino))
    }

    /// The alternative with the highest rate. A viewer reserves for that, since it may switch at any time.
    pub fn fastest(&self, ino: Ino) -> Option<(Ino, &Rendition)> {
        let known = self.alternatives(ino).filter_map(|id| Some((id, self.rendition(id)?)));
        known.max_by_key(|(_, rendition)| rendition.map.index.mean())
    }

    /// The rendition that a viewer reserves for at `playlist`, and whether only newcomers fetch the playlist.
    pub fn behind(&self, playlist: Ino) -> Option<(Ino, bool)> {
        let Playlist { renditions, evidence } = self.playlists.get(&playlist)?;
        let (id, rendition) = self.fastest(*renditions.first()?)?;
        let is_fetched_once = match evidence {
            Evidence::Master { live } => !live,
            Evidence::Media { live } => {
                !(*live || rendition.was_live) && rendition.title.evidence == *evidence
            }
            Evidence::Guess => false,
        };
        Some((id, is_fetched_once))
    }

    /// Makes `map` a rendition, or the new state of the one that has some of its files.
    pub fn adopt(&mut self, mut map: SegmentMap, name: &str, grows: bool) -> Ino {
        let shared = map.files().find_map(|(file, lies)| Some((*self.members.get(&file)?, lies.start)));
        let old = shared.and_then(|((id, _), _)| self.renditions.remove_entry(&id));
        let was_live = grows
            || old.as_ref().is_some_and(|(_, old)| old.was_live && old.title.evidence != Evidence::Guess);
        let (id, title, playlists) = match old {
            Some((id, old)) if self.is_excerpt(&map, id, &old) => {
                self.renditions.insert(id, old);
                return id;
            }
            Some((id, old)) => {
                self.forget_members(id, &old.map);
                map.begin_at(shared.map_or(0, |((_, was), is)| was.saturating_sub(is)));
                (id, old.title, old.playlists)
            }
            None => {
                self.last_id += 1;
                let id = Ino(MAX_INO + self.last_id);
                (
                    id,
                    Arc::new(Title { name: name.into(), tracks: vec![vec![id]], evidence: Evidence::Guess }),
                    0,
                )
            }
        };
        self.members.extend(map.files().map(|(file, lies)| (file, (id, lies.start))));
        self.renditions.insert(id, Rendition { map, title, grows, was_live, playlists });
        id
    }

    /// Whether `map` is only a stretch of `whole`, as a live window is of the full recording.
    fn is_excerpt(&self, map: &SegmentMap, id: Ino, whole: &Rendition) -> bool {
        whole.playlists > 0
            && map.files().count() < whole.map.files().count()
            && map.files().all(|(file, _)| self.locate(file).0 == id)
    }

    fn forget_members(&mut self, id: Ino, map: &SegmentMap) {
        for (file, _) in map.files() {
            if self.locate(file).0 == id {
                self.members.remove(&file);
            }
        }
    }

    /// Says where `playlist` leads. Returns the renditions that it led to before.
    pub fn describe(&mut self, playlist: Ino, title: Title) -> Vec<Ino> {
        let (before, title) = (self.forget_playlist(playlist), Arc::new(title));
        let mut renditions = title.tracks.concat();
        renditions.retain(|id| self.renditions.contains_key(id));
        for id in &renditions {
            self.renditions.entry(*id).and_modify(|rendition| {
                rendition.playlists += 1;
                // A rendition's own playlist does not know of its alternatives.
                let is_master = |title: &Title| matches!(title.evidence, Evidence::Master { .. });
                if is_master(&title) || !is_master(&rendition.title) {
                    rendition.title = title.clone();
                }
            });
        }
        self.playlists.insert(playlist, Playlist { renditions, evidence: title.evidence });
        before
    }

    /// Returns the renditions that it led to.
    pub fn forget_playlist(&mut self, playlist: Ino) -> Vec<Ino> {
        let renditions = self.playlists.remove(&playlist).map(|known| known.renditions).unwrap_or_default();
        for id in &renditions {
            self.renditions.entry(*id).and_modify(|rendition| rendition.playlists -= 1);
        }
        renditions
    }

    /// For a rendition that has no viewers.
    pub fn forget_if_unlisted(&mut self, id: Ino) {
        self.renditions.entry(id).and_modify(|rendition| rendition.was_live = rendition.grows);
        if self.rendition(id).is_some_and(|rendition| rendition.playlists == 0)
            && let Some(rendition) = self.renditions.remove(&id)
        {
            self.forget_members(id, &rendition.map);
        }
    }
}
