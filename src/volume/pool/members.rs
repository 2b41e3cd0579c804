//! Disks joining and leaving. The superblock records the intent, and a tidy job moves the blocks, so a crash
//! midway only means that the next mount goes on.

use super::drive::{Condition, Drive};
use super::format::{contents, new_member, write_superblocks};
use crate::admission::Calibration;
use crate::disk::profile::Profile;
use crate::disk::{Disk, PAGE};
use crate::layout::extent::Place;
use crate::layout::free::FreeSpace;
use crate::layout::length;
use crate::meta::inode::ROOT;
use crate::meta::superblock::{MAX_DISKS, Member, Pool, Role, calibration_is_sane};
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{Bytes, DiskId};
use crate::volume::engine::Then;
use crate::volume::io::transfer::Purpose;
use crate::volume::jobs::Notice;
use crate::volume::{Engine, Error, PoolError, Result};
use std::sync::Arc;

const MAX_CALIBRATIONS: usize = 64;

/// A disk that may join, once it carries the pool's superblock.
pub struct Invitation {
    pub id: DiskId,
    replaces: Option<DiskId>,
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

impl Engine {
    pub(in crate::volume) fn invite(
        &mut self, disk: &dyn Disk, profile: Profile, replaces: Option<DiskId>,
    ) -> Result<Invitation> {
        self.check_writable()?;
        let member =
            new_member(disk.name(), Bytes(disk.size()), profile, self.rng.u64(..)).map_err(Error::Invalid)?;
        let free_slot = (0..MAX_DISKS as u16).map(DiskId).find(|&id| self.drives.get(id).is_none());
        let id = free_slot.ok_or_else(|| {
            Error::Invalid(format!("a pool has at most {MAX_DISKS} disks; remove one first"))
        })?;
        if let Some(old) = replaces {
            self.check_can_leave(old, Some(&member))?;
        }
        let mut pool = Pool { generation: 0, log: Vec::new(), ..self.pool.clone() };
        pool.members.resize(pool.members.len().max(id.index() + 1), None);
        pool.members[id.index()] =
            Some(Member { role: if replaces.is_some() { Role::Settled } else { Role::Filling }, ..member });
        Ok(Invitation { id, replaces, pool })
    }

    /// Returns the job that gives the disk its blocks.
    pub(in crate::volume) fn welcome(
        &mut self, invitation: Invitation, device: Arc<dyn Disk>,
    ) -> Result<u64> {
        let Invitation { id, replaces, pool } = invitation;
        let busy = || Error::Invalid("another disk is joining just now; try again".into());
        let member = pool.member(id).filter(|_| self.drives.get(id).is_none()).ok_or_else(busy)?.clone();
        let free = FreeSpace::around(member.area(), pool.settings.block.0, Vec::new()).map_err(|_| busy())?;
        self.drives.set(
            id,
            Some(Drive::new(&member, Some(device), Condition::Online, free, self.options.order, self.now)),
        );
        self.pool.members.resize(self.drives.slots(), None);
        self.pool.members[id.index()] = Some(member);
        replaces.into_iter().for_each(|old| self.set_role(old, Role::Leaving { successor: Some(id) }));
        self.roll_soon();
        Ok(self.begin_tidy(if replaces.is_some() { "replace" } else { "add" }, Notice::Always))
    }

    pub(in crate::volume) fn set_role(&mut self, disk: DiskId, role: Role) {
        self.pool.members.get_mut(disk.index()).into_iter().flatten().for_each(|member| member.role = role);
        self.revoke_claims();
        self.roll_soon();
    }

    pub(in crate::volume) fn check_can_leave(&self, disk: DiskId, newcomer: Option<&Member>) -> Result<()> {
        let name = &self.drives.get(disk).ok_or_else(|| Error::no_such_disk(disk))?.name;
        let staying =
            self.room_by_disk().filter(|&(other, _)| other != disk).count() + newcomer.iter().count();
        let most_copies = self.tree.from(ROOT).map(|(_, inode)| inode.attributes.copies).max().unwrap_or(1);
        if staying < usize::from(most_copies) {
            return Err(Error::Invalid(format!(
                "without {name}, {staying} working disks would have to hold {most_copies} copies; \
                 replace it instead, or lower the copies with `cmfs set`"
            )));
        }
        let (mut needed, mut could_take) = (0, vec![0; self.drives.slots()]);
        for extent in
            self.tree.from(ROOT).filter_map(|(_, inode)| inode.extents()).flat_map(|extents| extents.from(0))
        {
            let moves = extent.places.iter().any(|place| place.disk() == disk);
            needed += u64::from(extent.stored) * u64::from(moves);
            self.note_takers(extent, moves, &mut could_take);
        }
        let brought = newcomer
            .map_or(0, |member| length(&member.area()).saturating_sub(self.log_reserve() + self.log_bytes()));
        match self.room_among(&could_take) + brought {
            room if room >= needed => Ok(()),
            room => Err(Error::Invalid(format!(
                "{name} holds {}, and the other disks have room for {} of it; delete files or use a larger disk",
                Bytes(needed),
                Bytes(room)
            ))),
        }
    }

    pub(in crate::volume) fn is_empty(&self, disk: DiskId) -> bool {
        self.pool.member(disk).is_some_and(|member| self.drives[disk].free.total() == length(&member.area()))
    }

    /// Drops an empty disk from the pool, then erases its superblocks and closes it.
    pub(in crate::volume) fn dismiss(&mut self, disk: DiskId, then: Then<()>) {
        let Some(member) = self.pool.members[disk.index()].take() else { return self.resume(then, Ok(())) };
        self.roll_soon();
        self.after_commit(Box::new(move |engine, outcome| {
            if outcome.is_err() {
                engine.pool.members[disk.index()] = Some(member);
                return engine.resume(then, outcome);
            }
            engine.jobs.dismissed.push((disk, then));
            if !engine.drives[disk].answers() {
                return engine.wiped(disk);
            }
            for address in member.superblock_addresses() {
                let zeros = engine.own_data(&[0; PAGE as usize]);
                engine.submit_write(
                    Place::new(disk, address),
                    zeros,
                    Urgency::prompt(Flow::Pool),
                    Purpose::Wipe,
                );
            }
        }));
    }

    pub(in crate::volume) fn wiped(&mut self, disk: DiskId) {
        if self
            .transfers
            .values()
            .any(|transfer| transfer.disk == disk && matches!(transfer.purpose, Purpose::Wipe))
        {
            return;
        }
        let Some((_, then)) = self.jobs.dismissed.extract_if(.., |(leaving, _)| *leaving == disk).next()
        else {
            return;
        };
        // Reads of blocks that have since moved may still be queued there.
        let stale: Vec<_> =
            self.transfers.iter().filter(|(_, transfer)| transfer.disk == disk).map(|(&id, _)| id).collect();
        stale.into_iter().for_each(|id| self.reroute(id, true));
        self.transfers.retain(|_, transfer| transfer.disk != disk);
        log::info!("{} has left the pool", self.drives[disk].name);
        self.drives.set(disk, None);
        self.resume(then, Ok(()));
    }

    pub fn set_calibration(&mut self, mut calibration: Vec<Calibration>) -> Result<()> {
        self.check_writable()?;
        if calibration.len() > MAX_CALIBRATIONS || !calibration.iter().all(calibration_is_sane) {
            return Err(Error::Invalid(format!(
                "a calibration has at most {MAX_CALIBRATIONS} rates, each carrying at least one stream"
            )));
        }
        calibration.sort_by_key(|entry| entry.rate);
        self.pool.calibration = calibration;
        self.roll_soon();
        Ok(())
    }
}
