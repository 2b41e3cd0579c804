//! Which rate a file has, of those that it may have been given.

use super::xattrs::own_rate;
use super::{FileEvent, FilesCtx};
use crate::layout::cut::{Cutter, Layout};
use crate::media::{Origin, RateIndex};
use crate::meta::inode::{Media, Title};
use crate::meta::record::Record;
use crate::units::Ino;
use crate::volume::error::{Error, Result};
use std::sync::Arc;
use std::time::Duration;

/// Nothing smaller plays long enough to be a stream.
pub(super) const SMALLEST_MEDIA: u64 = 32 << 10;
pub const SHORTEST_STREAM: Duration = Duration::from_secs(10);

pub struct Rated {
    pub index: Arc<RateIndex>,
    pub origin: Origin,
}

impl FilesCtx<'_> {
    /// The stored index, unless a crash left the file shorter than what was probed.
    pub(super) fn stored_title(&self, ino: Ino) -> Option<&Title> {
        let importing = self.files.active.get(&ino).is_some_and(|file| file.index_declared);
        self.catalog
            .tree()
            .get(ino)?
            .title()
            .filter(|title| importing || title.index.size() <= self.size(ino))
    }

    /// The same, or else the index of as much as there is of a file that is being written.
    pub(in crate::volume) fn title(&self, ino: Ino) -> Option<&Title> {
        self.stored_title(ino).or_else(|| self.files.title_so_far(ino))
    }

    /// The first of: the file's own `user.cmfs.rate`, its index, that of a directory above, and what viewers showed.
    pub(in crate::volume) fn rate_index(&self, ino: Ino) -> Option<Rated> {
        let title = self.title(ino).map(|title| Rated { index: title.index.clone(), origin: title.origin() });
        let size = self.stored_title(ino).map_or(0, |title| title.index.size()).max(self.size(ino));
        let index = |rate| Arc::new(RateIndex::constant(size.max(SMALLEST_MEDIA), rate));
        let declared = |rate| Rated { index: index(rate), origin: Origin::Attribute };
        match (own_rate(self.catalog.tree().get(ino)?), title) {
            (Some(rate), _) => Some(declared(rate)),
            (None, Some(title)) if title.origin != Origin::Viewers => Some(title),
            (None, learned) => self.declared_rate(ino).map(declared).or(learned),
        }
    }

    fn index_if_long(&self, ino: Ino, is_learned: bool) -> Option<Arc<RateIndex>> {
        let rated = self.rate_index(ino).filter(|rated| (rated.origin == Origin::Viewers) == is_learned)?;
        (rated.index.duration() >= SHORTEST_STREAM && self.size(ino) >= SMALLEST_MEDIA).then_some(rated.index)
    }

    /// The index by which a reader of this file is a stream.
    pub(super) fn stream_index(&self, ino: Ino) -> Option<Arc<RateIndex>> {
        self.index_if_long(ino, false)
    }

    /// The same for one that was learned from viewers, which makes a reader likely to be one, and no more.
    pub(super) fn learned_index(&self, ino: Ino) -> Option<Arc<RateIndex>> {
        self.index_if_long(ino, true)
    }

    /// How the file should be cut. Playing times count only if `finished`, or if they were declared beforehand.
    pub(in crate::volume) fn cutter(&self, ino: Ino, finished: bool) -> Cutter {
        let timed =
            self.catalog.tree().get(ino).is_some_and(|inode| inode.attributes.layout == Layout::ConstantTime)
                && (finished || self.files.active.get(&ino).is_some_and(|file| file.index_declared));
        // An estimate changes, and each change would have the file recut.
        let is_final = |rated: &Rated| match rated.origin {
            Origin::Attribute => true,
            Origin::Viewers => false,
            Origin::Container | Origin::Ffprobe => self.stored_title(ino).is_some(),
        };
        let index = timed.then(|| self.rate_index(ino)).flatten().filter(is_final).map(|rated| rated.index);
        Cutter { block: self.env.settings.block, round: self.env.settings.round, index }
    }

    /// Gives a file that is about to be written its index, so that it is cut by playing time at once.
    pub fn declare_index(&mut self, ino: Ino, label: &str, index: RateIndex) -> Result<()> {
        self.catalog().check_writable()?;
        let fits = index.is_sane()
            && label.len() <= 32
            && self.size(ino) == 0
            && index.heap_bytes() <= index.size() / 1024 + 64;
        let Some(file) = self.files.active.get_mut(&ino).filter(|file| fits && file.writers > 0) else {
            return Err(Error::Invalid(
                "an index can be declared only for an empty file that is open for writing".into(),
            ));
        };
        file.index_declared = true;
        let title = Title { label: label.into(), index: Arc::new(index) };
        self.catalog().record(Record::Media { ino, media: Media::Indexed(Box::new(title)) });
        self.catalog.check_recorded()
    }

    pub(super) fn store_media(&mut self, ino: Ino, media: Media) {
        self.catalog().record(Record::Media { ino, media });
        self.files.events.push_back(FileEvent::Settled(ino));
        if self.cutter(ino, true).index.is_some() {
            self.files.events.push_back(FileEvent::LayoutChanged(ino));
        }
        self.tell_readers(ino);
    }

    /// Whoever has the file open goes by its new rate from now on.
    pub(super) fn tell_readers(&mut self, ino: Ino) {
        if let Some(index) = self.stream_index(ino) {
            self.streams().change_index(ino, &index);
        }
    }

    /// The file's bytes are about to change, so what was learned from them no longer holds.
    pub(super) fn note_change(&mut self, ino: Ino) {
        let declared = self.files.active.get_mut(&ino).is_some_and(|file| {
            file.changes += 1;
            file.index_declared
        });
        let media = self.catalog.tree().get(ino).and_then(|inode| inode.media());
        if !declared && media.is_some_and(|media| *media != Media::Unknown) {
            self.catalog().record(Record::Media { ino, media: Media::Unknown });
            self.files.meters.forget(ino);
        }
        self.follow_growth(ino);
    }
}
