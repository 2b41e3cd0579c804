//! One place in a title that a reader moves forward from, and the clocks that say when its bytes are needed.

use crate::layout::{CELL, length};
use crate::media::RateIndex;
use crate::units::{Bytes, MIB, Rate, Time};
use std::ops::Range;
use std::time::Duration;

/// A read within this distance continues the cursor, since players and the kernel reorder reads a little.
pub const NEAR: u64 = 4 * CELL;
/// A server's threads may fill in what they skipped this far back, and do so this soon.
pub const REORDERED: u64 = 16 * MIB;
const FILLED_IN_WITHIN: Duration = Duration::from_secs(1);
/// A reader that rests this long with nothing left to play is taken to be gone.
pub const LAPSE_AFTER: Duration = Duration::from_secs(30);
/// The first media segment after a start or a jump is due in full after this long.
const PREROLL_DUE: Duration = Duration::from_millis(1200);

#[derive(Clone, Debug)]
pub struct Cursor {
    /// Where it was placed.
    pub origin: u64,
    /// The end of the furthest read.
    pub position: u64,
    /// Reads have been issued for everything before this offset.
    pub frontier: u64,
    /// The viewer begins to play once it has everything before this offset.
    pub preroll_end: u64,
    /// Where the file that it is in ends.
    pub file_end: u64,
    /// Nothing is due before this. Only the whole of a media segment plays, so its first bytes can wait.
    pub grace_until: Time,
    /// Bytes read since it was placed.
    pub consumed: u64,
    pub placed: Time,
    pub last_read: Time,
    pub last_len: u64,
    /// The playback clock: when a viewer that kept all it has read will have played it.
    pub runs_out: Time,
    /// When the bytes at `position` are due. It counts on only a few seconds of the viewer's buffer.
    due: Time,
    /// Bytes just behind `position` that were passed over, and may yet be asked for.
    skipped: u64,
    last_out_of_order: Time,
}

/// The playing time of a stretch.
pub fn playing_time(index: &RateIndex, range: Range<u64>) -> Duration {
    index.time_at(range.end).saturating_sub(index.time_at(range.start))
}

impl Cursor {
    pub fn new(preroll: Range<u64>, now: Time, due: Time) -> Cursor {
        Cursor {
            origin: preroll.start,
            position: preroll.start,
            frontier: preroll.start,
            preroll_end: preroll.end,
            file_end: preroll.end,
            grace_until: now,
            consumed: 0,
            placed: now,
            last_read: now,
            last_len: 0,
            runs_out: now,
            due,
            skipped: 0,
            last_out_of_order: now,
        }
    }

    /// Unused for so long that what it read ahead is no longer kept for it.
    pub fn is_stale(&self, now: Time) -> bool {
        now.since(self.last_read) > LAPSE_AFTER && now > self.runs_out
    }

    /// Whether a read at `offset` goes on from here. A skip within what is read ahead does.
    pub fn covers(&self, offset: u64) -> bool {
        let behind = if self.skipped > 0 { REORDERED } else { NEAR };
        (self.position.saturating_sub(behind)..=self.frontier.max(self.position + NEAR)).contains(&offset)
    }

    /// Moves past `read`. If the reader is behind its clock, the clock restarts from now. If it is ahead, it
    /// is assumed to have buffered what it read, so deadlines move later, by at most `credit`.
    pub fn advance(&mut self, read: &Range<u64>, now: Time, clock: Option<(&RateIndex, Duration)>) {
        self.frontier = if self.is_stale(now) { read.start } else { self.frontier.max(read.start) };
        let fresh = read.start.max(self.position)..read.end;
        if let Some((index, credit)) = clock {
            if self.position >= self.preroll_end {
                self.due = self.due.clamp(now, now + credit) + playing_time(index, fresh.clone());
                self.runs_out = self.runs_out.max(now) + playing_time(index, self.position..read.end);
            } else {
                self.due = if read.end >= self.preroll_end { now } else { self.due };
                self.runs_out = now + playing_time(index, self.origin..read.end);
            }
        }
        if read.start != self.position {
            self.last_out_of_order = now;
        } else if now.since(self.last_out_of_order) > FILLED_IN_WITHIN {
            self.skipped = 0;
        }
        let filled_in = if read.start < self.position { length(read).min(self.skipped) } else { 0 };
        self.skipped = (self.skipped - filled_in + read.start.saturating_sub(self.position)).min(REORDERED);
        self.consumed += fresh.end.saturating_sub(fresh.start) + filled_in;
        self.position = self.position.max(read.end);
        (self.last_read, self.last_len) = (now, length(read));
    }

    /// The viewer may have dropped its buffer, so the next bytes are due now, and are asked for again.
    pub fn forfeit_credit(&mut self, now: Time) {
        (self.due, self.frontier) = (self.due.min(now), self.position);
    }

    /// The bytes from `offset` on never reached the viewer, as when a connection is dropped.
    pub fn step_back(&mut self, offset: u64, index: &RateIndex) {
        let lost = playing_time(index, offset..self.position);
        (self.due, self.runs_out) = (self.due - lost, self.runs_out - lost);
        self.consumed = self.consumed.saturating_sub(self.position - offset);
        (self.position, self.frontier, self.skipped) = (offset, offset, 0);
    }

    /// The pace at which the preroll must arrive, if the reader has yet to get `offset` as part of it.
    pub fn preroll_pace(&self, offset: u64) -> Option<Rate> {
        let bytes = (self.preroll_end - self.origin) as f64;
        (offset.max(self.position) < self.preroll_end)
            .then(|| Rate(((bytes / PREROLL_DUE.as_secs_f64()) as u64).max(1)))
    }

    pub fn due_at(&self, offset: u64, index: &RateIndex) -> Time {
        if let Some(pace) = self.preroll_pace(offset) {
            self.due + pace.time_for(Bytes(offset.saturating_sub(self.origin)))
        } else if self.position < self.preroll_end {
            self.due + PREROLL_DUE + playing_time(index, self.preroll_end..offset)
        } else {
            self.due + playing_time(index, self.position..offset) - playing_time(index, offset..self.position)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(secs: u64) -> Time {
        Time(0) + Duration::from_secs(secs)
    }

    fn index() -> RateIndex {
        RateIndex::constant(1 << 30, Rate(MIB))
    }

    fn read(cursor: &mut Cursor, mibs: Range<u64>, now: Time) {
        for mib in mibs {
            cursor.advance(&(mib * MIB..(mib + 1) * MIB), now, Some((&index(), Duration::from_secs(5))));
        }
    }

    #[test]
    fn a_pause_moves_the_clock_and_running_ahead_earns_bounded_credit() {
        let mut cursor = Cursor::new(0..0, at(0), at(0));
        read(&mut cursor, 0..1, at(0));
        assert_eq!(cursor.due_at(3 * MIB, &index()), at(3));
        read(&mut cursor, 1..2, at(60));
        assert_eq!(cursor.due_at(3 * MIB, &index()), at(62));
        read(&mut cursor, 2..100, at(60));
        assert_eq!((cursor.due_at(100 * MIB, &index()), cursor.runs_out), (at(66), at(159)));
        assert!(!cursor.is_stale(at(158)) && cursor.is_stale(at(160)));
        cursor.step_back(96 * MIB, &index());
        assert_eq!(cursor.runs_out, at(155));
    }

    #[test]
    fn each_media_segment_is_due_before_the_last_has_played() {
        let mut cursor = Cursor::new(0..4 * MIB, at(0), at(0));
        assert!(cursor.due_at(4 * MIB - 1, &index()) <= at(0) + PREROLL_DUE);
        read(&mut cursor, 0..4, at(1));
        assert_eq!((cursor.due_at(8 * MIB, &index()), cursor.runs_out), (at(5), at(5)));
    }

    #[test]
    fn what_was_skipped_may_be_filled_in_once() {
        let mut cursor = Cursor::new(0..0, at(0), at(0));
        read(&mut cursor, 7..8, at(0));
        assert!(cursor.covers(0));
        read(&mut cursor, 0..7, at(0));
        assert!(!cursor.covers(0) && cursor.consumed == 8 * MIB);
    }
}
