//! Keeps each file's rate up to date. The probing itself blocks on reads, so a driver's thread does it.

use super::rates::SMALLEST_MEDIA;
use super::types::{HandleId, Mode, Opened};
use super::{Files, FilesCtx};
use crate::media::playlist::Syntax;
use crate::meta::inode::Media;
use crate::stream::opener::{Opener, Priority};
use crate::units::Ino;
use crate::volume::streams::IfFull;
use std::collections::BTreeSet;

/// Each has a thread of its own. A server's `open` may wait for a playlist, a film can take seconds to probe,
/// ffprobe minutes, and going over all stored files again can take days.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Media,
    Playlists,
    /// Media that was passed on to ffprobe.
    RareMedia,
    StoredFiles,
}

impl Subject {
    pub const ALL: [Subject; 4] =
        [Subject::Media, Subject::Playlists, Subject::RareMedia, Subject::StoredFiles];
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
    lines: [Line; Subject::ALL.len()],
    /// The last that was opened, which may be one that the running playlist names.
    playlist_being_read: Option<Ino>,
}

impl Files {
    pub fn set_probing(&mut self, enabled: bool) {
        self.indexing.enabled = enabled;
    }

    /// Those that were written lately. Playlists do not count, since nothing is stored about them.
    pub fn files_to_probe(&self) -> u64 {
        let lines =
            [Subject::Media, Subject::RareMedia].map(|subject| &self.indexing.lines[subject as usize]);
        lines.iter().map(|line| line.queue.len() as u64 + u64::from(line.running.is_some())).sum()
    }

    /// Whether the file's rate is about to be known. If so, it goes to the front.
    pub fn hurry_probe(&mut self, ino: Ino) -> bool {
        self.indexing.lines[..Subject::StoredFiles as usize].iter_mut().any(|line| {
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
    cuts: u32,
}

impl FilesCtx<'_> {
    fn needs_probe(&self, ino: Ino) -> bool {
        let Some(inode) = self.catalog.tree().get(ino).filter(|inode| inode.links > 0) else { return false };
        if self.playlist_syntax(ino).is_some() {
            return self.is_playlist_stale(ino) && !self.files.has_writer(ino);
        }
        self.size(ino) >= SMALLEST_MEDIA
            && inode.media().is_some_and(|media| *media != Media::Other)
            && self.stored_title(ino).is_none()
            && (!self.files.has_writer(ino) || self.has_outgrown_its_index(ino))
    }

    /// What a playlist says also depends on its name and on other files, so it is checked at more times.
    pub(super) fn queue_playlist(&mut self, ino: Ino) {
        if self.playlist_syntax(ino).is_some() {
            self.queue_probe(ino);
        }
    }

    /// A file that is still being written is left alone.
    pub(super) fn queue_probe(&mut self, ino: Ino) {
        if !self.files.has_writer(ino) {
            self.queue_even_if_growing(ino);
        }
    }

    /// Someone wants the file's rate, whether or not it is finished.
    pub(in crate::volume) fn ask_for_rate(&mut self, ino: Ino) {
        let rare = &self.files.indexing.lines[Subject::RareMedia as usize];
        if self.files.has_writer(ino) && rare.running != Some(ino) && !rare.queue.contains(&ino) {
            self.queue_even_if_growing(ino);
        }
    }

    fn queue_even_if_growing(&mut self, ino: Ino) {
        if self.files.indexing.enabled && self.needs_probe(ino) {
            let subject =
                if self.playlist_syntax(ino).is_some() { Subject::Playlists } else { Subject::Media };
            self.files.indexing.lines[subject as usize].queue.insert(ino);
        }
    }

    /// Whether the thread for `subject` is free, and has something to do.
    pub(in crate::volume) fn has_files_to_probe(&self, subject: Subject) -> bool {
        let line = &self.files.indexing.lines[subject as usize];
        let has_pass = subject == Subject::StoredFiles && self.files.reindexed().is_some();
        line.running.is_none() && (!line.queue.is_empty() || (has_pass && self.files.indexing.enabled))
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
        let file = self.files.edit(ino);
        Some(Probing { handle, size, ino, playlist, changes: file.changes, cuts: file.cuts })
    }

    pub(in crate::volume) fn begin_probe(&mut self, subject: Subject) -> Option<Probing> {
        if subject == Subject::StoredFiles {
            let ino = self.next_to_reindex()?;
            let probing = self.open_to_probe(ino);
            match probing {
                Some(_) => self.files.indexing.lines[subject as usize].running = Some(ino),
                None => self.pass_over(ino),
            }
            return probing.map(|probing| Probing { playlist: None, ..probing });
        }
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

    /// Leaves the file to the thread that runs ffprobe, so that those behind it need not wait.
    pub(in crate::volume) fn pass_probe_on(&mut self, Probing { handle, ino, .. }: Probing) {
        self.files.indexing.lines[Subject::Media as usize].running = None;
        self.files.indexing.lines[Subject::RareMedia as usize].queue.insert(ino);
        self.release(handle);
        self.retry_opens();
    }

    /// None says that the file could not be read, so it is probed again at the next mount.
    pub(in crate::volume) fn end_probe(&mut self, subject: Subject, probing: Probing, media: Option<Media>) {
        let Probing { handle, ino, size, changes, cuts, .. } = probing;
        self.files.indexing.lines[subject as usize].running.take_if(|running| *running == ino);
        let file = self.files.edit(ino);
        let (is_unchanged, has_only_grown) = (file.changes == changes, file.cuts == cuts);
        match (subject, media) {
            // The pool is closing, and has taken the handle away.
            _ if !self.files.indexing.enabled => {}
            (Subject::StoredFiles, media) => {
                if is_unchanged && !self.files.has_writer(ino) {
                    self.revise(ino, media);
                }
                self.pass_over(ino);
            }
            (Subject::Media | Subject::RareMedia, media) if self.files.has_writer(ino) && has_only_grown => {
                let title = if let Some(Media::Indexed(title)) = media { Some(*title) } else { None };
                self.note_growth(ino, size, title);
            }
            (_, Some(media)) if is_unchanged => self.store_media(ino, media),
            _ => {}
        }
        // It may have been queued again for want of just this result.
        if subject == Subject::Media && !self.needs_probe(ino) {
            let line = &mut self.files.indexing.lines[subject as usize];
            line.queue.remove(&ino);
            line.awaited.remove(&ino);
        }
        self.release(handle);
        self.retry_opens();
    }
}
