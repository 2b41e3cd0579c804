//! Spaces out streams that begin together.
//!
//! Admission counts on every stream having a lead, and a new one has none. Dozens at once would all run dry,
//! so a stream's first read waits until its disks can also fetch what follows in time.

use super::read::Read;
use crate::admission::PolicyName;
use crate::layout::extent::{Extent, Place};
use crate::layout::{common, length};
use crate::units::{Bytes, DiskId, Time};
use crate::volume::Engine;
use smallvec::SmallVec;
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

impl Engine {
    /// Serves `read` now, or later if it would begin a stream that the disks cannot take on yet.
    pub(super) fn serve_in_turn(&mut self, read: Read) {
        let waiting = self.starts.held.len();
        let goes = self.opening(&read).next().is_none()
            || self.options.admission.policy == PolicyName::None
            || waiting >= MAX_HELD
            || (waiting == 0 && self.book_start(&read, Duration::ZERO, &mut Vec::new()));
        if goes {
            return self.serve(read);
        }
        self.starts.held.push((read, self.now));
        self.starts.next_poll.get_or_insert(self.now + POLL);
    }

    pub(in crate::volume) fn release_starts(&mut self) {
        let mut shut = Vec::new();
        for (mut read, since) in std::mem::take(&mut self.starts.held) {
            // The file may have shrunk meanwhile.
            let size = self.streams.all.get(&read.stream).map_or(u64::MAX, |stream| self.size(stream.ino));
            read.range.end = read.range.end.min(size);
            if read.range.is_empty() {
                self.answer(read.reply, Ok(Default::default()));
            } else if self.book_start(&read, self.now.since(since), &mut shut) {
                self.serve(read);
            } else {
                self.starts.held.push((read, since));
            }
        }
        self.starts.next_poll = (!self.starts.held.is_empty()).then_some(self.now + POLL);
    }

    /// What a stream that begins with `read` needs from the disks straight away. Nothing for any other read.
    fn opening(&self, read: &Read) -> impl Iterator<Item = (&Extent, Range<u64>)> {
        let stream = self.streams.all.get(&read.stream);
        let opening = stream.and_then(|stream| Some((stream.ino, stream.opening(read.range.start)?)));
        opening.into_iter().flat_map(move |(ino, range)| {
            let extents = self.tree.extents(ino).map(|extents| extents.within(&range)).into_iter().flatten();
            let parts =
                extents.take(EXTENTS_WEIGHED).map(move |extent| (extent, common(&extent.range(), &range)));
            parts.filter(move |(_, part)| self.resident_bytes(ino, part) < length(part))
        })
    }

    fn recorded_for_each_disk(&self) -> Bytes {
        let unwritten = self.writeback.unwritten.min(self.streams.plan.recordings.0);
        Bytes(unwritten * u64::from(self.pool.settings.copies) / self.drives.slots().max(1) as u64)
    }

    /// Tells the disks to expect the stream, if they all have room for it. `shut` remembers those that have not.
    fn book_start(&mut self, read: &Read, waited: Duration, shut: &mut Vec<DiskId>) -> bool {
        let recorded = self.recorded_for_each_disk();
        let mut has_room = |place: &Place| {
            // Waiting does not mend a disk.
            let Some(drive) = self.drives.get(place.disk()).filter(|drive| drive.answers()) else {
                return true;
            };
            if !shut.contains(&place.disk())
                && !drive.spacing.allows(&drive.queue, self.now, waited, recorded)
            {
                shut.push(place.disk());
            }
            !shut.contains(&place.disk())
        };
        let access = |(extent, part): (&Extent, Range<u64>)| {
            Some((extent.places_at(part.start).into_iter().find(&mut has_room)?, length(&part)))
        };
        let Some(accesses) = self.opening(read).map(access).collect::<Option<SmallVec<[_; 2]>>>() else {
            return false;
        };
        for (place, len) in accesses {
            if let Some(drive) = self.drives.get_mut(place.disk()) {
                drive.spacing.book(&drive.queue, self.now, place.address(), len);
            }
        }
        true
    }
}
