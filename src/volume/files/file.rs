//! What is kept for a file only while it is open or has work under way.

use super::growing::SoFar;
use super::sync::Sync;
use super::{FileEvent, Files, FilesCtx};
use crate::cache::ranges::RangeSet;
use crate::disk::PAGE;
use crate::layout::extents::Extents;
use crate::layout::with_neighbouring_cells;
use crate::units::{Ino, Time};
use crate::volume::blocks::StoreId;
use crate::volume::error::Result;
use std::collections::VecDeque;
use std::ops::Range;

#[derive(Default)]
pub(super) struct File {
    pub handles: u32,
    pub writers: u32,
    /// The handles that may be playing it.
    pub viewers: u32,
    /// The unwritten pages that no batch has taken.
    pub dirty: RangeSet,
    /// When the oldest of them was written.
    pub dirty_since: Time,
    /// The end of the last write that covered no older dirty page, and when it came.
    pub last_write: (Range<u64>, Time),
    /// When the file's last, partial page was begun.
    pub tail_since: Time,
    pub write_back_at: Option<Time>,
    /// What write-back has yet to take, once it is no longer held up.
    pub owed: Range<u64>,
    /// Write-back waits for the old bytes around an overwrite.
    pub awaiting_old_bytes: bool,
    /// The last such read failed, so write-back passes over what needs one.
    pub old_bytes_unreadable: bool,
    /// On their way to disk. They join the extents in this order, so a crash leaves no gap in a recording.
    pub batches: VecDeque<StoreId>,
    /// The pages that `batches` cover. No two batches overlap.
    pub in_flight: RangeSet,
    pub syncs: Vec<Sync>,
    /// Bytes were lost; the next `fsync` says so.
    pub lost_write: bool,
    /// The log has been told that pages of a mapping could not be taken.
    pub refused_mapped_write: bool,
    /// Its part of the pool's unwritten bytes.
    pub counted: u64,
    pub changes: u64,
    /// How often it was cut short or finished, which outdates a probe of it as it grows.
    pub cuts: u32,
    pub so_far: Option<Box<SoFar>>,
    pub index_declared: bool,
    /// It was written, and its layout has not been looked at since.
    pub unreviewed: bool,
}

impl File {
    pub fn unwritten_bytes(&self) -> u64 {
        self.dirty.bytes() + self.in_flight.bytes()
    }

    /// How many unwritten bytes lead up to `offset` without a gap.
    pub fn run_before(&self, offset: u64) -> u64 {
        let start_in = |set: &RangeSet, end: u64| {
            set.from(end.saturating_sub(1)).next().map_or(end, |(run, ())| run.start.min(end))
        };
        offset - start_in(&self.in_flight, start_in(&self.dirty, offset))
    }
}

impl Files {
    /// The file's state, to be changed. The file is reconciled before anything else happens in the engine.
    pub(super) fn edit(&mut self, ino: Ino) -> &mut File {
        self.mark(ino);
        self.active.entry(ino).or_default()
    }

    /// The same for a change to the file's attributes or extents alone.
    pub(super) fn mark(&mut self, ino: Ino) {
        self.changed.extend((self.changed.back() != Some(&ino)).then_some(ino));
    }

    pub fn has_unwritten(&self, ino: Ino) -> bool {
        self.active.get(&ino).is_some_and(|file| file.unwritten_bytes() > 0)
    }

    /// Whether it has unwritten bytes that do not wait for an absent disk.
    pub fn is_being_stored(&self, ino: Ino) -> bool {
        self.active.get(&ino).is_some_and(|file| file.unwritten_bytes() > 0 && !file.old_bytes_unreadable)
    }

    pub fn has_writer(&self, ino: Ino) -> bool {
        self.active.get(&ino).is_some_and(|file| file.writers > 0)
    }

    /// Whether unwritten bytes may replace part of `range`.
    pub fn is_changing(&self, ino: Ino, range: &Range<u64>) -> bool {
        let near = with_neighbouring_cells(range);
        self.active.get(&ino).is_some_and(|file| file.dirty.overlaps(&near) || file.in_flight.overlaps(&near))
    }
}

impl FilesCtx<'_> {
    /// Brings up to date all that follows from a file's state, and forgets the state once the file is idle.
    pub(super) fn reconcile(&mut self, ino: Ino) {
        self.renew_promise(ino);
        let Some(file) = self.files.active.get_mut(&ino) else { return };
        let unwritten = file.unwritten_bytes();
        self.files.throttle.recount(std::mem::replace(&mut file.counted, unwritten), unwritten);
        if file.dirty.is_empty() {
            self.files.writeback.set_timer(ino, file, None);
        }
        file.end_syncs(self.env);
        let is_finished = unwritten == 0 && file.writers == 0 && std::mem::take(&mut file.unreviewed);
        if file.handles == 0 && unwritten == 0 && !file.lost_write {
            self.files.active.remove(&ino);
            self.buffers.end_writing(ino);
        }
        if is_finished {
            self.review_layout(ino);
        }
    }

    /// The bytes that are dirty, and those that `fallocate` granted and no extent or batch has used.
    fn dirty_and_reserved(&self, ino: Ino) -> Result<(u64, u64)> {
        let (inode, file) = (self.catalog.inode(ino)?, self.files.active.get(&ino));
        let placed =
            inode.extents().map_or(0, Extents::stored) + file.map_or(0, |file| file.in_flight.bytes());
        Ok((file.map_or(0, |file| file.dirty.bytes()), inode.attributes.reserved.saturating_sub(placed)))
    }

    pub(super) fn renew_promise(&mut self, ino: Ino) {
        let (dirty, reserved) = self.dirty_and_reserved(ino).unwrap_or_default();
        self.blocks().promise(ino, dirty.max(reserved));
    }

    /// How many more bytes of the file may become dirty.
    pub(super) fn room_for(&mut self, ino: Ino) -> Result<u64> {
        let (dirty, reserved) = self.dirty_and_reserved(ino)?;
        Ok(self.blocks().available_to(ino) + reserved.saturating_sub(dirty))
    }

    /// The file has been closed and is all on disk.
    fn review_layout(&mut self, ino: Ino) {
        let (size, block) = (self.size(ino), self.env.settings.block.0);
        let extents = self.catalog.tree().extents(ino);
        let (stored, count) = extents.map_or((0, 0), |extents| (extents.stored(), extents.count()));
        let has_holes = stored < size;
        self.blocks().end_placing(ino, if has_holes { size.next_multiple_of(PAGE) } else { 0 });
        self.files.events.push_back(FileEvent::Settled(ino));
        let is_scattered = !has_holes && size >= block / 4 && count > size.div_ceil(block) * 9 / 8 + 4;
        if count > 0 && (is_scattered || self.cutter(ino, true).index.is_some()) {
            self.files.events.push_back(FileEvent::LayoutChanged(ino));
        }
    }
}
