//! One pass that gives every extent the copies that it should have, on the disks that should hold them.
//! Adding, removing and replacing a disk, changing `copies`, and catching up after an outage are all this.

use super::rewrite::Action;
use super::{Goal, Next, Notice, Phase};
use crate::layout::extent::{Extent, Place, Places};
use crate::meta::record::{Ledger, Record};
use crate::meta::superblock::Role;
use crate::units::{DiskId, Ino};
use crate::volume::{Engine, Result};

impl Engine {
    pub(in crate::volume) fn mark_untidy(&mut self) {
        self.jobs.untidy_marks += 1;
        if !self.tree.ledger.untidy {
            self.record(Record::Ledger(Ledger { untidy: true, ..self.tree.ledger }));
        }
    }

    fn copies_wanted(&self, ino: Ino) -> usize {
        let staying = self.pool.each_member().filter(|&(disk, _)| !self.is_leaving(disk)).count();
        staying.min(self.copies_of(ino).into()).max(1)
    }

    /// A new extent is about to be recorded.
    pub(in crate::volume) fn note_copies(&mut self, ino: Ino, extent: &Extent) {
        if extent.places.len() != self.copies_wanted(ino) {
            self.mark_untidy();
            if self.drives.each().all(|(_, drive)| drive.is_well()) {
                self.tidy_soon("resync", Notice::IfItFails);
            }
        }
    }

    pub(in crate::volume) fn begin_tidy(&mut self, kind: &'static str, notice: Notice) -> u64 {
        self.begin_job(kind, Goal::Tidy { roles: Vec::new(), marks: 0 }, notice)
    }

    pub(in crate::volume) fn tidy_soon(&mut self, kind: &'static str, notice: Notice) {
        let queued = self
            .jobs
            .list
            .iter()
            .any(|job| job.phase == Phase::Queued && matches!(job.goal, Goal::Tidy { .. }));
        if !queued && !self.options.read_only {
            self.begin_tidy(kind, notice);
        }
    }

    fn fullness(&self, place: &Place) -> f64 {
        let size = self.pool.member(place.disk()).map_or(1.0, |member| member.size.as_f64());
        1.0 - self.drives[place.disk()].unused() as f64 / size
    }

    /// A new disk that is owed the `ordinal`th extent of this file. The choice is spread evenly along the
    /// file and depends on nothing that moving changes, so a pass that is repeated moves nothing twice.
    fn owed_to(&self, ino: Ino, extent: &Extent, ordinal: u64) -> Option<DiskId> {
        let staying = || self.pool.each_member().filter(|&(disk, _)| !self.is_leaving(disk));
        let total: f64 = staying().map(|(_, member)| member.size.as_f64()).sum();
        let mut filling =
            staying().filter(|&(disk, member)| member.role == Role::Filling && self.drives.is_online(disk));
        let owed = filling.find(|&(disk, member)| {
            let part = member.size.as_f64() / total * extent.places.len() as f64;
            let phase = fastrand::Rng::with_seed(ino.0 ^ member.serial).f64();
            (ordinal as f64 * part + phase).fract() < part
                && extent.places.iter().all(|place| place.disk() != disk)
        });
        owed.map(|(disk, _)| disk)
    }

    pub(super) fn tidy_next(&mut self, id: u64, ino: Ino, offset: u64) -> Next {
        let Some(extent) = self.tree.extents(ino).and_then(|extents| extents.from(offset).next()).cloned()
        else {
            if self.cutter(ino, true).index.is_some() {
                self.restripe_soon(ino);
            }
            return Next::File;
        };
        let (wanted, ordinal) = (self.copies_wanted(ino), self.job_mut(id).at.2);
        let mut keep: Places =
            extent.places.iter().copied().filter(|place| !self.is_leaving(place.disk())).collect();
        // The copies to give up first come last: those on absent disks, then those on the fullest.
        let absent = |place: &Place| !self.drives.is_online(place.disk());
        keep.sort_by(|a, b| absent(a).cmp(&absent(b)).then(self.fullness(a).total_cmp(&self.fullness(b))));
        keep.truncate(wanted);
        let holds = |disk: DiskId| extent.places.iter().any(|place| place.disk() == disk);
        let takers = self.room_by_disk().filter(|&(disk, _)| !holds(disk)).count();
        let (mut add, mut prefer) = (
            (wanted - keep.len()).min(takers),
            extent.places.iter().find_map(|place| self.successor_of(place.disk())),
        );
        let mut optional = false;
        if keep.len() == wanted
            && let Some(new) = self.owed_to(ino, &extent, ordinal)
        {
            keep.pop();
            (add, prefer, optional) = (1, Some(new), true);
        }
        let (end, short) = (extent.end(), keep.len() + add < wanted);
        let has_surplus = add == 0 && keep.len() < extent.places.len();
        // A copy that cannot be read now cannot be vouched for, so the others stay until its disk is back.
        let must_wait = short || (has_surplus && keep.iter().any(absent));
        if add > 0 {
            self.begin_step(id, ino, extent.range(), Action::Recopy { extent, keep, add, prefer, optional });
        } else if has_surplus && !must_wait {
            self.check_before_dropping(id, ino, extent, keep);
        }
        if must_wait {
            self.jobs.untidy_marks += 1;
        }
        Next::At(end)
    }

    pub(super) fn end_tidy(&mut self, id: u64) {
        let job = self.job_mut(id);
        let Goal::Tidy { roles, marks } = &job.goal else { return };
        let (mut roles, marks, lost, skipped) = (roles.clone(), *marks, job.lost, job.skipped);
        let out_of_room = job.error.is_some();
        if skipped > 0 && self.try_again(id) {
            return;
        }
        roles.retain(|&(disk, role)| {
            role != Role::Settled && self.pool.member(disk).is_some_and(|member| member.role == role)
        });
        let job = self.job_mut(id);
        if lost > 0 {
            let remedy = "`cmfs status` names the files: delete or restore them, then run it again";
            job.error.get_or_insert_with(|| format!("{lost} blocks have no good copy; {remedy}"));
        }
        if job.error.is_some() {
            roles.iter().filter(|_| out_of_room).for_each(|&(disk, _)| self.set_role(disk, Role::Settled));
            return self.after_commit(Box::new(move |engine, outcome| engine.finish_job(id, outcome)));
        }
        if marks == self.jobs.untidy_marks && self.tree.ledger.untidy {
            self.record(Record::Ledger(Ledger { untidy: false, ..self.tree.ledger }));
        }
        let then = Box::new(move |engine: &mut Engine, outcome| engine.settle_roles(id, roles, outcome));
        // The log has to move too.
        if self.pool.each_member().any(|(_, member)| member.role != Role::Settled) {
            self.after_checkpoint(then)
        } else {
            self.after_commit(then)
        }
    }

    fn settle_roles(&mut self, id: u64, mut roles: Vec<(DiskId, Role)>, outcome: Result<()>) {
        let Some((disk, role)) = roles.pop().filter(|_| outcome.is_ok()) else {
            return self.finish_job(id, outcome);
        };
        let then = Box::new(move |engine: &mut Engine, outcome| engine.settle_roles(id, roles, outcome));
        if role == Role::Filling {
            self.set_role(disk, Role::Settled);
            self.after_commit(then);
        } else if self.is_empty(disk) {
            self.dismiss(disk, then);
        } else if !self.try_again(id) {
            self.finish_job(id, Ok(()));
        }
    }
}
