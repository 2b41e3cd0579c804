//! Waits until unwritten bytes are among their file's extents, for `fsync`, `rename` and unmounting.

use super::FilesCtx;
use super::file::File;
use super::rename::Renaming;
use crate::layout::length;
use crate::stream::state::SMALL;
use crate::units::{Ino, Time};
use crate::volume::blocks::StoreId;
use crate::volume::env::{Env, Reply, Ticket};
use crate::volume::error::{Error, Result};
use crate::volume::limits::LONGEST_WAIT;

/// Waits for everything that was written to a file before it.
pub(super) struct Sync {
    /// The last batch that it waits for, once all of its bytes are in batches.
    last_batch: Option<StoreId>,
    since: Time,
    ticket: Ticket,
}

/// What to do when a wait has ended.
pub(super) enum Then {
    /// Commit, if the file's data is stored.
    Fsync(Ino, Reply<()>),
    /// Commit whatever could be stored.
    Commit(Reply<()>),
    /// Answer, unless an earlier step has failed.
    Answer(Result<()>, Reply<()>),
    /// Go on with the other files. One that fails does not keep them from their disks.
    SyncEach {
        files: Vec<Ino>,
        so_far: Result<()>,
        ticket: Ticket,
    },
    Rename(Renaming, Reply<()>),
}

impl File {
    /// Whether someone waits for its batches.
    pub fn is_awaited(&self) -> bool {
        !self.syncs.is_empty() || !self.owed.is_empty()
    }

    /// Whether a sync has bytes that are in no batch yet.
    pub fn is_gathering_for_sync(&self) -> bool {
        self.syncs.iter().any(|sync| sync.last_batch.is_none())
    }

    pub fn restart_syncs(&mut self) {
        self.syncs.iter_mut().for_each(|sync| sync.last_batch = None);
    }

    pub fn end_syncs(&mut self, env: &Env) {
        let (oldest, newest) = (self.batches.front().copied(), self.batches.back().copied());
        for sync in self.syncs.iter_mut().filter(|_| self.dirty.is_empty()) {
            sync.last_batch.get_or_insert(newest.unwrap_or(StoreId(0)));
        }
        let is_done =
            |sync: &mut Sync| sync.last_batch.is_some_and(|last| oldest.is_none_or(|oldest| oldest > last));
        for sync in self.syncs.extract_if(.., is_done) {
            let error =
                || Error::Io("a write was lost, because the bytes around it could not be read".into());
            env.complete(sync.ticket, if self.lost_write { Err(error()) } else { Ok(()) });
        }
    }

    /// Fails those that have waited since before `cutoff`.
    pub fn fail_syncs(&mut self, env: &Env, cutoff: Time, error: &Error) {
        self.syncs
            .extract_if(.., |sync| sync.since < cutoff)
            .for_each(|sync| env.complete(sync.ticket, Err(error.clone())));
    }
}

impl FilesCtx<'_> {
    pub fn fsync(&mut self, ino: Ino, reply: Reply<()>) {
        self.store_file(ino, Then::Fsync(ino, reply));
    }

    /// Answers once everything that was written or changed before is durable.
    pub fn sync(&mut self, reply: Reply<()>) {
        let ticket = self.store_all();
        self.files.waiting.insert(ticket, Then::Commit(reply));
    }

    /// The same for names and attributes alone.
    pub fn sync_metadata(&mut self, reply: Reply<()>) {
        self.resume(Then::Commit(reply), Ok(()));
    }

    pub(super) fn store_file(&mut self, ino: Ino, then: Then) {
        let (since, ticket) = (self.env.now, self.env.ticket());
        self.files.waiting.insert(ticket, then);
        self.files.edit(ino).syncs.push(Sync { last_batch: None, since, ticket });
        self.streams.keep_reviewing(since);
        self.write_back(ino, 0..u64::MAX);
        let mut small = self.files.active[&ino].batches.clone();
        small.retain(|&id| length(&self.blocks.batch(id).range) < SMALL);
        small.into_iter().for_each(|id| self.blocks().hurry_store(id));
        self.flush_for_waiters(ino);
    }

    /// Completes once every file's unwritten bytes are among its extents.
    pub(in crate::volume) fn store_all(&mut self) -> Ticket {
        let mut files: Vec<Ino> =
            self.files.active.keys().copied().filter(|&ino| self.files.has_unwritten(ino)).collect();
        files.sort_unstable();
        // All set out together, so that one flush of each disk serves many.
        files.iter().for_each(|&ino| self.write_back(ino, 0..u64::MAX));
        let ticket = self.env.ticket();
        self.resume(Then::SyncEach { files, so_far: Ok(()), ticket }, Ok(()));
        ticket
    }

    pub(super) fn resume(&mut self, then: Then, outcome: Result<()>) {
        match then {
            Then::Fsync(ino, reply) if outcome.is_err() => {
                // Only this call reaches the writer, so a `sync` by someone else must not use the error up.
                self.files.edit(ino).lost_write = false;
                self.env.answer(reply, outcome);
            }
            Then::Fsync(_, reply) | Then::Commit(reply) => {
                let ticket = self.catalog().after_commit();
                self.files.waiting.insert(ticket, Then::Answer(outcome, reply));
            }
            Then::Answer(earlier, reply) => self.env.answer(reply, earlier.and(outcome)),
            Then::SyncEach { mut files, so_far, ticket } => match files.pop() {
                Some(ino) => {
                    self.store_file(ino, Then::SyncEach { files, so_far: so_far.and(outcome), ticket })
                }
                None => self.env.complete(ticket, so_far.and(outcome)),
            },
            Then::Rename(renaming, reply) => {
                self.env.answer(reply, outcome.and_then(|()| self.rename_now(&renaming)))
            }
        }
    }

    /// If something waits for the file's batches, they are flushed as soon as they are written.
    pub(super) fn flush_for_waiters(&mut self, ino: Ino) {
        let Some(file) = self.files.active.get(&ino).filter(|file| file.is_awaited()) else { return };
        let last = file.syncs.iter().filter_map(|sync| sync.last_batch).min();
        let awaited =
            Vec::from_iter(file.batches.iter().copied().filter(|&id| last.is_none_or(|last| id <= last)));
        self.blocks().flush_for(awaited.into_iter());
    }

    /// Fails the syncs that have waited for too long. False if none was waiting at all.
    pub(super) fn expire_syncs(&mut self) -> bool {
        let waiting = self.files.active.values_mut().filter(|file| !file.syncs.is_empty());
        waiting
            .map(|file| file.fail_syncs(self.env, self.env.now - LONGEST_WAIT, &Error::timed_out()))
            .count()
            > 0
    }
}
