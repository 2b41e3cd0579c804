//! Each disk's record of errors, which the superblocks carry from mount to mount, together with the damage.

use crate::meta::superblock::History;
use crate::units::{DiskId, Time};
use crate::volume::events::EventKind;
use crate::volume::{Engine, Error, Result};
use std::time::Duration;

/// A disk keeps failing once it has had this many faults, each within a month of the one before.
const FAILING_FROM: u32 = 5;
const FORGIVEN_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);
/// One accident can spoil many checksums, so those that are found within this time are one fault.
const ONE_ACCIDENT: Duration = Duration::from_secs(60);
/// Saving rewrites every superblock, so it waits this long for more news, and keeps this far from the last time.
const GATHER: Duration = Duration::from_secs(1);
const DAMAGE_SPACING: Duration = Duration::from_secs(3);
const COUNTS_SPACING: Duration = Duration::from_secs(60);

pub struct Saving {
    pub due: Time,
    last: Option<Time>,
}

impl Default for Saving {
    fn default() -> Saving {
        Saving { due: Time::NEVER, last: None }
    }
}

impl Engine {
    fn since_last_fault(&self, history: &History) -> Duration {
        Duration::from_secs(history.last_fault.abs_diff(self.wall.secs))
    }

    /// How many faults the disk has had, if it counts as one that keeps failing.
    pub(in crate::volume) fn keeps_failing(&self, disk: DiskId) -> Option<u32> {
        let history = &self.drives.get(disk)?.history;
        (history.faults >= FAILING_FROM && self.since_last_fault(history) < FORGIVEN_AFTER)
            .then_some(history.faults)
    }

    pub(in crate::volume) fn failing_message(&self, disk: DiskId) -> Option<String> {
        Some(format!(
            "{} keeps failing, with {} faults so far; check it with smartctl and use `cmfs disk replace`, \
             or `cmfs disk clear` if the cause was elsewhere",
            self.disk_name(disk),
            self.keeps_failing(disk)?,
        ))
    }

    /// Unreadable sectors, or a spell of not working at all.
    pub(super) fn count_faults(&mut self, disk: DiskId, count: u32) {
        if count == 0 {
            return;
        }
        let was_failing = self.keeps_failing(disk).is_some();
        let is_forgiven = self.since_last_fault(&self.drives[disk].history) >= FORGIVEN_AFTER;
        let history = &mut self.drives[disk].history;
        history.faults = count.saturating_add(if is_forgiven { 0 } else { history.faults });
        history.last_fault = self.wall.secs;
        if let Some(message) = self.failing_message(disk).filter(|_| !was_failing) {
            self.announce(EventKind::DiskFailing, message);
        }
        self.save_soon(COUNTS_SPACING);
    }

    pub(in crate::volume) fn count_checksum_error(&mut self, disk: DiskId) {
        let history = &mut self.drives[disk].history;
        history.checksum_errors = history.checksum_errors.saturating_add(1);
        let is_new_accident = self.since_last_fault(&self.drives[disk].history) >= ONE_ACCIDENT;
        self.count_faults(disk, is_new_accident.into());
        self.save_soon(COUNTS_SPACING);
    }

    pub fn clear_errors(&mut self, disk: DiskId) -> Result<()> {
        self.check_writable()?;
        let history = &mut self.drives.get_mut(disk).ok_or_else(|| Error::no_such_disk(disk))?.history;
        *history = History { drive_id: history.drive_id.take(), ..History::default() };
        self.roll_soon();
        Ok(())
    }

    pub(super) fn save_damage_soon(&mut self) {
        self.save_soon(DAMAGE_SPACING);
    }

    fn save_soon(&mut self, spacing: Duration) {
        let earliest = self.saving.last.map_or(self.now, |last| last + spacing);
        self.saving.due = self.saving.due.min(earliest.max(self.now + GATHER));
    }

    pub(in crate::volume) fn save_histories(&mut self) {
        self.saving = Saving { due: Time::NEVER, last: Some(self.now) };
        self.roll_soon();
    }

    /// The superblocks are about to be written.
    pub(super) fn update_appendix(&mut self) {
        self.saving.due = Time::NEVER;
        self.pool.damage = self.damage.to_store();
        for (disk, drive) in self.drives.each() {
            let member = self.pool.members.get_mut(disk.index()).and_then(Option::as_mut);
            member.into_iter().for_each(|member| member.history = drive.history.clone());
        }
    }
}
