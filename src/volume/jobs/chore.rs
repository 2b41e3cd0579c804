//! When to begin work that the pool takes up by itself, and that can wait for its disks to be awake.

use crate::promises::LONGEST_WAIT_FOR_SLEEPERS;
use crate::units::Time;
use crate::volume::disks::Disks;
use std::time::Duration;

/// Disks that wake together are all turning this long after the first, which has by then served whoever woke it.
const AFTER_WAKING: Duration = Duration::from_secs(3);
/// The drives have this long to say whether they are asleep.
const FOR_ANSWERS: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Chore {
    due: Option<Time>,
    last_wanted: Time,
    put_off_since: Option<Time>,
    has_asked: bool,
}

impl Chore {
    pub fn next_timer(&self) -> Time {
        self.due.unwrap_or(Time::NEVER)
    }

    pub fn by(&mut self, time: Time) {
        self.due = Some(self.next_timer().min(time));
    }

    /// There is new work, and more may follow while it gathers.
    pub fn want(&mut self, now: Time, gather: Duration) {
        self.last_wanted = now;
        self.by(now + gather);
    }

    pub fn quiet_for(&self, now: Time) -> Duration {
        now.since(self.last_wanted)
    }

    /// Whether it is time to look at the work. The drives are asked first, so that none is woken by mistake.
    pub fn take_if_due(&mut self, now: Time, disks: &mut Disks) -> bool {
        if self.due.take_if(|due| *due <= now).is_none() {
            return false;
        }
        self.has_asked = !self.has_asked && disks.ask_if_asleep(now);
        self.due = self.has_asked.then_some(now + FOR_ANSWERS);
        !self.has_asked
    }

    /// Whether it may still leave what would wake a disk.
    pub fn is_patient(&self, now: Time) -> bool {
        self.put_off_since.is_none_or(|since| now.since(since) < LONGEST_WAIT_FOR_SLEEPERS)
    }

    /// A round of it is over, which `has_put_off` some or not.
    pub fn end_round(&mut self, now: Time, has_put_off: bool) {
        let since = self.put_off_since.filter(|_| self.is_patient(now)).unwrap_or(now);
        self.put_off_since = has_put_off.then_some(since);
        self.put_off_since.into_iter().for_each(|since| self.by(since + LONGEST_WAIT_FOR_SLEEPERS));
    }

    pub fn note_woken_disk(&mut self, now: Time) {
        if self.put_off_since.is_some() {
            self.by(now + AFTER_WAKING);
        }
    }
}
