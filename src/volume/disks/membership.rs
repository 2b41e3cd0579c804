//! Disks joining, changing their role, and leaving.

use super::{DiskEvent, Disks, Purpose, Slot};
use crate::disk::PAGE;
use crate::layout::extent::Place;
use crate::meta::superblock::{Member, Role};
use crate::scheduler::request::{Flow, Urgency};
use crate::units::DiskId;
use crate::volume::env::Env;

impl Disks {
    pub fn add(&mut self, disk: DiskId, slot: Slot) {
        self.slots.resize_with(self.slots.len().max(disk.index() + 1), || None);
        self.slots[disk.index()] = Some(slot);
        self.recount();
    }

    pub fn set_role(&mut self, disk: DiskId, role: Role) {
        self.slots.get_mut(disk.index()).into_iter().flatten().for_each(|slot| slot.member.role = role);
        self.recount();
    }

    /// Whether the next superblocks name the disk.
    pub fn set_listed(&mut self, disk: DiskId, listed: bool) {
        self.slot_mut(disk).listed = listed;
        self.recount();
    }

    /// The members by slot, as the superblocks list them.
    pub fn roster(&self) -> Vec<Option<Member>> {
        let listed =
            |slot: &Option<Slot>| slot.as_ref().filter(|slot| slot.listed).map(|slot| slot.member.clone());
        self.slots.iter().map(listed).collect()
    }

    /// The superblock of that generation is being sent to `disk`.
    pub fn set_generation(&mut self, disk: DiskId, generation: u64) {
        self.slot_mut(disk).member.generation = generation;
    }

    /// Erases the superblocks of a disk that is no longer listed, if it answers. [`DiskEvent::Wiped`] follows.
    pub fn wipe(&mut self, env: &Env, disk: DiskId) {
        let addresses =
            Some(&self[disk]).filter(|slot| slot.answers()).map(|slot| slot.member.superblock_addresses());
        for address in addresses.into_iter().flatten() {
            let zeros = self.buffer(env, &[0; PAGE as usize]);
            self.write(Place::new(disk, address), zeros, Urgency::prompt(Flow::Pool), Purpose::Wipe);
        }
        self.end_wipe(disk);
    }

    pub(super) fn end_wipe(&mut self, disk: DiskId) {
        if self.requests_on(disk).iter().all(|&(_, purpose)| purpose != Purpose::Wipe) {
            // Reads of blocks that have since moved may still be queued there.
            self.strand_reads(disk, true);
            self.events.push_back(DiskEvent::Wiped(disk));
        }
    }

    pub fn remove(&mut self, disk: DiskId) {
        log::info!("{} has left the pool", self[disk].name());
        self.transfers.retain(|_, transfer| transfer.disk != disk);
        self.slots[disk.index()] = None;
        self.recount();
    }
}
