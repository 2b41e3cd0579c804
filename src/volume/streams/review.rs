//! Once a second, while anything moves: lapses, promotions, the memory plan, and whom to postpone.

use super::begin::steady_index;
use super::{Activity, StreamEvent, Streams, StreamsCtx};
use crate::admission::Demand;
use crate::scheduler::queue::BEHIND_BELOW;
use crate::stream::cursor::LAPSE_AFTER;
use crate::stream::pace::FASTEST_CAMERA;
use crate::stream::state::{Standing, Stream};
use crate::units::{Direction, Time, seconds};
use crate::volume::limits::LONGEST_WAIT;
use std::time::Duration;

const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// Reviews go on this long after the last read or write, until every measured pace has fallen to zero.
const IDLE_AFTER: Duration = Duration::from_secs(6);
const ACTIVE: Duration = Duration::from_secs(2);
/// A paced stream is tested again when its pace has changed by this factor.
pub(super) const PACE_DRIFT: f64 = 1.2;
const PROMOTIONS_A_REVIEW: usize = 64;

impl Streams {
    /// Something is going on. The reviews stop by themselves once nothing is, so that an idle pool has no timer.
    pub fn keep_reviewing(&mut self, now: Time) {
        if !self.is_reviewing() {
            (self.last_review, self.next_review) = (now, now + REVIEW_EVERY);
        }
    }

    pub fn is_reviewing(&self) -> bool {
        self.next_review != Time::NEVER
    }
}

impl StreamsCtx<'_> {
    pub(super) fn review(&mut self) {
        let (now, elapsed) = (self.env.now, self.env.now.since(self.streams.last_review));
        (self.streams.last_review, self.streams.next_review, self.streams.logged) =
            (now, now + REVIEW_EVERY, 0);
        self.streams.habits.age(now);
        self.streams.watched.retain(|_, until| now < *until);
        self.review_paces(elapsed);
        self.review_lapses();
        self.review_folders();
        self.refresh_zones();
        self.review_load();
        self.review_wakes();
        let is_played = self.review_viewers();
        let is_owed =
            |stream: &Stream| stream.standing == Standing::Postponed && stream.owed && stream.is_running();
        self.disks.set_has_postponed(self.streams.each().any(is_owed));
        let is_alive = |stream: &Stream| {
            stream.is_running() || now.since(stream.closed.unwrap_or(stream.last_io)) < IDLE_AFTER
        };
        let (is_working, is_waiting) =
            (self.disks.measure_load(elapsed), self.buffers().expire_reads(now - LONGEST_WAIT));
        if !(is_waiting || is_working || is_played || self.streams.each().any(is_alive)) {
            self.streams.next_review = Time::NEVER;
        }
        self.streams.events.push_back(StreamEvent::Reviewed);
    }

    fn review_paces(&mut self, elapsed: Duration) {
        let (now, streams) = (self.env.now, &mut self.streams);
        streams.activity = Activity::default();
        for stream in streams.all.values_mut() {
            stream.pace.tick();
            streams.activity.readers += u64::from(stream.direction == Direction::Read && stream.is_running());
            if stream.closed.is_some() {
                continue;
            }
            let rested = now.since(stream.last_io);
            if stream.standing == Standing::Postponed {
                stream.postponed_for += elapsed;
            }
            let drifted = |pace: f64| {
                stream
                    .rate()
                    .is_none_or(|rate| !(1.0 / PACE_DRIFT..PACE_DRIFT).contains(&(pace / rate.as_f64())))
            };
            let is_no_viewer = stream.viewing.is_presumed
                && stream.pace.was_held_back()
                && stream.cursors.first().is_some_and(|cursor| stream.is_hurried(cursor, now));
            let is_presumed = stream.viewing.is_presumed && stream.pace.steady().is_none();
            if stream.paced && (rested > LAPSE_AFTER || stream.pace.is_flat_out() || is_no_viewer) {
                stream.forget_pace();
            } else if (stream.paced || stream.standing == Standing::Unrated)
                && let Some(pace) = stream.pace.steady().filter(|pace| drifted(pace.as_f64()))
            {
                // It counts as load from now on, and gets a reservation when there is room.
                let slower = stream.standing == Standing::Reserved && Some(pace) < stream.rate();
                (stream.index, stream.paced) = (Some(steady_index(pace)), true);
                stream.standing = if slower { Standing::Reserved } else { Standing::Postponed };
                // Lost footage cannot be played again, so a camera may have the margin.
                stream.owed |= stream.direction == Direction::Write && pace <= FASTEST_CAMERA && !slower;
            }
            stream.viewing.is_presumed &= is_presumed;
            match stream.direction {
                _ if rested > ACTIVE || stream.moved == 0 => {}
                Direction::Write => {
                    streams.activity.writers += 1;
                    streams.activity.bulk_writers += u64::from(stream.standing != Standing::Reserved);
                }
                Direction::Read => {
                    streams.activity.bulk_readers +=
                        u64::from(stream.cursors.first().is_some_and(|cursor| stream.is_hurried(cursor, now)))
                }
            }
        }
    }

    /// A disk has just turned bad, and waiting for the review would spend everyone's read-ahead.
    pub(super) fn shed_load(&mut self) {
        let reserved = self.demands(|stream| stream.standing == Standing::Reserved);
        self.postpone_among(&reserved, Duration::ZERO);
    }

    /// How far every disk could fall behind: the best of the last reviews, since one busy moment is no backlog.
    fn cushion(&mut self) -> Duration {
        let turning = self.disks.each().filter(|(_, slot)| !slot.is_waking(self.env.now));
        let least = turning.map(|(_, slot)| slot.queue().cushion(self.env.now)).reduce(f64::min);
        let cushions = &mut self.streams.cushions;
        cushions.rotate_right(1);
        cushions[0] = seconds(least.unwrap_or(0.0).max(0.0));
        cushions.iter().copied().max().unwrap_or_default()
    }

    /// False if the disks carry them all.
    fn postpone_among(&mut self, reserved: &[Demand], cushion: Duration) -> bool {
        let postponed = self.ask_gate(reserved, |gate, situation| gate.postpone(situation, cushion));
        for &id in &postponed {
            let Some(stream) = self.streams.all.get_mut(&id) else { continue };
            (stream.standing, stream.owed) = (Standing::Postponed, !stream.admitted_from_memory);
            for file in self.streams.files_ahead(id) {
                self.buffers().waive_deadlines(file, id);
            }
        }
        if !postponed.is_empty() {
            self.streams.counters.postponed += postponed.len() as u64;
            self.streams.cushions.fill(Duration::ZERO);
            log::warn!(
                "the disks no longer carry every stream: {} are served from slack until there is room",
                postponed.len()
            );
        }
        !postponed.is_empty()
    }

    fn review_load(&mut self) {
        let mut demands = self.demands(|stream| stream.standing == Standing::Reserved);
        let plan = self.plan_memory(&mut demands);
        self.adopt_plan(&demands, plan);
        let served = self.disks.take_served();

        self.ask_gate(&demands, |gate, situation| gate.observe(situation, served));
        let cushion = self.cushion();
        if self.postpone_among(&demands, cushion) {
            return;
        }
        // Cameras that wait use up the slack themselves, so they must not wait for all of it to come back.
        let needed = |stream: &Stream| match stream.direction {
            Direction::Read => plan.assured_lead.mul_f64(BEHIND_BELOW),
            Direction::Write => plan.assured_lead.mul_f64(BEHIND_BELOW / 2.0),
        };
        let waiting = self.streams.each().filter(|stream| {
            stream.standing == Standing::Postponed && stream.is_running() && cushion >= needed(stream)
        });
        let mut line = Vec::from_iter(
            waiting.map(|stream| ((stream.direction == Direction::Read, !stream.owed), stream.id)),
        );
        line.sort_unstable();
        // One that needs much must not hold up all behind it for ever, so a few may be passed over.
        let mut passed_over = 0;
        for (_, id) in line.into_iter().take(PROMOTIONS_A_REVIEW) {
            passed_over += u32::from(!(self.borrow(id) || self.try_promote(id, true)));
            if passed_over > 3 {
                break;
            }
        }
    }
}
