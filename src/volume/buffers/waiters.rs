//! Reads that wait for their bytes to reach memory.

use super::{BufferEvent, BuffersCtx};
use crate::cache::span::Data;
use crate::layout::overlap;
use crate::scheduler::request::Urgency;
use crate::units::{Ino, StreamId, Time};
use crate::volume::blocks::Requester;
use crate::volume::env::{Env, Reply, Ticket};
use crate::volume::error::{Error, Result};
use std::ops::Range;

pub enum Recipient {
    Program(Reply<Data>),
    Engine(Ticket),
}

pub(super) struct Waiter {
    range: Range<u64>,
    since: Time,
    requester: Requester,
    urgency: Urgency,
    recipient: Recipient,
}

impl Waiter {
    fn end(self, env: &Env, result: Result<Data>) {
        match self.recipient {
            Recipient::Program(reply) => env.answer(reply, result),
            Recipient::Engine(ticket) => env.complete_read(ticket, result),
        }
    }
}

pub(super) fn any_within(waiters: Option<&Vec<Waiter>>, range: &Range<u64>) -> bool {
    waiters.is_some_and(|waiters| waiters.iter().any(|waiter| overlap(&waiter.range, range)))
}

impl BuffersCtx<'_> {
    pub fn await_bytes(
        &mut self, requester: Requester, range: Range<u64>, urgency: Urgency, recipient: Recipient,
    ) {
        let waiter = Waiter { range: range.clone(), since: self.env.now, requester, urgency, recipient };
        self.buffers.waiters.entry(requester.ino).or_default().push(waiter);
        self.wake(requester.ino, &range);
    }

    fn take_waiters(&mut self, ino: Ino, which: impl Fn(&Waiter) -> bool) -> Vec<Waiter> {
        let Some(waiters) = self.buffers.waiters.get_mut(&ino) else { return Vec::new() };
        let taken = waiters.extract_if(.., |waiter| which(waiter)).collect();
        if waiters.is_empty() {
            self.buffers.waiters.remove(&ino);
        }
        taken
    }

    /// Answers the reads within `changed` that can now be answered, and sees that the others' bytes are coming.
    pub fn wake(&mut self, ino: Ino, changed: &Range<u64>) {
        for mut waiter in self.take_waiters(ino, |waiter| overlap(&waiter.range, changed)) {
            let tree = self.catalog.tree();
            waiter.range.end = waiter.range.end.min(self.buffers.size(tree, ino));
            if let Some(data) = self.buffers.gather(tree, ino, &waiter.range) {
                let waited = self.env.now.since(waiter.since);
                self.buffers
                    .events
                    .extend(waiter.requester.owner.map(|owner| BufferEvent::Waited(owner, waited)));
                waiter.end(self.env, Ok(data));
            } else {
                self.fetch(waiter.requester, &waiter.range, waiter.urgency);
                self.buffers.waiters.entry(ino).or_default().push(waiter);
            }
        }
    }

    pub(super) fn fail_reads_within(&mut self, ino: Ino, range: &Range<u64>, error: &Error) {
        let failed = self.take_waiters(ino, |waiter| overlap(&waiter.range, range));
        failed.into_iter().for_each(|waiter| waiter.end(self.env, Err(error.clone())));
    }

    /// Fails the reads that have waited since before `cutoff`. False if none was waiting at all.
    pub fn expire_reads(&mut self, cutoff: Time) -> bool {
        let files: Vec<Ino> = self.buffers.waiters.keys().copied().collect();
        for &ino in &files {
            let expired = self.take_waiters(ino, |waiter| waiter.since < cutoff);
            expired.into_iter().for_each(|waiter| waiter.end(self.env, Err(Error::timed_out())));
        }
        !files.is_empty()
    }

    /// What `owner` has asked for is from now on served from slack, unless another stream needs it too.
    pub fn waive_deadlines(&mut self, ino: Ino, owner: StreamId) {
        let (buffers, mut blocks) = self.split();
        for waiter in buffers.waiters.get_mut(&ino).into_iter().flatten() {
            if waiter.requester.owner == Some(owner) {
                waiter.urgency = Urgency::bulk(waiter.urgency.flow);
            }
        }
        blocks.waive_deadlines(ino, owner);
        // Those who wait on the same requests put their own deadlines back.
        self.wake(ino, &(0..u64::MAX));
    }
}
