//! One program reading or writing one file. It can outlive its handle, for the next one to take over.

use super::cursor::{Cursor, playing_time};
use super::pace::Pace;
use crate::admission::Supply;
use crate::layout::{CELL, length};
use crate::media::RateIndex;
use crate::scheduler::request::{Flow, Haste, RequestId, Urgency};
use crate::units::{Bytes, Direction, Ino, Rate, StreamId, Time};
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Enough for video, audio and subtitles that lie far apart, and one seek.
const MAX_CURSORS: usize = 4;
/// The first access after an open or a seek holds this much playing time, and is due this soon.
const FIRST_ACCESS: Duration = Duration::from_millis(600);
const FIRST_DUE: Duration = Duration::from_millis(200);
/// Read-ahead begins once a reader has taken this many bytes in a row, or this much playing time.
const SEQUENTIAL_BYTES: u64 = 128 << 10;
const SEQUENTIAL_TIME: Duration = Duration::from_millis(100);
/// Seeks are served by deadline at this spacing, after a burst of a few; faster ones come from slack.
const SEEK_SPACING: Duration = Duration::from_secs(1);
const SEEK_BURST: u32 = 6;
/// How far reading ahead of playback may push deadlines back, beyond one access. It must exceed the
/// scheduler's spare-time thresholds, or a reader going at full speed would always be urgent.
const CREDIT: Duration = Duration::from_millis(2500);
/// Read-ahead competes for slack this long before the reader would have to wait for it.
const WANTED_EARLY: Duration = Duration::from_secs(1);
const GUARANTEED_EARLY: Duration = Duration::from_secs(1);
const SHORTEST_LEAD: Duration = Duration::from_millis(500);
/// Cameras overshoot their nominal rate, briefly by a lot and steadily by a little.
const WRITE_BURST: Duration = Duration::from_secs(4);
const WRITE_TOLERANCE: f64 = 1.15;
/// A request up to this size counts as small.
pub const SMALL: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    Realtime,
    #[default]
    Normal,
    Background,
}

#[derive(Clone, Debug, Default)]
pub struct Opener {
    pub uid: u32,
    pub pid: u32,
    pub thread: u32,
    pub program: String,
    pub priority: Priority,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Served by deadline.
    Reserved,
    /// Has a rate and waits for room; served from slack meanwhile.
    Postponed,
    /// Its reservation lapsed.
    Idle,
    /// Has no rate yet, but would get one by moving steadily.
    Unrated,
    Background,
}

pub struct Stream {
    pub id: StreamId,
    pub ino: Ino,
    /// The directory in which a recording was created.
    pub directory: Ino,
    pub opener: Arc<Opener>,
    pub direction: Direction,
    pub standing: Standing,
    pub index: Option<Arc<RateIndex>>,
    /// `index` comes from its observed pace, not from the file.
    pub paced: bool,
    pub pace: Pace,
    pub flow: Flow,
    pub service: Option<usize>,
    pub supply: Supply,
    pub admitted_from_memory: bool,
    /// The most recently used first.
    pub cursors: SmallVec<[Cursor; 1]>,
    pub started: Time,
    pub last_io: Time,
    pub closed: Option<Time>,
    /// At `open` it was presumed to be a returning viewer. The first read's offset confirms or refutes that.
    pub unconfirmed: bool,
    /// The stream that borrowed its reservation, and must return it if this one resumes.
    pub lent_to: Option<StreamId>,
    /// It has resumed after a pause, so it gets priority among streams waiting for admission.
    pub resumed: bool,
    /// It had been promised disk time when it was postponed.
    pub owed: bool,
    /// Until then the page cache may be serving its reads, so a lack of reads does not mean it has paused.
    pub unseen_until: Time,
    pub postponed_for: Duration,
    pub moved: u64,
    pub late: u64,
    pub last_late: Option<RequestId>,
    /// Its mean position on the disks, from 0 (outermost) to 1, and when that estimate expires.
    pub zone: (f64, Time),
    next_seek: Time,
    /// A recording has been served by deadline up to this much playing time.
    written_until: Time,
}

/// The read-ahead that a read should start.
pub struct Window {
    /// Fetch until the cursor's frontier is past this.
    pub target: u64,
    /// In accesses of this size.
    pub access: u64,
}

impl Stream {
    pub fn new(id: StreamId, ino: Ino, opener: Arc<Opener>, direction: Direction, now: Time) -> Stream {
        Stream {
            id,
            ino,
            directory: Ino(0),
            standing: if opener.priority == Priority::Background {
                Standing::Background
            } else {
                Standing::Unrated
            },
            opener,
            direction,
            index: None,
            paced: false,
            pace: Pace::default(),
            flow: Flow::Stream(id),
            service: None,
            supply: Supply { from_memory: false, access: Bytes(CELL), lead: SHORTEST_LEAD },
            admitted_from_memory: false,
            cursors: SmallVec::new(),
            started: now,
            last_io: now,
            closed: None,
            unconfirmed: false,
            lent_to: None,
            resumed: false,
            owed: false,
            unseen_until: now,
            postponed_for: Duration::ZERO,
            moved: 0,
            late: 0,
            last_late: None,
            zone: (0.5, Time(0)),
            next_seek: Time(0),
            written_until: now,
        }
    }

    /// Takes over the state and reservation of `last`, for a recorder that has moved on to a new file.
    pub fn succeed(&mut self, last: Stream) {
        *self = Stream {
            ino: self.ino,
            directory: self.directory,
            opener: self.opener.clone(),
            last_io: self.last_io,
            closed: None,
            ..last
        };
    }

    pub fn is_guaranteed(&self) -> bool {
        self.opener.priority == Priority::Realtime
    }

    /// It has a reservation, or is owed one.
    pub fn was_let_in(&self) -> bool {
        self.standing == Standing::Reserved || (self.standing == Standing::Postponed && self.owed)
    }

    /// Whether it is playing or recording at a known rate, with a reservation or without.
    pub fn is_running(&self) -> bool {
        self.standing == Standing::Reserved || (self.standing == Standing::Postponed && self.closed.is_none())
    }

    pub fn rate(&self) -> Option<Rate> {
        self.index.as_ref().map(|index| index.mean())
    }

    pub fn position(&self) -> u64 {
        // The recently used cursor that has read the most is taken to be the video track.
        self.cursors
            .iter()
            .max_by_key(|cursor| (cursor.last_read.0 / 1_000_000_000 / 2, cursor.consumed))
            .map_or(0, |c| c.position)
    }

    /// Whether it has moved enough to count as a stream, and not just as a program reading a header.
    pub fn has_streamed(&self) -> bool {
        self.rate().is_some_and(|rate| self.moved >= rate.0.min(2 * SMALL))
    }

    /// Whether it has no rate yet, but may still get one by showing a steady pace.
    pub fn is_on_trial(&self, now: Time) -> bool {
        self.standing == Standing::Unrated && self.pace.is_on_trial(self.moved, now.since(self.started))
    }

    pub fn note_io(&mut self, bytes: u64, now: Time) {
        self.moved += bytes;
        self.pace.moved(bytes);
        self.last_io = now;
    }

    pub fn continues_at(&self, offset: u64) -> bool {
        self.cursors.iter().any(|cursor| cursor.covers(offset))
    }

    /// Moves the cursor that `read` belongs to, or a new one, to the front. True if it is new.
    pub fn follow(&mut self, read: &Range<u64>, now: Time) -> bool {
        self.note_io(length(read), now);
        let known = self.cursors.iter().position(|cursor| cursor.covers(read.start));
        if let Some(at) = known {
            self.cursors[..=at].rotate_right(1);
        } else {
            self.next_seek = self.next_seek.max(now) + SEEK_SPACING;
            let due = (self.next_seek - SEEK_SPACING * SEEK_BURST).max(now);
            self.next_seek = self.next_seek.min(now + SEEK_SPACING * 2 * SEEK_BURST);
            self.cursors.truncate(MAX_CURSORS - 1);
            self.cursors.insert(0, Cursor::new(read.start, now, due));
        }
        let credit = CREDIT.max(self.supply.lead);
        let clock =
            self.index.as_deref().map(|index| (index, credit + index.mean().time_for(self.supply.access)));
        self.cursors[0].advance(read, now, clock);
        known.is_none()
    }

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

    /// The range of the first access from `offset`, if this is a reserved stream that has not read yet.
    pub fn opening(&self, offset: u64) -> Option<Range<u64>> {
        let begins = self.cursors.is_empty() && self.standing == Standing::Reserved;
        begins.then(|| offset..offset + self.supply.access.0)
    }

    /// Where the small, urgent access that begins a cursor at `read` ends.
    pub fn first_access_end(&self, read: &Range<u64>) -> u64 {
        let playing =
            self.running_index().map(|index| index.offset_at(index.time_at(read.start) + FIRST_ACCESS));
        playing.unwrap_or(0).min(read.start + self.supply.access.0).max(read.end)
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
        let (due, haste) = match first {
            true if due <= now + FIRST_DUE => (now + FIRST_DUE, Haste::Start),
            _ if self.is_guaranteed() => ((due - GUARANTEED_EARLY).max(now.min(due)), slack.haste),
            _ => (due, slack.haste),
        };
        let reached = now + playing_time(index, cursor.position..offset);
        let wanted = if self.is_hurried(cursor, now) { now } else { reached - WANTED_EARLY };
        Urgency { due: Some(due), pace: Some(index.peak()), wanted, haste, flow: self.flow }
    }

    /// Whether a write of `bytes` is within the recording's reservation. Beyond it, writes come from slack.
    pub fn claim_write(&mut self, bytes: Bytes, now: Time) -> bool {
        let Some(rate) = self.rate().filter(|_| self.standing == Standing::Reserved) else { return false };
        let covered = self.written_until <= now + WRITE_BURST;
        if covered {
            self.written_until =
                self.written_until.max(now - WRITE_BURST) + rate.time_for(bytes).div_f64(WRITE_TOLERANCE);
        }
        covered
    }
}
