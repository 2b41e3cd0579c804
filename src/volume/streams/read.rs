//! `read`: from memory at once, or by waiting for the disks; and the read-ahead that each one sets going.

use super::{Streams, StreamsCtx};
use crate::cache::span::Data;
use crate::layout::{CELL, length, round_down};
use crate::scheduler::request::{Flow, Haste, Urgency};
use crate::stream::segments::Part;
use crate::stream::state::Stream;
use crate::stream::{FIRST_DUE, Window};
use crate::units::{Bytes, Ino, StreamId};
use crate::volume::blocks::Requester;
use crate::volume::buffers::Recipient;
use crate::volume::env::Reply;
use crate::volume::error::Error;
use std::ops::Range;
use std::time::Duration;

/// Bounds the work of one call on a title in very many pieces.
const MAX_ACCESSES_A_CALL: usize = 256;
/// Flash has no arm to spare, and short accesses let a crowd that starts together take turns.
const FLASH_ACCESS: u64 = 4 * CELL;
/// After a longer rest, a reader's disks are seen to at once and not at the next review.
const RESTED: Duration = Duration::from_secs(1);

pub struct Read {
    pub stream: StreamId,
    pub part: Part,
    pub reply: Reply<Data>,
}

fn requester(stream: &Stream, ino: Ino) -> Requester {
    Requester { ino, owner: Some(stream.id), background: !stream.is_running() }
}

impl Streams {
    /// Bytes from `offset` on that readers counted on have gone, so they must ask again.
    pub fn rewind(&mut self, file: Ino, offset: u64) {
        let located = self.titles.locate(file);
        for (ino, base) in [(file, 0)].into_iter().chain((located.0 != file).then_some(located)) {
            for id in self.by_file.get(&ino).into_iter().flatten() {
                for cursor in self.all.get_mut(id).into_iter().flat_map(|stream| &mut stream.cursors) {
                    cursor.frontier = cursor.frontier.min((base + offset).max(cursor.position));
                }
            }
        }
    }

    /// The files from which the stream may be reading ahead.
    pub(super) fn files_ahead(&self, id: StreamId) -> Vec<Ino> {
        let Some(stream) = self.get(id) else { return Vec::new() };
        let windows =
            stream.cursors.iter().map(|cursor| cursor.position..cursor.frontier.max(cursor.position) + 1);
        let parts =
            windows.flat_map(|window| self.titles.parts(stream.ino, window).take(MAX_ACCESSES_A_CALL));
        let mut files = Vec::from_iter(parts.map(|part| part.file));
        files.dedup();
        files
    }
}

impl StreamsCtx<'_> {
    /// Returns the stream that the handle belongs to from now on, which its first read may change.
    pub fn read(&mut self, id: StreamId, file: Ino, range: Range<u64>, reply: Reply<Data>) -> StreamId {
        let now = self.env.now;
        self.streams.keep_reviewing(now);
        let is_segment = self.streams.get(id).is_some_and(|stream| stream.ino != file);
        let part =
            Part { file, range, base: if is_segment { self.streams.titles.locate(file).1 } else { 0 } };
        let (offset, len) = (part.base + part.range.start, Bytes(length(&part.range)));
        let id = self.identify(id, offset);
        if let Some(stream) = self.streams.all.get(&id).filter(|stream| !stream.cursors.is_empty()) {
            let dropped = stream.dropped_by_jump(offset, now);
            if stream.is_running() {
                self.streams.habits.note_read(len);
                self.streams.habits.note_jump(dropped.unwrap_or_default());
            }
            if dropped.is_some() || stream.is_far_from(offset) {
                self.cancel_read_ahead(id);
            }
        }
        self.serve_in_turn(Read { stream: id, part, reply });
        id
    }

    pub(super) fn serve(&mut self, Read { stream: id, part: Part { file, range, base }, reply }: Read) {
        let (file_end, now) = (base + self.size(file), self.env.now);
        let Some(stream) = self.streams.all.get_mut(&id) else {
            return self.env.answer(reply, Err(Error::BadHandle));
        };
        let read = base + range.start..base + range.end;
        let has_rested = now.since(stream.last_io) > RESTED;
        let (has_sought, requester) = (stream.follow(&read, file_end, now), requester(stream, file));
        let urgency = stream.urgency(&stream.cursors[0], read.start, now, Some(length(&range)));
        let is_copying = stream.is_far_ahead(now);
        let gives_up = !std::mem::replace(&mut stream.viewing.is_copying, is_copying) && is_copying;
        if has_sought {
            let stream = &self.streams.all[&id];
            let end = stream
                .first_access_end(&read)
                .min(self.probe_limit(stream, &stream.cursors[0]).unwrap_or(u64::MAX));
            let len = self.limit_on_flash(file, range.start, end.saturating_sub(read.start));
            let first = range.start..range.end.max(range.start + len).next_multiple_of(CELL);
            self.streams.edit(id, |stream| stream.cursors[0].frontier = (base + first.end).min(file_end));
            self.buffers().fetch(requester, &first, urgency);
        }
        if gives_up {
            self.give_up_reservation(id);
        }
        self.read_ahead(id);
        if has_sought || has_rested {
            self.wake_ahead(id);
        }
        self.drop_behind(file, &range);
        self.buffers.touch(requester, &range, now);
        if let Some(data) = self.buffers.gather(self.catalog.tree(), file, &range) {
            self.streams.counters.hit_bytes += length(&range);
            self.env.answer(reply, Ok(data));
        } else {
            self.streams.counters.miss_bytes += length(&range);
            self.buffers().await_bytes(requester, range, urgency, Recipient::Program(reply));
        }
    }

    pub(super) fn cancel_read_ahead(&mut self, id: StreamId) {
        for file in self.streams.files_ahead(id) {
            if let Some(offset) = self.buffers().cancel_read_ahead(file, id) {
                self.streams.rewind(file, offset);
            }
        }
    }

    /// The length of an access from `offset` on, which would be `len` on a hard disk.
    fn limit_on_flash(&self, file: Ino, offset: u64, len: u64) -> u64 {
        let is_on_flash = self.locator().bytes_on_flash(file, &(offset..offset + 1)) > 0;
        if is_on_flash { len.min(FLASH_ACCESS) } else { len }
    }

    /// What one reader that goes flat out may hold: enough to keep every disk busy, if there is that much.
    fn bulk_window(&self) -> u64 {
        let activity = self.streams.activity;
        let share =
            self.streams.bulk_memory(self.env) / (activity.bulk_readers.max(1) + activity.bulk_writers);
        share.min(4 * self.disks.slots() as u64 * self.env.settings.block.0)
    }

    /// Begins to read `file` from slack, because the reader `id` is likely to open it next.
    pub fn prefetch(&mut self, id: StreamId, file: Ino) {
        let Some(flow) = self.streams.get(id).map(|stream| stream.flow) else { return };
        let range = 0..self.bulk_window().min(self.size(file));
        self.buffers().fetch(Requester::background(file), &range, Urgency::bulk(flow));
    }

    /// Reads a small file that a viewer cannot begin without, as urgently as a stream's first bytes.
    pub fn fetch_at_once(&mut self, file: Ino) {
        let due = Some(self.env.now + FIRST_DUE);
        let urgency = Urgency { due, haste: Haste::Start, ..Urgency::bulk(Flow::File(file)) };
        let (requester, range) =
            (Requester { ino: file, owner: None, background: false }, 0..self.size(file));
        self.buffers().fetch(requester, &range, urgency);
    }

    /// Asks for whole accesses until the window ahead of the stream's newest cursor is covered.
    pub(super) fn read_ahead(&mut self, id: StreamId) {
        let (now, block) = (self.env.now, self.env.settings.block.0);
        let Some((stream, cursor)) =
            self.streams.get(id).and_then(|stream| Some((stream, stream.cursors.first()?)))
        else {
            return;
        };
        let window = stream.window(cursor, now, self.bulk_window(), block);
        let window = self.adjust_for_sleep(stream, cursor, window);
        let Window { target, access } = self.adjust_for_crowd(stream, cursor, window);
        if cursor.frontier >= target {
            return;
        }
        let (mut frontier, mut accesses) = (cursor.frontier, Vec::new());
        let parts = self.streams.titles.parts(stream.ino, frontier..target);
        'parts: for Part { file, range, base } in parts.take(MAX_ACCESSES_A_CALL) {
            for extent in self.catalog.tree().extents_within(file, &range) {
                let mut at = range.start.max(extent.offset);
                while at < range.end.min(extent.end()) {
                    if accesses.len() == MAX_ACCESSES_A_CALL {
                        break 'parts;
                    }
                    let access = self.limit_on_flash(file, at, access);
                    let is_whole = access >= block || access >= length(&extent.range());
                    let end = if is_whole {
                        extent.end()
                    } else {
                        extent.end().min(round_down(at, access) + access)
                    };
                    accesses.push((
                        requester(stream, file),
                        at..end,
                        stream.urgency(cursor, base + at, now, None),
                    ));
                    (at, frontier) = (end, base + end);
                }
            }
        }
        self.streams.edit(id, |stream| stream.cursors[0].frontier = frontier);
        for (requester, range, urgency) in accesses {
            self.buffers().fetch(requester, &range, urgency);
        }
    }
}
