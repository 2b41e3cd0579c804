//! Knows when a playlist must be read again, and finds the files that it names. A driver's thread parses it.

use super::FilesCtx;
use super::indexing::{Probing, Subject};
use crate::media::playlist::{Location, MAX_BYTES, Syntax};
use crate::meta::inode::{Inode, Kind, Timestamp};
use crate::stream::segments::SegmentMap;
use crate::units::{Ino, Time};
use crate::volume::streams::{Evidence, Title};
use rustc_hash::FxHashMap;
use std::time::Duration;

/// A playlist that names files which are missing or unfinished is read again this often, if it is asked for.
const RETRY_INCOMPLETE: Duration = Duration::from_secs(1);
/// Of a location's directories, and of those above a playlist.
const MAX_DEPTH: usize = 16;
/// Besides the playlist itself.
const MAX_WATCHED: usize = 256;

/// Changes whenever a file's bytes or a directory's names do.
type Stamp = (Timestamp, Timestamp);

/// What the reading of a playlist has depended on.
#[derive(Clone, Default)]
pub struct Sources {
    watched: FxHashMap<Ino, Stamp>,
    is_incomplete: bool,
}

#[derive(Default)]
pub struct Playlists(FxHashMap<Ino, (Sources, Time)>);

fn stamp(inode: &Inode) -> Stamp {
    (inode.attributes.mtime, inode.attributes.ctime)
}

impl Sources {
    pub fn include(&mut self, other: &Sources) {
        self.is_incomplete |= other.is_incomplete;
        self.watched.extend(other.watched.iter().take(MAX_WATCHED.saturating_sub(self.watched.len())));
    }
}

impl FilesCtx<'_> {
    pub(super) fn playlist_syntax(&self, ino: Ino) -> Option<Syntax> {
        let syntax = Syntax::of_name(self.catalog.tree().name(ino)?)?;
        (self.check_file(ino).is_ok() && (1..=MAX_BYTES).contains(&self.size(ino))).then_some(syntax)
    }

    pub(super) fn is_playlist_stale(&self, ino: Ino) -> bool {
        self.files.playlists.0.get(&ino).is_none_or(|(sources, read_at)| {
            (sources.is_incomplete && self.env.now.since(*read_at) >= RETRY_INCOMPLETE)
                || sources
                    .watched
                    .iter()
                    .any(|(&ino, was)| self.catalog.tree().get(ino).map(stamp) != Some(*was))
        })
    }

    /// To be called before the file or directory is read.
    pub(in crate::volume) fn watch(&self, sources: &mut Sources, ino: Ino) {
        if let Some(inode) = self.catalog.tree().get(ino).filter(|_| sources.watched.len() <= MAX_WATCHED) {
            sources.watched.entry(ino).or_insert(stamp(inode));
        }
    }

    /// The file at `location`, and its size. Only root's playlists may name other people's files.
    pub(in crate::volume) fn locate(
        &self, playlist: Ino, location: &Location, sources: &mut Sources,
    ) -> Option<(Ino, u64)> {
        let tree = self.catalog.tree();
        let (dir, owner) = tree.get(playlist).map(|inode| (inode.parent, inode.attributes.uid))?;
        let names = location.0.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let names = Vec::from_iter(names.take(MAX_DEPTH + 1));
        let found = match location.0.first() {
            _ if names.len() > MAX_DEPTH => None,
            // Where the server's root lies is unknown, so the longest end of the path that exists is taken.
            Some(b'/') => (0..names.len()).find_map(|skipped| {
                tree.lineage(dir)
                    .take(MAX_DEPTH)
                    .find_map(|(top, _)| tree.walk(top, names[skipped..].iter().copied()))
            }),
            _ => tree.walk(dir, names),
        };
        let file =
            found.and_then(|ino| Some((ino, tree.get(ino).filter(|inode| inode.kind() == Kind::File)?)));
        self.watch(sources, file.map_or(dir, |(_, inode)| inode.parent));
        sources.is_incomplete |=
            file.is_none_or(|(ino, _)| self.files.active.get(&ino).is_some_and(|file| file.writers > 0));
        let (ino, _) = file.filter(|(_, inode)| owner == 0 || inode.attributes.uid == owner)?;
        Some((ino, self.size(ino)))
    }

    /// One of the renditions that `playlist` names.
    pub(in crate::volume) fn adopt_rendition(&mut self, playlist: Ino, map: SegmentMap, live: bool) -> Ino {
        self.streams.adopt_rendition(map, &self.catalog.name_of(playlist), live)
    }

    /// With no `tracks`, the playlist is an ordinary file.
    pub(in crate::volume) fn end_playlist(
        &mut self, probing: Probing, sources: Sources, tracks: Vec<Vec<Ino>>, evidence: Evidence,
    ) {
        let (ino, name) = (probing.ino, self.catalog.name_of(probing.ino));
        self.files.playlists.0.insert(ino, (sources, self.env.now));
        self.streams.describe_playlist(ino, (!tracks.is_empty()).then_some(Title { name, tracks, evidence }));
        self.end_probe(Subject::Playlists, probing, None);
    }

    /// The file is gone.
    pub(super) fn forget_playlist(&mut self, ino: Ino) {
        if self.files.playlists.0.remove(&ino).is_some() {
            self.streams.describe_playlist(ino, None);
        }
    }
}
