//! Notices disks that fail, hang or crawl, and lets them back when they recover.

use super::slot::Condition;
use super::{DiskEvent, Disks, Io, Purpose, Slot};
use crate::disk::signature;
use crate::layout::extent::Place;
use crate::meta::superblock::{SLOT, Superblock};
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{DiskId, Time};
use crate::volume::env::Env;
use crate::volume::events::EventKind;
use std::time::Duration;

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// A disk that has not answered for this long has failed.
const HUNG: Duration = Duration::from_secs(60);
/// A disk is slow at this many times its profile and the best other disk, and recovers below the second factor.
const SLOW: f64 = 3.0;
const RECOVERED: f64 = 1.6;
/// Shorter service times do not matter to a stream, however much worse they are than the others'.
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

impl Slot {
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
                self.name()
            );
        }
        let worsened = (stuck && !self.stuck) || (slow && !self.slow);
        (self.stuck, self.slow) = (stuck, slow);
        match std::mem::replace(&mut self.checks.was_unwell, stuck || slow) {
            _ if worsened => Change::Worsened,
            true if !self.checks.was_unwell => Change::Eased,
            _ => Change::None,
        }
    }
}

impl Disks {
    pub(super) fn check_soon(&mut self, now: Time) {
        self.next_check = self.next_check.min(now + CHECK_EVERY);
    }

    pub fn run_timers(&mut self, env: &Env) {
        let now = env.now;
        self.put_idle_disks_to_sleep(env);
        if self.next_check > now {
            return;
        }
        self.next_check = Time::NEVER;
        let answering = || self.each().map(|(_, slot)| slot).filter(|slot| slot.answers());
        let best = answering().map(|slot| slot.timing.slowdown()).fold(f64::INFINITY, f64::min).max(1.0);
        let others_work = answering().any(|slot| !slot.slow && slot.timing.is_busy());
        for disk in self.ids() {
            let slot = self.slot_mut(disk);
            let (before, change) = ((slot.slow, slot.stuck), slot.judge(now, best));
            let (busy, probe_at, slow) = (slot.timing.is_busy(), slot.checks.probe_at, slot.slow);
            if before != (slow, slot.stuck) {
                self.recount();
            }
            match self[disk].condition {
                Condition::Online if self[disk].timing.stuck_for(now).is_some_and(|waited| waited > HUNG) => {
                    self.fail(env, disk, "it does not answer")
                }
                Condition::Online if !self[disk].is_well() => {
                    self.strand_reads(disk, false);
                    self.events.push_back(DiskEvent::Unwell { disk, worsened: change == Change::Worsened });
                    if slow && !busy && others_work {
                        self.suspect(now, disk);
                    }
                }
                Condition::Online if change == Change::Eased => self.events.push_back(DiskEvent::Recovered),
                Condition::Failed if !busy && probe_at <= now => self.suspect(now, disk),
                Condition::Failed if !busy => self.next_check = self.next_check.min(probe_at),
                _ => {}
            }
            if busy {
                self.check_soon(now);
            }
        }
    }

    pub(super) fn strand_reads(&mut self, disk: DiskId, gone: bool) {
        let reads = self.requests_on(disk).into_iter().filter(|&(_, purpose)| purpose == Purpose::Read);
        self.events.extend(reads.map(|(id, _)| DiskEvent::Stranded { id, gone }));
    }

    pub fn fail(&mut self, env: &Env, disk: DiskId, cause: &str) {
        if !self.is_online(disk) {
            return;
        }
        let slot = self.slot_mut(disk);
        (slot.condition, slot.writes.queued_flush, slot.writes.unflushed_bytes) =
            (Condition::Failed, None, 0);
        slot.writes.unflushed.clear();
        slot.writes.repairs.clear();
        (slot.checks.failures, slot.checks.failed_reads) = (slot.checks.failures + 1, 0);
        let name = slot.describe(disk);
        env.announce(
            EventKind::DiskFailed,
            format!("{name} has failed: {cause}; check it, or use `cmfs disk replace`"),
        );
        self.recount();
        self.count_faults(env, disk, 1);
        self.probe_later(env.now, disk);
        self.strand_reads(disk, true);
        self.events.push_back(DiskEvent::Failed(disk));
        for (id, purpose) in
            self.requests_on(disk).into_iter().filter(|&(_, purpose)| purpose != Purpose::Read)
        {
            self.abandon(id);
            if purpose == Purpose::Wipe {
                self.end_wipe(disk);
            }
        }
    }

    fn probe_later(&mut self, now: Time, disk: DiskId) {
        let checks = &mut self.slot_mut(disk).checks;
        checks.probe_at =
            now + FIRST_PROBE * 2u32.pow(checks.failures.saturating_sub(1).min(MAX_PROBE_DOUBLINGS));
        self.check_soon(now);
    }

    pub(super) fn read_failed(&mut self, env: &Env, disk: DiskId) {
        let slot = self.slot_mut(disk);
        slot.checks.failed_reads = slot.checks.failed_reads.saturating_add(slot.is_online().into());
        self.suspect(env.now, disk);
    }

    /// Reads the superblock, to tell a bad sector from a dead disk and to time a disk that gets no other work.
    fn suspect(&mut self, now: Time, disk: DiskId) {
        let slot = &self[disk];
        if (slot.is_online() || slot.checks.probe_at <= now) && slot.checks.probes == 0 {
            self.probe(disk, 0);
        }
    }

    fn probe(&mut self, disk: DiskId, address: u64) {
        self.read(Place::new(disk, address), &(0..SLOT), Urgency::prompt(Flow::Pool), Purpose::Probe);
    }

    /// As at mount, either superblock will do, unless the disk now bears someone else's signature.
    pub(super) fn probed(&mut self, env: &Env, io: &mut Io) {
        let (disk, is_front) = (io.disk, io.piece.part.address == 0);
        let (serial, [_, rear]) = (self[disk].member.serial, self[disk].member.superblock_addresses());
        if !self[disk].listed {
            return;
        }
        if self.is_online(disk) {
            return match &io.error {
                Some(_) if is_front => self.probe(disk, rear),
                Some(error) => self.fail(env, disk, &format!("reads fail: {error}")),
                None => self.passed_probe(env, disk, is_front),
            };
        }
        let bytes = io.error.is_none().then(|| io.data().contiguous().into_owned());
        let bytes = bytes.filter(|bytes| bytes.len() as u64 == SLOT);
        let is_foreign = || bytes.as_ref().is_some_and(|bytes| signature::in_head(bytes, &[]).is_some());
        match bytes.as_deref().and_then(|bytes| Superblock::decode(bytes).ok()) {
            Some(found) if found.serial() == serial => self.readmit(env, disk),
            None if is_front && !is_foreign() => self.probe(disk, rear),
            _ => self.probe_later(env.now, disk),
        }
    }

    /// The disk works, so the reads that failed met bad sectors.
    fn passed_probe(&mut self, env: &Env, disk: DiskId, front_is_readable: bool) {
        let sectors = std::mem::take(&mut self.slot_mut(disk).checks.failed_reads);
        self.count_faults(env, disk, sectors);
        self.events.extend((!front_is_readable).then_some(DiskEvent::SuperblockUnreadable));
    }

    fn readmit(&mut self, env: &Env, disk: DiskId) {
        let slot = self.slot_mut(disk);
        (slot.condition, slot.stuck) = (Condition::Online, false);
        let name = slot.describe(disk);
        env.announce(EventKind::DiskReturned, format!("{name} works again, and is being brought up to date"));
        self.recount();
        self.events.push_back(DiskEvent::Returned);
    }
}
