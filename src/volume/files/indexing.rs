//! Keeps each file's rate up to date. The probing itself blocks on reads, so a driver's thread does it.

use super::FilesCtx;
use super::types::{HandleId, Mode, Opened};
use super::xattrs::own_rate;
use super::{FileEvent, Files};
use crate::layout::cut::{Cutter, Layout};
use crate::media::RateIndex;
use crate::media::playlist::Syntax;
use crate::meta::inode::{Media, Title};
use crate::meta::record::Record;
use crate::stream::opener::{Opener, Priority};
use crate::units::Ino;
use crate::volume::error::{Error, Result};
use crate::volume::streams::IfFull;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// Nothing smaller plays long enough to be a stream.
const SMALLEST_MEDIA: u64 = 32 << 10;
pub const SHORTEST_STREAM: Duration = Duration::from_secs(10);

/// Each has a thread of its own. A server's `open` may wait for a playlist, and a film can take seconds to probe.
#[derive(Clone, Copy)]
pub enum Subject {
    Media,
    Playlists,
}

#[derive(Default)]
struct Line {
    queue: BTreeSet<Ino>,
    /// An `open` waits for these.
    awaited: BTreeSet<Ino>,
    running: Option<Ino>,
}

#[derive(Default)]
pub struct Indexing {
    /// Whether the driver probes at all.
    enabled: bool,
    /// By [`Subject`].
    lines: [Line; 2],
    /// The last that was opened, which may be one that the running playlist names.
    playlist_being_read: Option<Ino>,
}

impl Files {
    pub fn set_probing(&mut self, enabled: bool) {
        self.indexing.enabled = enabled;
    }

    /// Whether the file's rate is about to be known. If so, it goes to the front.
    pub fn hurry_probe(&mut self, ino: Ino) -> bool {
        self.indexing.lines.iter_mut().any(|line| {
            let is_queued = line.queue.contains(&ino);
            line.awaited.extend(is_queued.then_some(ino));
            is_queued || line.running == Some(ino)
        })
    }
}

pub struct Probing {
    pub handle: HandleId,
    pub size: u64,
    pub ino: Ino,
    pub playlist: Option<Syntax>,
    changes: u64,
}

impl FilesCtx<'_> {
    /// The container's own index, unless a crash left the file shorter than what was probed.
    pub(in crate::volume) fn title(&self, ino: Ino) -> Option<&Title> {
        let importing = self.files.active.get(&ino).is_some_and(|file| file.index_declared);
        self.catalog
            .tree()
            .get(ino)?
            .title()
            .filter(|title| importing || title.index.size() == self.size(ino))
    }

    /// The file's own `user.cmfs.rate`, else its container's index, else the rate declared on a directory above.
    /// With it, whether it was declared.
    pub(in crate::volume) fn rate_index(&self, ino: Ino) -> Option<(Arc<RateIndex>, bool)> {
        let title = self.title(ino);
        let size = title.map_or_else(|| self.size(ino), |title| title.index.size());
        let constant = |rate| (Arc::new(RateIndex::constant(size.max(SMALLEST_MEDIA), rate)), true);
        let probed = || title.map(|title| (title.index.clone(), false));
        own_rate(self.catalog.tree().get(ino)?)
            .map(constant)
            .or_else(probed)
            .or_else(|| self.declared_rate(ino).map(constant))
    }

    /// The index by which a reader of this file is a stream.
    pub(super) fn stream_index(&self, ino: Ino) -> Option<Arc<RateIndex>> {
        let long_enough =
            |index: &Arc<RateIndex>| index.duration() >= SHORTEST_STREAM && self.size(ino) >= SMALLEST_MEDIA;
        self.rate_index(ino).map(|(index, _)| index).filter(long_enough)
    }

    /// How the file should be cut. Playing times count only if `finished`, or if they were declared beforehand.
    pub(in crate::volume) fn cutter(&self, ino: Ino, finished: bool) -> Cutter {
        let timed =
            self.catalog.tree().get(ino).is_some_and(|inode| inode.attributes.layout == Layout::ConstantTime)
                && (finished || self.files.active.get(&ino).is_some_and(|file| file.index_declared));
        let index = timed.then(|| self.rate_index(ino)).flatten().map(|(index, _)| index);
        Cutter { block: self.env.settings.block, round: self.env.settings.round, index }
    }

    /// Gives a file that is about to be written its index, so that it is cut by playing time at once.
    pub fn declare_index(&mut self, ino: Ino, format: &str, index: RateIndex) -> Result<()> {
        self.catalog().check_writable()?;
        let fits = index.is_sane()
            && format.len() <= 32
            && self.size(ino) == 0
            && index.heap_bytes() <= index.size() / 1024 + 64;
        let Some(file) = self.files.active.get_mut(&ino).filter(|file| fits && file.writers > 0) else {
            return Err(Error::Invalid(
                "an index can be declared only for an empty file that is open for writing".into(),
            ));
        };
        file.index_declared = true;
        self.catalog().record(Record::Media {
            ino,
            media: Media::Indexed(Box::new(Title { format: format.into(), index: Arc::new(index) })),
        });
        self.catalog.check_recorded()
    }

    /// The file's bytes are about to change, so what was learned from them no longer holds.
    pub(super) fn note_change(&mut self, ino: Ino) {
        let declared = self.files.active.get_mut(&ino).is_some_and(|file| {
            file.changes += 1;
            file.index_declared
        });
        if !declared
            && self
                .catalog
                .tree()
                .get(ino)
                .and_then(|inode| inode.media())
                .is_some_and(|media| *media != Media::Unknown)
        {
            self.catalog().record(Record::Media { ino, media: Media::Unknown });
        }
    }

    fn needs_probe(&self, ino: Ino) -> bool {
        let Some(inode) = self.catalog.tree().get(ino).filter(|inode| inode.links > 0) else { return false };
        let is_unknown = if self.playlist_syntax(ino).is_some() {
            self.is_playlist_stale(ino)
        } else {
            self.size(ino) >= SMALLEST_MEDIA
                && inode.media().is_some_and(|media| *media != Media::Other)
                && self.title(ino).is_none()
        };
        is_unknown && self.files.active.get(&ino).is_none_or(|file| file.writers == 0)
    }

    /// What a playlist says also depends on its name and on other files, so it is checked at more times.
    pub(super) fn queue_playlist(&mut self, ino: Ino) {
        if self.playlist_syntax(ino).is_some() {
            self.queue_probe(ino);
        }
    }

    pub(super) fn queue_probe(&mut self, ino: Ino) {
        if self.files.indexing.enabled && self.needs_probe(ino) {
            let subject =
                if self.playlist_syntax(ino).is_some() { Subject::Playlists } else { Subject::Media };
            self.files.indexing.lines[subject as usize].queue.insert(ino);
        }
    }

    /// Whether the thread for `subject` is free, and has something to do.
    pub(in crate::volume) fn has_files_to_probe(&self, subject: Subject) -> bool {
        let line = &self.files.indexing.lines[subject as usize];
        line.running.is_none() && !line.queue.is_empty()
    }

    /// Playlists do not count, since nothing is stored about them.
    pub(in crate::volume) fn is_probing(&self) -> bool {
        self.has_files_to_probe(Subject::Media)
            || self.files.indexing.lines[Subject::Media as usize].running.is_some()
    }

    /// A server's whole worker may stand still while an `open` waits for `playlist`, so the thread that parses
    /// it must not wait for slack, neither for that nor for the one that it is at.
    pub(super) fn hurry_playlist(&mut self, playlist: Ino) {
        if self.playlist_syntax(playlist).is_some() {
            let reading =
                self.files.indexing.playlist_being_read.filter(|&ino| self.playlist_syntax(ino).is_some());
            reading.into_iter().chain([playlist]).for_each(|ino| self.streams().fetch_at_once(ino));
        }
    }

    pub(in crate::volume) fn open_to_probe(&mut self, ino: Ino) -> Option<Probing> {
        let playlist = self.playlist_syntax(ino);
        if playlist.is_some() {
            self.files.indexing.playlist_being_read = Some(ino);
            if self.files.handles.any_awaits_probe() {
                self.streams().fetch_at_once(ino);
            }
        }
        let opener = Opener { program: "cmfs".into(), priority: Priority::Background, ..Opener::default() };
        let Opened { handle, size, .. } =
            self.open_now(ino, Mode { read: true, write: false }, &opener, IfFull::Refuse).ok()?;
        Some(Probing { handle, size, ino, playlist, changes: self.files.edit(ino).changes })
    }

    pub(in crate::volume) fn begin_probe(&mut self, subject: Subject) -> Option<Probing> {
        loop {
            let line = &mut self.files.indexing.lines[subject as usize];
            let ino = line.awaited.pop_first().or_else(|| line.queue.first().copied())?;
            line.queue.remove(&ino);
            if let Some(probing) = self.needs_probe(ino).then(|| self.open_to_probe(ino)).flatten() {
                self.files.indexing.lines[subject as usize].running = Some(ino);
                return Some(probing);
            }
        }
    }

    /// None says that the file could not be read, so it is probed again at the next mount.
    pub(in crate::volume) fn end_probe(&mut self, probing: Probing, media: Option<Media>) {
        let Probing { handle, ino, changes, .. } = probing;
        for line in &mut self.files.indexing.lines {
            line.running.take_if(|running| *running == ino);
        }
        if let Some(media) = media.filter(|_| self.files.edit(ino).changes == changes) {
            self.catalog().record(Record::Media { ino, media });
            if self.cutter(ino, true).index.is_some() {
                self.files.events.push_back(FileEvent::LayoutChanged(ino));
            }
        }
        self.release(handle);
        self.retry_opens();
    }
}
