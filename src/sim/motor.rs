//! A drive that stops its platters after a rest, as one does whose timer `hdparm -S` has set.

use crate::units::Time;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Sleep {
    pub after: Duration,
    pub spin_up: Duration,
}

/// It is turning at time zero.
#[derive(Clone)]
pub(super) struct Motor {
    sleep: Option<Sleep>,
    started: Time,
    last_done: Time,
    /// Before it last started.
    turned: Duration,
    spin_ups: u64,
}

impl Motor {
    pub fn new(sleep: Option<Sleep>) -> Motor {
        Motor { sleep, started: Time(0), last_done: Time(0), turned: Duration::ZERO, spin_ups: 0 }
    }

    fn stops(&self) -> Time {
        self.sleep.map_or(Time::NEVER, |sleep| self.last_done + sleep.after)
    }

    pub fn is_asleep(&self, now: Time) -> bool {
        now > self.stops()
    }

    /// How long an access that begins `now` waits for the platters.
    pub fn start(&mut self, now: Time) -> Duration {
        let Some(sleep) = self.sleep.filter(|_| self.is_asleep(now)) else { return Duration::ZERO };
        (self.turned, self.started) = (self.time_awake(now), now);
        self.spin_ups += 1;
        sleep.spin_up
    }

    pub fn work_until(&mut self, done: Time) {
        self.last_done = done;
    }

    pub fn spin_ups(&self) -> u64 {
        self.spin_ups
    }

    /// Spin-ups included.
    pub fn time_awake(&self, now: Time) -> Duration {
        self.turned + now.min(self.stops()).since(self.started)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_awake_from_each_access_until_its_timer_runs_out() {
        let (secs, at) = (Duration::from_secs, |second| Time(0) + Duration::from_secs(second));
        let mut motor = Motor::new(Some(Sleep { after: secs(60), spin_up: secs(8) }));
        assert_eq!(motor.start(at(50)), Duration::ZERO);
        motor.work_until(at(51));
        assert_eq!(motor.start(at(500)), secs(8));
        motor.work_until(at(509));
        assert_eq!((motor.time_awake(at(520)), motor.time_awake(at(9000))), (secs(131), secs(180)));
        assert_eq!(motor.spin_ups(), 1);
    }
}
