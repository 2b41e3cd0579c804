//! Moves new bytes from flash to the hard disks, once enough have gathered or the writers have stopped.

use super::encode::is_encoding;
use super::walk::Next;
use super::{Goal, JobsCtx};
use crate::meta::spares::Tier;
use crate::units::Ino;
use crate::volume::blocks::{JobId, Progress, Review};
use std::time::Duration;

/// Longer than encoding takes to begin, since that drains whatever it puts in a group.
const GATHER: Duration = Duration::from_secs(12);
const QUIET: Duration = Duration::from_secs(8);
const SOON: Duration = Duration::from_secs(1);
/// So many blocks are worth a drain while more are coming.
const PLENTY: u64 = 64;

impl JobsCtx<'_> {
    /// Whether the disks must be woken for it: flash is running out of room, or has stopped working.
    fn is_drain_pressing(&mut self) -> bool {
        self.blocks().flash_free() < self.catalog.census().staged() || self.is_flash_unwell()
    }

    fn is_flash_unwell(&self) -> bool {
        self.disks.flash().any(|(disk, slot)| {
            let census = self.catalog.census();
            !slot.is_well() && (census.has_loose_on(disk) || census.pinned_on(disk) > 0)
        })
    }

    pub(super) fn drain_soon(&mut self) {
        if self.env.options.read_only || self.catalog.census().staged() == 0 {
            return;
        }
        let gather = if self.is_drain_pressing() { SOON } else { GATHER };
        self.jobs.draining.want(self.env.now, gather);
        // New writes come before popular titles.
        let is_freeing = self.disks.flash().any(|(disk, _)| self.space.is_freeing(disk));
        if !is_freeing && self.blocks().flash_free() < self.blocks().flash_kept_for_writes() / 2 {
            let (mut blocks, streams) = self.blocks_and_streams();
            blocks.evict_spares((Tier::Popular, i64::MAX), |ino| streams.is_watched(ino));
        }
    }

    pub(super) fn drain_if_due(&mut self) {
        let (now, staged) = (self.env.now, self.catalog.census().staged());
        if !self.jobs.draining.take_if_due(now, self.disks) || self.jobs.stopped {
            return;
        }
        let is_patient = self.jobs.draining.is_patient(now) && !self.is_drain_pressing();
        let is_ready =
            self.jobs.draining.quiet_for(now) >= QUIET || staged >= PLENTY * self.env.settings.block.0;
        let is_busy = self
            .jobs
            .unfinished()
            .any(|job| matches!(job.goal, Goal::Drain) || (is_encoding(job) && !self.is_flash_unwell()));
        if staged == 0 {
            self.jobs.draining.end_round(now, false);
            self.spare_what_was_put_off();
        } else if is_busy {
            self.jobs.draining.by(now + SOON);
        } else if is_patient && !is_ready {
            self.jobs.draining.end_round(now, true);
            self.jobs.draining.by(now + GATHER);
        } else {
            self.begin_chore("drain", Goal::Drain, is_patient);
        }
    }

    pub(super) fn drain_next(&mut self, id: JobId, ino: Ino, offset: u64) -> Next {
        let is_growing = self.files.has_writer(ino);
        let Some(Review { end, plan }) = self.blocks().drain_extent(id, ino, offset, is_growing) else {
            return Next::File;
        };
        plan.into_iter().for_each(|plan| self.begin_move(id, plan));
        Next::At(end)
    }

    pub(super) fn end_drain(&mut self, id: JobId) {
        let (Progress { skipped, out_of_space, .. }, now) = (self.blocks.progress(id), self.env.now);
        self.jobs.draining.end_round(now, self.catalog.census().staged() > 0);
        if skipped > 0 && !out_of_space && self.catalog().can_commit() {
            self.jobs.draining.by(now + if self.is_flash_unwell() { SOON } else { GATHER });
        }
        self.spare_what_was_put_off();
        self.finish_chore(id);
    }
}
