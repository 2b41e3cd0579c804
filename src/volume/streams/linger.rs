//! Programs close and reopen in the middle of a title, so a reservation outlives its handle for a while.

use super::{StreamEvent, StreamsCtx};
use crate::stream::state::{Opener, Standing, Stream};
use crate::units::{Direction, Ino, StreamId, Time};
use std::sync::Arc;
use std::time::Duration;

const LINGER: Duration = Duration::from_secs(5);
const MAX_LINGERING: usize = 8192;

impl StreamsCtx<'_> {
    pub fn close_stream(&mut self, id: StreamId) {
        let now = self.env.now;
        let Some(stream) = self.streams.all.get_mut(&id) else { return };
        if let Some(rate) = stream.rate().filter(|_| now < stream.unseen_until) {
            // It may have been playing all the while.
            stream.moved += rate.bytes_in(now.since(stream.last_io)).0;
        }
        let stream = &self.streams.all[&id];
        let (ino, reads, held) =
            (stream.ino, stream.direction == Direction::Read, stream.standing == Standing::Reserved);
        let finished = reads
            && stream.has_streamed()
            && stream.cursors.first().is_some_and(|cursor| {
                cursor.position >= self.size(ino) && cursor.consumed >= stream.moved / 2
            });
        let exists = self.catalog.tree().get(ino).is_some_and(|inode| inode.links > 0) || !reads;
        if finished
            || !exists
            || stream.index.is_none()
            || stream.moved == 0
            || (!reads && !stream.has_streamed())
        {
            self.drop_stream(id);
        } else {
            // A probe keeps no reservation, only a trace, so that small range requests can add up to a stream.
            if !stream.has_streamed() {
                self.give_up_reservation(id, Standing::Idle);
                self.cancel_read_ahead(ino, id);
            }
            self.linger(id, now);
        }
        if held {
            self.streams.events.push_back(StreamEvent::RoomFreed);
        }
    }

    fn linger(&mut self, id: StreamId, since: Time) {
        self.streams.all.entry(id).and_modify(|stream| stream.closed = Some(since));
        self.streams.lingering.push_back(id);
        self.streams.keep_reviewing(self.env.now);
        if self.streams.lingering.len() > MAX_LINGERING
            && let Some(&oldest) = self.streams.lingering.front()
        {
            self.drop_stream(oldest);
        }
    }

    /// If the reservation was borrowed, it goes back.
    pub(super) fn give_up_reservation(&mut self, id: StreamId, standing: Standing) {
        let Some(stream) = self.streams.all.get_mut(&id) else { return };
        let (ino, held) =
            (stream.ino, std::mem::replace(&mut stream.standing, standing) == Standing::Reserved);
        for other in self.streams.by_file.get(&ino).into_iter().flatten().filter(|_| held) {
            if let Some(lender) = self.streams.all.get_mut(other).filter(|other| other.lent_to == Some(id)) {
                (lender.standing, lender.lent_to) = (Standing::Reserved, None);
            }
        }
    }

    fn remove_stream(&mut self, id: StreamId) -> Option<Stream> {
        let stream = self.streams.all.remove(&id)?;
        if stream.closed.is_some() {
            self.streams.lingering.retain(|&other| other != id);
        }
        let others = self.streams.by_file.entry(stream.ino).or_default();
        others.retain(|&other| other != id);
        if others.is_empty() {
            self.streams.by_file.remove(&stream.ino);
        }
        self.cancel_read_ahead(stream.ino, id);

        Some(stream)
    }

    fn drop_stream(&mut self, id: StreamId) {
        self.give_up_reservation(id, Standing::Idle);
        self.remove_stream(id);
    }

    pub(super) fn expire_lingering(&mut self) {
        let expired = |id: &&StreamId| {
            self.streams
                .all
                .get(id)
                .and_then(|stream| stream.closed)
                .is_none_or(|at| self.env.now.since(at) >= LINGER)
        };
        self.streams
            .lingering
            .iter()
            .filter(expired)
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.drop_stream(id));
    }

    fn lingering_readers(&self, ino: Ino, uid: u32) -> impl Iterator<Item = &Stream> {
        self.streams.of_file(ino).filter(move |stream| {
            stream.closed.is_some() && stream.direction == Direction::Read && stream.opener.uid == uid
        })
    }

    fn reopen(&mut self, id: StreamId, opener: &Arc<Opener>) {
        self.streams.lingering.retain(|&other| other != id);
        self.streams.all.entry(id).and_modify(|stream| {
            (stream.closed, stream.opener, stream.last_io) = (None, opener.clone(), self.env.now)
        });
    }

    pub(super) fn take_over_reader(&mut self, ino: Ino, opener: &Arc<Opener>) -> Option<StreamId> {
        let holds_a_place = |stream: &&Stream| stream.was_let_in() || stream.lent_to.is_some();
        let candidates = self.lingering_readers(ino, opener.uid).filter(holds_a_place);
        let id = candidates
            .filter(|stream| stream.opener.priority == opener.priority)
            .max_by_key(|stream| (stream.standing == Standing::Reserved, stream.closed))?
            .id;
        self.reopen(id, opener);
        self.streams.all.entry(id).and_modify(|stream| stream.unconfirmed = true);
        Some(id)
    }

    /// The stream that a read at `offset` belongs to, which the first read after an `open` may change.
    pub(super) fn before_read(&mut self, mut id: StreamId, offset: u64) -> StreamId {
        self.streams.keep_reviewing(self.env.now);
        let Some(stream) = self.streams.all.get_mut(&id) else { return id };
        let (unconfirmed, lent_to) = (std::mem::take(&mut stream.unconfirmed), stream.lent_to);
        if unconfirmed && stream.continues_at(offset) {
            self.borrower(lent_to)
                .into_iter()
                .for_each(|borrower| self.pass_reservation(borrower, id, false));
        } else if unconfirmed {
            id = self.identify_viewer(id, offset);
        }
        self.wake_if_idle(id);
        id
    }

    /// A web server opens one file for many viewers under one user. Only where they read tells them apart.
    fn identify_viewer(&mut self, presumed: StreamId, offset: u64) -> StreamId {
        let stream = &self.streams.all[&presumed];
        let (ino, opener, fresh, standing, last_io) =
            (stream.ino, stream.opener.clone(), stream.moved == 0, stream.standing, stream.last_io);
        let (directory, index) = (stream.directory, stream.index.clone());
        let found = self
            .lingering_readers(ino, opener.uid)
            .find(|other| other.continues_at(offset))
            .map(|other| (other.id, other.standing, other.lent_to));
        if fresh && found.is_none() {
            return presumed;
        }
        if fresh {
            self.remove_stream(presumed);
        } else {
            self.linger(presumed, stream_last_read(&self.streams.all[&presumed]).unwrap_or(last_io));
        }
        let Some((id, had, lent_to)) = found else {
            let mut newcomer = self.new_stream(ino, directory, &opener, Direction::Read);
            newcomer.index = index;
            let id = self.streams.add(newcomer);
            // With no room it may be the same viewer after a seek, so it borrows until that proves wrong.
            if !self.try_promote(id, false) && standing == Standing::Reserved {
                self.pass_reservation(presumed, id, true);
            }
            return id;
        };
        self.reopen(id, &opener);
        match self.borrower(lent_to) {
            _ if had == Standing::Reserved => {}
            _ if fresh => drop(
                self.streams
                    .all
                    .entry(id)
                    .and_modify(|stream| (stream.standing, stream.lent_to) = (standing, None)),
            ),
            Some(borrower) => self.pass_reservation(borrower, id, false),
            None => drop(self.try_promote(id, false)),
        }
        id
    }

    /// Who a reservation was lent to, if they still hold it.
    fn borrower(&self, lent_to: Option<StreamId>) -> Option<StreamId> {
        lent_to
            .filter(|id| self.streams.all.get(id).is_some_and(|stream| stream.standing == Standing::Reserved))
    }

    fn pass_reservation(&mut self, from: StreamId, to: StreamId, on_loan: bool) {
        self.streams.all.entry(from).and_modify(|stream| {
            (stream.standing, stream.lent_to) = (Standing::Postponed, on_loan.then_some(to))
        });
        self.streams
            .all
            .entry(to)
            .and_modify(|stream| (stream.standing, stream.lent_to) = (Standing::Reserved, None));
    }

    fn wake_if_idle(&mut self, id: StreamId) {
        if let Some(stream) = self.streams.all.get_mut(&id).filter(|stream| stream.standing == Standing::Idle)
        {
            stream.resumed = true;
            self.try_promote(id, true);
        }
    }

    pub fn note_write(&mut self, id: StreamId, bytes: u64) {
        self.streams.keep_reviewing(self.env.now);
        self.streams.all.entry(id).and_modify(|stream| stream.note_io(bytes, self.env.now));
        self.wake_if_idle(id);
    }

    fn is_same_recorder(heir: &Stream, other: &Stream) -> bool {
        let same_program = (other.opener.pid, other.opener.uid) == (heir.opener.pid, heir.opener.uid);
        let same_rate = if heir.index.is_some() {
            other.rate() == heir.rate()
        } else {
            other.paced && other.directory == heir.directory
        };
        other.direction == Direction::Write && other.was_let_in() && same_program && same_rate
    }

    /// A recorder's next file takes the place of its last.
    pub(super) fn inherit_recording(&mut self, heir: &mut Stream) -> bool {
        let lingering = self.streams.lingering.iter().filter_map(|id| self.streams.all.get(id));
        let last = lingering
            .filter(|other| Self::is_same_recorder(heir, other))
            .max_by_key(|other| other.opener.thread == heir.opener.thread);
        let Some(last) = last.map(|last| last.id).and_then(|id| self.remove_stream(id)) else { return false };
        heir.succeed(last);
        true
    }

    /// Some recorders open the next file before closing the last, and `release` can arrive late.
    pub(super) fn overlap_recording(&mut self, heir: &mut Stream) -> bool {
        let own = |other: &&Stream| {
            Self::is_same_recorder(heir, other)
                && other.opener.thread == heir.opener.thread
                && other.directory == heir.directory
        };
        let recordings: Vec<&Stream> = self.streams.all.values().filter(own).take(2).collect();
        let ([last], Direction::Write) = (&recordings[..], heir.direction) else { return false };
        if !last.has_streamed() {
            return false;
        }
        (heir.standing, heir.owed, heir.moved, heir.supply) =
            (last.standing, last.owed, last.moved, last.supply);
        let last = last.id;
        self.streams
            .all
            .entry(last)
            .and_modify(|stream| (stream.standing, stream.owed) = (Standing::Postponed, false));
        true
    }
}

fn stream_last_read(stream: &Stream) -> Option<Time> {
    stream.cursors.first().map(|cursor| cursor.last_read)
}
