//! What becomes of a stream when its handles are closed, or when it stops moving.

use super::{StreamEvent, Streams, StreamsCtx};
use crate::stream::opener::Opener;
use crate::stream::state::{Standing, Stream};
use crate::stream::viewing::LINGER;
use crate::units::{Direction, StreamId};
use std::sync::Arc;

/// In each direction.
const MAX_LINGERING: usize = 8192;

impl Streams {
    /// Closed streams, oldest first.
    pub(super) fn lingering(&self, direction: Direction) -> impl Iterator<Item = &Stream> {
        self.lingering[direction as usize].iter().filter_map(|(_, id)| self.get(*id))
    }

    /// `id` gets the handle that was opened as `opened_as`.
    pub(super) fn reopen(&mut self, id: StreamId, opened_as: StreamId, opener: Arc<Opener>) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        if let Some(closed) = stream.closed.take() {
            self.lingering[stream.direction as usize].remove(&(closed, id));
        }
        (stream.handles, stream.latest_open, stream.opener) = (stream.handles + 1, opened_as, opener);
        (stream.viewing.has_left, stream.viewing.is_finished) = (false, false);
    }
}

impl StreamsCtx<'_> {
    /// One of the stream's handles has been closed.
    pub fn close_stream(&mut self, id: StreamId) {
        let Some(stream) = self.streams.all.get_mut(&id) else { return };
        stream.handles -= 1;
        let stays = match stream.direction {
            _ if stream.handles > 0 => return,
            Direction::Read => self.end_reading(id),
            Direction::Write => self.end_writing(id),
        };
        if stays { self.linger(id) } else { self.drop_stream(id) }
    }

    /// Whether the reader may be back.
    fn end_reading(&mut self, id: StreamId) -> bool {
        let (stream, now) = (&self.streams.all[&id], self.env.now);
        let (exists, grows) = match self.streams.titles.rendition(stream.ino) {
            Some(rendition) => (true, rendition.grows),
            None => {
                let is_writing =
                    |other: &Stream| other.direction == Direction::Write && other.closed.is_none();
                (self.catalog.tree().is_linked(stream.ino), self.streams.of_file(stream.ino).any(is_writing))
            }
        };
        let is_known = stream.index.is_some() && !stream.viewing.is_presumed;
        let Some(cursor) = stream.cursors.first().filter(|_| exists && is_known) else {
            return false;
        };
        let is_finished =
            !grows && cursor.position >= self.size(stream.ino) && cursor.consumed >= stream.moved / 2;
        // A copy of segments is kept in mind from one to the next.
        if (stream.viewing.is_copying && stream.preroll.is_none())
            || (is_finished && stream.has_streamed() && !stream.has_kept_time(now))
        {
            return false;
        }
        // A probe keeps no reservation, only a trace, so that small range requests can add up to a stream.
        if is_finished || !stream.has_streamed() {
            self.give_up_reservation(id);
            self.cancel_read_ahead(id);
        }
        // A reader known only by its pace could not be recognised if it came back.
        self.streams.edit(id, |stream| {
            (stream.viewing.is_finished, stream.viewing.has_left) =
                (is_finished, stream.paced || stream.viewing.is_copying)
        });
        true
    }

    pub(super) fn linger(&mut self, id: StreamId) {
        let (Some(stream), now) = (self.streams.all.get_mut(&id), self.env.now) else { return };
        stream.closed = Some(now);
        let lingering = &mut self.streams.lingering[stream.direction as usize];
        lingering.insert((now, id));
        if let Some(&(_, oldest)) = lingering.first().filter(|_| lingering.len() > MAX_LINGERING) {
            self.drop_stream(oldest);
        }
        self.streams.keep_reviewing(now);
    }

    /// If the reservation was borrowed, it goes back.
    pub(super) fn give_up_reservation(&mut self, id: StreamId) {
        let Some(stream) = self.streams.get(id) else { return };
        let (held, is_successor) = (stream.standing == Standing::Reserved, stream.is_established());
        let playing = self.streams.lenders(id).filter(|lender| self.env.now < lender.lapses_at());
        match playing.max_by_key(|lender| (lender.last_io, lender.id)).map(|lender| lender.id) {
            Some(lender) if held => self.streams.pass_reservation(id, lender),
            _ => {
                for lender in Vec::from_iter(self.streams.lenders(id).map(|lender| lender.id)) {
                    self.streams.edit(lender, |lender| {
                        (lender.viewing.lent_to, lender.viewing.is_paused) =
                            (None, !is_successor && lender.is_established());
                    });
                }
                self.streams.events.extend(held.then_some(StreamEvent::RoomFreed));
            }
        }
        self.streams.edit(id, |stream| (stream.standing, stream.owed) = (Standing::Idle, false));
    }

    pub(super) fn remove_stream(&mut self, id: StreamId) -> Option<Stream> {
        self.cancel_read_ahead(id);
        let stream = self.streams.all.remove(&id)?;
        if let Some(closed) = stream.closed {
            self.streams.lingering[stream.direction as usize].remove(&(closed, id));
        }
        let others = self.streams.by_file.entry(stream.ino).or_default();
        others.retain(|&other| other != id);
        if others.is_empty() {
            self.streams.by_file.remove(&stream.ino);
            self.streams.titles.forget_if_unlisted(stream.ino);
        }
        Some(stream)
    }

    pub(super) fn drop_stream(&mut self, id: StreamId) {
        self.give_up_reservation(id);
        self.remove_stream(id);
    }

    /// Ends the reservations whose clocks have run out, and forgets those who will not be back.
    pub(super) fn review_lapses(&mut self) {
        let (now, mut lapsed) = (self.env.now, Vec::new());
        for stream in self.streams.all.values_mut() {
            // A named viewer outlives the server's processes.
            let may_exit =
                stream.closed.is_some_and(|closed| stream.is_running() || now.since(closed) < LINGER)
                    && stream.direction == Direction::Read
                    && stream.opener.viewer.is_none();
            if may_exit && !(self.env.options.process_exists)(stream.opener.pid) {
                (stream.viewing.has_left, stream.viewing.is_paused) = (true, false);
            }
            lapsed.extend((stream.is_running() && now >= stream.lapses_at()).then_some(stream.id));
        }
        lapsed.sort_unstable();
        for id in lapsed {
            self.give_up_reservation(id);
            let Some(stream) = self.streams.all.get_mut(&id) else { continue };
            stream.viewing.is_paused = stream.is_established() && !stream.viewing.has_left;
            if stream.viewing.is_paused && stream.direction == Direction::Read {
                self.streams.habits.note_lapse();
            }
        }
        // A probe or a thumbnail that has borrowed from a viewing must not be the end of it.
        let is_probed = |stream: &Stream| {
            let borrower = stream.viewing.lent_to.and_then(|id| self.streams.get(id));
            borrower.is_some_and(|borrower| !borrower.is_established()) && now < stream.remembered_until()
        };
        let closed =
            [Direction::Read, Direction::Write].into_iter().flat_map(|way| self.streams.lingering(way));
        let forgotten = closed.filter(|stream| now >= stream.forgotten_at() && !is_probed(stream));
        Vec::from_iter(forgotten.map(|stream| stream.id)).into_iter().for_each(|id| self.drop_stream(id));
    }
}
