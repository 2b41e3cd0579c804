//! Reads every copy of everything. A bad one is repaired by the same path as in an ordinary read.

use super::walk::Next;
use super::{Goal, JobsCtx, Notice, Phase, Then};
use crate::meta::inode::ROOT;
use crate::units::Ino;
use crate::volume::blocks::JobId;

/// Progress is recorded each time this many bytes have been checked, or a sixteenth of all if that is less.
const BOOKMARK_EVERY: u64 = 16 << 30;

impl JobsCtx<'_> {
    /// Joins the scrub that is running, if there is one.
    pub(super) fn begin_scrub(&mut self, from: Ino) -> JobId {
        if let Some(running) = self.jobs.unfinished().find(|job| matches!(job.goal, Goal::Scrub)) {
            return running.id;
        }
        self.catalog().amend_ledger(|ledger| ledger.scrub = Some(from));
        let id = self.begin_job("scrub", Goal::Scrub, Notice::Always);
        let checked = self.catalog.tree().from(ROOT).take_while(|&(ino, _)| ino < from);
        let job = self.jobs.get(id);
        (job.at, job.done) =
            ((from, 0, 0), checked.filter_map(|(_, inode)| inode.extents()).map(|all| all.stored()).sum());
        id
    }

    /// A disk is back, and with it perhaps the good copies that were missing.
    pub(in crate::volume) fn recheck_damage(&mut self) {
        let is_queued =
            self.jobs.unfinished().any(|job| matches!(job.goal, Goal::Recheck) && job.phase == Phase::Queued);
        if !is_queued && self.catalog.damage().files_from(ROOT).next().is_some() {
            self.begin_job("recheck", Goal::Recheck, Notice::IfItFails);
        }
    }

    pub(super) fn recheck_next(&mut self, id: JobId, ino: Ino, offset: u64) -> Next {
        let lost = self.catalog.damage().first_lost_within(ino, &(offset..u64::MAX));
        lost.and_then(|lost| self.blocks().check_extent(id, ino, lost)).map_or(Next::File, Next::At)
    }

    pub(super) fn scrub_next(&mut self, id: JobId, ino: Ino, offset: u64) -> Next {
        let (progress, job) = (self.blocks.progress(id), self.jobs.get(id));
        // A bookmark must not pass a read that is under way, nor a damaged file that a resumed scrub would omit.
        if offset == 0 && progress.lost == 0 && job.done - job.bookmarked > BOOKMARK_EVERY.min(job.total / 16)
        {
            if progress.busy_bytes > 0 {
                return Next::Wait;
            }
            job.bookmarked = job.done;
            self.catalog().amend_ledger(|ledger| ledger.scrub = Some(ino));
        }
        self.blocks().check_extent(id, ino, offset).map_or(Next::File, Next::At)
    }

    /// The metadata is not read back but written afresh from memory, which repairs every copy of it.
    pub(super) fn end_scrub(&mut self, id: JobId) {
        if self.blocks.progress(id).skipped > 0 {
            self.jobs.get(id).error =
                Some("a disk failed while it was being checked; see `cmfs status`".into());
        }
        self.catalog().amend_ledger(|ledger| ledger.scrub = None);
        // Copies that found no room earlier get another try.
        self.resync_if_needed();
        self.after_checkpoint(Then::Finish(id));
    }
}
