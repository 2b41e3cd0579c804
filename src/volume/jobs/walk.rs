//! Each job walks the files in inode order, a little in each turn, and in several passes if need be.

use super::{Goal, Job, JobsCtx, Phase, Then};
use crate::meta::inode::ROOT;
use crate::scheduler::request::{Flow, Urgency};
use crate::units::Ino;
use crate::volume::blocks::{JobId, Plan, Requester};
use crate::volume::buffers::Recipient;
use crate::volume::env::{PAUSE, WORK_A_TURN};
use crate::volume::error::Error;
use std::time::Duration;

const REPAIR_POLL: Duration = Duration::from_millis(50);
const MAX_IN_FLIGHT: u64 = 256;
const MAX_PASSES: u32 = 12;
/// Each further pass waits this much longer before it begins.
const BETWEEN_PASSES: Duration = Duration::from_millis(500);

/// Where a walk goes after one step.
pub(super) enum Next {
    At(u64),
    File,
    /// Until something that is under way has ended.
    Wait,
}

impl JobsCtx<'_> {
    /// Runs the oldest job of each goal.
    pub(in crate::volume) fn run_timers(&mut self) {
        if self.jobs.next_step.take_if(|at| *at <= self.env.now).is_none() || self.jobs.stopped {
            return;
        }
        let mut first: Vec<&Job> = Vec::new();
        for job in self.jobs.unfinished() {
            let is_alike =
                |other: &&Job| std::mem::discriminant(&other.goal) == std::mem::discriminant(&job.goal);
            first.extend((!first.iter().any(is_alike)).then_some(job));
        }
        for (id, phase, not_before) in
            Vec::from_iter(first.into_iter().map(|job| (job.id, job.phase, job.not_before)))
        {
            match phase {
                _ if not_before > self.env.now => self.jobs.step_by(not_before),
                Phase::Queued => self.begin_pass(id),
                Phase::Walking => self.walk(id),
                Phase::Committing | Phase::Finished => {}
            }
        }
    }

    fn begin_pass(&mut self, id: JobId) {
        if !self.list_files(id) {
            return self.jobs.step_by(self.env.now + PAUSE);
        }
        let job = self.jobs.get(id);
        match &mut job.goal {
            Goal::Scrub => job.total = self.catalog.census().stored(),
            Goal::Recheck => job.total = self.catalog.damage().lost_bytes(),
            Goal::Resync { roles, marks } => {
                *roles = self.disks.members().map(|(disk, member)| (disk, member.role)).collect();
                (*marks, job.total) = (self.blocks.resync_marks(), self.catalog.census().stored());
            }
            Goal::Restripe { .. } => {}
        }
        (job.phase, job.passes) = (Phase::Walking, job.passes + 1);
        self.blocks.begin_pass(id);
        self.jobs.step_by(self.env.now);
    }

    /// The bytes that one job may have under way.
    pub(super) fn window(&self) -> u64 {
        let enough = 4 * self.disks.slots() as u64 * self.env.settings.block.0;
        (self.streams.bulk_memory(self.env) / 2).min(enough)
    }

    fn walk(&mut self, id: JobId) {
        self.streams.keep_reviewing(self.env.now);
        for _ in 0..WORK_A_TURN {
            let (window, progress, job) = (self.window(), self.blocks.progress(id), self.jobs.get(id));
            if progress.out_of_space {
                job.error = Some(Error::NoSpace.to_string());
            }
            let ((from, offset, _), is_idle) = (job.at, progress.busy_bytes == 0);
            let next = match &job.goal {
                _ if job.error.is_some() => None,
                Goal::Restripe { files, .. } => files.range(from..).next().copied(),
                Goal::Recheck => self.catalog.damage().files_from(from).next(),
                _ => self.catalog.tree().from(from).next().map(|(ino, _)| ino),
            };
            if next.is_none() || progress.surplus >= MAX_IN_FLIGHT as usize {
                if !is_idle {
                    return;
                }
                if self.blocks().is_repairing() {
                    return self.jobs.step_by(self.env.now + REPAIR_POLL);
                }
                self.blocks().drop_surplus(id);
            }
            let Some(ino) = next else { return self.end_pass(id) };
            if !is_idle && (progress.busy_bytes >= window || progress.busy_requests >= MAX_IN_FLIGHT) {
                return;
            }
            let job = self.jobs.get(id);
            if ino != from {
                job.at = (ino, 0, 0);
                continue;
            }
            let next = match job.goal {
                Goal::Scrub => self.scrub_next(id, ino, offset),
                Goal::Recheck => self.recheck_next(id, ino, offset),
                Goal::Resync { .. } => self.resync_next(id, ino, offset),
                Goal::Restripe { .. } => self.recut_next(id, ino, offset),
            };
            let job = self.jobs.get(id);
            match next {
                Next::Wait => return,
                Next::At(to) => {
                    (job.done, job.at) = (job.done + to.saturating_sub(offset), (ino, to, job.at.2 + 1))
                }
                Next::File => job.at = (Ino(ino.0 + 1), 0, 0),
            }
        }
        self.jobs.step_by(self.env.now + PAUSE);
    }

    /// Reads the bytes that `plan` moves, through the cache. The move goes on when they have come.
    pub(super) fn begin_move(&mut self, id: JobId, ino: Ino, plan: Plan) {
        let (range, ticket) = (plan.range(), self.env.ticket());
        if self.files.is_changing(ino, &range) {
            return self.blocks.skip_move(id);
        }
        self.blocks.begin_move(ticket, id, ino, plan);
        self.buffers().await_bytes(
            Requester::background(ino),
            range,
            Urgency::bulk(Flow::Pool),
            Recipient::Engine(ticket),
        );
    }

    fn end_pass(&mut self, id: JobId) {
        let (skipped, job) = (self.blocks.progress(id).skipped, self.jobs.get(id));
        job.phase = Phase::Committing;
        match job.goal {
            Goal::Scrub => self.end_scrub(id),
            Goal::Recheck => self.finish_job(id, Ok(())),
            Goal::Resync { .. } => self.end_resync(id),
            Goal::Restripe { .. } => {
                if skipped == 0 || !self.try_again(id) {
                    self.after_commit(Then::Finish(id));
                }
            }
        }
    }

    /// Queues another pass, unless there have been too many.
    pub(super) fn try_again(&mut self, id: JobId) -> bool {
        let (now, job) = (self.env.now, self.jobs.get(id));
        if job.error.is_none() && job.passes >= MAX_PASSES {
            job.error =
                Some("some blocks kept changing, or had no working disk to go to; run it again later".into());
        }
        if job.error.is_some() {
            return false;
        }
        (job.phase, job.at, job.done, job.not_before) =
            (Phase::Queued, (ROOT, 0, 0), 0, now + BETWEEN_PASSES * job.passes);
        self.jobs.step_by(now);
        true
    }
}
