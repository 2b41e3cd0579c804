//! Each disk's record of errors, which the superblocks carry from mount to mount.

use super::{DiskEvent, Disks, Slot};
use crate::meta::superblock::History;
use crate::units::DiskId;
use crate::volume::env::Env;
use crate::volume::events::EventKind;
use std::time::Duration;

/// A disk keeps failing once it has had this many faults, each within a month of the one before.
const FAILING_FROM: u32 = 5;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);
/// One accident can break many checksums, so those that are found within this time count as one fault.
const ONE_ACCIDENT: Duration = Duration::from_secs(60);

impl Slot {
    fn since_last_fault(&self, env: &Env) -> Duration {
        Duration::from_secs(self.member.history.last_fault.abs_diff(env.wall.secs))
    }

    pub(super) fn keeps_failing(&self, env: &Env) -> bool {
        self.member.history.faults >= FAILING_FROM && self.since_last_fault(env) < FORGOTTEN_AFTER
    }

    pub fn failing_message(&self, env: &Env, disk: DiskId) -> Option<String> {
        self.keeps_failing(env).then(|| {
            format!(
                "{} keeps failing, with {} faults so far; check it with smartctl and use `cmfs disk replace`, \
                 or `cmfs disk clear` if the cause was elsewhere",
                self.describe(disk),
                self.member.history.faults,
            )
        })
    }
}

impl Disks {
    /// A fault is an unreadable sector, or a spell of not working at all.
    pub(super) fn count_faults(&mut self, env: &Env, disk: DiskId, count: u32) {
        if count == 0 {
            return;
        }
        let slot = self.slot_mut(disk);
        let (was_failing, is_recent) =
            (slot.keeps_failing(env), slot.since_last_fault(env) < FORGOTTEN_AFTER);
        let history = &mut slot.member.history;
        history.faults = count.saturating_add(if is_recent { history.faults } else { 0 });
        history.last_fault = env.wall.secs;
        if let Some(message) = slot.failing_message(env, disk).filter(|_| !was_failing) {
            env.announce(EventKind::DiskFailing, message);
        }
        self.events.push_back(DiskEvent::HistoryChanged);
    }

    pub fn count_checksum_error(&mut self, env: &Env, disk: DiskId) {
        let history = &mut self.slot_mut(disk).member.history;
        history.checksum_errors = history.checksum_errors.saturating_add(1);
        self.count_faults(env, disk, (self[disk].since_last_fault(env) >= ONE_ACCIDENT).into());
        self.events.push_back(DiskEvent::HistoryChanged);
    }

    pub fn clear_history(&mut self, disk: DiskId) {
        let history = &mut self.slot_mut(disk).member.history;
        *history = History { drive_id: history.drive_id.take(), ..History::default() };
    }
}
