//! The engine's state, and the turn in which a driver hands it one event.

use super::error::{Error, Result};
use super::events::Event;
use super::files::handles::Handles;
use super::files::indexing::Indexing;
use super::files::orphans::Orphans;
use super::io::file::FileIo;
use super::io::start::Starts;
use super::io::store::Stores;
use super::io::transfer::Transfer;
use super::io::writeback::Writeback;
use super::jobs::Jobs;
use super::options::Options;
use super::pool::census::Census;
use super::pool::commit::Journal;
use super::pool::damage::Damage;
use super::pool::drive::Drives;
use super::pool::history::Saving;
use super::pool::space::Promises;
use super::status::Counters;
use super::streams::Streams;
use crate::cache::store::Cache;
use crate::disk::buffer::Memory;
use crate::meta::inode::{Inode, Timestamp};
use crate::meta::salvage;
use crate::meta::superblock::Pool;
use crate::meta::tree::Tree;
use crate::scheduler::request::RequestId;
use crate::text::printable;
use crate::units::{DiskId, Ino, Time};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;

/// Called once, outside the engine, on any thread.
pub type Reply<T> = Box<dyn FnOnce(Result<T>) + Send>;
/// The rest of an operation that has to wait.
pub(super) type Then<T> = Box<dyn FnOnce(&mut Engine, Result<T>) + Send>;
pub(super) type Answer = Box<dyn FnOnce() + Send>;
type Continuation = Box<dyn FnOnce(&mut Engine) + Send>;

pub struct Engine {
    pub(super) now: Time,
    pub(super) wall: Timestamp,
    pub(super) options: Options,
    pub(super) rng: fastrand::Rng,
    pub(super) pool: Pool,
    pub(super) tree: Tree,
    pub(super) journal: Journal,
    pub(super) drives: Drives,
    pub(super) promises: Promises,
    pub(super) memory: Arc<Memory>,
    pub(super) cache: Cache,
    /// Only files that are open or have work under way.
    pub(super) files: FxHashMap<Ino, FileIo>,
    pub(super) handles: Handles,
    pub(super) streams: Streams,
    pub(super) transfers: FxHashMap<RequestId, Transfer>,
    pub(super) starts: Starts,
    pub(super) stores: Stores,
    pub(super) writeback: Writeback,
    pub(super) indexing: Indexing,
    pub(super) jobs: Jobs,
    pub(super) counters: Counters,
    pub(super) orphans: Orphans,
    pub(super) census: Census,
    pub(super) damage: Damage,
    pub(super) saving: Saving,
    pub(super) salvaged: Option<salvage::Report>,
    /// For the driver to take.
    pub(super) events: Vec<Event>,
    pub(super) last_id: u64,
    pub(super) continuations: VecDeque<Continuation>,
    pub(super) answers: Vec<Answer>,
}

impl Engine {
    /// For requests, stores, streams, handles and jobs alike. They rise, so they also give an order.
    pub(super) fn fresh_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn inode(&self, ino: Ino) -> Result<&Inode> {
        self.tree.get(ino).ok_or(Error::NotFound)
    }

    /// A file's name for messages, safe to print.
    pub(super) fn name_of(&self, ino: Ino) -> String {
        self.tree
            .path(ino)
            .filter(|path| !path.is_empty())
            .map_or_else(|| format!("inode {}", ino.0), printable)
    }

    /// A disk's name for messages: its number, its path, and what is printed on the drive.
    pub(super) fn disk_name(&self, disk: DiskId) -> String {
        let drive = &self.drives[disk];
        let drive_id = drive.history.drive_id.as_ref().map(|id| format!(", {id}")).unwrap_or_default();
        format!("disk {} ({}{drive_id})", disk.0, drive.name)
    }

    pub(super) fn answer<T: Send + 'static>(&mut self, reply: Reply<T>, result: Result<T>) {
        self.answers.push(Box::new(move || reply(result)));
    }

    pub(super) fn answering<T: Send + 'static>(reply: Reply<T>) -> Then<T> {
        Box::new(move |engine, result| engine.answer(reply, result))
    }

    /// Goes on with `then` later in this turn, when no other operation is half done.
    pub(super) fn resume<T: Send + 'static>(&mut self, then: Then<T>, result: Result<T>) {
        self.continuations.push_back(Box::new(move |engine| then(engine, result)));
    }

    pub(super) fn begin_turn(&mut self, now: Time, wall: Timestamp) {
        (self.now, self.wall) = (self.now.max(now), wall);
    }

    /// A commit starts only here, so the records of one operation are never parted.
    pub(super) fn end_turn(&mut self) -> Vec<Answer> {
        loop {
            while let Some(continuation) = self.continuations.pop_front() {
                continuation(self);
            }
            self.commit_if_due();
            if self.continuations.is_empty() {
                return std::mem::take(&mut self.answers);
            }
        }
    }

    /// When [`Self::run_timers`] next has something to do. An idle pool says never.
    pub(super) fn next_timer(&self) -> Time {
        let own = [
            self.stores.barrier_by,
            self.drives.next_check,
            self.jobs.next_step,
            self.streams.next_round,
            self.saving.due,
        ];
        let asked = [
            self.journal.next_timer(),
            self.writeback.next_timer(),
            self.handles.next_timer(),
            self.starts.next_timer(),
        ];
        own.into_iter().chain(asked).min().unwrap_or(Time::NEVER)
    }

    pub(super) fn run_timers(&mut self) {
        let now = self.now;
        if self.drives.next_check <= now {
            self.check_health();
        }
        if self.streams.next_round <= now {
            self.end_round();
        }
        if self.handles.next_timer() <= now {
            self.retry_opens();
        }
        if self.starts.next_timer() <= now {
            self.release_starts();
        }
        self.flush_aged();
        if self.stores.barrier_by <= now {
            self.barrier_everywhere();
        }
        if self.jobs.next_step <= now {
            self.advance_jobs();
        }
        if self.saving.due <= now {
            self.save_histories();
        }
        self.continue_checkpoint();
    }
}
