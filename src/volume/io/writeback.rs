//! Decides when unwritten bytes leave for the disks.
//!
//! A byte that nobody syncs must be committed within 5 s. Counted from its `write`, it leaves by 3.4 s,
//! is due on disk at 3.8 s, and is flushed and committed at 4.5 s.

use super::batch::Held;
use super::write::HeldWrite;
use crate::cache::plan::RECORDING_SECONDS;
use crate::disk::PAGE;
use crate::layout::placement::Deck;
use crate::layout::{CELL, length, round_down, whole_pages};
use crate::stream::state::{SMALL, Standing};
use crate::units::{Ino, StreamId, Time, seconds};
use crate::volume::Engine;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

pub(super) const WRITE_DUE: Duration = Duration::from_millis(3800);
pub(super) const COMMIT_DUE: Duration = Duration::from_millis(4500);
/// A block that is nearly full may take until this age to fill, which saves an access.
const LATEST_FLUSH: Duration = Duration::from_millis(3600);
/// Small files wait this long after `close`, since many are deleted or renamed at once.
const AFTER_CLOSE: Duration = Duration::from_millis(500);
/// A last, partial page younger than this stays in memory, for the next write to complete.
const YOUNG_TAIL: Duration = Duration::from_secs(1);
pub(super) const RETRY: Duration = Duration::from_millis(20);
pub(super) const RETRY_WHEN_STUCK: Duration = Duration::from_secs(1);
pub(super) const MAX_STORES: usize = 4096;
/// With no more separate stretches than this, a file is being appended to and patched, not written at random.
const FEW_RUNS: usize = 8;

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

impl Engine {
    /// What memory allows all writers to leave in it.
    pub(super) fn unwritten_affordable(&self) -> u64 {
        let (writers, readers) = (self.streams.bulk_writers.max(1), self.streams.bulk_readers);
        self.streams.plan.recordings.0 + self.bulk_memory() / (writers + readers) * writers
    }

    /// Copies may leave in memory only what the disks will take within a couple of seconds.
    pub(super) fn unwritten_limit(&self) -> u64 {
        let to_keep_busy = 2 * (self.drives.slots() as u64 + 1) * self.pool.settings.block.0;
        let drains_soon = self.streams.plan.recordings.0 + to_keep_busy.max(self.writeback.drained);
        self.unwritten_affordable().min(drains_soon)
    }

    pub(super) fn set_flush_timer(&mut self, ino: Ino, at: Time) {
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
        let (mut held, mut rest) = (None, scope.clone());
        while let Some(run) = { self.file(ino).dirty.within(&rest).next() }.map(|(run, ())| run) {
            let Err(why) = self.begin_batch(ino, run.clone()) else { continue };
            rest.start =
                if matches!(why, Held::JustHere) { round_down(run.start, CELL) + CELL } else { rest.end };
            held = Some(why);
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
}
