//! Spaces out streams that begin together.
//!
//! Admission counts on every stream having a lead, and a new one has none. Dozens at once would all run dry,
//! so a stream's first read waits until its disks can also fetch what follows in time.

use super::StreamsCtx;
use super::read::Read;
use crate::admission::PolicyName;
use crate::layout::{common, length};
use crate::units::{DiskId, Ino, Time};
use std::ops::Range;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(10);
/// Beyond this many, a read goes ahead unspaced.
const MAX_HELD: usize = 8192;
/// Bounds the look at a file in very many pieces.
const EXTENTS_WEIGHED: usize = 8;

#[derive(Default)]
pub struct Starts {
    /// Oldest first, each with the time at which it came.
    held: Vec<(Read, Time)>,
    next_poll: Option<Time>,
}

impl Starts {
    pub fn next_timer(&self) -> Time {
        self.next_poll.unwrap_or(Time::NEVER)
    }
}

impl StreamsCtx<'_> {
    /// Serves `read` now, or later if it would begin a stream that the disks cannot take on yet.
    pub(super) fn serve_in_turn(&mut self, read: Read) {
        let (now, waiting) = (self.env.now, self.streams.starts.held.len());
        let goes = self.opening(&read).is_none()
            || self.env.options.admission.policy == PolicyName::None
            || waiting >= MAX_HELD
            || (waiting == 0 && self.book_start(&read, Duration::ZERO, &mut Vec::new()));
        if goes {
            return self.serve(read);
        }
        self.streams.starts.held.push((read, now));
        self.streams.starts.next_poll.get_or_insert(now + POLL);
    }

    pub(super) fn release_starts(&mut self) {
        let (now, mut full) = (self.env.now, Vec::new());
        for (mut read, since) in std::mem::take(&mut self.streams.starts.held) {
            // The file may have shrunk meanwhile.
            let size = self.streams.get(read.stream).map_or(u64::MAX, |stream| self.size(stream.ino));
            read.range.end = read.range.end.min(size);
            if read.range.is_empty() {
                self.env.answer(read.reply, Ok(Default::default()));
            } else if self.book_start(&read, now.since(since), &mut full) {
                self.serve(read);
            } else {
                self.streams.starts.held.push((read, since));
            }
        }
        self.streams.starts.next_poll = (!self.streams.starts.held.is_empty()).then_some(now + POLL);
    }

    /// What a stream that begins with `read` needs from the disks straight away. None for any other read.
    fn opening(&self, read: &Read) -> Option<(Ino, Vec<Range<u64>>)> {
        let stream = self.streams.get(read.stream)?;
        let (ino, range) = (stream.ino, stream.opening(read.range.start)?);
        let extents = self.catalog.tree().extents_within(ino, &range).take(EXTENTS_WEIGHED);
        let mut parts = Vec::from_iter(extents.map(|extent| common(&extent.range(), &range)));
        parts.retain(|part| self.buffers.resident_bytes(self.blocks, ino, part) < length(part));
        (!parts.is_empty()).then_some((ino, parts))
    }

    fn book_start(&mut self, read: &Read, waited: Duration, full: &mut Vec<DiskId>) -> bool {
        let recorded = self.buffers.unwritten_total().min(self.streams.plan.recordings.0);
        self.opening(read)
            .is_none_or(|(ino, parts)| self.blocks().book_start(ino, &parts, waited, recorded, full))
    }
}
