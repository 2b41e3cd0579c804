//! What is kept for a file only while it is open or has work under way.

use super::drain::Drain;
use super::read::Waiter;
use super::store::StoreId;
use crate::cache::ranges::{RangeMap, RangeSet};
use crate::cache::span::Block;
use crate::layout::placement::Deck;
use crate::scheduler::request::RequestId;
use crate::units::{Ino, StreamId, Time};
use crate::volume::Engine;
use crate::volume::jobs::rewrite::Watch;
use crate::volume::pool::placing::Claim;
use std::collections::VecDeque;
use std::ops::Range;

#[derive(Default)]
pub struct FileIo {
    pub handles: u32,
    pub writers: u32,
    /// Lingering ones too.
    pub streams: Vec<StreamId>,
    pub fetching: RangeMap<RequestId>,
    pub waiters: Vec<Waiter>,

    /// The newest bytes of everything that the extents do not hold yet.
    pub unwritten: RangeMap<Block>,
    pub written_end: u64,
    /// The pages of `unwritten` that no batch has taken.
    pub dirty: RangeSet,
    /// When the oldest of them was written.
    pub dirty_since: Time,
    /// The end of the last write that covered no older dirty page, and when it came.
    pub last_write: (Range<u64>, Time),
    /// When the file's last, partial page was begun.
    pub tail_since: Time,
    pub flush_at: Option<Time>,
    /// What a flush has yet to take, once it is no longer held up.
    pub flush_owed: Range<u64>,
    /// A flush waits for the old bytes around an overwrite.
    pub awaiting_old_bytes: bool,
    /// The last such read failed, so a flush passes over what needs one.
    pub old_bytes_unreadable: bool,
    /// On their way to disk. They join the extents in this order, so a crash leaves no gap in a recording.
    pub batches: VecDeque<StoreId>,
    /// The pages that `batches` cover. No two batches overlap.
    pub in_flight: RangeSet,
    pub drains: Vec<Drain>,
    /// Bytes were lost; the next `fsync` says so.
    pub lost_write: bool,
    /// The log has been told that pages of a mapping could not be taken.
    pub refused_write_back: bool,
    /// Its part of the pool's unwritten bytes.
    pub counted: u64,

    pub claims: RangeMap<Claim>,
    pub deck: Deck,
    pub watches: Vec<Watch>,
    pub changes: u64,
    pub index_declared: bool,
    /// It was written, and its layout has not been looked at since.
    pub unreviewed: bool,
}

impl FileIo {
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

    fn is_idle(&self) -> bool {
        self.handles == 0
            && self.unwritten_bytes() == 0
            && self.streams.is_empty()
            && self.fetching.is_empty()
            && self.waiters.is_empty()
            && self.claims.is_empty()
            && self.watches.is_empty()
            && !self.lost_write
    }
}

impl Engine {
    pub(in crate::volume) fn file(&mut self, ino: Ino) -> &mut FileIo {
        self.files.entry(ino).or_default()
    }

    pub(in crate::volume) fn has_unwritten(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|file| file.unwritten_bytes() > 0)
    }

    /// Brings the pool's totals up to date after any change to a file, and forgets the file if it is idle.
    pub(in crate::volume) fn settle(&mut self, ino: Ino) {
        self.update_promise(ino);
        let Some(file) = self.files.get_mut(&ino) else { return };
        let unwritten = file.unwritten_bytes();
        self.writeback.unwritten =
            self.writeback.unwritten + unwritten - std::mem::replace(&mut file.counted, unwritten);
        if file.dirty.is_empty()
            && let Some(at) = file.flush_at.take()
        {
            self.writeback.timers.remove(&(at, ino));
        }
        if unwritten == 0 && file.writers == 0 && std::mem::take(&mut file.unreviewed) {
            self.review_layout(ino);
        }
        self.end_drains(ino);
        if self.files.get(&ino).is_some_and(FileIo::is_idle) {
            self.files.remove(&ino);
        }
    }
}
