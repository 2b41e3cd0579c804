//! Puts copies in parity groups some time after they were written, and rewrites groups when room runs short.

use super::walk::Next;
use super::{Goal, Job, JobsCtx, Phase};
use crate::meta::inode::ROOT;
use crate::units::Ino;
use crate::volume::blocks::{JobId, Progress};
use std::time::Duration;

/// Copies gather for this long, so that they fill whole groups. Many are deleted meanwhile.
const GATHER: Duration = Duration::from_secs(10);
/// If nothing has been written for this long, no more is waited for.
const QUIET: Duration = Duration::from_secs(5);

pub(super) fn is_encoding(job: &Job) -> bool {
    matches!(job.goal, Goal::Encode { .. })
}

impl JobsCtx<'_> {
    /// Joins the job that has yet to begin, if there is one.
    pub(super) fn begin_encode(&mut self, thorough: bool, is_patient: bool) -> JobId {
        match self.jobs.list.iter_mut().find(|job| is_encoding(job) && job.phase == Phase::Queued) {
            Some(Job { id, goal: Goal::Encode { thorough: queued }, is_patient: waits, .. }) => {
                (*queued, *waits) = (*queued || thorough, *waits && is_patient);
                *id
            }
            _ => self.begin_chore("encode", Goal::Encode { thorough }, is_patient),
        }
    }

    pub(super) fn encode_soon(&mut self) {
        if self.env.options.read_only || !self.catalog.census().has_parity() {
            return;
        }
        self.jobs.encoding.want(self.env.now, GATHER);
        if !self.jobs.unfinished().any(is_encoding) && self.blocks().is_short_of_room() {
            self.begin_encode(true, false);
        }
    }

    pub(super) fn encode_if_due(&mut self) {
        let (now, chore) = (self.env.now, &mut self.jobs.encoding);
        if !chore.take_if_due(now, self.disks) || self.jobs.stopped {
            return;
        }
        let (is_quiet, is_patient) = (chore.quiet_for(now) >= QUIET, chore.is_patient(now));
        // A resync encodes too, and the two would do the same work.
        let is_busy = self.jobs.is_resyncing() || self.jobs.unfinished().any(is_encoding);
        if is_busy || !is_quiet {
            self.jobs.encoding.by(now + GATHER);
        }
        if !is_busy && (self.catalog.census().unencoded() > 0 || self.blocks().is_short_of_room()) {
            self.begin_encode(is_quiet, is_patient);
        } else if !is_busy {
            self.jobs.encoding.end_round(now, false);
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
        let (Progress { skipped, regrouped, has_put_off, .. }, is_short) =
            (self.blocks.progress(id), self.blocks().is_short_of_room());
        let is_first_failure = self.jobs.get(id).passes == 1 && skipped > 0;
        let may_get_further = regrouped > 0
            || is_first_failure
            || (is_short && (!thorough || self.blocks().resort_to_striping(id)));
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
        self.jobs.encoding.end_round(self.env.now, has_put_off);
        self.finish_chore(id);
    }
}
