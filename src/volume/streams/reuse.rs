//! When the kernel may keep its own copy of a large file that is all in the cache.
//!
//! The engine never sees a read that the kernel answers, and it must see a stream's reads to know its place.
//! So a stream starts with the kernel's copy emptied.

use super::StreamsCtx;
use crate::stream::state::Stream;
use crate::units::{Direction, Ino, StreamId};
use crate::volume::limits::LARGE_FILE;

/// Whether a reader of a large file may go through the kernel's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Never,
    /// If that is emptied first, and no other handle fills it.
    Emptied,
    Kept,
}

impl StreamsCtx<'_> {
    /// For the reader `id`, which has just opened `file`.
    pub fn decide_reuse(&self, id: StreamId, file: Ino) -> Reuse {
        let (reader, size) = (&self.streams.all[&id], self.size(file));
        let is_watched = |other: &Stream| {
            let reading = other.closed.is_none() && other.direction == Direction::Read && other.is_running();
            other.id != id && reading && other.position() < self.size(other.ino)
        };
        if size < LARGE_FILE || self.buffers.bytes_of(file) < size {
            return Reuse::Never;
        }
        match reader.index {
            _ if self.streams.of_file(self.streams.titles.locate(file).0).any(is_watched) => Reuse::Never,
            Some(_) => Reuse::Emptied,
            None => Reuse::Kept,
        }
    }
}
