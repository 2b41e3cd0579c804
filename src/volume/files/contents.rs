//! The calls on a file's bytes other than `read` and `write`.

use super::types::{Allocate, Find};
use crate::disk::PAGE;
use crate::layout::{CELL, common, length, round_down, whole_pages};
use crate::units::Ino;
use crate::volume::limits::MAX_FILE_SIZE;
use crate::volume::{Engine, Error, Reply, Result};
use std::ops::Range;

impl Engine {
    pub fn fsync(&mut self, ino: Ino, reply: Reply<()>) {
        let commit = move |engine: &mut Engine, written: Result<()>| match written {
            Ok(()) => engine.sync_metadata(reply),
            failed => {
                // Only this call reaches the writer, so a `sync` by someone else must not use the error up.
                engine.forget_lost_write(ino);
                engine.answer(reply, failed)
            }
        };
        self.drain(ino, Box::new(commit));
    }

    /// Answers once everything that was written or changed before is durable.
    pub fn sync(&mut self, reply: Reply<()>) {
        self.drain_all(Box::new(move |engine, written| {
            engine.after_commit(Box::new(move |engine, outcome| engine.answer(reply, written.and(outcome))));
        }));
    }

    /// The same for names and attributes alone.
    pub fn sync_metadata(&mut self, reply: Reply<()>) {
        self.after_commit(Engine::answering(reply));
    }

    /// The first stretch of data, on disk or not, that ends after `offset`.
    fn data_from(&self, ino: Ino, offset: u64) -> Option<Range<u64>> {
        let stored = self.tree.extents(ino)?.from(offset).next().map(|extent| extent.range());
        let unwritten =
            self.files.get(&ino).and_then(|file| file.unwritten.from(offset).next()).map(|(range, _)| range);
        stored.into_iter().chain(unwritten).min_by_key(|range| range.start)
    }

    pub fn seek(&self, ino: Ino, offset: u64, find: Find) -> Result<u64> {
        self.check_file(ino)?;
        let size = self.size(ino);
        if offset >= size {
            return Err(Error::PastEnd);
        }
        if find == Find::Data {
            return self.data_from(ino, offset).map(|data| data.start.max(offset)).ok_or(Error::PastEnd);
        }
        let mut at = offset;
        while let Some(data) = self.data_from(ino, at).filter(|data| data.start <= at) {
            at = data.end.next_multiple_of(PAGE);
        }
        Ok(at.min(size))
    }

    pub fn allocate(&mut self, ino: Ino, offset: u64, len: u64, how: Allocate, reply: Reply<()>) {
        let range = offset..offset.saturating_add(len);
        let result = self.check_writable().and_then(|()| self.check_file(ino)).and_then(|()| match how {
            Allocate::Punch => self.punch(ino, range),
            _ if range.end > MAX_FILE_SIZE => Err(Error::FileTooLarge),
            Allocate::Reserve { keep_size } => self.reserve(ino, range, keep_size),
            Allocate::Zero { keep_size } => {
                self.reserve(ino, range.clone(), keep_size)?;
                let kept = self.stat(ino)?.allocated;
                self.punch(ino, range)?;
                self.amend(ino, |attributes| attributes.reserved = kept);
                Ok(())
            }
        });
        self.settle(ino);
        self.answer(reply, result.and(self.check_recorded()));
    }

    /// Promises the space without choosing it, so that the blocks can still be striped as they arrive.
    fn reserve(&mut self, ino: Ino, range: Range<u64>, keep_size: bool) -> Result<()> {
        let (stat, pages) = (self.stat(ino)?, whole_pages(&range));
        let extents = self.tree.extents(ino).into_iter().flat_map(|extents| extents.within(&pages));
        let stored: u64 = extents.map(|extent| length(&common(&whole_pages(&extent.range()), &pages))).sum();
        let most = stat.size.next_multiple_of(PAGE).max(pages.end).max(stat.allocated);
        let reserved = (stat.allocated + length(&pages) - stored).min(most);
        if !self.has_room(|engine| reserved - stat.allocated <= engine.available(engine.copies_of(ino))) {
            return Err(Error::NoSpace);
        }
        if !keep_size && range.end > stat.size {
            self.truncate(ino, range.end)?;
        }
        self.touch(ino, |attributes| attributes.reserved = reserved);
        Ok(())
    }

    fn punch(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let size = self.size(ino);
        let mut hole = range.start..range.end.min(size);
        // Stored bytes can be kept only from the edge of a cell, so what lies between is written as zeros.
        self.void_batches(ino, &whole_pages(&hole));
        let extents = self.tree.extents(ino).ok_or(Error::NotFound)?;
        let cut = extents.at(hole.end).filter(|_| !hole.is_empty() && !extents.can_cut_at(hole.end));
        let zeros = cut
            .map_or(hole.end, |extent| round_down(hole.end, CELL).max(extent.offset).max(hole.start))
            ..hole.end;
        hole.end = zeros.start;
        self.note_change(ino);
        self.discard(ino, hole);
        self.buffer(ino, zeros.start, length(&zeros), Some(&vec![0; length(&zeros) as usize]));
        let (now, freed) = (self.wall, round_down(length(&range), PAGE));
        self.touch(ino, |attributes| {
            // The bytes that were to carry the size to disk may just have gone.
            attributes.size = if range.end >= size && range.start < size { size } else { attributes.size };
            attributes.reserved = attributes.reserved.saturating_sub(freed);
            attributes.mtime = now;
        });
        self.queue_probe(ino);
        Ok(())
    }
}
