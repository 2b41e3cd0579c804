//! Reads stored bytes: picks a copy, checks it, and turns to another or to parity if it is bad or its disk is unwell.

use super::decode::{Client, Order};
use super::{BlockEvent, Blocks, BlocksCtx, JobId};
use crate::cache::ranges::RangeMap;
use crate::cache::span::Data;
use crate::layout::extent::{Extent, Place, Places};
use crate::layout::{CELL, common, length, overlap, split};
use crate::meta::groups::Cover;
use crate::scheduler::request::{Haste, RequestId, Urgency};
use crate::scheduler::spacing::Start;
use crate::units::{Bytes, DiskId, Ino, StreamId};
use crate::volume::disks::{Purpose, ReadPiece};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::ops::Range;

type Ranges = SmallVec<[Range<u64>; 2]>;

/// The chunks of `extent` whose parts within `range` are `wanted`, joined where they touch.
fn runs_of(extent: &Extent, range: &Range<u64>, wanted: impl Fn(&Range<u64>) -> bool) -> Ranges {
    let (within, mut runs) = (common(range, &extent.range()), Ranges::new());
    for chunk in split(extent.chunks_around(&within), CELL).filter(|chunk| wanted(&common(chunk, &within))) {
        match runs.last_mut() {
            Some(run) if run.end == chunk.start => run.end = chunk.end,
            _ => runs.push(chunk),
        }
    }
    runs
}

/// Who wants bytes of a file. It comes back with them.
#[derive(Clone, Copy)]
pub struct Requester {
    pub ino: Ino,
    pub owner: Option<StreamId>,
    pub background: bool,
}

impl Requester {
    pub fn background(ino: Ino) -> Requester {
        Requester { ino, owner: None, background: true }
    }
}

/// One piece of a read. `sound` is what passed its checksums; the rest of `range` is being read again, if it can be.
pub struct Delivery {
    pub requester: Requester,
    pub id: RequestId,
    pub range: Range<u64>,
    pub sound: SmallVec<[Data; 1]>,
    pub overdue: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
    Deliver,
    /// It only checks or repairs copies, perhaps for a job.
    Check(Option<JobId>),
    /// It has been taken back, but a piece of it is still in the device.
    Withdrawn,
}

#[derive(Clone)]
pub(super) struct Read {
    pub requester: Requester,
    pub aim: Aim,
    /// Copies of this one chunk that turned out bad.
    pub bad: Places,
    /// Those of them that failed as part of a longer read, so that the bad sector may lie elsewhere. Another try
    /// can hold the disk up for seconds, so they are rewritten untried, and read again only as a last resort.
    unsure: Places,
    has_tried_parity: bool,
}

#[derive(Default)]
pub(super) struct Reads {
    all: FxHashMap<RequestId, Read>,
    /// What the reads that deliver have yet to bring.
    incoming: FxHashMap<Ino, RangeMap<RequestId>>,
    by_deadline: u64,
}

impl Read {
    pub fn new(requester: Requester, aim: Aim) -> Read {
        Read { requester, aim, bad: Places::new(), unsure: Places::new(), has_tried_parity: false }
    }

    pub fn job(&self) -> Option<JobId> {
        if let Aim::Check(job) = self.aim { job } else { None }
    }

    /// The same for one chunk, whose copy at `place` is bad.
    fn without(&self, place: Place, failed_with_others: bool) -> Read {
        let mut again = self.clone();
        again.bad.push(place);
        again.unsure.extend(failed_with_others.then_some(place));
        again
    }
}

impl Reads {
    pub fn enter(&mut self, id: RequestId, read: Read, range: Range<u64>, urgency: Urgency) {
        self.by_deadline += u64::from(urgency.due.is_some());
        if read.aim == Aim::Deliver {
            self.incoming.entry(read.requester.ino).or_default().insert(range, id);
        }
        self.all.insert(id, read);
    }

    pub fn forget(&mut self, id: RequestId) {
        self.all.remove(&id);
    }

    /// Removes what `id` was to bring of `range` from the file's list, and returns it.
    pub fn stop_expecting(&mut self, ino: Ino, id: RequestId, range: &Range<u64>) -> Ranges {
        let Some(incoming) = self.incoming.get_mut(&ino) else { return Ranges::new() };
        let parts: Ranges =
            incoming.within(range).filter(|(_, known)| **known == id).map(|(part, _)| part).collect();
        parts.iter().for_each(|part| incoming.remove(part));
        if incoming.is_empty() {
            self.incoming.remove(&ino);
        }
        parts
    }

    fn owned_by(&self, ino: Ino, owner: StreamId) -> Vec<RequestId> {
        let ids =
            self.incoming.get(&ino).into_iter().flat_map(|incoming| incoming.from(0)).map(|(_, &id)| id);
        ids.filter(|id| self.all.get(id).is_some_and(|read| read.requester.owner == Some(owner))).collect()
    }
}

impl Blocks {
    /// How much of `range` is being read.
    pub fn incoming_bytes(&self, ino: Ino, range: &Range<u64>) -> u64 {
        self.reads.incoming.get(&ino).map_or(0, |incoming| incoming.bytes_within(range))
    }

    /// How many accesses have had a deadline.
    pub fn reads_by_deadline(&self) -> u64 {
        self.reads.by_deadline
    }
}

impl BlocksCtx<'_> {
    /// Reads the stored bytes of `range` that the caller does not `have`, and hurries those that are on their way.
    pub fn read(
        &mut self, requester: Requester, range: &Range<u64>, urgency: Urgency,
        have: impl Fn(&Range<u64>) -> bool,
    ) {
        let coming =
            self.blocks.reads.incoming.get(&requester.ino).into_iter().flat_map(|all| all.within(range));
        let coming: SmallVec<[(Range<u64>, RequestId); 2]> = coming.map(|(part, &id)| (part, id)).collect();
        let is_lacking =
            |part: &Range<u64>| !coming.iter().any(|(coming, _)| overlap(coming, part)) && !have(part);
        let (ino, read) = (requester.ino, Read::new(requester, Aim::Deliver));
        let uses_flash = self.locator().is_flash_sooner(ino, range);
        let spares = self.locator().usable_spares(ino, range).filter(|_| uses_flash);
        let from_flash = Vec::from_iter(spares.flat_map(|spare| {
            let runs = runs_of(spare, range, is_lacking).into_iter();
            runs.map(|run| (spare.places_at(run.start)[0], run))
        }));
        let is_on_disk = |part: &Range<u64>| {
            !(uses_flash && self.locator().bytes_on_flash(ino, part) == length(part)) && is_lacking(part)
        };
        let extents = self.catalog.tree().extents_within(ino, range);
        let runs = Ranges::from_iter(extents.flat_map(|extent| runs_of(extent, range, is_on_disk)));
        coming.into_iter().for_each(|(_, id)| self.hurry(id, urgency));
        from_flash.into_iter().for_each(|(place, run)| self.read_copy(place, read.clone(), run, urgency));
        runs.into_iter().for_each(|run| self.read_best_copy(read.clone(), run, urgency));
    }

    /// How to rebuild `range` from its group, if that is better than reading it.
    fn order_for_parity(
        &self, read: &Read, extent: &Extent, range: &Range<u64>, urgency: Urgency,
    ) -> Option<Order> {
        if read.has_tried_parity || (read.bad.is_empty() && self.disks[extent.places[0].disk()].is_well()) {
            return None;
        }
        let Cover { id, group, run, offset } = self.catalog.tree().groups().cover_of(extent)?;
        let range = common(range, &extent.stored_range());
        let (at, bad) = (offset + (range.start - extent.offset), u32::from(!read.bad.is_empty()) << run);
        let rows = group.runs[run].rows_around(&(at..at + length(&range)));
        let is_better = self.route(group, run, &rows, bad)?[..] != [run];
        let client = is_better.then(|| Client::File { read: read.clone(), range, at })?;
        Some(Order { group: id, run, rows, bad, urgency, client })
    }

    /// Parity could not give `range`.
    pub(super) fn read_without_parity(&mut self, read: Read, range: Range<u64>, urgency: Urgency) {
        let (requester, extents) =
            (read.requester, self.catalog.tree().extents_within(read.requester.ino, &range));
        let parts = Vec::from_iter(extents.map(|extent| extent.chunks_around(&range)));
        for chunks in parts {
            self.read_best_copy(Read { has_tried_parity: true, ..read.clone() }, chunks, urgency);
        }
        if read.aim == Aim::Deliver {
            // Whoever waits for a part that has left the file meanwhile looks again.
            let (id, sound) = (RequestId(0), SmallVec::new());
            self.emit(BlockEvent::Delivered(Delivery { requester, id, range, sound, overdue: false }));
        }
    }

    /// `range` is whole chunks of one extent.
    pub(super) fn read_best_copy(&mut self, mut read: Read, range: Range<u64>, urgency: Urgency) {
        let Some(extent) = self.catalog.tree().extent_at(read.requester.ino, range.start) else { return };
        if let Some(order) = self.order_for_parity(&read, extent, &range, urgency) {
            self.fetch(order);
        } else if let Some((place, _)) =
            self.locator().best_copy(read.requester.ino, extent, &range, &read.bad)
        {
            self.read_copy(place, read, range, urgency);
        } else if let Some(place) = read.unsure.pop() {
            read.bad.retain(|bad| *bad != place);
            self.read_best_copy(read, range, urgency);
        } else {
            self.give_up(&read, common(&range, &extent.range()));
        }
    }

    pub(super) fn read_copy(&mut self, place: Place, read: Read, range: Range<u64>, urgency: Urgency) {
        let id = self.disks.read(place, &range, urgency, Purpose::Read);
        self.blocks.began(read.job(), length(&range));
        self.blocks.reads.enter(id, read, range, urgency);
    }

    /// What a read that has not ended was asked for, and how soon.
    fn asked(&self, id: RequestId) -> Option<(Range<u64>, Urgency)> {
        let plain = self.disks.request(id).map(|(_, request, _)| (request.range(), request.urgency));
        plain.or_else(|| self.blocks.fetches.request(id))
    }

    fn set_urgency(&mut self, id: RequestId, urgency: Urgency) {
        self.disks.adjust(id, |old| *old = urgency);
        self.adjust_fetch(id, urgency);
    }

    fn hurry(&mut self, id: RequestId, mine: Urgency) {
        let Some((range, theirs)) = self.asked(id) else { return };
        // A long access does not become a small one because a small read waits for it.
        let haste =
            if mine.haste == Haste::Prompt && length(&range) > 4 * CELL { Haste::None } else { mine.haste };
        let now = self.env.now;
        let is_sooner = mine.due.is_some_and(|due| theirs.due.is_none_or(|known| due < known));
        if is_sooner || haste > theirs.haste || (theirs.wanted > now && mine.wanted <= now) {
            let (due, pace) = if is_sooner { (mine.due, mine.pace) } else { (theirs.due, theirs.pace) };
            let (wanted, haste) = (theirs.wanted.min(mine.wanted), theirs.haste.max(haste));
            self.set_urgency(id, Urgency { due, pace, wanted, haste, ..theirs });
        }
    }

    /// The checksum of `chunk` and the end of its extent, if it still has a copy at `place`.
    pub(super) fn chunk_at(&self, ino: Ino, chunk: &Range<u64>, place: Place) -> Option<(u32, u64)> {
        let extent = self.catalog.tree().extent_at(ino, chunk.start)?;
        extent.places_at(chunk.start).contains(&place).then_some((extent.sum_of(chunk)?, extent.end()))
    }

    pub(super) fn piece_read(&mut self, ReadPiece { piece, place, data, sums, is_last }: &ReadPiece) {
        let (id, range, urgency, reads) =
            (piece.id, piece.part.range(), piece.part.urgency, &mut self.blocks.reads);
        let Some(read) = (if *is_last { reads.all.remove(&id) } else { reads.all.get(&id).cloned() }) else {
            return;
        };
        let (requester, ino) = (read.requester, read.requester.ino);
        reads.stop_expecting(ino, id, &range);
        let chunks = split(range.clone(), CELL).map(|chunk| (place.after(chunk.start - range.start), chunk));
        if read.aim == Aim::Withdrawn {
            // A disk takes seconds to give up on a sector. By then the read has usually been sent to another copy.
            for (place, chunk) in chunks.filter(|_| sums.is_none()) {
                self.repair(Read::new(requester, read.aim).without(place, chunk != range), chunk);
            }
            return;
        }
        let mut sound = Ranges::new();
        for (n, (place, chunk)) in chunks.enumerate() {
            // The file may have changed since. Then these bytes mean nothing, and whoever waits asks again.
            let spare = self.spare_chunk_at(ino, &chunk, place);
            let Some((sum, end)) = spare.or_else(|| self.chunk_at(ino, &chunk, place)) else {
                self.emit(BlockEvent::Cancelled { ino, offset: chunk.start });
                continue;
            };
            if sums.as_ref().is_some_and(|sums| sums[n] == sum) {
                if spare.is_none() {
                    self.found_good_copy(&read, data, &chunk);
                }
                match sound.last_mut() {
                    Some(run) if run.end == chunk.start => run.end = chunk.end.min(end),
                    _ => sound.push(chunk.start..chunk.end.min(end)),
                }
            } else {
                if sums.is_some() {
                    self.disks.count_checksum_error(self.env, place.disk());
                }
                if spare.is_some() {
                    self.drop_spares(ino, &chunk);
                    self.emit(BlockEvent::Withdrawn { requester, range: chunk, urgency });
                } else {
                    self.read_best_copy(
                        read.without(place, sums.is_none() && chunk != range),
                        chunk,
                        urgency,
                    );
                }
            }
        }
        if let Aim::Check(job) = read.aim {
            return self.blocks.ended(job, length(&range), false);
        }
        let overdue = urgency.is_overdue(self.env.now);
        let sound = sound.iter().map(|run| data.part(run)).collect();
        self.emit(BlockEvent::Delivered(Delivery { requester, id, range, sound, overdue }));
    }

    /// Takes a read back. Returns it, with the parts of the file that it had yet to bring.
    fn withdraw(&mut self, id: RequestId) -> Option<(Read, Ranges)> {
        let range = self.asked(id)?.0;
        let read = self.blocks.reads.all.remove(&id)?;
        self.end_fetch(id);
        self.disks.abandon(id);
        let reads = &mut self.blocks.reads;
        reads.all.extend(self.disks.request(id).map(|_| (id, Read::new(read.requester, Aim::Withdrawn))));
        let parts = reads.stop_expecting(read.requester.ino, id, &range);
        if read.aim == Aim::Deliver {
            self.repair(read.clone(), range);
        }
        Some((read, parts))
    }

    /// Sends a read on a disk that is unwell to another copy, if one would be much sooner or `must` be found.
    pub(super) fn reroute(&mut self, id: RequestId, must: bool) {
        let read = self.blocks.reads.all.get(&id).filter(|read| read.aim != Aim::Withdrawn);
        let Some((read, (disk, request, unread))) = read.zip(self.disks.request(id)) else { return };
        let here = self.disks[disk].wait_for(request.address, 0).unwrap_or(f64::INFINITY);
        let extent = self.catalog.tree().extent_at(read.requester.ino, request.offset);
        let other = extent.and_then(|extent| {
            self.locator().best_copy(read.requester.ino, extent, &request.range(), &read.bad)
        });
        let is_better = other.is_some_and(|(place, wait)| place.disk() != disk && wait * 2.0 < here)
            || extent.is_some_and(|it| {
                self.order_for_parity(read, it, &request.range(), request.urgency).is_some()
            });
        if !(must || (is_better && read.aim == Aim::Deliver)) {
            return;
        }
        let Some((Read { requester, aim, .. }, parts)) = self.withdraw(id) else { return };
        if let Aim::Check(job) = aim {
            self.blocks.ended(job, unread, true);
        }
        for range in parts {
            self.emit(BlockEvent::Withdrawn { requester, range, urgency: request.urgency });
        }
    }

    /// What `owner` has asked for is from now on served from slack.
    pub fn waive_deadlines(&mut self, ino: Ino, owner: StreamId) {
        for id in self.blocks.reads.owned_by(ino, owner) {
            let Some((range, urgency)) = self.asked(id) else { continue };
            self.set_urgency(id, Urgency::bulk(urgency.flow));
            self.emit(BlockEvent::Cancelled { ino, offset: range.start });
        }
    }

    /// Drops what `owner` has asked for, unless it `is_awaited`. Returns the first byte that will not come.
    pub fn cancel_reads(
        &mut self, ino: Ino, owner: StreamId, is_awaited: impl Fn(&Range<u64>) -> bool,
    ) -> Option<u64> {
        let mut unwanted = self.blocks.reads.owned_by(ino, owner);
        unwanted.retain(|&id| self.asked(id).is_some_and(|(range, _)| !is_awaited(&range)));
        unwanted.into_iter().filter_map(|id| Some(self.withdraw(id)?.1.first()?.start)).min()
    }

    /// Tells the disks to expect a stream that begins with `parts`, each within one extent, if they all have
    /// room for it. `full` remembers the disks that have not. `recorded` bytes of files are about to be written.
    pub fn book_start(
        &mut self, ino: Ino, parts: &[Range<u64>], start: Start, recorded: u64, full: &mut Vec<DiskId>,
    ) -> bool {
        let recorded = Bytes(
            recorded * u64::from(self.catalog.default_protection().copy_count())
                / self.disks.slots().max(1) as u64,
        );
        let mut has_room = |place: &Place| {
            // Waiting would not help with a disk that does not answer.
            let (disk, slot) = (place.disk(), &self.disks[place.disk()]);
            if slot.answers() && !full.contains(&disk) && !slot.allows_start(self.env.now, start, recorded) {
                full.push(disk);
            }
            !full.contains(&disk)
        };
        let access = |part: &Range<u64>| {
            let places = self.catalog.tree().extent_at(ino, part.start)?.places_at(part.start);
            Some((places.into_iter().find(&mut has_room)?, length(part)))
        };
        let Some(accesses) = parts.iter().map(access).collect::<Option<SmallVec<[_; 2]>>>() else {
            return false;
        };
        accesses.into_iter().for_each(|(place, len)| self.disks.book_start(self.env.now, place, len));
        true
    }
}
