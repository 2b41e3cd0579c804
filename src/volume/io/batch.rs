//! A batch is a stretch of dirty pages on its way to disk: made here, and entered in the file once durable.

use super::fetch::Fetch;
use super::store::{Owner, Store, StoreId};
use super::writeback::{COMMIT_DUE, MAX_STORES, RETRY, RETRY_WHEN_STUCK, WRITE_DUE};
use crate::cache::store::Cached;
use crate::disk::PAGE;
use crate::layout::{CELL, common, length, overlap, round_down, split, whole_pages};
use crate::meta::record::Record;
use crate::scheduler::request::{Flow, Haste, Urgency};
use crate::stream::state::SMALL;
use crate::units::{Bytes, Direction, Ino, Time, seconds};
use crate::volume::events::EventKind;
use crate::volume::pool::placing::Shortage;
use crate::volume::{Engine, Error};
use std::ops::Range;
use std::time::Duration;

const MAX_BATCHES_A_FILE: usize = 512;

/// Why a flush stopped short.
pub enum Held {
    /// Until one of the file's own batches or reads ends.
    ByItself,
    /// This cell cannot be written yet, but later ones can.
    JustHere,
    For(Duration),
}

impl Engine {
    /// An overwrite replaces whole segments, since a checksum cannot be cut.
    fn widened(&self, ino: Ino, mut range: Range<u64>) -> (Range<u64>, bool) {
        let Some(extents) = self.tree.extents(ino) else { return (range, false) };
        if let Some(extent) = extents.at(range.start) {
            range.start = extent.segments_around(&range).start;
        }
        if let Some(extent) = extents.at(range.end).filter(|_| !extents.can_cut_at(range.end)) {
            range.end = extent.segments_around(&range).end.min(extent.end().next_multiple_of(PAGE));
        }
        let overwrites = extents.within(&range).next().is_some();
        (range, overwrites)
    }

    pub(super) fn begin_batch(&mut self, ino: Ino, run: Range<u64>) -> Result<(), Held> {
        let block = self.cutter(ino, false).block_at(run.start);
        let (mut pages, mut overwrites) = self.widened(ino, run.start..run.end.min(block.end));
        // The old bytes around an overwrite were promised no space, so a full pool borrows a cell at a time.
        if overwrites && self.room_for(ino).is_ok_and(|room| room < 2 * CELL) {
            let end = run.end.min(block.end).min(round_down(run.start, CELL) + CELL);
            (pages, overwrites) = self.widened(ino, run.start..end);
        }
        let range = pages.start..pages.end.min(self.size(ino));
        let file = self.file(ino);
        if file.batches.len() >= MAX_BATCHES_A_FILE || file.in_flight.overlaps(&pages) {
            return Err(Held::ByItself);
        }
        if file.batches.len() > 1 && self.stores.count() >= MAX_STORES {
            return Err(Held::ByItself);
        }
        let Some(data) = self.gather(ino, &range) else {
            self.await_old_bytes(ino, range);
            return Err(if self.file(ino).old_bytes_unreadable { Held::JustHere } else { Held::ByItself });
        };
        let parts = self.place_batch(ino, &range, &block, overwrites).map_err(|shortage| {
            let error = match shortage {
                Shortage::UntilCommit => return Held::For(RETRY),
                Shortage::NoSpace => Error::NoSpace,
                Shortage::NoDisk => Error::halted(),
            };
            self.fail_drains(ino, Time::NEVER, &error);
            Held::For(RETRY_WHEN_STUCK)
        })?;
        self.spoil_near(ino, &range);
        let urgency = self.write_urgency(ino, length(&range));
        let commit_by = self.file(ino).dirty_since + COMMIT_DUE;
        let store = self.begin_store(Store {
            ino,
            range,
            data,
            parts,
            urgency,
            commit_by,
            overwrites,
            owner: Owner::File,
        });
        let file = self.file(ino);
        file.dirty.remove(&pages);
        file.in_flight.add(pages);
        file.batches.push_back(store);
        Ok(())
    }

    fn await_old_bytes(&mut self, ino: Ino, range: Range<u64>) {
        if std::mem::replace(&mut self.file(ino).awaiting_old_bytes, true) {
            return;
        }
        let wanted = range.clone();
        let then = move |engine: &mut Engine, outcome: crate::volume::Result<_>| {
            let file = engine.file(ino);
            (file.awaiting_old_bytes, file.old_bytes_unreadable) = (false, outcome.is_err());
            if outcome.is_err() && engine.is_lost_for_good(ino, &range) {
                engine.drop_unwritable(ino, &range);
            } else if let Err(error) = &outcome {
                engine.fail_drains(ino, Time::NEVER, error);
                return engine.settle(ino);
            }
            engine.flush(ino, 0..0);
        };
        self.await_bytes(Fetch::background(ino), wanted, Urgency::prompt(Flow::Pool), Box::new(then));
    }

    /// Whether every copy within `range` is on a disk that works, so that waiting will not make it readable.
    fn is_lost_for_good(&self, ino: Ino, range: &Range<u64>) -> bool {
        let mut places = self
            .tree
            .extents(ino)
            .into_iter()
            .flat_map(|extents| extents.within(range))
            .flat_map(|e| &e.places);
        self.damage.contains(ino)
            && places.all(|place| self.drives.get(place.disk()).is_some_and(|drive| drive.is_well()))
    }

    /// Gives up the new bytes that only partly cover an unreadable segment. The rest of `range` is still written.
    fn drop_unwritable(&mut self, ino: Ino, range: &Range<u64>) {
        let extents = self.tree.extents(ino).into_iter().flat_map(|extents| extents.within(range));
        let segments = extents.flat_map(|extent| split(common(range, &extent.range()), CELL));
        let lost: Vec<Range<u64>> = segments
            .filter(|segment| {
                self.gather(ino, segment).is_none() && !self.files[&ino].fetching.overlaps(segment)
            })
            .map(|segment| whole_pages(&segment))
            .collect();
        let message = format!(
            "{}: a write into a damaged part of the file is lost; restore the whole file",
            self.name_of(ino)
        );
        self.announce(EventKind::Damage, message);
        let file = self.file(ino);
        for pages in lost {
            file.unwritten.remove(&pages);
            file.dirty.remove(&pages);
            file.lost_write = true;
        }
    }

    fn write_urgency(&mut self, ino: Ino, len: u64) -> Urgency {
        let (now, file) = (self.now, &self.files[&ino]);
        let mut urgency =
            if len < SMALL { Urgency::prompt(Flow::Pool) } else { Urgency::bulk(Flow::File(ino)) };
        let writer = file
            .streams
            .iter()
            .find(|id| self.streams.all.get(id).is_some_and(|s| s.direction == Direction::Write));
        if let Some(stream) = writer.and_then(|id| self.streams.all.get_mut(id)) {
            urgency.flow = stream.flow;
            if stream.claim_write(Bytes(len), now) {
                urgency.due = Some((file.dirty_since + WRITE_DUE).max(now));
                urgency.haste = if file.drains.is_empty() { Haste::None } else { urgency.haste };
            }
        }
        urgency
    }

    /// Takes back the batches that touch `range`, and all later ones, and marks their bytes dirty again.
    pub(in crate::volume) fn void_batches(&mut self, ino: Ino, range: &Range<u64>) {
        let Some(file) = self.files.get_mut(&ino).filter(|file| file.in_flight.overlaps(range)) else {
            return;
        };
        let touches = |id: &StoreId| {
            self.stores.get(*id).is_some_and(|store| overlap(&whole_pages(&store.range), range))
        };
        let first = file.batches.iter().position(touches).unwrap_or(0);
        file.drains.iter_mut().for_each(|drain| drain.last_batch = None);
        for id in file.batches.split_off(first) {
            let Some(store) = self.cancel_store(id) else { continue };
            let (pages, file) = (whole_pages(&store.range), self.file(ino));
            let since = store.commit_by - COMMIT_DUE;
            file.dirty_since = if file.dirty.is_empty() { since } else { file.dirty_since.min(since) };
            file.tail_since = file.tail_since.min(since);
            file.in_flight.remove(&pages);
            file.unwritten.within(&pages).for_each(|(part, _)| file.dirty.add(whole_pages(&part)));
            file.flush_owed = 0..u64::MAX;
        }
        self.set_flush_timer(ino, self.now + RETRY);
    }

    /// Enters the file's oldest batches in its extents, as far as they are durable.
    pub(super) fn apply_batches(&mut self, ino: Ino) {
        while let Some(store) = self
            .files
            .get(&ino)
            .and_then(|file| file.batches.front().copied())
            .and_then(|id| self.stores.take_if_durable(id))
        {
            let (pages, cutter) = (whole_pages(&store.range), self.cutter(ino, false));
            let file = self.files.entry(ino).or_default();
            file.batches.pop_front();
            file.in_flight.remove(&pages);
            file.dirty.gaps(&pages).for_each(|written| file.unwritten.remove(&written));
            // Joining moves the edges of segments, which a later overwrite or a job may be counting on.
            let may_join = file.watches.is_empty()
                && !file.batches.iter().any(|&id| self.stores.get(id).is_some_and(|later| later.overwrites));
            if store.overwrites {
                self.record(Record::Clear { ino, start: pages.start, end: pages.end });
            }
            for extent in store.extents() {
                let block = cutter.block_at(extent.offset);
                let join = [may_join && extent.offset > block.start, may_join && extent.end() < block.end];
                self.note_copies(ino, &extent);
                self.record(Record::put(ino, extent, join));
            }
            self.amend(ino, |attributes| attributes.size = attributes.size.max(store.range.end));
            self.commit_by(store.commit_by);
            self.counters.late_writes +=
                u64::from(store.urgency.due.is_some() && store.commit_by + seconds(0.5) < self.now);
            self.writeback.drained += length(&pages);
            self.cache.remove(ino, &pages);
            for span in store.data.0 {
                if let Some(block) = span.block {
                    self.cache.insert(
                        ino,
                        span.range,
                        Cached { block, last_use: self.now, background: true },
                    );
                }
            }
        }
        self.flush_owed(ino);
        self.settle(ino);
    }
}
