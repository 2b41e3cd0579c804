//! `read`: from memory at once, or by waiting for the disks; and the read-ahead that each one sets going.

use super::{Streams, StreamsCtx};
use crate::cache::span::Data;
use crate::layout::{CELL, length, round_down};
use crate::stream::state::{Stream, Window};
use crate::units::{Ino, StreamId};
use crate::volume::blocks::Requester;
use crate::volume::buffers::Recipient;
use crate::volume::env::Reply;
use crate::volume::error::Error;
use std::ops::Range;

/// Bounds the work of one call on a file in very many pieces.
const MAX_ACCESSES_A_CALL: usize = 256;

pub struct Read {
    pub stream: StreamId,
    pub range: Range<u64>,
    pub reply: Reply<Data>,
}

fn requester(stream: &Stream) -> Requester {
    Requester { ino: stream.ino, owner: Some(stream.id), background: !stream.is_running() }
}

impl Streams {
    /// Bytes from `offset` on that readers counted on have gone, so they must ask again.
    pub(super) fn rewind(&mut self, ino: Ino, offset: u64) {
        for id in self.by_file.get(&ino).into_iter().flatten() {
            for cursor in self.all.get_mut(id).into_iter().flat_map(|stream| &mut stream.cursors) {
                cursor.frontier = cursor.frontier.min(offset.max(cursor.position));
            }
        }
    }
}

impl StreamsCtx<'_> {
    /// Returns the stream that the handle belongs to from now on, which its first read may change.
    pub fn read(&mut self, id: StreamId, range: Range<u64>, reply: Reply<Data>) -> StreamId {
        let stream = self.before_read(id, range.start);
        self.serve_in_turn(Read { stream, range, reply });
        stream
    }

    pub(super) fn serve(&mut self, Read { stream: id, range, reply }: Read) {
        let Some(stream) = self.streams.all.get_mut(&id) else {
            return self.env.answer(reply, Err(Error::BadHandle));
        };
        let (ino, offset, now) = (stream.ino, range.start, self.env.now);
        let (has_sought, requester) = (stream.follow(&range, now), requester(stream));
        let urgency = stream.urgency(&stream.cursors[0], offset, now, Some(length(&range)));
        if has_sought {
            let first = offset..stream.first_access_end(&range).next_multiple_of(CELL);
            stream.cursors[0].frontier = first.end;
            if stream.cursors.len() > 1 {
                self.cancel_read_ahead(ino, id);
            }
            self.buffers().fetch(requester, &first, urgency);
        }
        if range.end == self.size(ino) {
            self.note_end_of_file(id);
        }
        self.read_ahead(id);
        self.buffers.touch(requester, &range, now);
        if let Some(data) = self.buffers.gather(self.catalog.tree(), ino, &range) {
            self.streams.counters.hit_bytes += length(&range);
            self.env.answer(reply, Ok(data));
        } else {
            self.streams.counters.miss_bytes += length(&range);
            self.streams.keep_reviewing(now);
            self.buffers().await_bytes(requester, range, urgency, Recipient::Program(reply));
        }
    }

    pub(super) fn cancel_read_ahead(&mut self, ino: Ino, id: StreamId) {
        self.buffers()
            .cancel_read_ahead(ino, id)
            .into_iter()
            .for_each(|offset| self.streams.rewind(ino, offset));
    }

    /// What one reader that goes flat out may hold: enough to keep every disk busy, if there is that much.
    fn bulk_window(&self) -> u64 {
        let activity = self.streams.activity;
        let share =
            self.streams.bulk_memory(self.env) / (activity.bulk_readers.max(1) + activity.bulk_writers);
        share.min(4 * self.disks.slots() as u64 * self.env.settings.block.0)
    }

    /// Asks for whole accesses until the window ahead of the stream's newest cursor is covered.
    pub(super) fn read_ahead(&mut self, id: StreamId) {
        let (now, block) = (self.env.now, self.env.settings.block.0);
        let Some((stream, cursor)) =
            self.streams.get(id).and_then(|stream| Some((stream, stream.cursors.first()?)))
        else {
            return;
        };
        let Window { target, access } = stream.window(cursor, now, self.bulk_window(), block);
        if cursor.frontier >= target {
            return;
        }
        let (requester, target, mut frontier) =
            (requester(stream), target.min(self.size(stream.ino)), cursor.frontier);
        let mut accesses = Vec::new();
        for extent in self.catalog.tree().extents_within(stream.ino, &(cursor.frontier..target)) {
            frontier = frontier.max(extent.offset);
            while frontier < target.min(extent.end()) && accesses.len() < MAX_ACCESSES_A_CALL {
                let end = if access >= block {
                    extent.end()
                } else {
                    extent.end().min(round_down(frontier, access) + access)
                };
                accesses.push((frontier..end, stream.urgency(cursor, frontier, now, None)));
                frontier = end;
            }
            if accesses.len() == MAX_ACCESSES_A_CALL {
                break;
            }
        }
        self.streams.all.entry(id).and_modify(|stream| stream.cursors[0].frontier = frontier);
        accesses.into_iter().for_each(|(range, urgency)| self.buffers().fetch(requester, &range, urgency));
    }
}
