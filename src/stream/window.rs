//! What is read ahead for a stream, and by when.

use super::cursor::{Cursor, playing_time};
use super::state::{CREDIT, SHORTEST_LEAD, SMALL, SMALLEST_BUFFER, Standing, Stream};
use crate::layout::{CELL, length};
use crate::media::RateIndex;
use crate::scheduler::request::{Haste, Urgency};
use crate::units::{Bytes, Time};
use std::ops::Range;
use std::time::Duration;

/// The first access after an open or a seek holds this much playing time, and is due this soon.
const FIRST_ACCESS: Duration = Duration::from_millis(600);
pub const FIRST_DUE: Duration = Duration::from_millis(200);
/// Read-ahead begins once a reader has taken this many bytes in a row, or this much playing time.
const SEQUENTIAL_BYTES: u64 = 128 << 10;
const SEQUENTIAL_TIME: Duration = Duration::from_millis(100);
/// Read-ahead competes for slack this long before the reader would have to wait for it.
const WANTED_EARLY: Duration = Duration::from_secs(1);
const GUARANTEED_EARLY: Duration = Duration::from_secs(1);
/// A media segment plays only once all of it has crossed the network.
const SEGMENT_EARLY: Duration = Duration::from_millis(500);

/// The read-ahead that a read should start.
pub struct Window {
    /// Fetch until the cursor's frontier is past this.
    pub target: u64,
    /// In accesses of this size.
    pub access: u64,
}

impl Stream {
    fn running_index(&self) -> Option<&RateIndex> {
        self.index.as_deref().filter(|_| self.is_running())
    }

    fn reserved_index(&self) -> Option<&RateIndex> {
        self.index.as_deref().filter(|_| self.standing == Standing::Reserved)
    }

    /// Whether it needs slack: it has no reservation, or it reads much faster than the playback rate.
    pub fn is_hurried(&self, cursor: &Cursor, now: Time) -> bool {
        self.reserved_index().is_none_or(|index| {
            index.mean().time_for(Bytes(cursor.consumed)) > now.since(cursor.placed) * 2 + CREDIT * 2
        })
    }

    /// The range of the first access from `offset`, if a reserved stream starts or jumps there.
    pub fn opening(&self, offset: u64, now: Time) -> Option<Range<u64>> {
        let begins = self.cursors.is_empty() || self.dropped_by_jump(offset, now).is_some();
        (begins && self.standing == Standing::Reserved).then(|| {
            let buffer = self.rate().unwrap_or_default().bytes_in(SMALLEST_BUFFER);
            offset..offset + self.supply.access.max(buffer).0
        })
    }

    /// Where the small, urgent access that begins a cursor at `read` ends.
    pub fn first_access_end(&self, read: &Range<u64>) -> u64 {
        let playing =
            self.running_index().map(|index| index.offset_at(index.time_at(read.start) + FIRST_ACCESS));
        // In a crowd, a second seek for the rest would keep all the others waiting.
        let wanted = if self.viewing.has_queued && self.moved <= length(read) {
            u64::MAX
        } else {
            playing.unwrap_or(0)
        };
        wanted.min(read.start + self.supply.access.0).max(read.end)
    }

    /// How far to read ahead. `bulk` is the memory allowed for one reader that goes at full speed.
    pub fn window(&self, cursor: &Cursor, now: Time, bulk: u64, block: u64) -> Window {
        let mut window =
            Window { target: 0, access: self.reserved_index().map_or(CELL, |_| self.supply.access.0) };
        let mut sequential = cursor.consumed >= SEQUENTIAL_BYTES;
        if let Some(index) = self.reserved_index() {
            sequential |=
                cursor.consumed >= index.mean().bytes_in(SEQUENTIAL_TIME).0.max(SEQUENTIAL_BYTES / 4);
            let ahead = index.offset_at(index.time_at(cursor.position) + self.supply.lead.max(SHORTEST_LEAD));
            // Cap the read-ahead so that a bitrate peak cannot take memory planned for other streams.
            window.target =
                ahead.min(cursor.position + index.mean().bytes_in(self.supply.lead * 4 + CREDIT).0);
            window.target = window.target.max(cursor.preroll_end);
        }
        if self.is_hurried(cursor, now) {
            let ahead = (cursor.consumed * 4).min(bulk * 3 / 4);
            window.target = window.target.max(cursor.position + ahead);
            window.access = window.access.max((ahead / 2).next_power_of_two().min(block));
        }
        Window { target: if sequential { window.target } else { 0 }, ..window }
    }

    /// For an access that begins at `offset`. `awaited` is the size of the read that is blocked on it.
    pub fn urgency(&self, cursor: &Cursor, offset: u64, now: Time, awaited: Option<u64>) -> Urgency {
        let first = awaited.is_some_and(|len| cursor.consumed <= len.max(SEQUENTIAL_BYTES));
        let small = awaited.is_some() && cursor.consumed <= 4 * SMALL;
        let slack = if small { Urgency::prompt(self.flow) } else { Urgency::bulk(self.flow) };
        let Some(index) = self.reserved_index() else {
            return slack;
        };
        // Read-ahead is due one read early, because a read that spans two accesses waits for both.
        let due =
            cursor.due_at(offset - if awaited.is_some() { 0 } else { cursor.last_len.min(offset) }, index);
        let preroll_pace = cursor.preroll_pace(offset);
        let early = match self.preroll {
            _ if self.is_guaranteed() => GUARANTEED_EARLY,
            Some(_) if preroll_pace.is_none() => SEGMENT_EARLY,
            _ => Duration::ZERO,
        };
        let (due, haste) = match first {
            true if due <= now + FIRST_DUE => (now + FIRST_DUE, Haste::Start),
            _ => ((due - early).max(now.min(due)).max(cursor.grace_until), slack.haste),
        };
        let reached = now + playing_time(index, cursor.position..offset);
        let wanted = if self.is_hurried(cursor, now) { now } else { reached - WANTED_EARLY };
        let pace = preroll_pace.unwrap_or_default().max(index.peak());
        Urgency { due: Some(due), pace: Some(pace), wanted, haste, flow: self.flow }
    }
}
