//! `write`: takes the bytes into memory, and holds the answer back while too much is unwritten.

use super::writeback::COMMIT_DUE;
use crate::cache::span::Block;
use crate::disk::PAGE;
use crate::disk::buffer::SLAB;
use crate::layout::{length, round_down, whole_pages};
use crate::meta::record::Record;
use crate::stream::state::{Standing, Stream};
use crate::units::{Direction, Ino, StreamId, Time};
use crate::volume::events::EventKind;
use crate::volume::limits::{LONGEST_WAIT, MAX_FILE_SIZE};
use crate::volume::{Engine, Error, HandleId, Reply, Result};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// This far over the budget, each waiting writer may leave only a page with us. Write-back cannot be cut short,
/// but the kernel bounds how much of it is unanswered.
const HARD_EXCESS: u64 = 32 << 20;
/// A recording within its reservation is not held back for others' sake until this much is unwritten.
const RECORDING_BACKLOG: Duration = Duration::from_secs(8);

/// A write whose bytes were taken, but whose program must not go on yet.
pub struct HeldWrite {
    ino: Ino,
    stream: StreamId,
    since: Time,
    written: u32,
    reply: Reply<u32>,
}

/// How much of a write may be taken.
#[derive(Clone, Copy, PartialEq)]
enum Take {
    WhatFits,
    AllOrNothing,
}

impl Engine {
    pub fn write(&mut self, handle: HandleId, offset: u64, bytes: &[u8], reply: Reply<u32>) {
        self.write_some(handle, offset, bytes.len() as u64, Some(bytes), Take::WhatFits, reply);
    }

    /// For the pages of a mapping. The kernel ignores a short count for those, and takes them all for written.
    pub fn write_back(&mut self, handle: HandleId, offset: u64, bytes: &[u8], reply: Reply<u32>) {
        self.write_some(handle, offset, bytes.len() as u64, Some(bytes), Take::AllOrNothing, reply);
    }

    /// For the simulator, which moves no data.
    pub fn write_hollow(&mut self, handle: HandleId, offset: u64, len: u32, reply: Reply<u32>) {
        self.write_some(handle, offset, u64::from(len), None, Take::WhatFits, reply);
    }

    fn write_some(
        &mut self, handle: HandleId, offset: u64, len: u64, bytes: Option<&[u8]>, take: Take,
        reply: Reply<u32>,
    ) {
        let Some((ino, Some(stream))) =
            self.handles.open.get(&handle).map(|handle| (handle.ino, handle.writer))
        else {
            return self.answer(reply, Err(Error::BadHandle));
        };
        let len = match self.acceptable(ino, offset, len, take) {
            Ok(len) if len > 0 => len,
            Err(error) if take == Take::AllOrNothing => return self.refuse_write_back(ino, error, reply),
            other => return self.answer(reply, other.map(|_| 0)),
        };
        self.note_change(ino);
        self.buffer(ino, offset, len, bytes);
        let wall = self.wall;
        self.tree
            .get_mut(ino)
            .into_iter()
            .for_each(|inode| (inode.attributes.mtime, inode.attributes.ctime) = (wall, wall));
        // The buffer may be larger than the write.
        self.make_room(0);
        self.note_write(stream, len);
        self.flush_if_full(ino, stream, &(offset..offset + len));
        self.settle(ino);
        self.hold_or_answer(HeldWrite { ino, stream, since: self.now, written: len as u32, reply });
    }

    /// The program may have closed the file or may never sync it, so the log hears of it too.
    fn refuse_write_back(&mut self, ino: Ino, error: Error, reply: Reply<u32>) {
        if !std::mem::replace(&mut self.file(ino).refused_write_back, true) {
            let message = format!("{}: changes made through a mapping are lost: {error}", self.name_of(ino));
            self.announce(EventKind::Damage, message);
        }
        self.answer(reply, Err(error));
    }

    /// How much of a write there is room for. Space is promised here, so that no later step runs out of it.
    fn acceptable(&mut self, ino: Ino, offset: u64, mut len: u64, take: Take) -> Result<u64> {
        self.check_writable()?;
        if offset.saturating_add(len) > MAX_FILE_SIZE {
            return Err(Error::FileTooLarge);
        }
        self.check_memory_for_metadata()?;
        self.make_room(len + SLAB);
        if take == Take::WhatFits && self.memory.used() > self.options.cache.0 + HARD_EXCESS {
            len = len.min(PAGE);
        }
        let mut fits = self.space_for(ino, offset, len)?;
        if fits < len && self.empty_orphans() {
            fits = self.space_for(ino, offset, len)?;
        }
        if fits == len || (fits > 0 && take == Take::WhatFits) { Ok(fits) } else { Err(Error::NoSpace) }
    }

    fn space_for(&mut self, ino: Ino, offset: u64, len: u64) -> Result<u64> {
        let mut room = self.room_for(ino)?;
        for gap in self.file(ino).dirty.gaps(&whole_pages(&(offset..offset + len))) {
            if length(&gap) > room {
                return Ok((gap.start + room).saturating_sub(offset).min(len));
            }
            room -= length(&gap);
        }
        Ok(len)
    }

    pub(in crate::volume) fn buffer(&mut self, ino: Ino, offset: u64, len: u64, bytes: Option<&[u8]>) {
        if len == 0 {
            return;
        }
        let (range, now, size) = (offset..offset + len, self.now, self.size(ino));
        self.spoil_near(ino, &range);
        let file = self.files.entry(ino).or_default();
        let mut at = offset;
        while at < range.end {
            // Appends share a buffer, which is the larger the longer the run that they continue.
            let earlier = file.unwritten.take_ending_at(at);
            let (start, mut block) = match earlier {
                Some((found, block))
                    if Arc::strong_count(&block.buffer) == 1
                        && at < block.base + block.buffer.size() as u64 =>
                {
                    (found.start, block)
                }
                _ => {
                    let expected = if earlier.is_some() { file.run_before(at).max(PAGE) } else { 0 };
                    earlier.into_iter().for_each(|(found, block)| file.unwritten.insert(found, block));
                    let size = (range.end - at).max(expected).min(round_down(at, SLAB) + SLAB - at);
                    (at, Block { buffer: Arc::new(self.memory.take(size as usize)), base: at })
                }
            };
            let end = range.end.min(block.base + block.buffer.size() as u64);
            if let (Some(bytes), Some(buffer)) = (bytes, Arc::get_mut(&mut block.buffer)) {
                let from = &bytes[(at - offset) as usize..(end - offset) as usize];
                buffer[(at - block.base) as usize..][..from.len()].copy_from_slice(from);
            }
            file.unwritten.insert(start..end, block);
            at = end;
        }
        let tail = round_down(size.max(range.end), PAGE);
        if range.end > tail && !file.dirty.overlaps(&(tail..tail + PAGE)) {
            file.tail_since = now;
        }
        if file.dirty.is_empty() {
            file.dirty_since = now;
        }
        let fresh =
            file.dirty.within(&whole_pages(&range)).last().map_or(range.start, |(older, ())| older.end)
                ..range.end;
        file.dirty.add(whole_pages(&range));
        file.written_end = file.written_end.max(range.end);
        (file.last_write, file.unreviewed) = ((fresh, now), true);
        self.arm_flush_timer(ino);
    }

    /// Makes a hole of `range`, on disk and in memory. It must end where the extents can be cut.
    pub(in crate::volume) fn discard(&mut self, ino: Ino, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let touched = round_down(range.start, PAGE)..range.end.saturating_add(PAGE - 1);
        self.spoil_near(ino, &range);
        self.void_batches(ino, &touched);
        // The hole takes the place of unwritten bytes, and so is due on disk when they were.
        if let Some(file) = self.files.get(&ino).filter(|file| file.unwritten.overlaps(&range)) {
            self.commit_by(file.dirty_since + COMMIT_DUE);
        }
        self.cache.remove(ino, &range);
        if self.tree.extents(ino).is_some_and(|extents| extents.within(&range).next().is_some()) {
            self.record(Record::Clear { ino, start: range.start, end: range.end });
        }
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.unwritten.remove(&range);
        file.dirty.remove(&(range.start.next_multiple_of(PAGE)..round_down(range.end, PAGE)));
        for page in [range.start, range.end]
            .map(|edge| round_down(edge, PAGE))
            .map(|page| page..page.saturating_add(PAGE))
        {
            if !file.unwritten.overlaps(&page) {
                file.dirty.remove(&page);
            }
        }
        if range.end == u64::MAX {
            file.written_end = file.written_end.min(range.start);
            // The new last page may be as old as any.
            file.tail_since = file.tail_since.min(file.dirty_since);
            self.release_claims(ino, round_down(range.start, PAGE));
        }
        // The caller has yet to set the new size, which the waiting reads must see.
        self.continuations.push_back(Box::new(move |engine| {
            engine.wake(ino, &range);
            engine.flush_owed(ino);
            engine.release_held_writes();
        }));
    }

    fn must_wait(&self, held: &HeldWrite) -> bool {
        let Some(file) = self.files.get(&held.ino).filter(|file| file.unwritten_bytes() > 0) else {
            return false;
        };

        if self.memory.used() > self.options.cache.0 + SLAB
            || file.drains.iter().any(|drain| drain.last_batch.is_none())
        {
            return true;
        }
        let (limit, total) = (self.unwritten_limit(), self.writeback.unwritten);
        let stream = self.streams.all.get(&held.stream);
        // Holding a camera back would stall it, and hide the pace that earns it a reservation.
        if (limit..self.unwritten_affordable()).contains(&total)
            && stream.is_some_and(|stream| stream.is_on_trial(held.since))
            && total <= limit + self.unwritten_on_trial()
        {
            return false;
        }
        let reserved = stream.filter(|stream| stream.standing == Standing::Reserved);
        let own_share = match reserved.and_then(|stream| stream.rate()) {
            Some(rate) => rate.bytes_in(RECORDING_BACKLOG).0 + SLAB,
            None if total > limit + limit / 4 => 0,
            None => limit / 2 / self.streams.bulk_writers.max(1),
        };
        total > limit && file.unwritten_bytes() > own_share
    }

    /// Only open files count, so a copy of many small ones gains nothing by looking new each time.
    fn unwritten_on_trial(&self) -> u64 {
        let writing = |stream: &&Stream| stream.direction == Direction::Write && stream.closed.is_none();
        let on_trial =
            self.streams.all.values().filter(writing).filter(|stream| stream.is_on_trial(self.now));
        on_trial.filter_map(|stream| self.files.get(&stream.ino)).map(|file| file.unwritten_bytes()).sum()
    }

    fn hold_or_answer(&mut self, held: HeldWrite) {
        if !self.must_wait(&held) {
            if let Some(stream) = self.streams.all.get_mut(&held.stream) {
                stream.pace.waited(self.now.since(held.since));
            }
            return self.answer(held.reply, Ok(held.written));
        }
        if self.now.since(held.since) > LONGEST_WAIT {
            return self.answer(held.reply, Err(Error::timed_out()));
        }
        let ino = held.ino;
        self.writeback.held.push(held);
        if self.file(ino).batches.is_empty() {
            self.flush(ino, 0..u64::MAX);
        }
        self.barriers_where_worthwhile();
    }

    pub(in crate::volume) fn release_held_writes(&mut self) {
        if !self.writeback.held.is_empty() {
            self.make_room(0);
            std::mem::take(&mut self.writeback.held).into_iter().for_each(|held| self.hold_or_answer(held));
        }
    }
}
