//! Decides when unwritten bytes leave for the disks, and enters them in the file once they are durable.
//!
//! A byte that nobody syncs must be committed within 5 s. Counted from its `write`, it leaves by 3.4 s,
//! is due on disk at 3.8 s, and is flushed and committed at 4.5 s.

use super::fetch::Fetch;
use super::store::{Owner, Store, StoreId};
use super::write::HeldWrite;
use crate::cache::plan::RECORDING_SECONDS;
use crate::cache::store::Cached;
use crate::disk::PAGE;
use crate::layout::placement::Deck;
use crate::layout::{length, round_down, whole_pages};
use crate::meta::record::Record;
use crate::scheduler::request::{Flow, Haste, Urgency};
use crate::stream::state::{SMALL, Standing};
use crate::units::{Bytes, Direction, Ino, StreamId, Time, seconds};
use crate::volume::engine::Then;
use crate::volume::limits::LONGEST_WAIT;
use crate::volume::pool::placing::Shortage;
use crate::volume::{Engine, Error};
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

const WRITE_DUE: Duration = Duration::from_millis(3800);
pub(super) const COMMIT_DUE: Duration = Duration::from_millis(4500);
/// A block that is nearly full may take until this age to fill, which saves an access.
const LATEST_FLUSH: Duration = Duration::from_millis(3600);
/// Small files wait this long after `close`, since many are deleted or renamed at once.
const AFTER_CLOSE: Duration = Duration::from_millis(500);
/// A last, partial page younger than this stays in memory, for the next write to complete.
const YOUNG_TAIL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(20);
const RETRY_WHEN_STUCK: Duration = Duration::from_secs(1);
const MAX_BATCHES_A_FILE: usize = 512;
const MAX_STORES: usize = 4096;
/// With no more separate stretches than this, a file is being appended to and patched, not written at random.
const FEW_RUNS: usize = 8;

/// Waits until everything written before it is among the file's extents.
pub struct Drain {
    /// The last batch that it waits for, once all of its bytes are in batches.
    pub last_batch: Option<StoreId>,
    since: Time,
    then: Then<()>,
}

#[derive(Default)]
pub struct Writeback {
    pub timers: BTreeSet<(Time, Ino)>,
    pub held: Vec<HeldWrite>,
    /// Over all files.
    pub unwritten: u64,
    /// Bytes that lately became durable, halved each second: about two seconds' worth.
    pub drained: u64,
    pub deck: Deck,
    /// Closed files that still hold claims, oldest first.
    pub parked: VecDeque<Ino>,
    /// The timers wait while the stores are at their bound.
    paused_until: Time,
}

impl Writeback {
    pub fn next_timer(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(at, _)| at.max(self.paused_until))
    }
}

/// Why a flush stopped short.
enum Held {
    /// Until one of the file's own batches or reads ends.
    ByItself,
    For(Duration),
}

impl Engine {
    /// Copies may leave in memory only what the disks will take within a couple of seconds.
    pub(super) fn unwritten_limit(&self) -> u64 {
        let streams = &self.streams;
        let (writers, readers) = (streams.bulk_writers.max(1), streams.bulk_readers);
        let affordable = self.bulk_memory() / (writers + readers) * writers;
        let to_keep_busy = 2 * (self.drives.slots() as u64 + 1) * self.pool.settings.block.0;
        streams.plan.recordings.0 + affordable.min(to_keep_busy.max(self.writeback.drained))
    }

    fn set_flush_timer(&mut self, ino: Ino, at: Time) {
        if let Some(old) = self.file(ino).flush_at.replace(at) {
            self.writeback.timers.remove(&(old, ino));
        }
        self.writeback.timers.insert((at, ino));
    }

    pub(super) fn arm_flush_timer(&mut self, ino: Ino) {
        let file = self.file(ino);
        if file.flush_at.is_none() && !file.dirty.is_empty() {
            let since = file.dirty_since;
            // Many recordings may come of age together, and the last of them must still be on time.
            let writers = self.streams.writers.max(self.writeback.timers.len() as u64);
            let queue = writers as f64 * f64::from(self.pool.settings.copies) * self.drives.access_seconds();
            self.set_flush_timer(ino, since + seconds((RECORDING_SECONDS - queue).max(1.0)));
        }
    }

    pub(super) fn flush_if_full(&mut self, ino: Ino, stream: StreamId, written: &Range<u64>) {
        let full_until = self.cutter(ino, false).block_at(written.end).start;
        let planned = self.streams.all.get(&stream).filter(|stream| stream.standing == Standing::Reserved);
        let access = planned
            .filter(|s| s.rate().is_some_and(|rate| s.supply.access.as_f64() < rate.as_f64() * 2.0))
            .map(|s| s.supply.access.0);
        let file = self.file(ino);
        let Some((run, ())) = file.dirty.from(written.start).next() else { return };
        let start = if file.dirty.count() <= FEW_RUNS { 0 } else { run.start };
        if full_until > written.start && (start == 0 || length(&run) >= SMALL) {
            self.flush(ino, start..full_until);
        } else if access.is_some_and(|access| length(&run) >= access) {
            self.flush(ino, start..round_down(written.end, PAGE));
        }
    }

    pub(in crate::volume) fn flush_aged(&mut self) {
        let now = self.now;
        while let Some(&(_, ino)) = self.writeback.timers.first().filter(|(at, _)| *at <= now) {
            if self.stores.count() >= MAX_STORES {
                self.writeback.paused_until = now + RETRY;
                return;
            }
            self.writeback.timers.pop_first();
            let size = self.size(ino);
            let to_fill = self.cutter(ino, false).block_at(size).end - size;
            let file = self.file(ino);
            file.flush_at = None;
            let (latest, growing) = (
                file.dirty_since + LATEST_FLUSH,
                file.writers > 0 && now.since(file.tail_since) < YOUNG_TAIL,
            );
            if file.writers > 0
                && now < latest
                && to_fill < file.dirty.bytes() / 6
                && file.flush_owed.is_empty()
            {
                self.set_flush_timer(ino, latest);
            } else {
                self.flush(ino, 0..if growing { round_down(size, PAGE) } else { u64::MAX });
            }
        }
    }

    pub(in crate::volume) fn finish_writing(&mut self, ino: Ino) {
        let (now, file) = (self.now, self.file(ino));
        match file.flush_at {
            Some(at) if file.dirty.bytes() < SMALL && file.batches.is_empty() => {
                self.set_flush_timer(ino, at.min(now + AFTER_CLOSE))
            }
            _ => self.flush(ino, 0..u64::MAX),
        }
    }

    pub(in crate::volume) fn drain(&mut self, ino: Ino, then: Then<()>) {
        let since = self.now;
        self.file(ino).drains.push(Drain { last_batch: None, since, then });
        self.keep_rounds_going();
        self.flush(ino, 0..u64::MAX);
        let batches = self.files.get(&ino).map(|file| file.batches.clone());
        batches.into_iter().flatten().for_each(|store| self.hurry_store(store));
        self.barriers_for(ino);
    }

    pub(super) fn end_drains(&mut self, ino: Ino) {
        let Some(file) = self.files.get_mut(&ino).filter(|file| !file.drains.is_empty()) else { return };
        let (oldest, newest) = (file.batches.front().copied(), file.batches.back().copied());
        if file.dirty.is_empty() {
            file.drains
                .iter_mut()
                .for_each(|drain| drain.last_batch = drain.last_batch.or(newest).or(Some(StoreId(0))));
        }
        let done = |drain: &mut Drain| {
            drain.last_batch.is_some_and(|last| oldest.is_none_or(|oldest| oldest > last))
        };
        let ended: Vec<Drain> = file.drains.extract_if(.., done).collect();
        let lost = !ended.is_empty() && std::mem::take(&mut file.lost_write);
        for drain in ended {
            let error =
                || Error::Io("a write was lost, because the bytes around it could not be read".into());
            self.resume(drain.then, if lost { Err(error()) } else { Ok(()) });
        }
    }

    fn fail_drains(&mut self, ino: Ino, begun_by: Time, error: &Error) {
        for drain in self.file(ino).drains.extract_if(.., |drain| drain.since <= begun_by).collect::<Vec<_>>()
        {
            self.resume(drain.then, Err(error.clone()));
        }
    }

    /// Fails whatever has waited on the disks for too long.
    pub(in crate::volume) fn expire_waits(&mut self) -> bool {
        let waiting =
            self.files.iter().filter(|(_, file)| !file.waiters.is_empty() || !file.drains.is_empty());
        let (inos, cutoff): (Vec<Ino>, Time) =
            (waiting.map(|(&ino, _)| ino).collect(), self.now - LONGEST_WAIT);
        for &ino in inos.iter().filter(|_| cutoff > Time(0)) {
            self.fail_waiters(ino, |waiter| waiter.since <= cutoff, &Error::timed_out());
            self.fail_drains(ino, cutoff, &Error::timed_out());
        }
        self.release_held_writes();
        !inos.is_empty() || !self.writeback.held.is_empty()
    }

    pub(super) fn flush_owed(&mut self, ino: Ino) {
        if self.files.get(&ino).is_some_and(|file| !file.flush_owed.is_empty() || !file.drains.is_empty()) {
            self.flush(ino, 0..0);
        }
    }

    /// Turns the dirty pages within `scope` into batches, in order.
    pub(in crate::volume) fn flush(&mut self, ino: Ino, mut scope: Range<u64>) {
        let file = self.file(ino);
        if file.drains.iter().any(|drain| drain.last_batch.is_none()) {
            scope = 0..u64::MAX;
        }
        let owed = std::mem::take(&mut file.flush_owed);
        if !owed.is_empty() {
            scope =
                if scope.is_empty() { owed } else { scope.start.min(owed.start)..scope.end.max(owed.end) };
        }
        let mut held = None;
        while let Some(run) =
            { self.file(ino).dirty.within(&scope).next() }.map(|(run, ())| run).filter(|_| held.is_none())
        {
            held = self.begin_batch(ino, run).err();
        }
        let (now, tail) = (self.now, round_down(self.size(ino), PAGE));
        let file = self.file(ino);
        let oldest = file.dirty.from(0).next().map(|(run, ())| run);
        let since = match oldest {
            Some(run) if run.start >= tail => file.tail_since,
            Some(run)
                if run.start >= file.last_write.0.start
                    && file.dirty.count() == 1
                    && run.end <= whole_pages(&file.last_write.0).end =>
            {
                file.last_write.1
            }
            _ => file.dirty_since,
        };
        if held.is_none() && since > file.dirty_since {
            file.dirty_since = since;
            file.flush_at.take().map(|at| self.writeback.timers.remove(&(at, ino)));
        }
        match held {
            None => self.arm_flush_timer(ino),
            Some(held) => {
                self.file(ino).flush_owed = scope;
                self.set_flush_timer(
                    ino,
                    now + if let Held::For(wait) = held { wait } else { RETRY_WHEN_STUCK },
                );
                self.barriers_for(ino);
            }
        }
        self.settle(ino);
    }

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

    fn begin_batch(&mut self, ino: Ino, run: Range<u64>) -> Result<(), Held> {
        let block = self.cutter(ino, false).block_at(run.start);
        let (pages, overwrites) = self.widened(ino, run.start..run.end.min(block.end));
        let range = pages.start..pages.end.min(self.size(ino));
        let file = self.file(ino);
        if file.awaiting_old_bytes
            || file.batches.len() >= MAX_BATCHES_A_FILE
            || file.in_flight.overlaps(&pages)
        {
            return Err(Held::ByItself);
        }
        if file.batches.len() > 1 && self.stores.count() >= MAX_STORES {
            return Err(Held::ByItself);
        }
        let Some(data) = self.gather(ino, &range) else {
            self.await_old_bytes(ino, range);
            return Err(Held::ByItself);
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
        self.file(ino).awaiting_old_bytes = true;
        let wanted = range.clone();
        let then = move |engine: &mut Engine, outcome: crate::volume::Result<_>| {
            engine.file(ino).awaiting_old_bytes = false;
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
        self.damaged.contains(&ino)
            && places.all(|place| self.drives.get(place.disk()).is_some_and(|drive| drive.is_well()))
    }

    /// Gives up the new bytes that only partly cover an unreadable segment. The rest of `range` is still written.
    fn drop_unwritable(&mut self, ino: Ino, range: &Range<u64>) {
        let extents = self.tree.extents(ino).into_iter().flat_map(|extents| extents.within(range));
        let segments = extents.flat_map(|extent| {
            crate::layout::split(crate::layout::common(range, &extent.range()), crate::layout::CELL)
        });
        let lost: Vec<Range<u64>> = segments
            .filter(|segment| self.gather(ino, segment).is_none())
            .map(|segment| whole_pages(&segment))
            .collect();
        log::error!(
            "{}: a write into a damaged part of the file is lost; restore the whole file",
            self.name_of(ino)
        );
        let file = self.file(ino);
        for pages in lost {
            file.unwritten.remove(&pages);
            file.dirty.remove(&pages);
            file.lost_write = true;
        }
    }

    fn write_urgency(&mut self, ino: Ino, len: u64) -> Urgency {
        let (now, file) = (self.now, &self.files[&ino]);
        let mut urgency = if len < SMALL {
            Urgency::prompt(Flow::Pool)
        } else {
            Urgency::bulk(Flow::Stream(ino.0 | 1 << 63))
        };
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
            self.stores
                .get(*id)
                .is_some_and(|store| crate::layout::overlap(&whole_pages(&store.range), range))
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
