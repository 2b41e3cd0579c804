//! Holds the answer to a `write` back while too much is unwritten.

use super::{Files, FilesCtx};
use crate::disk::buffer::SLAB;
use crate::stream::state::{Standing, Stream};
use crate::units::{Direction, DiskId, Ino, StreamId, Time};
use crate::volume::env::Reply;
use crate::volume::error::Error;
use crate::volume::limits::LONGEST_WAIT;
use std::time::Duration;

/// A recording within its reservation is not held back for others' sake until this much is unwritten.
const RECORDING_BACKLOG: Duration = Duration::from_secs(8);

/// A write whose bytes were taken, but whose program may not be allowed to go on yet.
pub struct HeldWrite {
    pub ino: Ino,
    pub stream: StreamId,
    pub since: Time,
    pub written: u32,
    pub reply: Reply<u32>,
}

#[derive(Default)]
pub struct Throttle {
    held: Vec<HeldWrite>,
    /// In whole pages, over all files.
    unwritten: u64,
    /// Bytes that lately became durable, halved each second: about two seconds' worth.
    stored_lately: u64,
}

impl Throttle {
    pub fn recount(&mut self, old: u64, new: u64) {
        self.unwritten = self.unwritten + new - old;
    }

    pub fn note_stored(&mut self, bytes: u64) {
        self.stored_lately += bytes;
    }
}

impl Files {
    pub fn unwritten_bytes(&self) -> u64 {
        self.throttle.unwritten
    }
}

impl FilesCtx<'_> {
    /// What memory allows all writers to leave in it.
    pub(super) fn unwritten_affordable(&self) -> u64 {
        let (writers, readers) =
            (self.streams.activity().bulk_writers.max(1), self.streams.activity().bulk_readers);
        self.streams.plan().recordings.0 + self.streams.bulk_memory(self.env) / (writers + readers) * writers
    }

    /// Writers that go flat out may leave in memory only what the disks will take within a couple of seconds.
    fn unwritten_limit(&self) -> u64 {
        let to_keep_busy = 2 * (self.disks.slots() as u64 + 1) * self.env.settings.block.0;
        let stored_soon =
            self.streams.plan().recordings.0 + to_keep_busy.max(self.files.throttle.stored_lately);
        self.unwritten_affordable().min(stored_soon)
    }

    fn must_wait(&self, held: &HeldWrite) -> bool {
        let Some(file) = self.files.active.get(&held.ino).filter(|file| file.unwritten_bytes() > 0) else {
            return false;
        };
        if self.env.memory.used() > self.env.options.cache.0 + SLAB || file.is_gathering_for_sync() {
            return true;
        }
        let (limit, total, stream) =
            (self.unwritten_limit(), self.files.unwritten_bytes(), self.streams.get(held.stream));
        // Holding a camera back would stall it, and hide the pace that earns it a reservation.
        if (limit..self.unwritten_affordable()).contains(&total)
            && stream.is_some_and(|stream| stream.is_on_trial(held.since))
            && total <= limit + self.unwritten_on_trial()
        {
            return false;
        }
        // Nothing is stored while a disk spins up, which must not be taken for a writer that is too fast.
        if (limit..self.unwritten_affordable()).contains(&total)
            && self.disks.each().any(|(_, slot)| slot.is_waking(self.env.now))
        {
            return false;
        }
        // One that waits for a place may fill the memory that copies have, which holds them back first.
        if total < self.unwritten_affordable()
            && stream.is_some_and(|stream| stream.owed && stream.is_running())
        {
            return false;
        }
        let reserved = stream.filter(|stream| stream.standing == Standing::Reserved);
        let own_share = match reserved.and_then(|stream| stream.rate()) {
            Some(rate) => rate.bytes_in(RECORDING_BACKLOG).0 + SLAB,
            None if total > limit + limit / 4 => 0,
            None => limit / 2 / self.streams.activity().bulk_writers.max(1),
        };
        total > limit && file.unwritten_bytes() > own_share
    }

    /// Only open files count, so a copy of many small ones gains nothing by looking new each time.
    fn unwritten_on_trial(&self) -> u64 {
        let writing = |stream: &&Stream| stream.direction == Direction::Write && stream.closed.is_none();
        let on_trial = self.streams.each().filter(writing).filter(|stream| stream.is_on_trial(self.env.now));
        on_trial
            .filter_map(|stream| self.files.active.get(&stream.ino))
            .map(|file| file.unwritten_bytes())
            .sum()
    }

    pub(super) fn hold_or_answer(&mut self, held: HeldWrite) {
        let (ino, waited) = (held.ino, self.env.now.since(held.since));
        if !self.must_wait(&held) {
            self.streams.note_wait(held.stream, waited);
            return self.env.answer(held.reply, Ok(held.written));
        }
        if waited > LONGEST_WAIT {
            return self.env.answer(held.reply, Err(Error::timed_out()));
        }
        self.files.throttle.held.push(held);
        if self.files.active[&ino].batches.is_empty() {
            self.write_back(ino, 0..u64::MAX);
        }
        self.flush_if_worthwhile(None);
    }

    pub(super) fn release_held_writes(&mut self) {
        if !self.files.throttle.held.is_empty() {
            self.streams().make_room(0);
            self.files
                .follow_ups
                .extend(self.files.throttle.held.drain(..).map(super::FollowUp::AnswerWrite));
        }
    }

    pub(super) fn flush_if_worthwhile(&mut self, disk: Option<DiskId>) {
        let (limit, held_up) = (self.unwritten_limit(), !self.files.throttle.held.is_empty());
        self.blocks().flush_if_worthwhile(disk, limit, held_up);
    }

    /// Once a second. The reviews must go on while anything waits, since they also end waits that last too long.
    pub(super) fn review_throttle(&mut self, has_syncs: bool) {
        if has_syncs || !self.files.throttle.held.is_empty() {
            self.streams.keep_reviewing(self.env.now);
        }
        let stored = &mut self.files.throttle.stored_lately;
        *stored = if self.streams.is_reviewing() { *stored / 2 } else { 0 };
        self.release_held_writes();
    }
}
