//! Puts copies in parity groups some time after they were written, and rewrites groups when room runs short.

use super::walk::Next;
use super::{Goal, Job, JobsCtx, Notice, Phase};
use crate::meta::inode::ROOT;
use crate::units::{Ino, Time};
use crate::volume::blocks::{JobId, Progress};
use std::time::Duration;

/// Copies gather for this long, so that they fill whole groups. Many are deleted meanwhile.
const GATHER: Duration = Duration::from_secs(10);
/// If nothing has been written for this long, no more is waited for.
const QUIET: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Schedule {
    due: Option<Time>,
    last_wanted: Time,
}

impl Schedule {
    pub fn next_timer(&self) -> Time {
        self.due.unwrap_or(Time::NEVER)
    }
}

fn is_encoding(job: &Job) -> bool {
    matches!(job.goal, Goal::Encode { .. })
}

impl JobsCtx<'_> {
    /// Joins the job that has yet to begin, if there is one.
    pub(super) fn begin_encode(&mut self, thorough: bool) -> JobId {
        match self.jobs.list.iter_mut().find(|job| is_encoding(job) && job.phase == Phase::Queued) {
            Some(Job { id, goal: Goal::Encode { thorough: queued }, .. }) => {
                *queued |= thorough;
                *id
            }
            _ => self.begin_job("encode", Goal::Encode { thorough }, Notice::IfItFails),
        }
    }

    pub(super) fn encode_soon(&mut self) {
        if self.env.options.read_only || !self.catalog.census().has_parity() {
            return;
        }
        let schedule = &mut self.jobs.encoding;
        schedule.due.get_or_insert(self.env.now + GATHER);
        schedule.last_wanted = self.env.now;
        if !self.jobs.unfinished().any(is_encoding) && self.blocks().is_short_of_room() {
            self.begin_encode(true);
        }
    }

    pub(super) fn encode_if_due(&mut self) {
        let (now, schedule) = (self.env.now, &mut self.jobs.encoding);
        if schedule.due.take_if(|due| *due <= now).is_none() || self.jobs.stopped {
            return;
        }
        let is_quiet = now.since(schedule.last_wanted) >= QUIET;
        // A resync encodes too, and the two would do the same work.
        let is_busy = self.jobs.is_resyncing() || self.jobs.unfinished().any(is_encoding);
        self.jobs.encoding.due = (is_busy || !is_quiet).then_some(now + GATHER);
        if !is_busy && (self.catalog.census().unencoded() > 0 || self.blocks().is_short_of_room()) {
            self.begin_encode(is_quiet);
        }
    }

    pub(super) fn encode_next(&mut self, id: JobId, ino: Ino, offset: u64) -> Next {
        if let Some(end) = self.blocks().pack_extent(id, ino, offset) {
            return Next::At(end);
        }
        let is_growing = self.files.has_writer(ino) && !self.blocks().must_yield();
        self.blocks().end_packing_file(id, ino, is_growing);
        Next::File
    }

    pub(super) fn end_encode(&mut self, id: JobId, thorough: bool) {
        let (Progress { skipped, regrouped, .. }, is_short) =
            (self.blocks.progress(id), self.blocks().is_short_of_room());
        let is_first_failure = self.jobs.get(id).passes == 1 && skipped > 0;
        let may_get_further = regrouped > 0 || is_first_failure || (is_short && !thorough);
        if (is_short || skipped > 0) && may_get_further && self.catalog().can_commit() {
            let job = self.jobs.get(id);
            job.passes = if regrouped > 0 { 0 } else { job.passes };
            (job.phase, job.at, job.done) = (Phase::Queued, (ROOT, 0, 0), 0);
            return self.jobs.step_by(self.env.now);
        }
        if is_short {
            self.blocks().give_up_making_room();
        }
        // What cannot be encoded is safe as it is, and what is lost has been listed.
        self.blocks.forget_job(id);
        self.jobs.get(id).error = None;
        self.finish_job(id, Ok(()));
    }
}
