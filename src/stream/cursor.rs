//! One place in a file that a reader moves forward from, and the clock that says when its bytes are due.

use crate::layout::CELL;
use crate::media::RateIndex;
use crate::units::Time;
use std::ops::Range;
use std::time::Duration;

/// A read within this distance continues the cursor, since players and the kernel reorder reads a little.
const NEAR: u64 = 4 * CELL;
/// A reader that rests this long is taken to be gone: it loses its read-ahead and its reservation.
pub const LAPSE_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct Cursor {
    /// The end of the furthest read.
    pub position: u64,
    /// Reads have been issued for everything before this offset.
    pub frontier: u64,
    /// Bytes read since it was placed.
    pub consumed: u64,
    pub placed: Time,
    pub last_read: Time,
    pub last_len: u64,
    /// When playback reaches `position`.
    due: Time,
}

/// The playing time of a stretch.
pub fn playing_time(index: &RateIndex, range: Range<u64>) -> Duration {
    index.time_at(range.end).saturating_sub(index.time_at(range.start))
}

impl Cursor {
    pub fn new(offset: u64, now: Time, due: Time) -> Cursor {
        Cursor {
            position: offset,
            frontier: offset,
            consumed: 0,
            placed: now,
            last_read: now,
            last_len: 0,
            due,
        }
    }

    /// Unused for so long that what it read ahead is no longer kept for it.
    pub fn is_stale(&self, now: Time) -> bool {
        now.since(self.last_read) > LAPSE_AFTER
    }

    /// Whether a read at `offset` goes on from here. A skip within what is read ahead does.
    pub fn covers(&self, offset: u64) -> bool {
        (self.position.saturating_sub(NEAR)..=self.frontier.max(self.position + NEAR)).contains(&offset)
    }

    /// Moves past `read`. If the reader is behind its clock, the clock restarts from now. If it is ahead, it
    /// is assumed to have buffered what it read, so deadlines move later, by at most `credit`.
    pub fn advance(&mut self, read: &Range<u64>, now: Time, clock: Option<(&RateIndex, Duration)>) {
        if let Some((index, credit)) = clock {
            let fresh = read.start.max(self.position)..read.end;
            self.due = self.due.clamp(now, now + credit) + playing_time(index, fresh);
        }
        self.consumed += read.end.saturating_sub(read.start.max(self.position));
        self.position = self.position.max(read.end);
        self.frontier = if self.is_stale(now) { read.start } else { self.frontier.max(read.start) };
        (self.last_read, self.last_len) = (now, read.end - read.start);
    }

    pub fn due_at(&self, offset: u64, index: &RateIndex) -> Time {
        self.due + playing_time(index, self.position..offset) - playing_time(index, offset..self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Rate;

    #[test]
    fn a_pause_moves_the_clock_and_running_ahead_earns_bounded_credit() {
        let (index, at) =
            (RateIndex::constant(1 << 30, Rate(1 << 20)), |secs| Time(0) + Duration::from_secs(secs));
        let clock = Some((&index, Duration::from_secs(5)));
        let mut cursor = Cursor::new(0, at(0), at(0));
        cursor.advance(&(0..1 << 20), at(0), clock);
        assert_eq!(cursor.due_at(3 << 20, &index), at(3));
        cursor.advance(&(1 << 20..2 << 20), at(60), clock);
        assert_eq!(cursor.due_at(3 << 20, &index), at(62));
        (2..100).for_each(|mib| cursor.advance(&(mib << 20..(mib + 1) << 20), at(60), clock));
        assert_eq!(cursor.due_at(100 << 20, &index), at(66));
    }
}
