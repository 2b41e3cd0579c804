//! Compares each service time with the profile's prediction, for admission and to detect failing disks.

use super::request::{Haste, Piece};
use crate::units::{Direction, Time, seconds};
use std::ops::Range;
use std::time::Duration;

/// Time constants of the three moving averages of slowdown, in seconds of predicted work.
const RECENT: f64 = 0.15;
const LATELY: f64 = 1.0;
const LONG_RUN: f64 = 8.0;
/// Caps a sample at this multiple of the recent average, so that one slow request barely moves it.
const OUTLIER: f64 = 4.0;
/// No healthy disk takes this long over one piece.
const STUCK: Duration = Duration::from_millis(700);

pub struct Timing {
    recent: f64,
    lately: f64,
    long_run: f64,
    /// Seconds of predicted work behind `long_run`, which at first is a plain mean.
    evidence: f64,
    /// Means, in seconds, of the time for one piece and of the predicted part spent positioning.
    service: f64,
    positioning: f64,
    seeks: u32,
    pub busy: Duration,
    /// The pieces in the device: when each went in, and how long it should take.
    in_flight: Vec<(Time, Duration)>,
    last_done: Time,
    /// How long the first piece after a rest may take, until it completes. It may need a spin-up.
    waking: Option<Duration>,
    /// When that last ended. The pieces behind it have waited for the motor too, which is not held against them.
    woke: Time,
}

impl Timing {
    pub fn new(now: Time) -> Timing {
        Timing {
            recent: 1.0,
            lately: 1.0,
            long_run: 1.0,
            evidence: RECENT,
            service: 0.0,
            positioning: 0.0,
            seeks: 0,
            busy: Duration::ZERO,
            in_flight: Vec::new(),
            last_done: now,
            waking: None,
            woke: now,
        }
    }

    pub fn is_busy(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub fn last_done(&self) -> Time {
        self.last_done
    }

    /// If the disk may be asleep, `spin_up` is how long it is given to wake.
    pub fn issued(&mut self, now: Time, piece: &Piece, spin_up: Option<Duration>) {
        self.waking = self.waking.or(spin_up);
        self.in_flight.push((now, piece.positioning + piece.transfer));
    }

    /// Records that `piece`, issued at `issued`, was in the device during `call`. Returns its service time,
    /// which is the device's `reported` time if there is one.
    pub fn done(
        &mut self, piece: &Piece, issued: Time, call: Range<Time>, reported: Option<Duration>,
    ) -> Duration {
        if let Some(at) = self.in_flight.iter().position(|&(time, _)| time == issued) {
            self.in_flight.remove(at);
        }
        // Pieces overlap in the device, but the arm serves one at a time.
        let took = reported.unwrap_or(call.end.since(call.start.max(self.last_done)));
        self.last_done = self.last_done.max(call.end);
        self.busy += took;
        // Leave out flushes that a caller waits for, or frequent fsyncs would reduce what is admitted.
        let synced = piece.part.direction.is_none() && piece.part.urgency.haste == Haste::Prompt;
        let was_waking = self.waking.take().is_some();
        self.woke = if was_waking { call.end } else { self.woke };
        if was_waking || synced {
            return took;
        }
        let predicted = (piece.positioning + piece.transfer).as_secs_f64().max(1e-5);
        let ratio = (took.as_secs_f64() / predicted).min(OUTLIER * self.recent.max(1.0));
        self.recent += (ratio - self.recent) * (predicted / RECENT).min(0.1);
        self.lately += (ratio - self.lately) * (predicted / LATELY).min(0.05);
        self.evidence = (self.evidence + predicted).min(LONG_RUN);
        self.long_run += (ratio - self.long_run) * (predicted / self.evidence).min(0.05);
        // Cap the long-term average, so that it falls quickly once a slow disk recovers.
        self.long_run = self.long_run.min(self.recent.max(1.0) * 1.5);
        self.service += (took.as_secs_f64() - self.service) / 8.0;
        // Recordings are laid out one after another, so count their seek-free accesses in the mean too.
        let records = piece.part.direction == Some(Direction::Write) && piece.part.urgency.due.is_some();
        if !piece.positioning.is_zero() || (records && piece.begins_access) {
            self.seeks = (self.seeks + 1).min(128);
            self.positioning += (piece.positioning.as_secs_f64() - self.positioning) / f64::from(self.seeks);
        }
        took
    }

    /// The long-term average, or the recent one if it is over twice that, so a sharp slowdown shows quickly.
    pub fn slowdown(&self) -> f64 {
        if self.recent > 2.0 * self.long_run { self.recent } else { self.long_run }
    }

    /// Reacts to smaller slowdowns too, for a disk that is behind and is using up its streams' read-ahead.
    pub fn pressing_slowdown(&self) -> f64 {
        let steady = self.slowdown();
        if self.lately > 1.05 * steady { self.lately } else { steady }
    }

    /// 1 unless the disk is clearly slower than its profile, so that noise does not skew block placement.
    pub fn lasting_slowdown(&self) -> f64 {
        if self.long_run > 1.3 { self.long_run } else { 1.0 }
    }

    pub fn service(&self) -> Duration {
        seconds(self.service)
    }

    pub fn positioning(&self) -> Option<Duration> {
        (self.seeks >= 32).then(|| seconds(self.positioning))
    }

    /// How long the oldest piece has been in the device, if that is far longer than it should take.
    pub fn stuck_for(&self, now: Time) -> Option<Duration> {
        let &(issued, _) = self.in_flight.first()?;
        let expected: Duration = self.in_flight.iter().map(|&(_, predicted)| predicted).sum();
        let patience = self.waking.unwrap_or_default().max(STUCK).max(expected * 6);
        Some(now.since(issued.max(self.woke))).filter(|&waited| waited > patience)
    }
}

#[cfg(test)]
mod tests {
    use super::super::request::{Flow, Request, RequestId, Urgency};
    use super::*;

    fn piece() -> Piece {
        let part =
            Request { direction: None, address: 0, len: 0, offset: 0, urgency: Urgency::bulk(Flow::Pool) };
        Piece {
            id: RequestId(0),
            part,
            positioning: Duration::ZERO,
            transfer: Duration::from_millis(10),
            begins_access: true,
        }
    }

    /// Serves a piece that should take 10 ms in `millis`, and says whether it seemed stuck.
    fn serve(timing: &mut Timing, now: &mut Time, millis: u64) -> bool {
        let (piece, issued) = (piece(), *now);
        let has_rested = issued.since(timing.last_done()) > Duration::from_secs(60);
        timing.issued(issued, &piece, has_rested.then_some(crate::promises::LONGEST_SPIN_UP));
        *now += Duration::from_millis(millis);
        let stuck = timing.stuck_for(*now).is_some();
        timing.done(&piece, issued, issued..*now, None);
        stuck
    }

    #[test]
    fn a_tenfold_slowdown_shows_within_a_second_and_fades_after() {
        let (mut timing, mut now) = (Timing::new(Time(0)), Time(0));
        assert!(!(0..10).any(|_| serve(&mut timing, &mut now, 100)));
        assert!(timing.slowdown() > 3.5, "{}", timing.slowdown());
        assert!(!(0..200).any(|_| serve(&mut timing, &mut now, 10)));
        assert!(timing.slowdown() < 1.5, "{}", timing.slowdown());
    }

    #[test]
    fn one_hiccup_is_not_a_slowdown() {
        let (mut timing, mut now) = (Timing::new(Time(0)), Time(0));
        assert!(!(0..1000).any(|_| serve(&mut timing, &mut now, 10)));
        serve(&mut timing, &mut now, 600);
        assert!(timing.slowdown() < 1.01, "{}", timing.slowdown());
    }

    #[test]
    fn a_piece_that_waited_behind_a_spin_up_is_not_stuck() {
        let (mut timing, woke) = (Timing::new(Time(0)), Time(0) + Duration::from_secs(8));
        timing.issued(Time(0), &piece(), Some(Duration::from_secs(14)));
        timing.issued(Time(0), &piece(), None);
        timing.done(&piece(), Time(0), Time(0)..woke, None);
        assert_eq!(timing.stuck_for(woke + Duration::from_millis(10)), None);
        assert!(timing.stuck_for(woke + Duration::from_secs(1)).is_some());
    }

    #[test]
    fn spinning_up_is_not_sickness() {
        let (mut timing, mut now) = (Timing::new(Time(0)), Time(0) + Duration::from_secs(600));
        assert!(!serve(&mut timing, &mut now, 9000));
        assert_eq!(timing.slowdown(), 1.0);
        assert!(serve(&mut timing, &mut now, 9000));
    }
}
