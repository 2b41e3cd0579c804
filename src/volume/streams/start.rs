//! Spaces out streams that begin together, or jump together.
//!
//! Admission counts on every stream having a lead, and a new one has none. Dozens at once would all run dry,
//! so a stream's first read waits until its disks can also fetch what follows in time.

use super::StreamsCtx;
use super::read::Read;
use crate::admission::PolicyName;
use crate::layout::{CELL, common, length};
use crate::promises::GOOD_LEAD;
use crate::scheduler::spacing::{Start, StartKind};
use crate::stream::segments::Part;
use crate::units::{Bytes, DiskId, Ino, Time};
use std::ops::Range;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(10);
/// Newcomers who overtake those on a busy disk soon need that disk too, and make its line slower still. So only
/// one for each disk is passed over, until they have waited this long.
const IN_ORDER_FOR: Duration = Duration::from_secs(4);
/// Beyond this many, a read goes ahead unspaced.
const MAX_HELD: usize = 8192;
/// Bounds the look at a file in very many pieces.
const EXTENTS_WEIGHED: usize = 8;

#[derive(Default)]
pub struct Starts {
    /// In the order in which they may go.
    held: Vec<(Read, Start)>,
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
        let (now, held) = (self.env.now, &self.streams.starts.held);
        let is_spaced = self.env.options.admission.policy != PolicyName::None && held.len() < MAX_HELD;
        let Some(stream) =
            self.streams.get(read.stream).filter(|_| is_spaced && self.opening(&read).is_some())
        else {
            return self.serve(read);
        };
        let kind = match stream.preroll {
            _ if stream.viewing.has_jumped || !stream.cursors.is_empty() => StartKind::Jump,
            Some(_) => StartKind::Prerolled,
            None if stream.rate().is_some_and(|rate| rate.time_for(Bytes(CELL)) >= GOOD_LEAD) => {
                StartKind::Prerolled
            }
            None => StartKind::New,
        };
        let start = Start { kind, since: now };
        let place = held.partition_point(|(_, other)| *other <= start);
        if place == 0 && self.book_start(&read, start, &mut Vec::new()) {
            return self.serve(read);
        }
        self.streams.edit(read.stream, |stream| stream.viewing.has_queued |= kind == StartKind::New);
        self.streams.starts.held.insert(place, (read, start));
        self.streams.starts.next_poll.get_or_insert(now + POLL);
    }

    pub(super) fn release_starts(&mut self) {
        let (now, mut full, mut passed_over) = (self.env.now, Vec::new(), 0);
        for (mut read, start) in std::mem::take(&mut self.streams.starts.held) {
            // The file may have shrunk meanwhile.
            read.part.range.end = read.part.range.end.min(self.size(read.part.file));
            if read.part.range.is_empty() {
                self.env.answer(read.reply, Ok(Default::default()));
            } else if passed_over < self.disks.slots() && self.book_start(&read, start, &mut full) {
                self.serve(read);
            } else {
                let keeps_order = start.kind == StartKind::New && now.since(start.since) < IN_ORDER_FOR;
                passed_over += usize::from(keeps_order);
                self.streams.starts.held.push((read, start));
            }
        }
        self.streams.starts.next_poll = (!self.streams.starts.held.is_empty()).then_some(now + POLL);
    }

    /// What a stream that begins or jumps with `read` needs from the disks straight away. None for any other read.
    fn opening(&self, read: &Read) -> Option<(Ino, Vec<Range<u64>>)> {
        let stream = self.streams.get(read.stream)?;
        let Part { file: ino, ref range, base } = read.part;
        let range = range.start..stream.opening(base + range.start, self.env.now)?.end - base;
        let extents = self.catalog.tree().extents_within(ino, &range).take(EXTENTS_WEIGHED);
        let mut parts = Vec::from_iter(extents.map(|extent| common(&extent.range(), &range)));
        let on_flash = |part: &Range<u64>| self.locator().bytes_on_flash(ino, part);
        parts.retain(|part| {
            self.buffers.resident_bytes(self.blocks, ino, part).max(on_flash(part)) < length(part)
        });
        (!parts.is_empty()).then_some((ino, parts))
    }

    fn book_start(&mut self, read: &Read, start: Start, full: &mut Vec<DiskId>) -> bool {
        let recorded = self.buffers.unwritten_total().min(self.streams.plan.recordings.0);
        self.opening(read)
            .is_none_or(|(ino, parts)| self.blocks().book_start(ino, &parts, start, recorded, full))
    }
}
