//! When the kernel may keep its own copy of a large file that is all in the cache.
//!
//! The engine never sees a read that the kernel answers, and it must see a stream's reads to know its place.
//! So a stream starts with the kernel's copy emptied, unless its program has just gone through the whole file
//! flat out, as no viewer does. If that guess is wrong nobody starves: the unseen stream keeps its reservation.

use super::StreamsCtx;
use crate::stream::state::{Opener, Stream};
use crate::units::{Direction, Ino, StreamId, Time};
use crate::volume::limits::LARGE_FILE;
use std::sync::Arc;
use std::time::Duration;

const SKIM_REMEMBERED: Duration = Duration::from_secs(60);
const SKIMS_KEPT: usize = 64;

/// Whether a reader of a large file may go through the kernel's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Never,
    /// If that is emptied first, and no other handle fills it.
    Emptied,
    Kept,
}

/// A program went through most of a file, to its end, much faster than it plays.
pub struct Skim {
    ino: Ino,
    by: Arc<Opener>,
    at: Time,
}

impl StreamsCtx<'_> {
    /// `id` has read the last byte of its file.
    pub(super) fn note_end_of_file(&mut self, id: StreamId) {
        let (stream, now) = (&self.streams.all[&id], self.env.now);
        let (cursor, size) = (&stream.cursors[0], self.size(stream.ino));
        if size >= LARGE_FILE && cursor.consumed >= size / 2 && stream.is_hurried(cursor, now) {
            let skim = Skim { ino: stream.ino, by: stream.opener.clone(), at: now };
            self.streams.skims.truncate(SKIMS_KEPT - 1);
            self.streams.skims.push_front(skim);
        }
    }

    fn has_skimmed(&self, stream: &Stream) -> bool {
        self.streams.skims.iter().take_while(|skim| self.env.now.since(skim.at) < SKIM_REMEMBERED).any(
            |skim| {
                (skim.ino, skim.by.uid, &skim.by.program)
                    == (stream.ino, stream.opener.uid, &stream.opener.program)
            },
        )
    }

    /// For the reader `id`, which has just opened its file.
    pub fn decide_reuse(&mut self, id: StreamId) -> Reuse {
        let (reader, now) = (&self.streams.all[&id], self.env.now);
        let (ino, size) = (reader.ino, self.size(reader.ino));
        if size < LARGE_FILE {
            return Reuse::Never;
        }
        let in_memory = self.buffers.bytes_of(ino);
        let is_watched = |other: &Stream| {
            let reading = other.closed.is_none() && other.direction == Direction::Read && other.is_running();
            other.id != id && reading && other.unseen_until <= now && other.position() < size
        };
        let (reuse, unseen_for) = match &reader.index {
            _ if in_memory < size || self.streams.of_file(ino).any(is_watched) => {
                (Reuse::Never, Duration::ZERO)
            }
            None => (Reuse::Kept, Duration::ZERO),
            Some(index) if self.has_skimmed(reader) => (Reuse::Kept, index.duration() + SKIM_REMEMBERED),
            Some(_) => (Reuse::Emptied, Duration::ZERO),
        };
        self.streams.all.entry(id).and_modify(|reader| reader.unseen_until = now + unseen_for);
        reuse
    }
}
