//! What the engine keeps for each member disk.

use crate::disk::Disk;
use crate::layout::free::FreeSpace;
use crate::meta::superblock::{History, Member};
use crate::scheduler::Order;
use crate::scheduler::queue::Queue;
use crate::scheduler::request::{Request, RequestId};
use crate::scheduler::spacing::StartSpacing;
use crate::scheduler::timing::Timing;
use crate::text::printable;
use crate::units::{Direction, DiskId, Time};
use crate::volume::io::store::StoreId;
use crate::volume::io::transfer::Purpose;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Online,
    /// Nothing is written to it until a probe finds it working.
    Failed,
    Missing,
}

pub struct Drive {
    /// None if it is missing or simulated.
    pub device: Option<Arc<dyn Disk>>,
    /// Safe to print.
    pub name: String,
    /// The absolute path that it was opened by, safe to print.
    pub path: Option<String>,
    pub history: History,
    pub condition: Condition,
    pub slow: bool,
    pub stuck: bool,
    /// Slow or stuck, at the last check.
    pub was_unwell: bool,
    pub queue: Queue,
    pub spacing: StartSpacing,
    pub timing: Timing,

    pub free: FreeSpace,
    /// Set aside for files that are being written, but taken back when space runs short.
    pub claimed: u64,
    /// Free once the record that says so is committed.
    pub freeing: u64,
    /// Writes under way whose space their owner no longer holds. Nothing freed is reused until they end.
    pub stray_writes: u32,
    quarantine: Vec<(u64, u64)>,

    pub stores_queued: u32,
    pub unflushed: Vec<(StoreId, RequestId)>,
    pub unflushed_bytes: u64,
    pub queued_barrier: Option<RequestId>,

    /// Mended copies that no flush has covered yet.
    pub unflushed_repairs: Vec<RequestId>,

    pub probes: u32,
    /// Reads that failed since the last probe, which tells whether a sector or the whole disk is to blame.
    pub failed_reads: u32,
    pub probe_at: Time,
    pub failures: u32,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// The part of the last round that it was busy, and its busy time when that round ended.
    pub load: (f64, Duration),
}

impl Drive {
    pub fn new(
        member: &Member, device: Option<Arc<dyn Disk>>, condition: Condition, free: FreeSpace, order: Order,
        now: Time,
    ) -> Drive {
        let nameplate = device.as_ref().map(|device| device.nameplate()).unwrap_or_default();
        let drive_id = nameplate.drive_id.or_else(|| member.history.drive_id.clone());
        Drive {
            path: nameplate.device,
            history: History { drive_id, ..member.history.clone() },
            name: device.as_ref().map_or_else(|| printable(&member.name), |device| device.name().to_owned()),
            device,
            condition,
            slow: false,
            stuck: false,
            was_unwell: false,
            queue: Queue::new(member.profile.clone(), member.size.0, order),
            spacing: StartSpacing::default(),
            timing: Timing::new(now),
            free,
            claimed: 0,
            freeing: 0,
            stray_writes: 0,
            quarantine: Vec::new(),
            stores_queued: 0,
            unflushed: Vec::new(),
            unflushed_bytes: 0,
            queued_barrier: None,
            unflushed_repairs: Vec::new(),
            probes: 0,
            failed_reads: 0,
            probe_at: Time::NEVER,
            failures: 0,
            read_bytes: 0,
            written_bytes: 0,
            load: (0.0, Duration::ZERO),
        }
    }

    pub fn is_online(&self) -> bool {
        self.condition == Condition::Online
    }

    pub fn answers(&self) -> bool {
        self.is_online() && !self.stuck
    }

    pub fn is_well(&self) -> bool {
        self.answers() && !self.slow
    }

    /// Roughly the seconds until a read here would be done. A failed disk is a last resort: the checksum
    /// says whether to believe it.
    pub fn wait_for(&self, address: u64, len: u64) -> Option<f64> {
        match (self.condition, self.stuck) {
            (Condition::Missing, _) | (Condition::Failed, true) => None,
            (Condition::Failed, false) => Some(1e6),
            (Condition::Online, true) => Some(1e3),
            // The queues of healthy disks hold read-ahead that an urgent read would pass.
            (Condition::Online, false) => {
                Some(self.queue.wait_for(address, len) + if self.slow { 2.0 } else { 0.0 })
            }
        }
    }

    /// Free now, or as soon as it is needed.
    pub fn unused(&self) -> u64 {
        self.free.total() + self.claimed + self.freeing
    }

    pub fn give_back(&mut self, address: u64, len: u64) {
        if self.stray_writes > 0 {
            self.freeing += len;
            self.quarantine.push((address, len));
        } else {
            self.free.give(address, len);
        }
    }

    pub fn stray_write_ended(&mut self) {
        self.stray_writes -= 1;
        if self.stray_writes == 0 {
            for (address, len) in std::mem::take(&mut self.quarantine) {
                self.freeing -= len;
                self.free.give(address, len);
            }
        }
    }

    /// A request for `purpose` is over, one way or another.
    pub fn ended(&mut self, purpose: &Purpose) {
        match purpose {
            Purpose::Store(_) => self.stores_queued -= 1,
            Purpose::Repair => self.stray_write_ended(),
            Purpose::Probe => self.probes -= 1,
            _ => {}
        }
    }

    /// The writes that the flush `id`, now going to the device, will make durable.
    pub fn take_unflushed(&mut self, id: RequestId) -> Vec<(StoreId, RequestId)> {
        self.queued_barrier.take_if(|queued| *queued == id);
        self.unflushed_bytes = 0;
        std::mem::take(&mut self.unflushed)
    }

    pub fn note(&mut self, done: &Request, failed: bool, now: Time) {
        self.stuck &= self.timing.stuck_for(now).is_some();
        self.queue.slowdown = self.timing.slowdown().max(1.0);
        match done.direction {
            _ if failed => self.history.io_errors = self.history.io_errors.saturating_add(1),
            Some(Direction::Read) => self.read_bytes += done.len,
            _ => self.written_bytes += done.len,
        }
    }
}

pub struct Drives {
    by_slot: Vec<Option<Drive>>,
    /// Disks that were given work in this turn.
    pub woken: Vec<DiskId>,
    pub next_check: Time,
}

impl Drives {
    pub fn new(by_slot: Vec<Option<Drive>>) -> Drives {
        Drives { by_slot, woken: Vec::new(), next_check: Time::NEVER }
    }

    pub fn slots(&self) -> usize {
        self.by_slot.len()
    }

    pub fn set(&mut self, disk: DiskId, drive: Option<Drive>) {
        self.by_slot.resize_with(self.by_slot.len().max(disk.index() + 1), || None);
        self.by_slot[disk.index()] = drive;
    }

    pub fn get(&self, disk: DiskId) -> Option<&Drive> {
        self.by_slot.get(disk.index())?.as_ref()
    }

    pub fn get_mut(&mut self, disk: DiskId) -> Option<&mut Drive> {
        self.by_slot.get_mut(disk.index())?.as_mut()
    }

    pub fn each(&self) -> impl Iterator<Item = (DiskId, &Drive)> {
        (0..).zip(&self.by_slot).filter_map(|(slot, drive)| Some((DiskId(slot), drive.as_ref()?)))
    }

    pub fn ids(&self) -> Vec<DiskId> {
        self.each().map(|(disk, _)| disk).collect()
    }

    pub fn is_online(&self, disk: DiskId) -> bool {
        self.get(disk).is_some_and(Drive::is_online)
    }

    /// The time that one more small access adds to the pool's work.
    pub fn access_seconds(&self) -> f64 {
        self.each().next().map_or(0.0, |(_, drive)| drive.queue.usual_positioning().as_secs_f64())
            / self.slots() as f64
    }
}

/// For a disk that is known to be a member.
impl Index<DiskId> for Drives {
    type Output = Drive;
    fn index(&self, disk: DiskId) -> &Drive {
        self.get(disk).expect("every place lies on a member")
    }
}

impl IndexMut<DiskId> for Drives {
    fn index_mut(&mut self, disk: DiskId) -> &mut Drive {
        self.get_mut(disk).expect("every place lies on a member")
    }
}
