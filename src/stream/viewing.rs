//! How long a reader keeps its place: for as long as its playback clock says that it is still playing.

use super::cursor::{Cursor, LAPSE_AFTER, NEAR, REORDERED};
use super::state::Stream;
use crate::layout::CELL;
use crate::units::{Bytes, Direction, MIB, StreamId, Time};
use std::time::Duration;

/// A place lasts at least this long after `close`.
pub const LINGER: Duration = Duration::from_secs(5);
/// A place taken at a playlist waits this long for the first segment.
const DOOR_HELD: Duration = Duration::from_secs(3);
/// The clock may run this much ahead of the viewer, who needed a moment to begin.
const CLOCK_ERROR: Duration = Duration::from_secs(3);
const LONGEST_REST: Duration = Duration::from_secs(300);
/// A viewer who has paused is recognised for this long.
const REMEMBERED: Duration = Duration::from_secs(1800);
/// A reader is a viewer, and no thumbnail, once it has read for so long or has read so much.
const ESTABLISHED_AFTER: Duration = Duration::from_secs(3);
const ESTABLISHED_BY: Duration = Duration::from_secs(10);
const LARGEST_TAGS: u64 = 2 * MIB;
/// No player holds both: Jellyfin stops 180 s ahead, and mpv 150 MiB.
const BEYOND_PLAYERS: (Duration, u64) = (Duration::from_secs(240), 200 * MIB);
/// A reader that was taken for a copy is a viewer again when it holds less than this.
const CAUGHT_UP: Duration = Duration::from_secs(60);
/// Shorter gaps between reads are even reading.
const SHORTEST_REST: Duration = Duration::from_secs(2);
/// A viewer who asks again with something left to play can wait a moment.
const LONGEST_GRACE: Duration = Duration::from_secs(1);
/// Until a player holds this many segments, each arrives within its own playing time.
const REFILLED_SEGMENTS: u32 = 6;

#[derive(Default)]
pub struct Viewing {
    /// At `open` it may have been a returning viewer. The first read's offset tells.
    pub unconfirmed: bool,
    /// The stream that has its reservation, because that may be the same viewer after a jump.
    pub lent_to: Option<StreamId>,
    /// Its first read had to wait for its turn.
    pub has_queued: bool,
    /// Its rate is what earlier readers of the file showed, and it has yet to show a pace of its own.
    pub is_presumed: bool,
    /// It began with a jump from another viewing.
    pub has_jumped: bool,
    /// How often it has taken its reservation back.
    pub reclaims: u32,
    /// It has run so far ahead that it counts as a copy.
    pub is_copying: bool,
    /// Its reservation has lapsed, and it may be back.
    pub is_paused: bool,
    /// It will not be back: its program has exited, it is a copy, or it could not be recognised again.
    pub has_left: bool,
    /// It has read its title to the end.
    pub is_finished: bool,
    /// The longest that it has rested while it still had something to play.
    pub longest_rest: Duration,
}

impl Stream {
    /// Admitted at a playlist, and yet to ask for a segment.
    pub fn is_at_the_door(&self) -> bool {
        self.preroll.is_some() && self.cursors.is_empty() && self.closed.is_some()
    }

    /// Whether it has read more than tags and cover art can be, which at a low rate would play for long.
    fn has_read_media(&self) -> bool {
        self.has_streamed()
            && (self.moved >= LARGEST_TAGS || self.preroll.is_some() || self.has_read_for_long())
    }

    fn has_read_for_long(&self) -> bool {
        self.last_io.since(self.started) >= ESTABLISHED_AFTER
    }

    pub fn is_established(&self) -> bool {
        let has_read_much =
            self.rate().is_some_and(|rate| rate.time_for(Bytes(self.moved)) >= ESTABLISHED_BY);
        self.has_read_media() && (has_read_much || self.has_read_for_long())
    }

    /// When the viewer will have played all that it has read. A jump voids the clocks of earlier cursors.
    pub fn runs_out(&self) -> Time {
        let in_use =
            self.cursors.iter().filter(|cursor| self.last_io.since(cursor.last_read) < SHORTEST_REST);
        in_use.map(|cursor| cursor.runs_out).max().or(self.delivered_until).unwrap_or(self.last_io)
    }

    /// When its reservation lapses, unless it reads or writes before.
    pub fn lapses_at(&self) -> Time {
        let playing = (self.runs_out() + CLOCK_ERROR).min(self.last_io + LONGEST_REST);
        match self.closed {
            None => playing.max(self.last_io + LAPSE_AFTER),
            Some(closed) if self.is_at_the_door() => closed + DOOR_HELD,
            Some(closed)
                if self.viewing.has_left || !(self.has_read_media() || self.delivered_until.is_some()) =>
            {
                closed + LINGER
            }
            Some(closed) => playing.max(closed + LINGER),
        }
    }

    /// Until when a viewer who has paused can be expected back.
    pub fn remembered_until(&self) -> Time {
        self.last_io + REMEMBERED
    }

    /// When a closed stream is forgotten. Until then its viewer is never refused.
    pub fn forgotten_at(&self) -> Time {
        let Viewing { lent_to, is_paused, is_finished, .. } = self.viewing;
        let may_return = is_paused && !is_finished && lent_to.is_none() && self.direction == Direction::Read;
        if may_return { self.remembered_until() } else { self.lapses_at() }
    }

    /// Whether it has on the whole read no faster than a player with a buffer to fill.
    pub fn has_kept_time(&self, now: Time) -> bool {
        let played = self.rate().map_or(Duration::ZERO, |rate| rate.time_for(Bytes(self.moved)));
        self.is_established() && played <= now.since(self.started) * 2
    }

    /// Whether it is too far ahead of playback to be a viewer.
    pub fn is_far_ahead(&self, now: Time) -> bool {
        let held = self.cursors.first().map_or(Duration::ZERO, |cursor| cursor.runs_out.since(now));
        match self.rate() {
            Some(_) if self.is_guaranteed() || self.paced => false,
            Some(_) if self.viewing.is_copying => held > CAUGHT_UP,
            Some(rate) => held > BEYOND_PLAYERS.0 && rate.bytes_in(held).0 > BEYOND_PLAYERS.1,
            None => false,
        }
    }

    /// How far its position swings about its playback, because it reads in bursts.
    pub fn swing(&self, now: Time) -> Duration {
        let (resting, held) = (now.since(self.last_io), self.runs_out().since(self.last_io));
        match self.viewing.longest_rest {
            longest if longest >= SHORTEST_REST => longest.max(resting.min(held)),
            // Its first rest may last as long as its buffer.
            _ if resting >= SHORTEST_REST => held,
            _ => Duration::ZERO,
        }
    }

    /// The cursor that a new handle goes on from if it first reads at `offset`, and how far off that is.
    pub fn resumes_at(&self, offset: u64) -> Option<(usize, u64)> {
        let resumes = |cursor: &Cursor| {
            let (earliest, latest) = match self.preroll {
                // Players may ask for the next segment before they have all of the last.
                Some(_) => {
                    (cursor.position.saturating_sub(CELL), cursor.file_end.min(cursor.position + REORDERED))
                }
                // A server reads further than what reaches a viewer who drops the connection.
                None => (cursor.position.saturating_sub(REORDERED), cursor.position + NEAR),
            };
            (earliest.max(cursor.origin + 1)..=latest).contains(&offset)
        };
        let cursors = self.cursors.iter().enumerate().filter(|(_, cursor)| resumes(cursor));
        cursors.map(|(n, cursor)| (n, cursor.position.abs_diff(offset))).min_by_key(|&(_, off)| off)
    }

    /// Prepares the cursor that [`Self::resumes_at`] found for that read. `may_have_jumped` says that viewers
    /// often do.
    pub fn resume_at(&mut self, cursor: usize, offset: u64, now: Time, may_have_jumped: bool) {
        let (Some(cursor), Some(index)) = (self.cursors.get_mut(cursor), &self.index) else { return };
        if offset < cursor.position {
            cursor.step_back(offset, index);
        }
        // A jump to the very next segment shows only in that the player asks without a rest.
        let is_refilling = self.preroll.is_some_and(|segment| {
            now.since(self.last_io) < segment / 4 && cursor.runs_out.since(now) < segment * REFILLED_SEGMENTS
        });
        if (is_refilling && may_have_jumped) || self.viewing.lent_to.is_some() {
            cursor.forfeit_credit(now);
        }
        let held = cursor.runs_out.since(now);
        cursor.grace_until = now + self.preroll.map_or((held / 4).min(LONGEST_GRACE), |segment| segment / 2);
        cursor.frontier = cursor.frontier.max(offset);
    }
}
