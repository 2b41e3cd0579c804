//! Moves stored bytes while the file stays in use: read, write elsewhere, flush, and only then switch over.
//! A write to the same bytes meanwhile spoils the step, and a later pass tries again.

use super::Next;
use crate::cache::span::Data;
use crate::disk::PAGE;
use crate::layout::extent::{Extent, Places};
use crate::layout::{CELL, length, overlap, whole_pages};
use crate::meta::record::Record;
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{DiskId, Ino};
use crate::volume::io::Fetch;
use crate::volume::io::store::{Owner, Part, Store};
use crate::volume::pool::placing::Shortage;
use crate::volume::{Engine, Error};
use std::ops::Range;
use std::time::Duration;

const COMMIT_AFTER: Duration = Duration::from_secs(2);

/// How often to look whether a file that was just closed is on disk and has its index.
const JUST_CLOSED: Duration = Duration::from_millis(50);

pub enum Action {
    /// The same extent on other disks. An `optional` move is only for balance.
    Recopy { extent: Extent, keep: Places, add: usize, prefer: Option<DiskId>, optional: bool },
    /// The same bytes as these new extents.
    Recut(Vec<Range<u64>>),
}

/// A stretch that a step is moving.
pub struct Watch {
    id: u64,
    range: Range<u64>,
    spoiled: bool,
}

#[derive(Clone, Copy)]
pub struct Step {
    job: u64,
    watch: u64,
    bytes: u64,
}

fn widen(range: &Range<u64>) -> Range<u64> {
    range.start.saturating_sub(CELL)..range.end.saturating_add(CELL)
}

impl Engine {
    /// A write reaches as far as the segments that it touches.
    pub(in crate::volume) fn spoil_near(&mut self, ino: Ino, range: &Range<u64>) {
        self.spoil(ino, &widen(range));
    }

    pub(super) fn spoil(&mut self, ino: Ino, range: &Range<u64>) {
        let watches = self.files.get_mut(&ino).into_iter().flat_map(|file| &mut file.watches);
        watches.for_each(|watch| watch.spoiled |= overlap(&watch.range, range));
    }

    fn is_spoiled(&self, ino: Ino, step: Step) -> bool {
        self.jobs.stopped
            || self
                .files
                .get(&ino)
                .is_none_or(|file| file.watches.iter().any(|watch| watch.id == step.watch && watch.spoiled))
    }

    /// The next blocks from `offset` on that are not cut as they should be, up to about `limit` bytes.
    /// If the last ends inside a segment, the rest of that segment follows as a stopgap extent.
    pub(super) fn next_recut(&self, ino: Ino, offset: u64, limit: u64) -> Option<(Vec<Range<u64>>, u64)> {
        let (extents, cutter) = (self.tree.extents(ino)?, self.cutter(ino, true));
        let is_right = |extent: &Extent| {
            let block = cutter.block_at(extent.offset);
            extent.end() == block.end || (extent.end() < block.end && extents.at(extent.end()).is_none())
        };
        let mut at = extents.from(offset).find(|extent| !is_right(extent))?.offset;
        let (start, mut blocks) = (at, Vec::new());
        while at - start < limit
            && let Some(first) = extents.at(at).filter(|extent| extent.offset != at || !is_right(extent))
        {
            let (block_end, mut end) = (cutter.block_at(at).end, first.end());
            while end < block_end
                && let Some(next) = extents.at(end)
            {
                end = next.end();
            }
            blocks.push(at..end.min(block_end));
            at = end.min(block_end);
        }
        let cut = extents.at(at).filter(|_| !extents.can_cut_at(at));
        blocks.extend(cut.map(|extent| at..extent.segments_around(&(at..at + 1)).end.min(extent.end())));
        Some((blocks, at))
    }

    pub(super) fn recut_next(&mut self, id: u64, ino: Ino, offset: u64) -> Next {
        // Each step starts from what the last one left.
        if self.job_mut(id).busy.0 > 0 {
            return Next::Wait;
        }
        // A file that is being written is looked at again when it is closed.
        let in_use = self.files.get(&ino).is_some_and(|file| file.writers > 0);
        if !in_use && offset == 0 && (self.has_unwritten(ino) || self.hurry_probe(ino)) && self.can_commit() {
            self.jobs.next_step = self.jobs.next_step.min(self.now + JUST_CLOSED);
            return Next::Wait;
        }
        let Some((blocks, end)) =
            self.next_recut(ino, offset, self.job_window() / 2).filter(|(_, end)| !in_use && *end > offset)
        else {
            return Next::File;
        };
        let range = blocks[0].start..blocks[blocks.len() - 1].end;
        self.begin_step(id, ino, range, Action::Recut(blocks));
        Next::At(end)
    }

    pub(super) fn begin_step(&mut self, job: u64, ino: Ino, range: Range<u64>, action: Action) {
        let step = Step { job, watch: self.fresh_id(), bytes: length(&range) };
        let (file, near) = (self.file(ino), widen(&range));
        let spoiled = file.dirty.overlaps(&near) || file.in_flight.overlaps(&near);
        file.watches.push(Watch { id: step.watch, range: range.clone(), spoiled });
        self.jobs.began(job, step.bytes);
        if spoiled {
            return self.end_step(ino, step, false);
        }
        let wanted = range.clone();
        let then = move |engine: &mut Engine, read: crate::volume::Result<Data>| match read {
            _ if engine.is_spoiled(ino, step) => engine.end_step(ino, step, false),
            Ok(data) => engine.write_step(ino, range, data, step, action),
            Err(error) => {
                let lost = error != Error::timed_out();
                let needed = !matches!(action, Action::Recopy { optional: true, .. });
                engine.job_mut(job).lost += u64::from(lost && needed);
                engine.end_step(ino, step, lost);
            }
        };
        self.await_bytes(Fetch::background(ino), wanted, Urgency::bulk(Flow::Pool), Box::new(then));
    }

    /// New copies beside the kept ones. None if they would differ from those, or find no room in one piece.
    fn place_copies(
        &mut self, ino: Ino, data: &Data, extent: &Extent, keep: Places, add: usize, prefer: Option<DiskId>,
    ) -> Option<Part> {
        let last = extent.segments_around(&(extent.end() - 1..extent.end()));
        let same = extent.len == extent.stored
            || (extent.stored_range() == whole_pages(&extent.range())
                && extent.sums.last() == Some(&data.part(&last).checksum()));
        let mut holders: Vec<DiskId> = extent.places.iter().map(|place| place.disk()).collect();
        let mut places = Places::new();
        while same
            && places.len() < add
            && let Some(place) = self.place_whole(ino, u64::from(extent.stored), &holders, prefer)
        {
            holders.push(place.disk());
            places.push(place);
        }
        let mut part = Part::new(extent.range(), places);
        part.kept = keep;
        if part.new_places().count() < add {
            self.return_parts(&[part]);
            return None;
        }
        Some(part)
    }

    fn write_step(&mut self, ino: Ino, range: Range<u64>, data: Data, step: Step, action: Action) {
        let placed = match action {
            Action::Recopy { extent, keep, add, prefer, optional } => {
                match self.place_copies(ino, &data, &extent, keep, add, prefer) {
                    Some(part) => Ok(vec![part]),
                    None if optional => return self.end_step(ino, step, true),
                    None => self.place_afresh(ino, std::slice::from_ref(&range)),
                }
            }
            Action::Recut(blocks) => self.place_afresh(ino, &blocks),
        };
        match placed {
            Ok(parts) => {
                let (urgency, commit_by) = (Urgency::bulk(Flow::Pool), self.now + COMMIT_AFTER);
                self.begin_store(Store {
                    ino,
                    range,
                    data,
                    parts,
                    urgency,
                    commit_by,
                    overwrites: true,
                    owner: Owner::Job(step),
                });
            }
            Err(shortage) => {
                if shortage != Shortage::UntilCommit {
                    self.job_mut(step.job).error = Some(Error::NoSpace.to_string());
                }
                self.end_step(ino, step, false);
            }
        }
    }

    /// A job never takes space that writes were promised.
    fn place_afresh(&mut self, ino: Ino, ranges: &[Range<u64>]) -> Result<Vec<Part>, Shortage> {
        if self.available(self.copies_of(ino)) < ranges.iter().map(|range| length(range) + PAGE).sum() {
            return Err(Shortage::NoSpace);
        }
        self.place_all(ino, ranges, false)
    }

    pub(in crate::volume) fn apply_step(&mut self, store: Store) {
        let (Owner::Job(step), ino) = (&store.owner, store.ino) else { return };
        if self.is_spoiled(ino, *step) {
            self.return_parts(&store.parts);
            return self.end_step(ino, *step, false);
        }
        match &store.parts[..] {
            [part] if !part.kept.is_empty() => {
                self.record(Record::Relocate { ino, offset: part.range.start, places: part.extent().places })
            }
            _ => {
                self.record(Record::Clear { ino, start: store.range.start, end: store.range.end });
                for extent in store.extents() {
                    self.note_copies(ino, &extent);
                    self.record(Record::put(ino, extent, [false; 2]));
                }
            }
        }
        self.spoil(ino, &store.range);
        self.end_step(ino, *step, true);
    }

    pub(in crate::volume) fn abandon_step(&mut self, store: Store) {
        if let Owner::Job(step) = store.owner {
            self.end_step(store.ino, step, false);
        }
    }

    fn end_step(&mut self, ino: Ino, step: Step, dealt_with: bool) {
        self.file(ino).watches.retain(|watch| watch.id != step.watch);
        self.jobs.count(Some(step.job), |job| job.skipped += u64::from(!dealt_with));
        self.jobs.ended(step.job, step.bytes, self.now);
        self.settle(ino);
    }
}
