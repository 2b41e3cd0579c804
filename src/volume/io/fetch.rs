//! Brings stored bytes into the cache: picks a copy, checks it, and turns to another if it is bad.

use super::transfer::{Io, Purpose};
use crate::cache::store::Cached;
use crate::layout::extent::{Extent, Place, Places};
use crate::layout::{CELL, common, length, overlap, split};
use crate::scheduler::request::{Haste, RequestId, Urgency};
use crate::units::{Ino, StreamId};
use crate::volume::Engine;
use smallvec::SmallVec;
use std::ops::Range;

#[derive(Clone)]
pub struct Fetch {
    pub ino: Ino,
    pub owner: Option<StreamId>,
    pub background: bool,
    /// The job for which it only checks one copy, and caches nothing.
    pub scrub: Option<u64>,
    /// Copies of this one segment that turned out bad.
    pub bad: Places,
    /// Those of them that failed as part of a longer read, so that the bad sector may lie elsewhere. Another try
    /// can hold the disk up for seconds, so they are rewritten untried, and read again only as a last resort.
    pub unsure: Places,
}

impl Fetch {
    pub fn background(ino: Ino) -> Fetch {
        Fetch { ino, owner: None, background: true, scrub: None, bad: Places::new(), unsure: Places::new() }
    }

    /// The same for one segment, whose copy at `place` is bad.
    pub(super) fn without(&self, place: Place, failed_with_others: bool) -> Fetch {
        let mut again = self.clone();
        again.bad.push(place);
        again.unsure.extend(failed_with_others.then_some(place));
        again
    }
}

impl Engine {
    /// The copy of `range` that will be read soonest, and in how many seconds.
    fn best_copy(&self, extent: &Extent, range: &Range<u64>, bad: &[Place]) -> Option<(Place, f64)> {
        let wait = |place: Place| {
            Some((place, self.drives.get(place.disk())?.wait_for(place.address(), length(range))?))
        };
        let untried = extent.places_at(range.start).into_iter().filter(|place| !bad.contains(place));
        untried.filter_map(wait).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// `range` is whole segments of one extent.
    pub(super) fn fetch(&mut self, mut fetch: Fetch, range: Range<u64>, urgency: Urgency) {
        let Some(extent) = self.tree.extents(fetch.ino).and_then(|extents| extents.at(range.start)) else {
            return;
        };
        let visible = common(&range, &extent.range());
        match self.best_copy(extent, &range, &fetch.bad) {
            Some((place, _)) => self.fetch_from(place, fetch, range, urgency),
            None => match fetch.unsure.pop() {
                Some(place) => {
                    fetch.bad.retain(|bad| *bad != place);
                    self.fetch(fetch, range, urgency);
                }
                None => self.give_up(&fetch, &visible),
            },
        }
    }

    pub(in crate::volume) fn fetch_from(
        &mut self, place: Place, fetch: Fetch, range: Range<u64>, urgency: Urgency,
    ) {
        let (ino, scrub) = (fetch.ino, fetch.scrub);
        self.counters.stream_reads += u64::from(urgency.due.is_some());
        let id = self.submit_read(place, &range, urgency, Purpose::Fetch(fetch));
        match scrub {
            Some(job) => self.jobs.began(job, length(&range)),
            None => self.file(ino).fetching.insert(range, id),
        }
    }

    /// Asks for whatever of `range` is neither in memory nor on its way, and hurries what is on its way.
    pub(super) fn fetch_missing(&mut self, fetch: &Fetch, range: &Range<u64>, urgency: Urgency) {
        let (file, cached) = (self.files.get(&fetch.ino), self.cache.of(fetch.ino));
        let unwritten = |gap: &Range<u64>| file.is_some_and(|file| file.unwritten.gaps(gap).next().is_none());
        let present = |part: &Range<u64>| {
            cached.map_or_else(|| unwritten(part), |cached| cached.gaps(part).all(|gap| unwritten(&gap)))
        };
        let coming = file.into_iter().flat_map(|file| file.fetching.within(range));
        let coming: SmallVec<[(Range<u64>, RequestId); 2]> = coming.map(|(part, &id)| (part, id)).collect();
        let mut runs: SmallVec<[Range<u64>; 2]> = SmallVec::new();
        for extent in self.tree.extents(fetch.ino).into_iter().flat_map(|extents| extents.within(range)) {
            let (wanted, known) = (common(range, &extent.range()), runs.len());
            for segment in split(extent.segments_around(&wanted), CELL) {
                let part = common(&segment, &wanted);
                if coming.iter().any(|(coming, _)| overlap(coming, &part)) || present(&part) {
                    continue;
                }
                match runs[known..].last_mut() {
                    Some(run) if run.end == segment.start => run.end = segment.end,
                    _ => runs.push(segment),
                }
            }
        }
        coming.into_iter().for_each(|(_, id)| self.hurry(id, urgency));
        runs.into_iter().for_each(|run| self.fetch(fetch.clone(), run, urgency));
    }

    fn hurry(&mut self, id: RequestId, mine: Urgency) {
        let Some(known) = self.transfers.get(&id).map(|transfer| transfer.request) else { return };
        // A long access does not become a small one because a small read waits for it.
        let haste =
            if mine.haste == Haste::Prompt && known.len > 4 * CELL { Haste::None } else { mine.haste };
        let theirs = known.urgency;
        let owed = mine.due.is_some_and(|due| theirs.due.is_none_or(|known| due < known));
        if owed || haste > theirs.haste || (theirs.wanted > self.now && mine.wanted <= self.now) {
            let (due, pace) = if owed { (mine.due, mine.pace) } else { (theirs.due, theirs.pace) };
            let merged = Urgency {
                due,
                pace,
                wanted: theirs.wanted.min(mine.wanted),
                haste: theirs.haste.max(haste),
                ..theirs
            };
            self.adjust(id, |urgency| *urgency = merged);
        }
    }

    /// Removes what `id` was to bring of `range` from the file's list, and returns it.
    fn stop_expecting(&mut self, ino: Ino, id: RequestId, range: &Range<u64>) -> SmallVec<[Range<u64>; 2]> {
        let Some(file) = self.files.get_mut(&ino) else { return SmallVec::new() };
        let parts: SmallVec<[Range<u64>; 2]> =
            file.fetching.within(range).filter(|(_, known)| **known == id).map(|(part, _)| part).collect();
        parts.iter().for_each(|part| file.fetching.remove(part));
        parts
    }

    /// The checksum of `segment` and the end of its extent, if it still has a copy at `place`.
    pub(super) fn segment_at(&self, ino: Ino, segment: &Range<u64>, place: Place) -> Option<(u32, u64)> {
        let extent = self.tree.extents(ino)?.at(segment.start)?;
        extent.places_at(segment.start).contains(&place).then_some((extent.sum_of(segment)?, extent.end()))
    }

    pub(super) fn fetched(&mut self, fetch: Fetch, io: &mut Io) {
        let (ino, range, part) = (fetch.ino, io.range(), io.piece.part);
        self.stop_expecting(ino, io.piece.id, &range);
        self.note_lateness(&fetch, io.piece.id, &range, part.urgency);
        if io.error.is_some() {
            self.read_failed(io.disk);
        }
        let mut good: SmallVec<[Range<u64>; 2]> = SmallVec::new();
        for (n, segment) in split(range.clone(), CELL).enumerate() {
            let place = Place::new(io.disk, part.address + segment.start - range.start);
            // The file may have changed since; then these bytes mean nothing, and whoever waits asks again.
            let Some((sum, end)) = self.segment_at(ino, &segment, place) else {
                self.rewind(ino, segment.start);
                continue;
            };
            if io.error.is_none() && io.sums[n] == sum {
                self.found_good_copy(&fetch, io, &segment);
                match good.last_mut() {
                    Some(run) if run.end == segment.start => run.end = segment.end.min(end),
                    _ => good.push(segment.start..segment.end.min(end)),
                }
            } else {
                if io.error.is_none() {
                    self.count_checksum_error(io.disk);
                }
                self.fetch(
                    fetch.without(place, io.error.is_some() && segment != range),
                    segment,
                    part.urgency,
                );
            }
        }
        if let Some(job) = fetch.scrub {
            return self.jobs.ended(job, length(&range), self.now);
        }
        for span in good.iter().flat_map(|run| io.data().part(run).0) {
            if let Some(block) = span.block {
                self.cache.insert(
                    ino,
                    span.range,
                    Cached { block, last_use: self.now, background: fetch.background },
                );
            }
        }
        self.wake(ino, &range);
    }

    /// Counts an access once, if its owner was left waiting past the deadline.
    fn note_lateness(&mut self, fetch: &Fetch, id: RequestId, range: &Range<u64>, urgency: Urgency) {
        let overdue = urgency.due.is_some_and(|due| due < self.now) && urgency.haste != Haste::Start;
        let awaited = || {
            self.files
                .get(&fetch.ino)
                .is_some_and(|file| file.waiters.iter().any(|waiter| overlap(&waiter.range, range)))
        };
        if overdue
            && awaited()
            && let Some(stream) = fetch.owner.and_then(|owner| self.streams.all.get_mut(&owner))
            && stream.last_late.replace(id) != Some(id)
        {
            stream.late += 1;
            self.counters.late_reads += 1;
        }
    }

    /// Withdraws a fetch. Returns it, with the parts of the file that it had yet to bring.
    fn withdraw(&mut self, id: RequestId) -> Option<(Fetch, SmallVec<[Range<u64>; 2]>)> {
        let request = self.transfers.get(&id)?.request;
        let Purpose::Fetch(fetch) = self.abandon(id)? else { return None };
        let range = request.offset..request.offset + request.len;
        let parts = self.stop_expecting(fetch.ino, id, &range);
        if !fetch.bad.is_empty() && fetch.scrub.is_none() {
            let fetch = fetch.clone();
            self.continuations.push_back(Box::new(move |engine| engine.mend(fetch, range)));
        }
        Some((fetch, parts))
    }

    /// Sends a read on a disk that is unwell to another copy, if one would be much sooner or `must` be found.
    pub(in crate::volume) fn reroute(&mut self, id: RequestId, must: bool) {
        let Some(transfer) = self.transfers.get(&id) else { return };
        let (disk, request, unread) = (transfer.disk, transfer.request, transfer.unfinished());
        let Purpose::Fetch(Fetch { ino, scrub, ref bad, .. }) = transfer.purpose else { return };
        let range = request.offset..request.offset + request.len;
        let here = self.drives[disk].wait_for(request.address, 0).unwrap_or(f64::INFINITY);
        let extent = self.tree.extents(ino).and_then(|extents| extents.at(range.start));
        let better = extent
            .and_then(|extent| self.best_copy(extent, &range, bad))
            .is_some_and(|(place, wait)| place.disk() != disk && wait * 2.0 < here);
        if !(must || (better && scrub.is_none())) {
            return;
        }
        let Some((fetch, parts)) = self.withdraw(id) else { return };
        if let Some(job) = scrub {
            self.jobs.count(scrub, |job| job.skipped += 1);
            return self.jobs.ended(job, unread, self.now);
        }
        for part in parts {
            self.fetch_missing(
                &Fetch { bad: Places::new(), unsure: Places::new(), ..fetch.clone() },
                &part,
                request.urgency,
            );
            self.wake(ino, &part);
        }
    }

    /// What `owner` has asked for is from now on served from slack, unless another stream needs it too.
    pub(in crate::volume) fn waive_deadlines(&mut self, ino: Ino, owner: StreamId) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.waiters.iter_mut().for_each(|waiter| waiter.waive_deadline(owner));
        for id in file.fetching.from(0).map(|(_, &id)| id).collect::<Vec<_>>() {
            if let Some(request) = self
                .transfers
                .get(&id)
                .filter(|transfer| transfer.is_for(owner))
                .map(|transfer| transfer.request)
            {
                self.adjust(id, |urgency| *urgency = Urgency::bulk(urgency.flow));
                self.rewind(ino, request.offset);
            }
        }
        // Those who wait on the same requests put their own deadlines back.
        self.wake(ino, &(0..u64::MAX));
    }

    /// Drops the read-ahead that `owner` asked for and nobody waits for.
    pub(in crate::volume) fn cancel_read_ahead(&mut self, ino: Ino, owner: StreamId) {
        let Some(file) = self.files.get(&ino) else { return };
        let unwanted = |id: &RequestId| {
            self.transfers.get(id).is_some_and(|transfer| {
                let range = transfer.request.offset..transfer.request.offset + transfer.request.len;
                transfer.is_for(owner) && !file.waiters.iter().any(|waiter| overlap(&waiter.range, &range))
            })
        };
        let ids: Vec<RequestId> = file.fetching.from(0).map(|(_, &id)| id).filter(unwanted).collect();
        for id in ids {
            if let Some(first) = self.withdraw(id).and_then(|(_, parts)| parts.first().cloned()) {
                self.rewind(ino, first.start);
            }
        }
    }
}
