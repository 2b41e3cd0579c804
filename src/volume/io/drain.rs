//! Waiting until a file's unwritten bytes are among its extents, for `fsync`, `rename` and unmounting.

use super::store::StoreId;
use crate::units::{Ino, Time};
use crate::volume::engine::Then;
use crate::volume::limits::LONGEST_WAIT;
use crate::volume::{Engine, Error, Result};

/// Waits until everything written before it is among the file's extents.
pub struct Drain {
    /// The last batch that it waits for, once all of its bytes are in batches.
    pub last_batch: Option<StoreId>,
    since: Time,
    then: Then<()>,
}

impl Engine {
    pub(in crate::volume) fn drain(&mut self, ino: Ino, then: Then<()>) {
        let since = self.now;
        self.file(ino).drains.push(Drain { last_batch: None, since, then });
        self.keep_rounds_going();
        self.flush(ino, 0..u64::MAX);
        let batches = self.files.get(&ino).map(|file| file.batches.clone());
        batches.into_iter().flatten().for_each(|store| self.hurry_store(store));
        self.barriers_for(ino);
    }

    /// Drains every file. One that fails does not keep the others from their disks.
    pub(in crate::volume) fn drain_all(&mut self, then: Then<()>) {
        let unwritten = self.files.iter().filter(|(_, file)| file.unwritten_bytes() > 0);
        let files: Vec<Ino> = unwritten.map(|(&ino, _)| ino).collect();
        // All set out together, so that one flush of each disk serves many.
        files.iter().for_each(|&ino| self.flush(ino, 0..u64::MAX));
        self.drain_each(files, Ok(()), then);
    }

    fn drain_each(&mut self, mut files: Vec<Ino>, so_far: Result<()>, then: Then<()>) {
        let Some(ino) = files.pop() else { return self.resume(then, so_far) };
        self.drain(ino, Box::new(move |engine, outcome| engine.drain_each(files, so_far.and(outcome), then)));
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
        let lost = file.lost_write;
        for drain in ended {
            let error =
                || Error::Io("a write was lost, because the bytes around it could not be read".into());
            self.resume(drain.then, if lost { Err(error()) } else { Ok(()) });
        }
    }

    pub(in crate::volume) fn forget_lost_write(&mut self, ino: Ino) {
        self.files.get_mut(&ino).into_iter().for_each(|file| file.lost_write = false);
    }

    pub(super) fn fail_drains(&mut self, ino: Ino, begun_by: Time, error: &Error) {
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
}
