//! Has the disks turning by the time that a stream reaches them, and leaves them asleep for a probe.

use super::StreamsCtx;
use crate::layout::{CELL, length};
use crate::promises::{LONGEST_PROBE, SPIN_UP_COVER};
use crate::stream::Window;
use crate::stream::cursor::{Cursor, playing_time};
use crate::stream::state::Stream;
use crate::units::{Direction, MIB, StreamId};
use std::time::Duration;

/// The disks that a stream will reach within this playing time are woken.
const HORIZON: Duration = Duration::from_secs(30);
/// Bounds the look ahead in a title of very many files.
const FILES_FORESEEN: usize = 32;
/// A stream that has rested for longer lets its disks go.
const MOVING: Duration = Duration::from_secs(2);
/// A probe is over sooner than this, and a viewer has read at least the second span by then.
const PLAYING_AFTER: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(1));

impl StreamsCtx<'_> {
    /// If the reader is on flash and may be no more than a probe, where flash ends for it.
    pub(super) fn probe_limit(&self, stream: &Stream, cursor: &Cursor) -> Option<u64> {
        let (file, origin) = (stream.ino, cursor.origin);
        let played = match &stream.index {
            _ if !self.disks.has_flash() => return None,
            Some(index) => playing_time(index, origin..cursor.position),
            None => LONGEST_PROBE.mul_f64((cursor.consumed as f64 / (8 * MIB) as f64).min(1.0)),
        };
        let has_lasted =
            cursor.last_read.since(cursor.placed) >= PLAYING_AFTER.0 && played >= PLAYING_AFTER.1;
        if played >= LONGEST_PROBE || has_lasted || self.is_flash_crowded() {
            return None;
        }
        let blocks = self.locator();
        let end = blocks.first_gap_on_flash(file, &(origin..u64::MAX)).map_or(origin, |gap| gap.start);
        (end > origin && end >= cursor.position).then_some(end)
    }

    /// The window of a probe on flash is short. That of a viewer outlasts a spin-up where disks sleep and memory
    /// allows, so that it may pause for as long as it likes.
    pub(super) fn adjust_for_sleep(&self, stream: &Stream, cursor: &Cursor, window: Window) -> Window {
        if let Some(limit) = self.probe_limit(stream, cursor) {
            let ahead = cursor.position + cursor.consumed.min(4 * MIB);
            return Window { target: window.target.min(ahead).min(limit), access: CELL };
        }
        let index =
            stream.index.as_ref().filter(|_| self.disks.rest() && stream.is_running() && window.target > 0);
        let Some(index) = index else { return window };
        let share = self.streams.bulk_memory(self.env) / self.streams.activity.readers.max(1) / 2;
        let cover = index.offset_at(index.time_at(cursor.position) + SPIN_UP_COVER);
        Window { target: cover.clamp(window.target, window.target + share), ..window }
    }

    /// All the disks that the reader will soon need are set going together.
    pub(super) fn wake_ahead(&mut self, id: StreamId) {
        let Some((stream, cursor)) = self.streams.get(id).and_then(|it| Some((it, it.cursors.first()?)))
        else {
            return;
        };
        let end = match &stream.index {
            _ if self.probe_limit(stream, cursor).is_some() => return,
            Some(index) => index.offset_at(index.time_at(cursor.position) + HORIZON),
            None if cursor.consumed < MIB => return,
            None => cursor.position + self.disks.slots() as u64 * self.env.settings.block.0,
        };
        let (mut disks, blocks) = (Vec::new(), self.locator());
        for part in self.streams.titles.parts(stream.ino, cursor.position..end).take(FILES_FORESEEN) {
            let is_cached = |range: &_| {
                length(range) == 0 || self.buffers.cached_until(part.file, range.start) >= range.end
            };
            disks.extend(blocks.disks_to_read(part.file, &part.range, is_cached));
        }
        disks.into_iter().for_each(|disk| self.disks.need(self.env.now, disk));
    }

    pub(super) fn review_wakes(&mut self) {
        let moving =
            self.streams.each().filter(|it| it.moved > 0 && self.env.now.since(it.last_io) <= MOVING);
        let mut moving = Vec::from_iter(moving.map(|it| (it.id, it.direction, it.ino, it.is_running())));
        moving.sort_unstable_by_key(|&(id, ..)| id);
        for (id, direction, ino, is_running) in moving {
            match direction {
                Direction::Read => self.wake_ahead(id),
                Direction::Write if is_running && self.disks.rest() => {
                    let size = self.size(ino);
                    let disks = self.blocks().disks_to_write(ino, size);
                    disks.into_iter().for_each(|disk| self.disks.need(self.env.now, disk));
                }
                Direction::Write => {}
            }
        }
    }
}
