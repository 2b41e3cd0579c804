//! Makes bytes durable: writes every copy, then flushes each disk. The bytes stay in memory until that has
//! succeeded, so a disk that fails meanwhile loses nothing, and no record ever points at unflushed data.

use super::transfer::{Io, Purpose};
use crate::cache::span::Data;
use crate::layout::extent::{Extent, Place, Places, Sums, cells_in};
use crate::layout::{CELL, length, whole_pages};
use crate::scheduler::request::{Flow, Haste, Request, RequestId, Urgency};
use crate::stream::state::SMALL;
use crate::units::{DiskId, Ino, Time};
use crate::volume::Engine;
use crate::volume::jobs::rewrite::Step;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::ops::Range;
use std::time::Duration;

/// Data is flushed this long before the commit that will point at it.
const BARRIER_LEAD: Duration = Duration::from_millis(80);
/// Timed flushes keep this far apart, since each brings a commit, and that costs every disk some 30 ms.
const BARRIER_SPACING: Duration = Duration::from_millis(700);
/// A copy that slack has served too late is not worth a commit of its own for each block.
const OVERDUE_COMMIT: Duration = Duration::from_secs(1);
/// Where every disk stalls in turn, a write must at last stay where it is.
const MAX_MOVES: u32 = 3;
const MAX_UNFLUSHED: u64 = 128 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StoreId(pub u64);

pub enum Owner {
    File,
    Job(Step),
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Writing,
    Written,
    Durable,
}

struct Copy {
    place: Place,
    request: RequestId,
    progress: Progress,
}

/// One extent in the making.
pub struct Part {
    pub range: Range<u64>,
    /// Copies that exist already.
    pub kept: Places,
    sums: Sums,
    moves: u32,
    copies: SmallVec<[Copy; 2]>,
}

pub struct Store {
    pub ino: Ino,
    pub range: Range<u64>,
    pub data: Data,
    pub parts: Vec<Part>,
    pub urgency: Urgency,
    pub commit_by: Time,
    pub overwrites: bool,
    pub owner: Owner,
}

pub struct Stores {
    all: FxHashMap<StoreId, Store>,
    pub barrier_by: Time,
    last_barrier: Time,
}

impl Part {
    pub fn new(range: Range<u64>, places: Places) -> Part {
        let copies = places.into_iter().map(|place| Copy {
            place,
            request: RequestId(0),
            progress: Progress::Writing,
        });
        Part {
            sums: Sums::from_elem(0, cells_in(&range)),
            range,
            kept: Places::new(),
            moves: 0,
            copies: copies.collect(),
        }
    }

    pub fn stored(&self) -> u64 {
        length(&whole_pages(&self.range))
    }

    pub fn new_places(&self) -> impl Iterator<Item = Place> {
        self.copies.iter().map(|copy| copy.place)
    }

    pub fn extent(&self) -> Extent {
        let places = self.kept.iter().copied().chain(self.new_places()).collect();
        Extent {
            offset: self.range.start,
            len: length(&self.range) as u32,
            stored: self.stored() as u32,
            places,
            sums: self.sums.clone(),
        }
    }
}

impl Store {
    pub fn extents(&self) -> Vec<Extent> {
        self.parts.iter().map(Part::extent).collect()
    }

    fn copies(&self) -> impl Iterator<Item = &Copy> {
        self.parts.iter().flat_map(|part| &part.copies)
    }

    /// False if that write has since been given up.
    fn advance(&mut self, request: RequestId, progress: Progress) -> bool {
        let mut copies = self.parts.iter_mut().flat_map(|part| &mut part.copies);
        copies.find(|copy| copy.request == request).map(|copy| copy.progress = progress).is_some()
    }
}

impl Default for Stores {
    fn default() -> Stores {
        Stores { all: FxHashMap::default(), barrier_by: Time::NEVER, last_barrier: Time(0) }
    }
}

impl Stores {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: StoreId) -> Option<&Store> {
        self.all.get(&id)
    }

    /// Whether space will be freed once they are done.
    pub fn any_overwrites(&self) -> bool {
        self.all.values().any(|store| store.overwrites)
    }

    pub fn take_if_durable(&mut self, id: StoreId) -> Option<Store> {
        let durable = self.get(id)?.copies().all(|copy| copy.progress == Progress::Durable);
        if durable { self.all.remove(&id) } else { None }
    }
}

impl Engine {
    pub(in crate::volume) fn begin_store(&mut self, mut store: Store) -> StoreId {
        let id = StoreId(self.fresh_id());
        for part in &mut store.parts {
            let data = store.data.part(&whole_pages(&part.range));
            for copy in &mut part.copies {
                copy.request = self.submit_write(copy.place, data.clone(), store.urgency, Purpose::Store(id));
            }
        }
        self.stores.all.insert(id, store);
        id
    }

    pub(in crate::volume) fn cancel_store(&mut self, id: StoreId) -> Option<Store> {
        let store = self.stores.all.remove(&id)?;
        store.copies().for_each(|copy| drop(self.abandon(copy.request)));
        self.return_parts(&store.parts);
        Some(store)
    }

    /// Someone now waits for it.
    pub(super) fn hurry_store(&mut self, id: StoreId) {
        let Some(store) = self.stores.get(id).filter(|store| length(&store.range) < SMALL) else { return };
        for request in store.copies().map(|copy| copy.request).collect::<Vec<_>>() {
            self.adjust(request, |urgency| urgency.haste = Haste::Prompt);
        }
    }

    pub(super) fn note_sums(&mut self, id: StoreId, io: &Io) {
        let (range, store) = (io.range(), self.stores.all.get_mut(&id));
        if let Some(part) =
            store.and_then(|store| store.parts.iter_mut().find(|part| part.range.contains(&range.start)))
        {
            let first = (range.start / CELL - part.range.start / CELL) as usize;
            part.sums[first..first + io.sums.len()].copy_from_slice(&io.sums);
        }
    }

    pub(super) fn copy_written(&mut self, id: StoreId, disk: DiskId, request: RequestId, written: &Request) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.advance(request, Progress::Written);
        if store.urgency.due.is_none() && store.commit_by < self.now {
            store.commit_by = self.now + OVERDUE_COMMIT;
        }
        let (ino, commit_by, drive) = (store.ino, store.commit_by, &mut self.drives[disk]);
        drive.unflushed.push((id, request));
        drive.unflushed_bytes += written.len;
        self.barrier_by(commit_by - BARRIER_LEAD);
        self.barriers_for(ino);
    }

    pub(super) fn made_durable(&mut self, writes: Vec<(StoreId, RequestId)>) {
        if writes.is_empty() {
            return;
        }
        for (id, request) in writes {
            if self.stores.all.get_mut(&id).is_some_and(|store| store.advance(request, Progress::Durable)) {
                self.finish_if_durable(id);
            }
        }
        self.release_held_writes();
    }

    fn finish_if_durable(&mut self, id: StoreId) {
        match self.stores.get(id).map(|store| (store.ino, matches!(store.owner, Owner::File))) {
            Some((ino, true)) => self.apply_batches(ino),
            Some((_, false)) => {
                self.stores.take_if_durable(id).into_iter().for_each(|store| self.apply_step(store))
            }
            None => {}
        }
    }

    pub(in crate::volume) fn barrier_by(&mut self, time: Time) {
        self.stores.barrier_by =
            self.stores.barrier_by.min(time.max(self.stores.last_barrier + BARRIER_SPACING));
    }

    fn barrier(&mut self, disk: DiskId, haste: Haste) {
        let urgency =
            Urgency { due: (haste == Haste::Start).then_some(self.now), haste, ..Urgency::bulk(Flow::Pool) };
        match self.drives[disk].queued_barrier {
            Some(queued) if haste == Haste::Start => self.adjust(queued, |known| *known = urgency),
            None if self.drives[disk].unflushed_bytes > 0 => {
                self.drives[disk].queued_barrier = Some(self.submit_flush(disk, urgency, Purpose::Barrier));
            }
            _ => {}
        }
    }

    /// All disks flush together, so that one commit serves them all.
    pub(in crate::volume) fn barrier_everywhere(&mut self) {
        (self.stores.barrier_by, self.stores.last_barrier) = (Time::NEVER, self.now);
        self.drives.ids().into_iter().for_each(|disk| self.barrier(disk, Haste::Start));
    }

    /// Flushes early to give memory back: when much waits for it, or when the disk has no more to write and
    /// someone is held up.
    pub(super) fn barrier_if_worthwhile(&mut self, disk: DiskId) {
        let Some(drive) = self.drives.get(disk).filter(|drive| drive.unflushed_bytes > 0) else { return };
        let held_up =
            !self.writeback.held.is_empty() || self.jobs.is_moving_data() || self.stores.count() > 1024;
        if drive.unflushed_bytes >= MAX_UNFLUSHED.min(self.unwritten_limit() / 2 / self.drives.slots() as u64)
        {
            self.barrier(disk, Haste::Start);
        } else if held_up && drive.stores_queued == 0 {
            self.barrier(disk, Haste::Prompt);
        }
    }

    pub(super) fn barriers_where_worthwhile(&mut self) {
        self.drives.ids().into_iter().for_each(|disk| self.barrier_if_worthwhile(disk));
    }

    /// If something waits for the file's batches, flushes each disk that has written all of its part.
    pub(super) fn barriers_for(&mut self, ino: Ino) {
        let Some(file) =
            self.files.get(&ino).filter(|file| !file.drains.is_empty() || !file.flush_owed.is_empty())
        else {
            return;
        };
        let (mut written, mut writing) = (Vec::new(), Vec::new());
        let awaited = file.drains.iter().filter_map(|drain| drain.last_batch).min();
        let batches = file.batches.iter().filter(|&&id| awaited.is_none_or(|last| id <= last));
        for copy in batches.filter_map(|&id| self.stores.get(id)).flat_map(Store::copies) {
            let list = if copy.progress == Progress::Written { &mut written } else { &mut writing };
            if copy.progress != Progress::Durable && !list.contains(&copy.place.disk()) {
                list.push(copy.place.disk());
            }
        }
        written
            .into_iter()
            .filter(|disk| !writing.contains(disk))
            .for_each(|disk| self.barrier(disk, Haste::Prompt));
    }

    /// Moves unfinished copies off a disk that is unwell. `gone` says that it will never finish them.
    pub(in crate::volume) fn evacuate_stores(&mut self, disk: DiskId, gone: bool) {
        let affected = |store: &Store| {
            store
                .copies()
                .any(|copy| copy.place.disk() == disk && (gone || copy.progress != Progress::Durable))
        };
        let mut ids: Vec<StoreId> =
            self.stores.all.iter().filter(|(_, store)| affected(store)).map(|(&id, _)| id).collect();
        ids.sort_unstable();
        for id in ids {
            let Some(mut store) = self.stores.all.remove(&id) else { continue };
            let rescued = (0..store.parts.len()).all(|part| self.move_copy(id, &mut store, part, disk, gone));
            let (ino, pages, is_batch) =
                (store.ino, whole_pages(&store.range), matches!(store.owner, Owner::File));
            self.stores.all.insert(id, store);
            match (rescued || !gone, is_batch) {
                (true, _) => {
                    self.continuations.push_back(Box::new(move |engine| engine.finish_if_durable(id)))
                }
                (false, true) => self.void_batches(ino, &pages),
                (false, false) => {
                    self.cancel_store(id).into_iter().for_each(|store| self.abandon_step(store))
                }
            }
        }
    }

    /// False if the part has nowhere else to be.
    fn move_copy(&mut self, id: StoreId, store: &mut Store, part: usize, from: DiskId, gone: bool) -> bool {
        let part = &mut store.parts[part];
        let Some(at) = part.copies.iter().position(|copy| copy.place.disk() == from) else { return true };
        if !gone && part.moves >= MAX_MOVES {
            return false;
        }
        let holders: Vec<DiskId> = part.extent().places.iter().map(|place| place.disk()).collect();
        let elsewhere = self.place_whole(store.ino, part.stored(), &holders, None);
        // Doing without a copy is better than stalling, but not for a disk that is merely slow.
        let dispensable = matches!(store.owner, Owner::File)
            && part.new_places().any(|place| self.drives[place.disk()].is_well())
            && (gone || self.drives[from].stuck || store.urgency.due.is_some());
        if elsewhere.is_none() && !dispensable {
            return false;
        }
        let old = part.copies.remove(at);
        part.moves += 1;
        self.abandon(old.request);
        self.drives[from].give_back(old.place.address(), part.stored());
        if let Some(place) = elsewhere {
            let request = self.submit_write(
                place,
                store.data.part(&whole_pages(&part.range)),
                store.urgency,
                Purpose::Store(id),
            );
            part.copies.push(Copy { place, request, progress: Progress::Writing });
        }
        true
    }
}
