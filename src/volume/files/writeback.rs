//! Decides when dirty bytes leave for the disks. [`crate::promises`] has the times by which they must.

use super::FilesCtx;
use super::batch::Held;
use super::file::File;
use crate::disk::PAGE;
use crate::layout::{CELL, length, round_down, whole_pages};
use crate::promises::{LATEST_WRITE_BACK, WRITE_BACK_AGE};
use crate::stream::state::{SMALL, Standing};
use crate::units::{Ino, StreamId, Time, seconds};
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

/// Small files wait this long after `close`, since many are deleted or renamed at once.
const AFTER_CLOSE: Duration = Duration::from_millis(500);
/// A last, partial page younger than this stays in memory, for the next write to complete.
const YOUNG_TAIL: Duration = Duration::from_secs(1);
pub const RETRY: Duration = Duration::from_millis(20);
pub const RETRY_WHEN_STUCK: Duration = Duration::from_secs(1);
pub const MAX_STORES: usize = 4096;
/// With no more separate stretches than this, a file is being appended to and patched, not written at random.
const FEW_RUNS: usize = 8;

#[derive(Default)]
pub struct Writeback {
    timers: BTreeSet<(Time, Ino)>,
    /// The timers wait while the stores are at their bound.
    paused_until: Time,
}

impl Writeback {
    pub fn next_timer(&self) -> Time {
        self.timers.first().map_or(Time::NEVER, |&(at, _)| at.max(self.paused_until))
    }

    pub(super) fn set_timer(&mut self, ino: Ino, file: &mut File, at: Option<Time>) {
        if let Some(old) = std::mem::replace(&mut file.write_back_at, at) {
            self.timers.remove(&(old, ino));
        }
        self.timers.extend(at.map(|at| (at, ino)));
    }
}

impl FilesCtx<'_> {
    pub(super) fn write_back_at(&mut self, ino: Ino, at: Option<Time>) {
        self.files.mark(ino);
        self.files.writeback.set_timer(ino, self.files.active.entry(ino).or_default(), at);
    }

    pub(super) fn arm_write_back(&mut self, ino: Ino) {
        let file = self.files.edit(ino);
        if file.write_back_at.is_none() && !file.dirty.is_empty() {
            let since = file.dirty_since;
            // Many recordings may be due together, and the last of them must still be on time.
            let writers = self.streams.activity().writers.max(self.files.writeback.timers.len() as u64);
            let queue = writers as f64 * self.blocks().write_access_seconds();
            self.write_back_at(ino, Some(since + seconds((WRITE_BACK_AGE.as_secs_f64() - queue).max(1.0))));
        }
    }

    /// How much of the file to gather before it leaves, if that is more than a block and memory allows it.
    fn stripe_to_gather(&mut self, ino: Ino) -> Option<u64> {
        let span = self.blocks().stripe_span(ino)?;
        // One stripe is gathered while another is written.
        let affordable = self.unwritten_affordable() / 2 / self.streams.activity().bulk_writers.max(1);
        (affordable >= span / 2 + CELL).then(|| span.min(affordable))
    }

    pub(super) fn write_back_if_full(&mut self, ino: Ino, stream: StreamId, written: &Range<u64>) {
        let full_until = self.cutter(ino, false).block_at(written.end).start;
        let planned = self.streams.get(stream).filter(|stream| stream.standing == Standing::Reserved);
        let access = planned
            .filter(|s| s.rate().is_some_and(|rate| s.supply.access.as_f64() < rate.as_f64() * 2.0))
            .map(|s| s.supply.access.0);
        let stripe = if planned.is_none() { self.stripe_to_gather(ino) } else { None };
        let file = self.files.edit(ino);
        let Some((run, ())) = file.dirty.from(written.start).next() else { return };
        let start = if file.dirty.count() <= FEW_RUNS { 0 } else { run.start };
        if let Some(end) = stripe.map(|span| round_down(run.start + span, CELL)) {
            if written.end >= end {
                self.write_back(ino, start..end);
            }
        } else if full_until > written.start && (start == 0 || length(&run) >= SMALL) {
            self.write_back(ino, start..full_until);
        } else if access.is_some_and(|access| length(&run) >= access) {
            self.write_back(ino, start..round_down(written.end, PAGE));
        }
    }

    pub(super) fn write_back_aged(&mut self) {
        let now = self.env.now;
        while let Some(&(_, ino)) = self.files.writeback.timers.first().filter(|(at, _)| *at <= now) {
            if self.blocks.stores_under_way() >= MAX_STORES {
                self.files.writeback.paused_until = now + RETRY;
                return;
            }
            self.write_back_at(ino, None);
            let size = self.size(ino);
            let to_fill = self.cutter(ino, false).block_at(size).end - size;
            let file = self.files.edit(ino);
            let latest = file.dirty_since + LATEST_WRITE_BACK;
            if file.writers > 0 && now < latest && to_fill < file.dirty.bytes() / 6 && file.owed.is_empty() {
                self.write_back_at(ino, Some(latest));
            } else {
                let is_growing = file.writers > 0 && now.since(file.tail_since) < YOUNG_TAIL;
                self.write_back(ino, 0..if is_growing { round_down(size, PAGE) } else { u64::MAX });
            }
        }
    }

    /// The file's last writer has closed it.
    pub(super) fn finish_writing(&mut self, ino: Ino) {
        let file = self.files.edit(ino);
        match file.write_back_at {
            Some(at) if file.dirty.bytes() < SMALL && file.batches.is_empty() => {
                self.write_back_at(ino, Some(at.min(self.env.now + AFTER_CLOSE)))
            }
            _ => self.write_back(ino, 0..u64::MAX),
        }
    }

    pub(super) fn write_back_owed(&mut self, ino: Ino) {
        if self.files.active.get(&ino).is_some_and(File::is_awaited) {
            self.write_back(ino, 0..0);
        }
    }

    /// Turns the dirty pages within `scope` into batches, in order.
    pub(super) fn write_back(&mut self, ino: Ino, mut scope: Range<u64>) {
        let file = self.files.edit(ino);
        if file.is_gathering_for_sync() {
            scope = 0..u64::MAX;
        }
        let owed = std::mem::take(&mut file.owed);
        if !owed.is_empty() {
            scope =
                if scope.is_empty() { owed } else { scope.start.min(owed.start)..scope.end.max(owed.end) };
        }
        let (mut held, mut rest) = (None, scope.clone());
        while let Some(run) = { self.files.active[&ino].dirty.within(&rest).next() }.map(|(run, ())| run) {
            let Err(why) = self.begin_batch(ino, run.clone()) else { continue };
            rest.start =
                if matches!(why, Held::JustHere) { round_down(run.start, CELL) + CELL } else { rest.end };
            held = Some(why);
        }
        let tail = round_down(self.size(ino), PAGE);
        let file = self.files.edit(ino);
        if let Some(held) = held {
            file.owed = scope;
            let wait = if let Held::For(wait) = held { wait } else { RETRY_WHEN_STUCK };
            self.write_back_at(ino, Some(self.env.now + wait));
            return self.flush_for_waiters(ino);
        }
        // What stays dirty may be younger than what has left, and then has more time.
        let (last, last_at) = file.last_write.clone();
        let since = match { file.dirty.from(0).next() }.map(|(run, ())| run) {
            Some(run) if run.start >= tail => file.tail_since,
            Some(run)
                if run.start >= last.start
                    && file.dirty.count() == 1
                    && run.end <= whole_pages(&last).end =>
            {
                last_at
            }
            _ => file.dirty_since,
        };
        if since > file.dirty_since {
            file.dirty_since = since;
            self.write_back_at(ino, None);
        }
        self.arm_write_back(ino);
    }
}
