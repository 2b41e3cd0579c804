//! Spaces out stream starts, since a new stream has no read-ahead and many at once would cause stalls.

use super::queue::Queue;
use super::request::{Haste, Request};
use crate::layout::CELL;
use crate::units::{Bytes, Direction, Time};
use std::time::Duration;

/// The most disk time that may be outstanding for streams that have just started.
const BURST: Duration = Duration::from_millis(200);
/// A start may proceed if each queued read keeps this part of its time left, or of the assured lead.
const SAFE_OF_TIME_LEFT: f64 = 0.6;
const SAFE_OF_TIME_LEFT_FOR_PREROLL: f64 = 0.2;
const SAFE_OF_LEAD: f64 = 0.75;
/// A busy disk rebuilds its lead slowly, so the lead required shrinks as a start waits, down to `EASIEST`.
const EASES_OVER: Duration = Duration::from_secs(2);
const EASES_FOR_JUMPS_OVER: Duration = Duration::from_secs(10);
const EASIEST: f64 = 0.3;
/// After this long a stream begins even on a disk that is behind.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

/// A stream that waits to begin. If one may not, neither may one that sorts after it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Start {
    pub kind: StartKind,
    pub since: Time,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum StartKind {
    /// A newcomer who begins to play with a lead: it fetches a whole media segment, or one cell plays for long.
    Prerolled,
    New,
    /// Jumps wait longest, since nothing else limits how much they ask of the disks.
    Jump,
}

#[derive(Default)]
pub struct StartSpacing {
    /// When the disk should finish the first accesses of the streams already allowed to start.
    booked_until: Time,
}

impl StartSpacing {
    /// Whether the stream may begin.
    /// `recorded` is dirty data for this disk. It counts because recordings tend to write back together.
    pub fn allows(&self, queue: &Queue, now: Time, start: Start, recorded: Bytes) -> bool {
        let waited = now.since(start.since);
        let part = if start.kind == StartKind::Prerolled {
            SAFE_OF_TIME_LEFT_FOR_PREROLL
        } else {
            SAFE_OF_TIME_LEFT
        };
        let booked = self.booked_until.since(now);
        let coming = (booked + queue.time_to_write(recorded)).as_secs_f64();
        let eases_over = if start.kind == StartKind::Jump { EASES_FOR_JUMPS_OVER } else { EASES_OVER };
        let strictness = (1.0 - waited.div_duration_f64(eases_over)).max(EASIEST);
        let ample = queue.assured_lead.as_secs_f64() * SAFE_OF_LEAD * strictness;
        let is_safe = |(request, spare): (&Request, f64)| {
            let time_left = request.urgency.due.map_or(0.0, |due| due.since(now).as_secs_f64());
            // Other starts are counted in what is booked.
            let is_counted = request.urgency.haste == Haste::Start && start.kind == StartKind::Prerolled;
            request.direction != Some(Direction::Read)
                || is_counted
                || spare - coming >= (time_left * part).min(ample)
        };
        booked <= BURST && (waited >= LONGEST_WAIT || queue.deadlines(now).all(is_safe))
    }

    /// A stream is beginning, and will soon ask for these bytes in two accesses: one cell or more, and any rest.
    pub fn book(&mut self, queue: &Queue, now: Time, address: u64, len: u64) {
        let cost = queue.usual_positioning() * if len > CELL { 2 } else { 1 }
            + queue.transfer(Some(Direction::Read), address, len);
        self.booked_until = self.booked_until.max(now) + cost.mul_f64(queue.slowdown);
    }
}
