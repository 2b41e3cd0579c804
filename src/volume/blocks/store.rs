//! Makes bytes durable: writes every copy, then flushes each disk. The bytes stay in memory until that has
//! succeeded, so a disk that fails meanwhile loses nothing, and no record ever points at unflushed data.

use super::placing::Placement;
use super::{BlockEvent, Blocks, BlocksCtx};
use crate::cache::span::Data;
use crate::layout::cut::Cutter;
use crate::layout::extent::{Extent, Place, Places, Sums, cells_in};
use crate::layout::{CELL, length, whole_pages};
use crate::meta::record::Record;
use crate::promises::{FLUSH_LEAD, FLUSH_SPACING};
use crate::scheduler::request::{Haste, RequestId, Urgency};
use crate::units::{DiskId, Ino, Time};
use crate::volume::disks::Purpose;
use crate::volume::env::Ticket;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::ops::Range;
use std::time::Duration;

/// Background writes that are late already share a commit this much later, rather than have one each.
const OVERDUE_COMMIT: Duration = Duration::from_secs(1);
/// A write is sent to another disk at most this often, or it would never end where every disk stalls in turn.
const MAX_EVACUATIONS: u32 = 3;
const MAX_UNFLUSHED: u64 = 128 << 20;
/// With more stores than this under way, a disk that has no more to write is flushed at once.
const MANY_STORES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StoreId(pub u64);

/// Bytes of a file that are stored together, and enter its extents together.
pub struct Batch {
    pub ino: Ino,
    pub range: Range<u64>,
    pub data: Data,
    pub urgency: Urgency,
    pub commit_by: Time,
    /// It replaces stored bytes.
    pub overwrites: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Writing,
    Written,
    Durable,
}

struct Copy {
    place: Place,
    request: RequestId,
    stage: Stage,
}

/// One extent in the making.
pub(super) struct Part {
    pub range: Range<u64>,
    /// Copies that exist already.
    pub kept: Places,
    sums: Sums,
    evacuations: u32,
    copies: SmallVec<[Copy; 2]>,
}

/// A batch on its way to the disks.
pub(super) struct Store {
    pub batch: Batch,
    pub parts: Vec<Part>,
    /// None for a file's new bytes.
    moves: Option<Ticket>,
}

#[derive(Default)]
pub(super) struct Stores {
    all: FxHashMap<StoreId, Store>,
    /// For each write that is not durable yet.
    by_request: FxHashMap<RequestId, StoreId>,
    last_id: u64,
    pub flush_at: Option<Time>,
    last_flush: Time,
}

impl Part {
    pub fn new(range: Range<u64>, places: Places) -> Part {
        let copies = places
            .into_iter()
            .map(|place| Copy { place, request: RequestId(0), stage: Stage::Writing })
            .collect();
        Part {
            sums: Sums::from_elem(0, cells_in(&range)),
            range,
            kept: Places::new(),
            evacuations: 0,
            copies,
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
    fn copies(&self) -> impl Iterator<Item = &Copy> {
        self.parts.iter().flat_map(|part| &part.copies)
    }

    fn is_durable(&self) -> bool {
        self.copies().all(|copy| copy.stage == Stage::Durable)
    }
}

impl Stores {
    /// Whether space will be freed once they are done.
    pub fn any_overwrites(&self) -> bool {
        self.all.values().any(|store| store.batch.overwrites)
    }

    fn of_request(&mut self, request: RequestId) -> Option<(StoreId, &mut Store)> {
        let id = *self.by_request.get(&request)?;
        Some((id, self.all.get_mut(&id)?))
    }

    /// None if that write has since been given up.
    fn advance(&mut self, request: RequestId, stage: Stage) -> Option<(StoreId, &mut Store)> {
        let (id, store) = self.of_request(request)?;
        store
            .parts
            .iter_mut()
            .flat_map(|part| &mut part.copies)
            .find(|copy| copy.request == request)?
            .stage = stage;
        Some((id, store))
    }

    pub fn note_sums(&mut self, request: RequestId, range: &Range<u64>, sums: &[u32]) {
        let parts = self.of_request(request).into_iter().flat_map(|(_, store)| &mut store.parts);
        for part in parts.filter(|part| part.range.contains(&range.start)) {
            let first = (range.start / CELL - part.range.start / CELL) as usize;
            part.sums[first..first + sums.len()].copy_from_slice(sums);
        }
    }
}

impl Blocks {
    pub fn stores_under_way(&self) -> usize {
        self.stores.all.len()
    }

    pub fn batch(&self, id: StoreId) -> &Batch {
        &self.stores.all[&id].batch
    }

    pub fn is_durable(&self, id: StoreId) -> bool {
        self.stores.all[&id].is_durable()
    }
}

impl BlocksCtx<'_> {
    /// The caller must end it with [`Self::record_store`] or [`Self::cancel_store`].
    pub fn store(&mut self, batch: Batch, placement: Placement) -> StoreId {
        self.invalidate_moves(batch.ino, &batch.range);
        self.begin_store(batch, placement.0, None)
    }

    pub(super) fn begin_store(
        &mut self, batch: Batch, mut parts: Vec<Part>, moves: Option<Ticket>,
    ) -> StoreId {
        self.blocks.stores.last_id += 1;
        let id = StoreId(self.blocks.stores.last_id);
        for part in &mut parts {
            for copy in &mut part.copies {
                *copy = self.write_copy(id, &batch, &part.range, copy.place);
            }
        }
        self.blocks.stores.all.insert(id, Store { batch, parts, moves });
        id
    }

    fn write_copy(&mut self, id: StoreId, batch: &Batch, range: &Range<u64>, place: Place) -> Copy {
        let request =
            self.disks.write(place, batch.data.part(&whole_pages(range)), batch.urgency, Purpose::Data);
        self.blocks.stores.by_request.insert(request, id);
        Copy { place, request, stage: Stage::Writing }
    }

    fn abandon_copy(&mut self, copy: &Copy) {
        self.blocks.stores.by_request.remove(&copy.request);
        self.disks.abandon(copy.request);
    }

    fn take_store(&mut self, id: StoreId) -> Store {
        self.blocks.stores.all.remove(&id).expect("a store ends only once")
    }

    pub fn cancel_store(&mut self, id: StoreId) -> Batch {
        let store = self.take_store(id);
        store.copies().for_each(|copy| self.abandon_copy(copy));
        self.return_parts(&store.parts);
        store.batch
    }

    /// Enters a durable batch in its file. With a `cutter`, its extents join their neighbours in the same block.
    pub fn record_store(&mut self, id: StoreId, cutter: Option<&Cutter>) -> Batch {
        let Store { batch, parts, .. } = self.take_store(id);
        if batch.overwrites {
            self.clear(batch.ino, &whole_pages(&batch.range));
        }
        // Joining moves the edges of chunks, which a move relies on.
        let cutter = cutter.filter(|_| !self.blocks.is_moving(batch.ino));
        self.record_parts(batch.ino, &parts, cutter);
        batch
    }

    pub(super) fn record_parts(&mut self, ino: Ino, parts: &[Part], cutter: Option<&Cutter>) {
        for extent in parts.iter().map(Part::extent) {
            let block = cutter.map_or(extent.range(), |cutter| cutter.block_at(extent.offset));
            let join = [extent.offset > block.start, extent.end() < block.end];
            self.note_copies(ino, &extent);
            self.catalog().record(Record::put(ino, extent, join));
        }
    }

    /// For a simulated pool: enters the placed bytes in the file without writing them.
    pub fn record_hollow(&mut self, ino: Ino, placement: Placement) {
        self.record_parts(ino, &placement.0, None);
    }

    /// Someone now waits for it.
    pub fn hurry_store(&mut self, id: StoreId) {
        for copy in self.blocks.stores.all[&id].copies() {
            self.disks.adjust(copy.request, |urgency| urgency.haste = Haste::Prompt);
        }
    }

    pub(super) fn copy_written(&mut self, request: RequestId) {
        let Some((_, Store { batch, .. })) = self.blocks.stores.advance(request, Stage::Written) else {
            return;
        };
        if batch.urgency.due.is_none() && batch.commit_by < self.env.now {
            batch.commit_by = self.env.now + OVERDUE_COMMIT;
        }
        let Batch { ino, commit_by, .. } = *batch;
        self.flush_by(commit_by - FLUSH_LEAD);
        self.emit(BlockEvent::BatchWritten(ino));
    }

    pub(super) fn made_durable(&mut self, request: RequestId) {
        if let Some((id, _)) = self.blocks.stores.advance(request, Stage::Durable) {
            self.blocks.stores.by_request.remove(&request);
            self.end_if_durable(id);
        }
    }

    fn end_if_durable(&mut self, id: StoreId) {
        let store = &self.blocks.stores.all[&id];
        match store.moves {
            None => self.emit(BlockEvent::BatchAdvanced(store.batch.ino)),
            Some(_) if !store.is_durable() => {}
            Some(ticket) => {
                let store = self.take_store(id);
                self.record_move(ticket, &store);
            }
        }
    }

    pub(super) fn flush_by(&mut self, time: Time) {
        let time = time.max(self.blocks.stores.last_flush + FLUSH_SPACING);
        self.blocks.stores.flush_at = Some(self.blocks.next_timer().min(time));
    }

    /// All disks flush together, so that one commit serves them all.
    pub(super) fn flush_every_disk(&mut self) {
        (self.blocks.stores.flush_at, self.blocks.stores.last_flush) = (None, self.env.now);
        self.disks.ids().into_iter().for_each(|disk| self.disks.flush_data(self.env.now, disk, Haste::Start));
    }

    /// Flushes `disk`, or else any disk, early to give memory back: when it holds much of the `limit` for
    /// unwritten bytes, or when it has no more to write and someone is `held_up`.
    pub fn flush_if_worthwhile(&mut self, disk: Option<DiskId>, limit: u64, held_up: bool) {
        let Some(disk) = disk else {
            return self
                .disks
                .ids()
                .into_iter()
                .for_each(|disk| self.flush_if_worthwhile(Some(disk), limit, held_up));
        };
        let Some(slot) = self.disks.get(disk).filter(|slot| slot.unflushed_bytes() > 0) else { return };
        let held_up =
            held_up || !self.blocks.moves.is_empty() || self.blocks.stores_under_way() > MANY_STORES;
        if slot.unflushed_bytes() >= MAX_UNFLUSHED.min(limit / 2 / self.disks.slots() as u64) {
            self.disks.flush_data(self.env.now, disk, Haste::Start);
        } else if held_up && !slot.has_data_to_write() {
            self.disks.flush_data(self.env.now, disk, Haste::Prompt);
        }
    }

    /// Someone waits for these stores, so each disk that has written all of its part of them is flushed.
    pub fn flush_for(&mut self, stores: impl Iterator<Item = StoreId>) {
        let (mut written, mut writing) = (Vec::new(), Vec::new());
        for copy in stores.flat_map(|id| self.blocks.stores.all[&id].copies()) {
            let list = if copy.stage == Stage::Written { &mut written } else { &mut writing };
            if copy.stage != Stage::Durable && !list.contains(&copy.place.disk()) {
                list.push(copy.place.disk());
            }
        }
        written.retain(|disk| !writing.contains(disk));
        written.into_iter().for_each(|disk| self.disks.flush_data(self.env.now, disk, Haste::Prompt));
    }

    /// Moves unfinished copies off a disk that is unwell. `gone` says that it will never finish them.
    pub(super) fn evacuate(&mut self, disk: DiskId, gone: bool) {
        let is_stranded = |copy: &Copy| copy.place.disk() == disk && (gone || copy.stage != Stage::Durable);
        let stranded = self.blocks.stores.all.iter().filter(|(_, store)| store.copies().any(is_stranded));
        let mut ids: Vec<StoreId> = stranded.map(|(&id, _)| id).collect();
        ids.sort_unstable();
        for id in ids {
            let mut store = self.take_store(id);
            let is_rescued =
                (0..store.parts.len()).all(|part| self.evacuate_part(id, &mut store, part, disk, gone));
            let (ino, pages, moves) = (store.batch.ino, whole_pages(&store.batch.range), store.moves);
            self.blocks.stores.all.insert(id, store);
            match moves {
                _ if is_rescued || !gone => self.end_if_durable(id),
                None => self.blocks.events.push_front(BlockEvent::BatchFailed { ino, pages }),
                Some(ticket) => {
                    self.cancel_store(id);
                    self.end_move(ticket, false);
                }
            }
        }
    }

    /// False if the part has nowhere else to be.
    fn evacuate_part(
        &mut self, id: StoreId, store: &mut Store, part: usize, from: DiskId, gone: bool,
    ) -> bool {
        let part = &mut store.parts[part];
        let Some(at) = part.copies.iter().position(|copy| copy.place.disk() == from) else { return true };
        if !gone && part.evacuations >= MAX_EVACUATIONS {
            return false;
        }
        let elsewhere = self.place_copy(part.stored(), &Vec::from_iter(part.extent().disks()), None);
        // Doing without a copy is better than stalling, but not for a disk that is merely slow.
        let is_dispensable = store.moves.is_none()
            && part.new_places().any(|place| self.disks[place.disk()].is_well())
            && (gone || self.disks[from].is_stuck() || store.batch.urgency.due.is_some());
        if elsewhere.is_none() && !is_dispensable {
            return false;
        }
        let old = part.copies.remove(at);
        part.evacuations += 1;
        self.abandon_copy(&old);
        self.space.give_back(self.disks, old.place, part.stored());
        part.copies.extend(elsewhere.map(|place| self.write_copy(id, &store.batch, &part.range, place)));
        true
    }
}
