//! Disks joining and leaving. The superblock records the intent, and a resync moves the blocks, so a crash
//! midway only means that the next mount goes on.

use super::{Goal, JobsCtx, Notice, Phase, Then};
use crate::admission::Calibration;
use crate::disk::Disk;
use crate::disk::profile::Profile;
use crate::layout::free::FreeSpace;
use crate::layout::length;
use crate::meta::error::PoolError;
use crate::meta::superblock::{Class, MAX_DISKS, Member, Pool, Role, calibration_is_sane};
use crate::meta::version::{Feature, Format, Wear};
use crate::units::{Bytes, DiskId};
use crate::volume::blocks::JobId;
use crate::volume::disks::Slot;
use crate::volume::error::{Error, Result};
use crate::volume::format::{contents, new_member, write_superblocks};
use std::sync::Arc;

const MAX_CALIBRATIONS: usize = 64;

/// What a new disk is given.
#[derive(Clone, Copy, PartialEq)]
pub enum Joining {
    /// Its share of what is stored.
    Rebalanced,
    /// Only what is written from now on.
    Empty,
    /// All that another disk holds.
    Replaces(DiskId),
    /// Only what helps the others, as flash.
    Fast,
}

/// A disk that may join, once it carries the pool's superblock.
pub struct Invitation {
    pub id: DiskId,
    joining: Joining,
    /// As it will be, but older than any other disk's view of it.
    pool: Pool,
}

impl Invitation {
    /// Blocks on the disk. The command has erased it, but the name may mean another disk by now.
    pub fn label(&self, disk: &dyn Disk) -> Result<()> {
        let failed = |error: PoolError| Error::Io(error.to_string());
        if let Some(what) = contents(disk).map_err(failed)? {
            return Err(Error::Invalid(format!(
                "{}: it holds {what}; check its name and try again",
                disk.name()
            )));
        }
        write_superblocks(&self.pool, self.id, disk).map_err(failed)
    }
}

impl JobsCtx<'_> {
    /// `serial` is random, to tell the disk from any other that has had its slot.
    pub(in crate::volume) fn invite(
        &mut self, disk: &dyn Disk, profile: Profile, serial: u64, joining: Joining,
    ) -> Result<Invitation> {
        self.catalog().check_writable()?;
        let mut member =
            new_member(disk.name(), Bytes(disk.size()), profile, serial).map_err(Error::Invalid)?;
        let replaces_flash =
            matches!(joining, Joining::Replaces(old) if self.disks.get(old).is_some_and(Slot::is_flash));
        if joining == Joining::Fast && self.catalog.pool().format == Format::V1 {
            return Err(Error::Invalid(
                "a pool of format 1 cannot use flash; run `cmfs upgrade` first".into(),
            ));
        } else if joining == Joining::Fast || replaces_flash {
            member.class = Class::Flash;
        }
        let free_slot = (0..MAX_DISKS as u16).map(DiskId).find(|&id| self.disks.get(id).is_none());
        let id = free_slot.ok_or_else(|| {
            Error::Invalid(format!("a pool has at most {MAX_DISKS} disks; remove one first"))
        })?;
        if let Joining::Replaces(old) = joining {
            self.blocks().check_can_leave(old, Some(&member))?;
        }
        let mut pool = Pool {
            generation: 0,
            log: Vec::new(),
            members: self.disks.roster(),
            ..self.catalog.pool().clone()
        };
        pool.members.resize(pool.members.len().max(id.index() + 1), None);
        // A cmfs that knows no flash must not take it for a disk, nor for one that is damaged.
        if member.is_flash() && !pool.features.iter().any(Feature::is_flash) {
            pool.features.push(Feature::flash(Wear::default()));
        }
        let role = if joining == Joining::Rebalanced { Role::Filling } else { Role::Active };
        pool.members[id.index()] = Some(Member { role, ..member });
        Ok(Invitation { id, joining, pool })
    }

    /// Returns the job that gives the disk its blocks. Only a simulated disk has no `device`.
    pub(in crate::volume) fn welcome(
        &mut self, Invitation { id, joining, pool }: Invitation, device: Option<Arc<dyn Disk>>,
    ) -> Result<u64> {
        let busy = || Error::Invalid("another disk is joining just now; try again".into());
        let member = pool.member(id).filter(|_| self.disks.get(id).is_none()).ok_or_else(busy)?.clone();
        self.space.add_disk(
            id,
            FreeSpace::around(member.area(), pool.settings.block.0, Vec::new()).map_err(|_| busy())?,
        );
        let slot = match device {
            Some(device) => Slot::new(self.env, member, Some(device)),
            None => Slot::simulated(self.env, member),
        };
        self.disks.add(id, slot);
        self.catalog().note_joined(id);
        self.encode_soon();
        let job = match joining {
            Joining::Rebalanced => self.begin_resync("add", Notice::Always),
            Joining::Empty | Joining::Fast => self.spread_log(),
            Joining::Replaces(old) => {
                self.set_role(old, Role::Leaving { successor: Some(id) });
                self.begin_resync("replace", Notice::Always)
            }
        };
        if self.disks[id].is_flash() {
            self.survey_for_spares();
        }
        Ok(job.0)
    }

    /// A job that walks no files. The log is written anew, since it may have had too few disks for its copies.
    fn spread_log(&mut self) -> JobId {
        let job = self.begin_job("add", Goal::Resync { roles: Vec::new(), marks: 0 }, Notice::Always);
        self.jobs.get(job).phase = Phase::Committing;
        self.after_checkpoint(Then::Finish(job));
        self.resync_if_needed();
        job
    }

    /// Gives a disk that joined empty its share of what is stored after all. Returns the job.
    pub fn rebalance(&mut self, disk: DiskId) -> Result<u64> {
        self.catalog().check_writable()?;
        let slot = self.disks.get(disk).ok_or_else(|| Error::no_such_disk(disk))?;
        if !slot.takes_data() {
            return Err(Error::Invalid(format!(
                "{} is flash, is leaving or does not work; name another disk",
                slot.name()
            )));
        }
        self.set_role(disk, Role::Filling);
        Ok(self.begin_resync("rebalance", Notice::Always).0)
    }

    pub(super) fn remove_disk(&mut self, disk: DiskId) -> Result<JobId> {
        self.blocks().check_can_leave(disk, None)?;
        self.set_role(disk, Role::Leaving { successor: self.disks[disk].member().role.successor() });
        Ok(self.begin_resync("remove", Notice::Always))
    }

    pub(super) fn set_role(&mut self, disk: DiskId, role: Role) {
        self.disks.set_role(disk, role);
        self.space.revoke_claims(self.disks);
        self.catalog().roll_soon();
    }

    /// Drops the disk from the pool if nothing is left on it, then erases its superblocks and closes it.
    pub(super) fn dismiss_if_empty(&mut self, id: JobId, disk: DiskId) -> bool {
        let is_empty = self.space.free(disk).total() == length(&self.disks[disk].member().area());
        if is_empty {
            self.disks.set_listed(disk, false);
            self.catalog().roll_soon();
            self.after_commit(Then::Wipe(id, disk));
        }
        is_empty
    }

    pub(super) fn wipe(&mut self, id: JobId, disk: DiskId, unlisted: Result<()>) {
        if unlisted.is_err() {
            self.disks.set_listed(disk, true);
            return self.finish_job(id, unlisted);
        }
        self.jobs.wiping.insert(disk, id);
        self.disks.wipe(self.env, disk);
    }

    pub(super) fn wiped(&mut self, disk: DiskId) {
        if let Some(id) = self.jobs.wiping.remove(&disk) {
            let was_flash = self.disks[disk].is_flash();
            self.disks.remove(disk);
            // Other flash may have room for what this one held.
            if was_flash {
                self.survey_for_spares();
            }
            self.next_role(id, Ok(()));
        }
    }

    pub fn clear_errors(&mut self, disk: DiskId) -> Result<()> {
        self.catalog().check_writable()?;
        self.disks.get(disk).ok_or_else(|| Error::no_such_disk(disk))?;
        self.disks.clear_history(disk);
        self.catalog().roll_soon();
        Ok(())
    }

    pub fn set_calibration(&mut self, mut calibration: Vec<Calibration>) -> Result<()> {
        self.catalog().check_writable()?;
        if calibration.len() > MAX_CALIBRATIONS || !calibration.iter().all(calibration_is_sane) {
            return Err(Error::Invalid(format!(
                "a calibration has at most {MAX_CALIBRATIONS} rates, each carrying at least one stream"
            )));
        }
        calibration.sort_by_key(|entry| entry.rate);
        self.catalog().set_calibration(calibration);
        Ok(())
    }
}
