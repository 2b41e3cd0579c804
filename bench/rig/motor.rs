//! Whether a disk's platters turn, and how long they have stood still.

use std::time::{Duration, Instant};

/// From standby until the first command is served.
const SPIN_UP: Duration = Duration::from_secs(8);

#[derive(Default)]
pub struct Motor {
    /// The drive's own standby timer, as `hdparm -S` sets it.
    timer: Option<Duration>,
    /// When the platters stopped, or will if no command comes first.
    stops_at: Option<Instant>,
    /// When the latest command ends. The platters turn until then at least.
    busy_until: Option<Instant>,
    /// Of the sleeps that have ended.
    slept: Duration,
    spin_ups: u64,
}

impl Motor {
    /// Restarts the timer, or switches it off. A sleeping disk sleeps on.
    pub fn set_timer(&mut self, timer: Option<Duration>, now: Instant) {
        self.timer = timer;
        if !self.is_asleep(now) {
            self.stops_at = timer.map(|timer| self.idle_from(now) + timer);
        }
    }

    /// Stops once the command in hand is served, as `hdparm -y` does.
    pub fn stop(&mut self, now: Instant) {
        if !self.is_asleep(now) {
            self.stops_at = Some(self.idle_from(now));
        }
    }

    /// Starts a command that takes `service`, and returns how long it first waits for the platters.
    pub fn work(&mut self, service: Duration, slowdown: f64, now: Instant) -> Duration {
        let mut wait = Duration::ZERO;
        if self.is_asleep(now) {
            self.slept = self.time_asleep(now);
            self.spin_ups += 1;
            wait = SPIN_UP.mul_f64(slowdown);
        }
        let end = now + wait + service;
        self.busy_until = Some(end);
        self.stops_at = self.timer.map(|timer| end + timer);
        wait
    }

    pub fn is_asleep(&self, now: Instant) -> bool {
        self.stops_at.is_some_and(|stop| stop <= now)
    }

    pub fn time_asleep(&self, now: Instant) -> Duration {
        self.slept + self.stops_at.map_or(Duration::ZERO, |stop| now.saturating_duration_since(stop))
    }

    pub fn spin_ups(&self) -> u64 {
        self.spin_ups
    }

    fn idle_from(&self, now: Instant) -> Instant {
        self.busy_until.map_or(now, |end| end.max(now))
    }
}
