//! What is kept for each member disk.

use super::power::Motor;
use crate::disk::Disk;
use crate::meta::superblock::{Member, Role};
use crate::scheduler::queue::Queue;
use crate::scheduler::request::RequestId;
use crate::scheduler::spacing::{Start, StartSpacing};
use crate::scheduler::timing::Timing;
use crate::text::printable;
use crate::units::{Bytes, DiskId, Time};
use crate::volume::env::Env;
use crate::volume::status::{DiskState, DiskStatus, Power};
use std::sync::Arc;
use std::time::Duration;

/// A drive that empties its cache or retries a sector can stand still for this long.
const HICCUP: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Online,
    /// Nothing is written to it until a probe finds it working.
    Failed,
    Missing,
}

pub struct Slot {
    pub(super) member: Member,
    /// False once it has left the superblock, while it is being erased.
    pub(super) listed: bool,
    /// None if it is missing or simulated.
    pub(super) device: Option<Arc<dyn Disk>>,
    /// Both are safe to print. The path is the absolute one that it was opened by.
    name: String,
    path: Option<String>,
    pub(super) condition: Condition,
    pub(super) slow: bool,
    pub(super) stuck: bool,
    pub(super) queue: Queue,
    pub(super) spacing: StartSpacing,
    pub(super) timing: Timing,
    pub(super) writes: Writes,
    pub(super) checks: Checks,
    pub(super) motor: Motor,
    pub(super) read_bytes: u64,
    pub(super) written_bytes: u64,
    /// The part of the time that it was busy when last measured, and its total busy time then.
    pub(super) load: f64,
    pub(super) busy_before: Duration,
}

#[derive(Default)]
pub(super) struct Writes {
    /// Under way to space that their owner does not hold. Nothing freed is reused until they end.
    pub stray: u32,
    pub data_queued: u32,
    pub unflushed: Vec<RequestId>,
    pub unflushed_bytes: u64,
    pub queued_flush: Option<RequestId>,
    /// Repairs that are written but not durable yet.
    pub repairs: Vec<RequestId>,
}

#[derive(Default)]
pub(super) struct Checks {
    /// Slow or stuck, at the last check.
    pub was_unwell: bool,
    pub probes: u32,
    pub probe_at: Time,
    /// Reads that failed since the last probe, which tells whether a sector or the whole disk is to blame.
    pub failed_reads: u32,
    pub failures: u32,
}

impl Slot {
    /// A member without a device is missing.
    pub fn new(env: &Env, mut member: Member, device: Option<Arc<dyn Disk>>) -> Slot {
        let nameplate = device.as_ref().map(|device| device.nameplate()).unwrap_or_default();
        member.history.drive_id = nameplate.drive_id.or(member.history.drive_id.take());
        Slot {
            name: device.as_ref().map_or_else(|| printable(&member.name), |device| device.name().to_owned()),
            path: nameplate.device,
            condition: if device.is_some() { Condition::Online } else { Condition::Missing },
            queue: Queue::new(member.profile.clone(), member.size.0, env.options.order),
            member,
            listed: true,
            device,
            slow: false,
            stuck: false,
            spacing: StartSpacing::default(),
            timing: Timing::new(env.now),
            writes: Writes::default(),
            checks: Checks::default(),
            motor: Motor::default(),
            read_bytes: 0,
            written_bytes: 0,
            load: 0.0,
            busy_before: Duration::ZERO,
        }
    }

    /// A disk that works but holds nothing.
    pub fn simulated(env: &Env, member: Member) -> Slot {
        Slot { condition: Condition::Online, ..Slot::new(env, member, None) }
    }

    pub fn member(&self) -> &Member {
        &self.member
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    pub fn timing(&self) -> &Timing {
        &self.timing
    }

    pub fn load(&self) -> f64 {
        self.load
    }

    pub fn is_flash(&self) -> bool {
        self.member.is_flash()
    }

    pub fn is_online(&self) -> bool {
        self.condition == Condition::Online
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck
    }

    pub fn answers(&self) -> bool {
        self.is_online() && !self.stuck
    }

    pub fn is_well(&self) -> bool {
        self.answers() && !self.slow
    }

    pub fn is_leaving(&self) -> bool {
        !self.listed || matches!(self.member.role, Role::Leaving { .. })
    }

    pub fn takes_data(&self) -> bool {
        self.is_online() && !self.is_leaving() && !self.is_flash()
    }

    /// Whether a narrow file's bytes had better wait for it than go to another disk. Slowness often passes.
    pub fn is_worth_waiting_for(&self, now: Time) -> bool {
        self.takes_data() && self.timing.stuck_for(now).is_none_or(|waited| waited < HICCUP)
    }

    /// Whether it is flash that may be given bytes.
    pub fn takes_flash_data(&self) -> bool {
        self.is_flash() && self.is_well() && !self.is_leaving()
    }

    pub fn has_stray_writes(&self) -> bool {
        self.writes.stray > 0
    }

    /// Whether a repair may be on its way here, or not durable yet.
    pub fn is_being_repaired(&self) -> bool {
        self.has_stray_writes() || !self.writes.repairs.is_empty()
    }

    pub fn unflushed_bytes(&self) -> u64 {
        self.writes.unflushed_bytes
    }

    pub fn has_data_to_write(&self) -> bool {
        self.writes.data_queued > 0
    }

    /// How far in `address` lies, from 0 on the outermost track to 1.
    pub fn zone_of(&self, address: u64) -> f64 {
        address as f64 / self.member.size.as_f64()
    }

    /// Whether a stream that has `waited` may begin here. `recorded` bytes are about to be written here.
    pub fn allows_start(&self, now: Time, start: Start, recorded: Bytes) -> bool {
        self.spacing.allows(&self.queue, now, start, recorded)
    }

    /// Roughly the seconds until a read here would be done. A failed disk is a last resort: the checksum
    /// says whether to believe it.
    pub fn wait_for(&self, address: u64, len: u64) -> Option<f64> {
        match (self.condition, self.stuck) {
            (Condition::Missing, _) | (Condition::Failed, true) => None,
            (Condition::Failed, false) => Some(1e6),
            (Condition::Online, true) => Some(1e3),
            // A healthy disk is better than its queue suggests, since an urgent read passes the read-ahead.
            (Condition::Online, false) => {
                Some(self.queue.wait_for(address, len) + if self.slow { 2.0 } else { 0.0 })
            }
        }
    }

    /// For messages: its number, its path, and what is printed on the drive.
    pub fn describe(&self, disk: DiskId) -> String {
        let drive_id = self.member.history.drive_id.as_ref().map(|id| format!(", {id}")).unwrap_or_default();
        format!("disk {} ({}{drive_id})", disk.0, self.name)
    }

    pub fn status(&self, env: &Env, id: DiskId, used: Bytes, sleep: (Power, u64, Duration)) -> DiskStatus {
        let (power, spin_ups, asleep) = sleep;
        let history = &self.member.history;
        DiskStatus {
            id,
            name: self.name.clone(),
            device: self.path.clone(),
            drive_id: history.drive_id.clone(),
            class: self.member.class,
            keeps_failing: self.keeps_failing(env),
            state: match self.condition {
                Condition::Missing => DiskState::Missing,
                Condition::Failed => DiskState::Failed,
                Condition::Online if self.slow => DiskState::Slow,
                Condition::Online if self.is_leaving() => DiskState::Leaving,
                Condition::Online => DiskState::Online,
            },
            power,
            spin_ups,
            asleep_seconds: asleep.as_secs_f64(),
            size: self.member.size,
            used,
            load: self.load,
            queued: self.queue.count() as u64,
            service_ms: self.timing.service().as_secs_f64() * 1e3,
            slowdown: self.timing.slowdown(),
            busy_seconds: self.timing.busy.as_secs_f64(),
            read_bytes: self.read_bytes,
            written_bytes: self.written_bytes,
            io_errors: history.io_errors,
            checksum_errors: history.checksum_errors,
        }
    }
}
