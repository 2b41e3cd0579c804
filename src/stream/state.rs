//! One viewing or recording. It outlives its handles, since programs close and reopen in the middle of a title.

use super::cursor::{Cursor, REORDERED};
use super::opener::{Opener, Priority};
use super::pace::Pace;
use super::viewing::Viewing;
use crate::admission::{Site, Supply};
use crate::layout::{CELL, length};
use crate::media::RateIndex;
use crate::scheduler::request::{Flow, RequestId};
use crate::units::{Bytes, Direction, Ino, Rate, StreamId, Time};
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Enough for video, audio and subtitles that lie far apart, and one seek.
const MAX_CURSORS: usize = 4;
/// A viewer who jumps must fetch at least this much again before it is safe.
pub(super) const SMALLEST_BUFFER: Duration = Duration::from_secs(2);
/// Seeks are served by deadline at this spacing, after a burst of a few; faster ones come from slack.
const SEEK_SPACING: Duration = Duration::from_secs(1);
const SEEK_BURST: u32 = 6;
/// How far reading ahead of playback may push deadlines back, beyond one access. It must exceed the
/// scheduler's spare-time thresholds, or a reader going at full speed would always be urgent.
pub(super) const CREDIT: Duration = Duration::from_millis(2500);
pub(super) const SHORTEST_LEAD: Duration = Duration::from_millis(500);
/// Cameras overshoot their nominal rate, briefly by a lot and steadily by a little.
const WRITE_BURST: Duration = Duration::from_secs(4);
const WRITE_TOLERANCE: f64 = 1.15;
/// A request up to this size counts as small.
pub const SMALL: u64 = 1 << 20;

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
    /// Its file, or the rendition whose files it moves through.
    pub ino: Ino,
    /// The directory of its file.
    pub directory: Ino,
    /// For a writer that may be a camera, the folder whose recording load it is part of.
    pub folder: Option<Ino>,
    pub file_opened: Time,
    /// If a recorder has just written a finished segment, when the next can be expected.
    pub delivered_until: Option<Time>,
    pub opener: Arc<Opener>,
    pub direction: Direction,
    pub standing: Standing,
    pub index: Option<Arc<RateIndex>>,
    /// `index` comes from its observed pace, not from the file.
    pub paced: bool,
    /// For a segmented title, the playing time that a player fetches before it begins.
    pub preroll: Option<Duration>,
    pub pace: Pace,
    pub flow: Flow,
    pub service: Option<usize>,
    pub supply: Supply,
    pub admitted_from_memory: bool,
    /// The most recently used first.
    pub cursors: SmallVec<[Cursor; 1]>,
    pub started: Time,
    pub last_io: Time,
    pub handles: u32,
    /// The id that its newest handle was opened under, which orders that among all streams.
    pub latest_open: StreamId,
    /// When its last handle was closed.
    pub closed: Option<Time>,
    pub viewing: Viewing,
    /// It had been promised disk time, so it is first in line and needs no margin.
    pub owed: bool,
    pub postponed_for: Duration,
    pub moved: u64,
    pub late: u64,
    pub last_late: Option<RequestId>,
    /// Its mean position on the disks, from 0 (outermost) to 1, and when that estimate expires.
    pub zone: (f64, Time),
    /// It expires with `zone`.
    pub site: Site,
    next_seek: Time,
    /// A recording has been served by deadline up to this much playing time.
    written_until: Time,
    write_burst: Duration,
}

impl Stream {
    pub fn new(id: StreamId, ino: Ino, opener: Arc<Opener>, direction: Direction, now: Time) -> Stream {
        Stream {
            id,
            ino,
            directory: Ino(0),
            folder: None,
            file_opened: now,
            delivered_until: None,
            standing: if opener.priority == Priority::Background {
                Standing::Background
            } else {
                Standing::Unrated
            },
            opener,
            direction,
            index: None,
            paced: false,
            preroll: None,
            pace: Pace::default(),
            flow: Flow::Stream(id),
            service: None,
            supply: Supply { from_memory: false, access: Bytes(CELL), lead: SHORTEST_LEAD },
            admitted_from_memory: false,
            cursors: SmallVec::new(),
            started: now,
            last_io: now,
            handles: 1,
            latest_open: id,
            closed: None,
            viewing: Viewing::default(),
            owed: false,
            postponed_for: Duration::ZERO,
            moved: 0,
            late: 0,
            last_late: None,
            zone: (0.5, Time(0)),
            site: Site::Striped,
            next_seek: Time(0),
            written_until: now,
            write_burst: WRITE_BURST,
        }
    }

    /// Takes over the state and reservation of `last`, for a recorder that has moved on to a new file.
    pub fn succeed(&mut self, last: Stream) {
        *self = Stream {
            ino: self.ino,
            directory: self.directory,
            opener: self.opener.clone(),
            last_io: self.last_io,
            handles: 1,
            id: self.id,
            folder: self.folder,
            file_opened: self.file_opened,
            delivered_until: None,
            closed: None,
            ..last
        };
    }

    pub fn forget_pace(&mut self) {
        (self.standing, self.index, self.paced, self.viewing.is_presumed) =
            (Standing::Unrated, None, false, false);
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
        self.standing == Standing::Reserved
            || (self.standing == Standing::Postponed
                && (self.closed.is_none() || self.direction == Direction::Read))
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

    /// The nearest cursor that a read at `offset` goes on from.
    fn cursor_for(&self, offset: u64) -> Option<usize> {
        let covering = self.cursors.iter().enumerate().filter(|(_, cursor)| cursor.covers(offset));
        covering.min_by_key(|(_, cursor)| cursor.position.abs_diff(offset)).map(|(n, _)| n)
    }

    /// Whether a read at `offset` has no use for what is being read ahead.
    pub fn is_far_from(&self, offset: u64) -> bool {
        self.cursors
            .iter()
            .all(|cursor| !cursor.covers(offset) && cursor.position.abs_diff(offset) > REORDERED)
    }

    /// What a jump would waste now, in the viewer's buffer and in ours. None if it has only looked at headers.
    pub fn at_stake(&self, now: Time) -> Option<Bytes> {
        let (cursor, rate) = (self.cursors.first()?, self.rate()?);
        let buffer = rate.bytes_in(self.preroll.unwrap_or(SMALLEST_BUFFER));
        let has_played = self.preroll.is_some() || now.since(cursor.placed) >= SMALLEST_BUFFER;
        (has_played && cursor.consumed >= buffer.0 / 2)
            .then_some(Bytes(buffer.0 + cursor.frontier.saturating_sub(cursor.position)))
    }

    /// The same, if a read at `offset` is a jump.
    pub fn dropped_by_jump(&self, offset: u64, now: Time) -> Option<Bytes> {
        let is_jump = self.cursor_for(offset).is_none()
            && (self.is_far_from(offset) || !self.is_hurried(self.cursors.first()?, now));
        is_jump.then(|| self.at_stake(now)).flatten()
    }

    /// Moves the cursor that `read` belongs to, or a new one, to the front. True if it is new.
    /// The file that is being read ends at `file_end`.
    pub fn follow(&mut self, read: &Range<u64>, file_end: u64, now: Time) -> bool {
        let known = self.cursor_for(read.start);
        if let Some(at) = known {
            let rested = self.cursors[at].runs_out.min(now).since(self.last_io);
            self.viewing.longest_rest = self.viewing.longest_rest.max(rested);
            self.cursors[..=at].rotate_right(1);
            // A short jump stays within the cursor. It is rationed, since it looks like a step between tracks.
            let cursor = &self.cursors[0];
            if cursor.position != read.start
                && self.next_seek + SEEK_SPACING <= now
                && !self.is_hurried(cursor, now)
            {
                self.next_seek = now + SEEK_SPACING;
                self.cursors[0].forfeit_credit(now);
            }
        } else {
            self.next_seek = self.next_seek.max(now) + SEEK_SPACING;
            let due = (self.next_seek - SEEK_SPACING * SEEK_BURST).max(now);
            self.next_seek = self.next_seek.min(now + SEEK_SPACING * 2 * SEEK_BURST);
            let preroll_end = self.index.as_ref().zip(self.preroll).map_or(0, |(index, preroll)| {
                index.offset_at(index.time_at(read.start) + preroll).min(file_end)
            });
            self.cursors.truncate(MAX_CURSORS - 1);
            self.cursors.insert(0, Cursor::new(read.start..preroll_end.max(read.start), now, due));
        }
        self.cursors[0].file_end = file_end;
        self.note_io(length(read), now);
        // A player that fetches whole segments holds a few of them.
        let credit = CREDIT.max(self.supply.lead).max(self.preroll.unwrap_or_default() * 2);
        let clock =
            self.index.as_deref().map(|index| (index, credit + index.mean().time_for(self.supply.access)));
        self.cursors[0].advance(read, now, clock);
        known.is_none()
    }

    /// A recorder that delivers finished segments may write `segment` of playing time at once.
    pub fn allow_burst(&mut self, segment: Duration) {
        self.write_burst = segment.max(WRITE_BURST);
    }

    /// Whether a write of `bytes` is within the recording's rate. Beyond it, writes are a copy's.
    pub fn claim_write(&mut self, bytes: Bytes, now: Time) -> bool {
        let Some(rate) = self.rate().filter(|_| self.was_let_in() || self.is_running()) else { return false };
        let covered = self.written_until <= now + self.write_burst;
        if covered {
            self.written_until =
                self.written_until.max(now - WRITE_BURST) + rate.time_for(bytes).div_f64(WRITE_TOLERANCE);
        }
        covered
    }
}
