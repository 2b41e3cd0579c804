//! `read`: from memory at once, or by waiting for a fetch; and the read-ahead that each one sets going.

use super::fetch::Fetch;
use crate::cache::span::{Data, Span};
use crate::layout::{CELL, length, overlap, round_down};
use crate::scheduler::request::Urgency;
use crate::stream::state::{Stream, Window};
use crate::units::{Ino, StreamId, Time};
use crate::volume::engine::Then;
use crate::volume::{Engine, Error, HandleId, Reply};
use std::ops::Range;

/// Bounds the work of one call on a file in very many pieces.
const MAX_ACCESSES_A_CALL: usize = 256;

pub struct Waiter {
    pub range: Range<u64>,
    pub since: Time,
    fetch: Fetch,
    urgency: Urgency,
    then: Then<Data>,
}

impl Waiter {
    pub fn waive_deadline(&mut self, owner: StreamId) {
        if self.fetch.owner == Some(owner) {
            self.urgency = Urgency::bulk(self.urgency.flow);
        }
    }
}

pub struct Read {
    pub stream: StreamId,
    pub range: Range<u64>,
    pub reply: Reply<Data>,
}

fn fetch_for(stream: &Stream) -> Fetch {
    Fetch { owner: Some(stream.id), background: !stream.is_running(), ..Fetch::background(stream.ino) }
}

impl Engine {
    pub fn read(&mut self, handle: HandleId, offset: u64, len: u32, reply: Reply<Data>) {
        let Some((ino, Some(id))) = self.handles.open.get(&handle).map(|handle| (handle.ino, handle.reader))
        else {
            return self.answer(reply, Err(Error::BadHandle));
        };
        let range = offset..offset.saturating_add(u64::from(len)).min(self.size(ino));
        if range.is_empty() {
            return self.answer(reply, Ok(Data::default()));
        }
        let stream = self.before_read(handle, id, offset);
        self.serve_in_turn(Read { stream, range, reply });
    }

    pub(super) fn serve(&mut self, Read { stream: id, range, reply }: Read) {
        let Some(stream) = self.streams.all.get_mut(&id) else {
            return self.answer(reply, Err(Error::BadHandle));
        };
        let (ino, offset, now) = (stream.ino, range.start, self.now);
        let (sought, fetch) = (stream.follow(&range, now), fetch_for(stream));
        let urgency = stream.urgency(&stream.cursors[0], offset, now, Some(length(&range)));
        if sought {
            let first = offset..stream.first_access_end(&range).next_multiple_of(CELL);
            stream.cursors[0].frontier = first.end;
            if stream.cursors.len() > 1 {
                self.cancel_read_ahead(ino, id);
            }
            self.fetch_missing(&fetch, &first, urgency);
        }
        if range.end == self.size(ino) {
            self.note_end_of_file(id);
        }
        self.read_ahead(id);
        self.cache.touch(ino, &range, now, fetch.background);
        match self.gather(ino, &range) {
            Some(data) => {
                self.counters.hit_bytes += length(&range);
                self.answer(reply, Ok(data));
            }
            None => {
                self.counters.miss_bytes += length(&range);
                self.await_bytes(fetch, range, urgency, Engine::answering(reply));
            }
        }
    }

    /// How much of `range` is in memory or on its way.
    pub(in crate::volume) fn resident_bytes(&self, ino: Ino, range: &Range<u64>) -> u64 {
        let (cached, file) = (self.cache.of(ino), self.files.get(&ino));
        let coming =
            file.map_or(0, |file| file.fetching.bytes_within(range) + file.unwritten.bytes_within(range));
        cached.map_or(0, |cached| cached.bytes_within(range)) + coming
    }

    /// The file's bytes, if all of them are in memory or in holes.
    pub(super) fn gather(&self, ino: Ino, range: &Range<u64>) -> Option<Data> {
        let (file, cached) = (self.files.get(&ino), self.cache.of(ino));
        let (mut data, mut at) = (Data::default(), range.start);
        'spans: while at < range.end {
            let mut end = range.end;
            let newest = file.and_then(|file| file.unwritten.from(at).next());
            let clean = cached
                .and_then(|cached| cached.from(at).next())
                .map(|(found, cached)| (found, &cached.block));
            for (found, block) in newest.into_iter().chain(clean) {
                if found.start <= at {
                    data.0.push(Span { range: at..found.end.min(end), block: Some(block.clone()) });
                    at = found.end.min(end);
                    continue 'spans;
                }
                end = end.min(found.start);
            }
            if let Some(extent) = self.tree.extents(ino).and_then(|extents| extents.from(at).next()) {
                end = (extent.offset > at).then_some(end.min(extent.offset))?;
            }
            data.0.extend(Span::zeros(at..end));
            at = end;
        }
        Some(data)
    }

    pub(in crate::volume) fn await_bytes(
        &mut self, fetch: Fetch, range: Range<u64>, urgency: Urgency, then: Then<Data>,
    ) {
        let (ino, since) = (fetch.ino, self.now);
        self.file(ino).waiters.push(Waiter { range: range.clone(), since, fetch, urgency, then });
        self.keep_rounds_going();
        self.wake(ino, &range);
    }

    /// Answers the reads within `changed` that can now be answered, and sees that the others' bytes are coming.
    pub(super) fn wake(&mut self, ino: Ino, changed: &Range<u64>) {
        let size = self.size(ino);
        let Some(file) = self.files.get_mut(&ino) else { return };
        let woken: Vec<Waiter> =
            file.waiters.extract_if(.., |waiter| overlap(&waiter.range, changed)).collect();
        for mut waiter in woken {
            waiter.range.end = waiter.range.end.min(size);
            if let Some(data) = self.gather(ino, &waiter.range) {
                if let Some(stream) = waiter.fetch.owner.and_then(|owner| self.streams.all.get_mut(&owner)) {
                    stream.pace.waited(self.now.since(waiter.since));
                }
                self.resume(waiter.then, Ok(data));
            } else {
                let (fetch, range, urgency) = (waiter.fetch.clone(), waiter.range.clone(), waiter.urgency);
                self.file(ino).waiters.push(waiter);
                self.fetch_missing(&fetch, &range, urgency);
            }
        }
        self.settle(ino);
    }

    pub(in crate::volume) fn fail_waiters(
        &mut self, ino: Ino, which: impl Fn(&Waiter) -> bool, error: &Error,
    ) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        for waiter in file.waiters.extract_if(.., |waiter| which(waiter)).collect::<Vec<_>>() {
            self.resume(waiter.then, Err(error.clone()));
        }
    }

    /// Asks for whole accesses until the window ahead of the stream's newest cursor is covered.
    pub(in crate::volume) fn read_ahead(&mut self, id: StreamId) {
        let (now, block, bulk) = (self.now, self.pool.settings.block.0, self.bulk_window());
        let Some((stream, cursor)) =
            self.streams.all.get(&id).and_then(|stream| Some((stream, stream.cursors.first()?)))
        else {
            return;
        };
        let Window { target, access } = stream.window(cursor, now, bulk, block);
        if cursor.frontier >= target {
            return;
        }
        let (fetch, target, mut frontier) =
            (fetch_for(stream), target.min(self.size(stream.ino)), cursor.frontier);
        let mut accesses = Vec::new();
        for extent in self
            .tree
            .extents(stream.ino)
            .into_iter()
            .flat_map(|extents| extents.within(&(cursor.frontier..target)))
        {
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
        if let Some(stream) = self.streams.all.get_mut(&id) {
            stream.cursors[0].frontier = frontier;
        }
        accesses.into_iter().for_each(|(range, urgency)| self.fetch_missing(&fetch, &range, urgency));
    }

    /// Bytes from `offset` on that readers counted on have gone, so they must ask again.
    pub(super) fn rewind(&mut self, ino: Ino, offset: u64) {
        for id in self.files.get(&ino).into_iter().flat_map(|file| &file.streams) {
            for cursor in self.streams.all.get_mut(id).into_iter().flat_map(|stream| &mut stream.cursors) {
                cursor.frontier = cursor.frontier.min(offset.max(cursor.position));
            }
        }
    }
}
