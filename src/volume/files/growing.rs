//! The rate of a file that is watched while it is written.
//!
//! It is probed only once somebody asks, since most recordings and copies are never watched as they grow. The
//! index is kept in memory, and goes on past its end at the mean rate.

use super::rates::SMALLEST_MEDIA;
use super::{Files, FilesCtx};
use crate::layout::extents::Extents;
use crate::meta::inode::Title;
use crate::units::Ino;

/// A file is probed again when it has grown by this factor, so that all probes together cost a few times the last.
const GROWTH: f64 = 1.5;

/// What a probe found while the file had `size` bytes.
pub(super) struct SoFar {
    size: u64,
    /// Without its holes, since a download may set the size first.
    filled: u64,
    title: Option<Title>,
}

impl Files {
    pub(super) fn title_so_far(&self, ino: Ino) -> Option<&Title> {
        self.active.get(&ino).filter(|file| file.writers > 0)?.so_far.as_ref()?.title.as_ref()
    }

    /// The file is cut to `size`, or has been closed if that is zero.
    pub(super) fn forget_growth_beyond(&mut self, ino: Ino, size: u64) {
        if let Some(file) = self.active.get_mut(&ino) {
            file.so_far.take_if(|so_far| so_far.size > size);
            file.cuts += 1;
        }
    }
}

impl FilesCtx<'_> {
    /// Whether the file is being written, and has outgrown what is known of it.
    pub(super) fn has_outgrown_its_index(&self, ino: Ino) -> bool {
        let Some(file) = self.files.active.get(&ino).filter(|file| file.writers > 0) else { return false };
        let due = file.so_far.as_ref().map_or(0, |so_far| (so_far.filled as f64 * GROWTH) as u64);
        self.filled(ino) >= due.max(SMALLEST_MEDIA)
    }

    fn filled(&self, ino: Ino) -> u64 {
        let unwritten = self.files.active.get(&ino).map_or(0, |file| file.unwritten_bytes());
        (self.catalog.tree().extents(ino).map_or(0, Extents::stored) + unwritten).min(self.size(ino))
    }

    /// Whether an `open` of a file that is being written would gain nothing by waiting for the next probe.
    pub(super) fn is_probe_no_news(&self, ino: Ino) -> bool {
        let Some(file) = self.files.active.get(&ino).filter(|file| file.writers > 0) else { return false };
        self.stream_index(ino).is_some() || file.so_far.as_ref().is_some_and(|so_far| so_far.title.is_none())
    }

    /// Keeps the index up with the file for as long as someone reads it.
    pub(super) fn follow_growth(&mut self, ino: Ino) {
        if self.files.active.get(&ino).is_some_and(|file| file.viewers > 0) {
            self.ask_for_rate(ino);
        }
    }

    pub(super) fn note_growth(&mut self, ino: Ino, size: u64, title: Option<Title>) {
        let filled = self.filled(ino).min(size);
        let so_far = &mut self.files.edit(ino).so_far;
        // A writer that is patching a header can make one probe fail.
        let title = title.or(so_far.take().and_then(|so_far| so_far.title));
        *so_far = Some(Box::new(SoFar { size, filled, title }));
        self.tell_readers(ino);
    }
}
