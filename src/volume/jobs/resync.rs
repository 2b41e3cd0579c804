//! One pass that gives every extent the protection that it should have, on the disks that should hold it.

use super::walk::Next;
use super::{Goal, JobsCtx, Notice, Phase, Then};
use crate::meta::superblock::Role;
use crate::units::Ino;
use crate::volume::blocks::{JobId, Progress, Review};
use crate::volume::error::Result;

impl JobsCtx<'_> {
    pub(super) fn begin_resync(&mut self, kind: &'static str, notice: Notice) -> JobId {
        if self.catalog.census().has_parity() {
            self.recheck_damage();
        }
        self.begin_job(kind, Goal::Resync { roles: Vec::new(), marks: 0 }, notice)
    }

    pub(super) fn resync_soon(&mut self, kind: &'static str, notice: Notice) {
        let is_queued = self
            .jobs
            .unfinished()
            .any(|job| job.phase == Phase::Queued && matches!(job.goal, Goal::Resync { .. }));
        if !is_queued && !self.env.options.read_only {
            self.begin_resync(kind, notice);
        }
    }

    /// Makes up for what was written while a disk was unwell or away.
    pub(super) fn resync_if_needed(&mut self) {
        if self.catalog.tree().ledger.needs_resync {
            self.resync_soon("resync", Notice::IfItFails);
        }
    }

    pub(super) fn are_disks_changing(&self) -> bool {
        self.disks.members().any(|(_, member)| member.role != Role::Active)
    }

    pub(super) fn resync_next(&mut self, id: JobId, ino: Ino, offset: u64) -> Next {
        let (ordinal, is_open) = (self.jobs.get(id).at.2, self.files.has_writer(ino));
        let Some(Review { end, plan }) = self.blocks().review_extent(id, ino, offset, ordinal, is_open)
        else {
            self.blocks().end_packing_file(id, ino, false);
            self.blocks().drop_spares_that_must_leave(ino);
            if self.files().cutter(ino, true).index.is_some() {
                self.restripe_soon(ino);
            }
            return Next::File;
        };
        plan.into_iter().for_each(|plan| self.begin_move(id, plan));
        Next::At(end)
    }

    pub(super) fn end_resync(&mut self, id: JobId) {
        let Progress { lost, skipped, out_of_space, .. } = self.blocks.progress(id);
        if skipped > 0 && self.try_again(id) {
            return;
        }
        let job = self.jobs.get(id);
        let Goal::Resync { roles, marks } = &mut job.goal else { return };
        roles.retain(|&(disk, role)| {
            role != Role::Active
                && self.disks.members().any(|(other, member)| (other, member.role) == (disk, role))
        });
        if lost > 0 {
            let remedy = "`cmfs status` names the files: delete or restore them, then run it again";
            job.error.get_or_insert_with(|| format!("{lost} blocks have no good copy; {remedy}"));
        }
        if job.error.is_some() {
            // A change of disks that cannot fit is called off.
            std::mem::take(roles)
                .into_iter()
                .filter(|_| out_of_space)
                .for_each(|(disk, _)| self.set_role(disk, Role::Active));
            return self.after_commit(Then::Finish(id));
        }
        if *marks == self.blocks.resync_marks() && self.catalog.tree().ledger.needs_resync {
            self.catalog().amend_ledger(|ledger| ledger.needs_resync = false);
        }
        // The log has to move too.
        if self.are_disks_changing() {
            self.after_checkpoint(Then::NextRole(id))
        } else {
            self.after_commit(Then::NextRole(id))
        }
    }

    pub(super) fn next_role(&mut self, id: JobId, outcome: Result<()>) {
        let Goal::Resync { roles, .. } = &mut self.jobs.get(id).goal else { return };
        let Some((disk, role)) = roles.pop().filter(|_| outcome.is_ok()) else {
            return self.finish_job(id, outcome);
        };
        if role == Role::Filling {
            self.set_role(disk, Role::Active);
            self.after_commit(Then::NextRole(id));
        } else if !self.dismiss_if_empty(id, disk) && !self.try_again(id) {
            self.finish_job(id, Ok(()));
        }
    }
}
