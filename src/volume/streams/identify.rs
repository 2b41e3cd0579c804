//! Tells which viewing a new handle belongs to.
//!
//! A server opens one title for many viewers, so an `open` that may be a returning viewer's is never refused. Its
//! first read then either continues a viewing, or is taken for a jump and borrows a viewing's reservation. If
//! the lender reads again they were two people, and the borrower needs a place of its own.

use super::{Streams, StreamsCtx};
use crate::stream::state::{Standing, Stream};
use crate::units::{Direction, StreamId, Time};
use std::time::Duration;

/// A connection that a viewer has abandoned may go on being read for this long.
const OVERLAP: Duration = Duration::from_secs(1);
/// A first read before this offset is more often a newcomer's than a jump.
const TITLE_START: u64 = 64 << 10;
/// A jump often lands on the very segment that the viewer once left, so this many such returns prove nothing.
const CHANCE_RECLAIMS: u32 = 2;

/// Browsers ask for the next range before their server has noticed that they dropped the last.
fn may_overlap(earlier: &Stream, later: &Stream) -> bool {
    let is_same_thread = earlier.opener.thread == later.opener.thread && earlier.is_established();
    earlier.preroll.is_some() || (earlier.has_streamed() && (later.opener.viewer.is_some() || is_same_thread))
}

/// It was let in as a returning viewer, and has not proved to be one.
fn is_stranger(stream: &Stream) -> bool {
    (stream.viewing.unconfirmed && stream.standing == Standing::Idle)
        || (stream.standing == Standing::Postponed && !stream.owed)
}

impl Streams {
    /// The other viewings of the same track that may be the same person's.
    pub(super) fn kin<'a>(&'a self, stream: &'a Stream, now: Time) -> impl Iterator<Item = &'a Stream> {
        self.titles.alternatives(stream.ino).flat_map(|ino| self.of_file(ino)).filter(move |other| {
            (other.id != stream.id
                && other.direction == Direction::Read
                && other.index.is_some()
                && !other.paced)
                && other.opener.may_be(&stream.opener)
                && (other.closed.is_none() || other.is_running() || now < other.forgotten_at())
        })
    }

    /// Whether `stream`, which has just been opened, may be the next step of a viewer who has begun.
    pub(super) fn may_be_returning(&self, stream: &Stream, now: Time) -> bool {
        let kin = || self.kin(stream, now);
        if stream.preroll.is_some() {
            return kin().any(|other| {
                other.closed.is_none()
                    || other.is_running()
                    || other.has_streamed()
                    || other.viewing.lent_to.is_some()
            });
        }
        let resting = kin().filter(|other| other.closed.is_some() && other.has_streamed()).count();
        let claims = kin().filter(|other| other.viewing.unconfirmed).count();
        resting > claims
            || (kin().any(|other| other.closed.is_none() && may_overlap(other, stream))
                && !kin().any(is_stranger))
    }

    /// Whether a server has named the viewer of `stream`, and that viewer is watching already.
    pub(super) fn knows_by_name(&self, stream: &Stream, now: Time) -> bool {
        stream.opener.viewer.is_some()
            && self.may_be_returning(stream, now)
            && !self.kin(stream, now).any(is_stranger)
    }

    /// Who has the reservation of a viewing that `borrower` may have taken over.
    fn best_lender<'a>(&'a self, borrower: &'a Stream, now: Time) -> Option<&'a Stream> {
        let has_stopped = |other: &&Stream| {
            other.latest_open < borrower.id
                && other.last_io < borrower.started + OVERLAP
                && (other.closed.is_some() || (!borrower.viewing.unconfirmed && may_overlap(other, borrower)))
        };
        let has_a_claim = |other: &&Stream| {
            other.viewing.lent_to.is_none()
                && (other.standing == Standing::Reserved
                    || (!(borrower.viewing.unconfirmed || borrower.owed)
                        && (other.was_let_in() || other.viewing.is_paused)))
        };
        self.kin(borrower, now).filter(has_stopped).filter(has_a_claim).max_by_key(|other| {
            (
                other.is_at_the_door(),
                other.closed.is_some(),
                other.standing == Standing::Reserved,
                other.last_io,
                other.id,
            )
        })
    }

    /// Those whose reservation `borrower` has.
    pub(super) fn lenders(&self, borrower: StreamId) -> impl Iterator<Item = &Stream> {
        let files = self.get(borrower).into_iter().flat_map(|stream| self.titles.alternatives(stream.ino));
        files.flat_map(|ino| self.of_file(ino)).filter(move |other| other.viewing.lent_to == Some(borrower))
    }

    /// `to` gets the reservation of `from`, and with it the debts to earlier lenders.
    pub(super) fn pass_reservation(&mut self, from: StreamId, to: StreamId) {
        for lender in Vec::from_iter(self.lenders(from).map(|lender| lender.id)) {
            self.edit(lender, |lender| lender.viewing.lent_to = Some(to));
        }
        let [Some(from), Some(to)] = self.all.get_disjoint_mut([&from, &to]) else { return };
        (to.standing, to.owed, to.viewing.lent_to) = (Standing::Reserved, false, None);
        (to.supply, to.zone, to.admitted_from_memory) = (from.supply, from.zone, from.admitted_from_memory);
        to.site = from.site.clone();
        from.standing = Standing::Idle;
    }
}

impl StreamsCtx<'_> {
    /// Gives `id` the reservation, or the place in line, of a viewing that has stopped. False if it has none yet.
    pub(super) fn borrow(&mut self, id: StreamId) -> bool {
        let reader =
            self.streams.get(id).filter(|stream| stream.direction == Direction::Read && !stream.paced);
        let Some(lender) = reader.and_then(|stream| self.streams.best_lender(stream, self.env.now)) else {
            return false;
        };
        let (from, held, is_paused) =
            (lender.id, lender.standing == Standing::Reserved, lender.viewing.is_paused);
        if held {
            self.streams.pass_reservation(from, id);
        } else if is_paused {
            self.streams.habits.note_return();
        }
        self.streams
            .edit(from, |lender| (lender.standing, lender.viewing.lent_to) = (Standing::Idle, Some(id)));
        self.streams.edit(id, |stream| stream.owed = !held);
        held
    }

    /// The stream that a read at `offset` belongs to, which the first read after an `open` may change.
    pub(super) fn identify(&mut self, mut id: StreamId, offset: u64) -> StreamId {
        let (Some(stream), now) = (self.streams.get(id), self.env.now) else { return id };
        if stream.viewing.unconfirmed {
            let is_admitted = stream.standing != Standing::Idle && self.streams.lenders(id).next().is_none();
            let kin = self.streams.kin(stream, now).filter(|other| {
                other.ino == stream.ino
                    && (other.closed.is_some() || (!is_admitted && may_overlap(other, stream)))
            });
            let continued = kin.filter_map(|other| Some((other, other.resumes_at(offset)?)));
            let nearest = continued.min_by_key(|(other, (_, off))| (*off, other.closed.is_none(), other.id));
            match nearest.map(|(other, (cursor, _))| (other.id, cursor)) {
                Some((viewing, cursor)) => {
                    self.join(id, viewing, is_admitted);
                    let is_restless = self.streams.habits.is_restless();
                    self.streams.edit(viewing, |stream| stream.resume_at(cursor, offset, now, is_restless));
                    id = viewing;
                }
                None if is_admitted => self.streams.edit(id, |stream| stream.viewing.unconfirmed = false),
                None => self.take_for_a_jump(id, offset),
            }
        }
        self.reclaim(id);
        self.wake_if_idle(id);
        id
    }

    /// The handle of `presumed` goes on with `viewing`.
    fn join(&mut self, presumed: StreamId, viewing: StreamId, is_admitted: bool) {
        let is_reserved = |id| self.streams.all[&id].standing == Standing::Reserved;
        if is_admitted && is_reserved(presumed) && !is_reserved(viewing) {
            self.streams.pass_reservation(presumed, viewing);
        }
        let opener = self.streams.all[&presumed].opener.clone();
        self.drop_stream(presumed);
        self.streams.reopen(viewing, presumed, opener);
    }

    fn take_for_a_jump(&mut self, id: StreamId, offset: u64) {
        self.streams.edit(id, |stream| stream.viewing.unconfirmed = false);
        // Newcomers to a segmented title are known by their request for its playlist.
        if offset < TITLE_START && self.streams.all[&id].preroll.is_none() {
            self.give_up_reservation(id);
            if self.try_promote(id, false) {
                self.streams.counters.admitted += 1;
                return;
            }
        }
        if self.streams.all[&id].standing != Standing::Reserved && !self.borrow(id) {
            self.find_own_place(id);
        }
        let left = self.streams.lenders(id).max_by_key(|lender| lender.last_io);
        if let Some((lender, dropped)) = left.map(|lender| (lender.id, lender.at_stake(self.env.now))) {
            self.streams.habits.note_jump(dropped.unwrap_or_default());
            self.streams.edit(id, |stream| stream.viewing.has_jumped = dropped.is_some());
            self.cancel_read_ahead(lender);
        }
    }

    /// For a reader with nobody to borrow from. If it reads segments it has most likely been admitted at the
    /// playlist, and was then mistaken for another, so it may have the margin.
    fn find_own_place(&mut self, id: StreamId) {
        let (was_owed, is_segmented) = (self.streams.all[&id].owed, self.streams.all[&id].preroll.is_some());
        self.streams.edit(id, |stream| stream.owed |= is_segmented);
        if !self.try_promote(id, was_owed || is_segmented) {
            self.streams.edit(id, |stream| stream.owed = was_owed);
        }
    }

    /// `id` reads again, so whoever borrowed its reservation is someone else.
    fn reclaim(&mut self, id: StreamId) {
        let stream = &self.streams.all[&id];
        let Some(borrower) = stream.viewing.lent_to.and_then(|borrower| self.streams.get(borrower)) else {
            return;
        };
        if stream.latest_open < borrower.id && self.env.now < borrower.started + OVERLAP {
            return;
        }
        let may_be_a_jump = stream.preroll.is_some()
            && borrower.closed.is_some()
            && stream.viewing.reclaims < CHANCE_RECLAIMS;
        // Browsers look at a file's end before they go on where they were.
        let is_watching = borrower.closed.is_none() || borrower.is_established();
        let (borrower, held) = (borrower.id, borrower.standing == Standing::Reserved);
        self.streams.edit(id, |stream| {
            (stream.viewing.lent_to, stream.owed) = (None, true);
            stream.viewing.reclaims += 1;
        });
        if !held {
            return;
        }
        self.streams.pass_reservation(borrower, id);
        if (is_watching || may_be_a_jump) && !self.borrow(borrower) {
            match may_be_a_jump {
                true => self.streams.edit(borrower, |borrower| borrower.viewing.lent_to = Some(id)),
                false => self.find_own_place(borrower),
            }
        }
    }

    /// One who comes back after a lapse is first in line.
    pub(super) fn wake_if_idle(&mut self, id: StreamId) {
        let sleeps = |stream: &&mut Stream| {
            stream.standing == Standing::Idle
                && stream.viewing.lent_to.is_none()
                && !stream.viewing.is_copying
        };
        let Some(stream) = self.streams.all.get_mut(&id).filter(sleeps) else { return };
        if std::mem::take(&mut stream.viewing.is_paused) {
            stream.owed = true;
            if stream.direction == Direction::Read {
                self.streams.habits.note_return();
            }
        }
        if !self.borrow(id) {
            self.try_promote(id, true);
        }
    }
}
