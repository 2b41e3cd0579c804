//! Notices disks that fail, hang or crawl, takes work away from them, and lets them back when they recover.

use super::drive::{Condition, Drive};
use crate::disk::signature;
use crate::layout::extent::Place;
use crate::meta::superblock::{SLOT, Superblock};
use crate::scheduler::request::{Flow, RequestId, Urgency};
use crate::units::{DiskId, Time};
use crate::volume::events::EventKind;
use crate::volume::io::transfer::{Io, Purpose};
use crate::volume::jobs::Notice;
use crate::volume::{Engine, Error};
use std::time::Duration;

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// A disk that has not answered for this long has failed.
const HUNG: Duration = Duration::from_secs(60);
/// Slow is this many times the profile and the best other disk, at service times that matter to a stream.
const SLOW: f64 = 3.0;
const RECOVERED: f64 = 1.6;
const SLOW_SERVICE: Duration = Duration::from_millis(40);
/// Doubled with each failure, so that a disk that keeps failing does not keep interrupting.
const FIRST_PROBE: Duration = Duration::from_secs(2);
const MAX_PROBE_DOUBLINGS: u32 = 9;

#[derive(PartialEq)]
enum Change {
    None,
    Worsened,
    Eased,
}

impl Drive {
    /// `best` is the least slowdown among the disks that answer.
    fn judge(&mut self, now: Time, best: f64) -> Change {
        let (stuck, relative) = (self.timing.stuck_for(now).is_some(), self.timing.slowdown() / best);
        let slow = if self.slow {
            relative > RECOVERED
        } else {
            relative > SLOW && self.timing.service() > SLOW_SERVICE
        };
        if slow && !self.slow {
            log::warn!(
                "{} is {relative:.0} times slower than the others, and is avoided; check it with smartctl",
                self.name
            );
        }
        let worsened = (stuck && !self.stuck) || (slow && !self.slow);
        (self.stuck, self.slow) = (stuck, slow);
        match std::mem::replace(&mut self.was_unwell, stuck || slow) {
            _ if worsened => Change::Worsened,
            true if !self.was_unwell => Change::Eased,
            _ => Change::None,
        }
    }
}

impl Engine {
    pub(in crate::volume) fn watch_health(&mut self) {
        self.drives.next_check = self.drives.next_check.min(self.now + CHECK_EVERY);
    }

    pub(in crate::volume) fn check_health(&mut self) {
        let now = self.now;
        self.drives.next_check = Time::NEVER;
        let answering = || self.drives.each().map(|(_, drive)| drive).filter(|drive| drive.answers());
        let best = answering().map(|drive| drive.timing.slowdown()).fold(f64::INFINITY, f64::min).max(1.0);
        let others_work = answering().any(|drive| !drive.slow && drive.timing.is_busy());
        // Every disk is judged before any is relieved: what to do about one depends on how the others are.
        let changes: Vec<_> =
            self.drives.ids().into_iter().map(|disk| (disk, self.drives[disk].judge(now, best))).collect();
        for (disk, change) in changes {
            let Some(drive) = self.drives.get(disk) else { continue };
            let (busy, probe_at, slow) = (drive.timing.is_busy(), drive.probe_at, drive.slow);
            match drive.condition {
                Condition::Online if drive.timing.stuck_for(now).is_some_and(|waited| waited > HUNG) => {
                    self.fail_disk(disk, "it does not answer")
                }
                Condition::Online if !drive.is_well() => {
                    self.relieve(disk, false);
                    if change == Change::Worsened {
                        self.shed_load();
                    }
                    if slow && !busy && others_work {
                        self.suspect(disk);
                    }
                }
                Condition::Online if change == Change::Eased => self.catch_up(),
                Condition::Failed if !busy && probe_at <= now => self.suspect(disk),
                Condition::Failed if !busy => self.drives.next_check = self.drives.next_check.min(probe_at),
                _ => {}
            }
            if busy {
                self.watch_health();
            }
        }
    }

    fn transfers_on(&self, disk: DiskId) -> Vec<RequestId> {
        let mut ids: Vec<RequestId> =
            self.transfers.iter().filter(|(_, transfer)| transfer.disk == disk).map(|(&id, _)| id).collect();
        ids.sort_unstable();
        ids
    }

    fn relieve(&mut self, disk: DiskId, gone: bool) {
        self.transfers_on(disk).into_iter().for_each(|id| self.reroute(id, gone));
        self.evacuate_stores(disk, gone);
        if gone || self.drives[disk].stuck {
            self.commit_without(disk, gone);
        }
    }

    pub(in crate::volume) fn fail_disk(&mut self, disk: DiskId, cause: &str) {
        if !self.drives[disk].is_online() {
            return;
        }
        let (could_commit, name) = (self.can_commit(), self.disk_name(disk));
        let drive = &mut self.drives[disk];
        (drive.condition, drive.queued_barrier, drive.unflushed_bytes) = (Condition::Failed, None, 0);
        drive.unflushed.clear();
        drive.unflushed_repairs.clear();
        (drive.failures, drive.failed_reads) = (drive.failures + 1, 0);
        let message = format!("{name} has failed: {cause}; check it, or use `cmfs disk replace`");
        self.announce(EventKind::DiskFailed, message);
        if could_commit && !self.can_commit() && !self.options.read_only {
            self.announce(EventKind::PoolFailed, Error::halted().to_string());
        }
        self.count_faults(disk, 1);
        self.probe_later(disk);
        self.relieve(disk, true);
        for id in self.transfers_on(disk) {
            let fetches =
                self.transfers.get(&id).is_some_and(|transfer| matches!(transfer.purpose, Purpose::Fetch(_)));
            if !fetches && matches!(self.abandon(id), Some(Purpose::Wipe)) {
                self.continuations.push_back(Box::new(move |engine| engine.wiped(disk)));
            }
        }
        self.roll_soon();
        self.shed_load();
    }

    pub(super) fn probe_later(&mut self, disk: DiskId) {
        let drive = &mut self.drives[disk];
        drive.probe_at =
            self.now + FIRST_PROBE * 2u32.pow(drive.failures.saturating_sub(1).min(MAX_PROBE_DOUBLINGS));
        self.watch_health();
    }

    pub(in crate::volume) fn read_failed(&mut self, disk: DiskId) {
        let drive = &mut self.drives[disk];
        drive.failed_reads = drive.failed_reads.saturating_add(drive.is_online().into());
        self.suspect(disk);
    }

    /// Reads the superblock, to tell a bad sector from a dead disk and to time a disk that gets no other work.
    fn suspect(&mut self, disk: DiskId) {
        let drive = &self.drives[disk];
        if (drive.is_online() || drive.probe_at <= self.now) && drive.probes == 0 {
            self.probe(disk, 0);
        }
    }

    fn probe(&mut self, disk: DiskId, address: u64) {
        self.drives[disk].probes += 1;
        self.submit_read(Place::new(disk, address), &(0..SLOT), Urgency::prompt(Flow::Pool), Purpose::Probe);
    }

    /// As at mount, either superblock will do, unless the disk now bears someone else's signature.
    pub(in crate::volume) fn probed(&mut self, io: &mut Io) {
        let (disk, is_front) = (io.disk, io.piece.part.address == 0);
        let Some((serial, [_, rear])) = self.pool.member(disk).map(|m| (m.serial, m.superblock_addresses()))
        else {
            return;
        };
        if self.drives.is_online(disk) {
            return match &io.error {
                Some(_) if is_front => self.probe(disk, rear),
                Some(error) => self.fail_disk(disk, &format!("reads fail: {error}")),
                None => self.passed_probe(disk, is_front),
            };
        }
        let bytes = io.error.is_none().then(|| io.data().contiguous().into_owned());
        let bytes = bytes.filter(|bytes| bytes.len() as u64 == SLOT);
        let is_foreign = || bytes.as_ref().is_some_and(|bytes| signature::in_head(bytes, &[]).is_some());
        match bytes.as_deref().and_then(|bytes| Superblock::decode(bytes).ok()) {
            Some(found) if found.serial() == serial => self.readmit(disk),
            None if is_front && !is_foreign() => self.probe(disk, rear),
            _ => self.probe_later(disk),
        }
    }

    /// The disk works, so the reads that failed met bad sectors.
    fn passed_probe(&mut self, disk: DiskId, front_is_readable: bool) {
        let sectors = std::mem::take(&mut self.drives[disk].failed_reads);
        self.count_faults(disk, sectors);
        if !front_is_readable {
            self.roll_soon();
        }
    }

    fn readmit(&mut self, disk: DiskId) {
        let drive = &mut self.drives[disk];
        (drive.condition, drive.stuck) = (Condition::Online, false);
        let message = format!("{} works again, and is being brought up to date", self.disk_name(disk));
        self.announce(EventKind::DiskReturned, message);
        self.review_damage();
        self.roll_soon();
        self.catch_up();
    }

    /// Makes up for what was written while a disk was unwell or away.
    pub(in crate::volume) fn catch_up(&mut self) {
        if self.tree.ledger.untidy {
            self.tidy_soon("resync", Notice::IfItFails);
        }
        self.checkpoint_if_thin();
    }
}
