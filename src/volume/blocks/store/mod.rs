//! Makes bytes durable: writes every copy or run, then flushes each disk. The bytes stay in memory until that has
//! succeeded, so a disk that fails meanwhile loses nothing, and no record ever points at unflushed data.

mod evacuate;

use super::placing::Placement;
use super::{BlockEvent, Blocks, BlocksCtx};
use crate::cache::span::Data;
use crate::layout::cut::Cutter;
use crate::layout::extent::{Extent, Place, Places, Sums, cells_in};
use crate::layout::group::Run;
use crate::layout::protection::Protection;
use crate::layout::rooms::Loads;
use crate::layout::{CELL, length, whole_pages};
use crate::meta::record::Record;
use crate::promises::{FLUSH_LEAD, FLUSH_SPACING};
use crate::scheduler::request::{Haste, RequestId, Urgency};
use crate::units::{DiskId, Ino, Time};
use crate::volume::disks::{Coding, Columns, Purpose};
use crate::volume::env::Ticket;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Background writes that are late already share a commit this much later, rather than have one each.
const OVERDUE_COMMIT: Duration = Duration::from_secs(1);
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

/// One extent in the making or, without a file, a whole run of a group.
pub(super) struct Part {
    pub ino: Option<Ino>,
    pub range: Range<u64>,
    /// Whole pages. Parity has none, since it is worked out as it is written.
    pub data: Data,
    /// Copies that exist already.
    pub kept: Places,
    sums: Sums,
    evacuations: u32,
    copies: SmallVec<[Copy; 2]>,
}

pub(super) enum Owner {
    /// New bytes, and what they are counted as until they are recorded.
    File(Batch, Protection),
    Move(Ticket),
}

/// Bytes on their way to the disks.
struct Store {
    owner: Owner,
    placement: Placement,
    /// For a group.
    columns: Option<Arc<Columns>>,
    urgency: Urgency,
    commit_by: Time,
}

#[derive(Default)]
pub(super) struct Stores {
    all: FxHashMap<StoreId, Store>,
    /// For each write that is not durable yet.
    by_request: FxHashMap<RequestId, StoreId>,
    last_id: u64,
    pub flush_at: Option<Time>,
    last_flush: Time,
    /// The new bytes among them.
    pub unrecorded: Loads,
    pub groups_paused_until: Time,
}

impl Part {
    pub fn new(ino: Option<Ino>, range: Range<u64>, places: Places) -> Part {
        let copies = places
            .into_iter()
            .map(|place| Copy { place, request: RequestId(0), stage: Stage::Writing })
            .collect();
        Part {
            sums: Sums::from_elem(0, cells_in(&range)),
            ino,
            range,
            data: Data::default(),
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
        self.placement.parts.iter().flat_map(|part| &part.copies)
    }

    fn batch(&self) -> Option<&Batch> {
        if let Owner::File(batch, _) = &self.owner { Some(batch) } else { None }
    }

    /// What was written, with the checksums that writing it has found.
    fn finish(self) -> (Owner, Placement) {
        let Store { mut owner, mut placement, columns, commit_by, .. } = self;
        if let Owner::File(batch, _) = &mut owner {
            batch.commit_by = commit_by;
        }
        if let Some((group, columns)) = placement.group.as_mut().zip(columns) {
            let parity = placement.parts.iter().filter(|part| part.ino.is_none());
            let sums = columns.sums().into_iter().chain(parity.map(|part| part.sums[..].into()));
            group.runs.iter_mut().zip(sums).for_each(|(run, sums)| run.sums = sums);
        }
        (owner, placement)
    }

    fn is_durable(&self) -> bool {
        self.copies().all(|copy| copy.stage == Stage::Durable)
    }
}

impl Stores {
    /// Whether space will be freed once they are done.
    pub fn any_overwrites(&self) -> bool {
        self.all.values().filter_map(Store::batch).any(|batch| batch.overwrites)
    }

    /// The new bytes under way to each disk as their first copy.
    pub fn coming_home(&self) -> FxHashMap<DiskId, u64> {
        let mut coming = FxHashMap::default();
        for part in
            self.all.values().filter(|store| store.batch().is_some()).flat_map(|it| &it.placement.parts)
        {
            part.new_places()
                .take(1)
                .for_each(|home| *coming.entry(home.disk()).or_default() += part.stored());
        }
        coming
    }

    fn writing(&mut self, id: StoreId, place: Place, request: RequestId) -> Copy {
        self.by_request.insert(request, id);
        Copy { place, request, stage: Stage::Writing }
    }

    fn of_request(&mut self, request: RequestId) -> Option<(StoreId, &mut Store)> {
        let id = *self.by_request.get(&request)?;
        Some((id, self.all.get_mut(&id)?))
    }

    /// None if that write has since been given up.
    fn advance(&mut self, request: RequestId, stage: Stage) -> Option<(StoreId, &mut Store)> {
        let (id, store) = self.of_request(request)?;
        store
            .placement
            .parts
            .iter_mut()
            .flat_map(|part| &mut part.copies)
            .find(|copy| copy.request == request)?
            .stage = stage;
        Some((id, store))
    }

    pub fn note_sums(&mut self, request: RequestId, range: &Range<u64>, sums: &[u32]) {
        let parts = self.of_request(request).into_iter().flat_map(|(_, store)| &mut store.placement.parts);
        for part in parts.filter(|part| part.copies.iter().any(|copy| copy.request == request)) {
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
        self.stores.all[&id].batch().expect("only the stores of batches are given out")
    }

    pub fn is_durable(&self, id: StoreId) -> bool {
        self.stores.all[&id].is_durable()
    }
}

impl BlocksCtx<'_> {
    /// The caller must end it with [`Self::record_store`] or [`Self::cancel_store`].
    pub fn store(&mut self, batch: Batch, mut placement: Placement) -> StoreId {
        self.invalidate_moves(batch.ino, &batch.range);
        placement.fill(batch.ino, &batch.range, &batch.data);
        let (len, urgency, commit_by) = (length(&whole_pages(&batch.range)), batch.urgency, batch.commit_by);
        let protection = self.final_protection(batch.ino, batch.range.end);
        self.blocks.stores.unrecorded.add(protection, len);
        self.begin_store(Owner::File(batch, protection), placement, urgency, commit_by)
    }

    pub(super) fn begin_store(
        &mut self, owner: Owner, mut placement: Placement, urgency: Urgency, commit_by: Time,
    ) -> StoreId {
        self.blocks.stores.last_id += 1;
        let id = StoreId(self.blocks.stores.last_id);
        let columns = placement.group.as_ref().map(|group| {
            let mut parts = placement.parts.iter();
            let column = |run: &Run| {
                let tenants = run.each_tenant().zip(&mut parts);
                Data(tenants.flat_map(|((start, _), part)| part.data.clone().moved_to(start).0).collect())
            };
            Arc::new(Columns::new(group.data().iter().map(column).collect()))
        });
        let mut parity =
            columns.iter().flat_map(|columns| (0..).map(|nth| Coding::Encode(columns.clone(), nth)));
        for Part { ino, range, data, copies, .. } in &mut placement.parts {
            for copy in copies {
                let request = match ino.is_none().then(|| parity.next()).flatten() {
                    Some(coding) => self.disks.code(copy.place, range, urgency, coding),
                    None => self.disks.write(copy.place, data.clone(), urgency, Purpose::Data),
                };
                *copy = self.blocks.stores.writing(id, copy.place, request);
            }
        }
        drop(parity);
        self.blocks.stores.all.insert(id, Store { owner, placement, columns, urgency, commit_by });
        id
    }

    fn abandon_copy(&mut self, copy: &Copy) {
        self.blocks.stores.by_request.remove(&copy.request);
        self.disks.abandon(copy.request);
    }

    fn take_store(&mut self, id: StoreId) -> Store {
        self.blocks.stores.all.remove(&id).expect("a store ends only once")
    }

    fn end_batch(&mut self, owner: Owner) -> Batch {
        let Owner::File(batch, protection) = owner else {
            unreachable!("only the stores of batches are given out")
        };
        self.blocks.stores.unrecorded.subtract(protection, length(&whole_pages(&batch.range)));
        batch
    }

    fn abandon_store(&mut self, id: StoreId) -> Owner {
        let store = self.take_store(id);
        store.copies().for_each(|copy| self.abandon_copy(copy));
        self.return_parts(&store.placement.parts);
        store.finish().0
    }

    pub fn cancel_store(&mut self, id: StoreId) -> Batch {
        let owner = self.abandon_store(id);
        self.end_batch(owner)
    }

    /// Enters a durable batch in its file. With a `cutter`, its extents join their neighbours in the same block.
    pub fn record_store(&mut self, id: StoreId, cutter: Option<&Cutter>) -> Batch {
        let (owner, placement) = self.take_store(id).finish();
        let batch = self.end_batch(owner);
        self.drop_spares(batch.ino, &batch.range);
        if batch.overwrites {
            self.clear(batch.ino, &whole_pages(&batch.range));
        }
        // Joining moves the edges of chunks, which a move relies on.
        let is_moving = self.blocks.moves.any_within(batch.ino, &(0..u64::MAX));
        self.record_placement(placement, cutter.filter(|_| !is_moving));
        batch
    }

    pub(super) fn record_placement(
        &mut self, Placement { parts, group }: Placement, cutter: Option<&Cutter>,
    ) {
        if let Some(group) = group {
            let id = self.catalog.tree().groups().next_id();
            self.catalog().record(Record::Group { id, group });
        }
        for (ino, extent) in parts.iter().filter_map(|part| Some((part.ino?, part.extent()))) {
            let block = cutter.map_or(extent.range(), |cutter| cutter.block_at(extent.offset));
            // An extent must lie wholly inside a run of a group, or wholly outside.
            let (tree, groups) = (self.catalog.tree(), self.catalog.tree().groups());
            let joins = |offset: u64| {
                let is_loose = |extent: &Extent| groups.cover_of(extent).is_none();
                groups.is_empty() || (is_loose(&extent) && tree.extent_at(ino, offset).is_none_or(is_loose))
            };
            let join = [
                extent.offset > block.start && joins(extent.offset - 1),
                extent.end() < block.end && joins(extent.end()),
            ];
            self.note_copies(ino, &extent);
            self.catalog().record(Record::put(ino, extent, join));
        }
    }

    /// For a simulated pool: enters the placed bytes in their file without writing them.
    pub fn record_hollow(&mut self, placement: Placement) {
        self.record_placement(placement, None);
    }

    /// Someone now waits for it.
    pub fn hurry_store(&mut self, id: StoreId) {
        for copy in self.blocks.stores.all[&id].copies() {
            self.disks.adjust(copy.request, |urgency| urgency.haste = Haste::Prompt);
        }
    }

    pub(super) fn copy_written(&mut self, request: RequestId) {
        let Some((_, store)) = self.blocks.stores.advance(request, Stage::Written) else { return };
        if store.urgency.due.is_none() && store.commit_by < self.env.now {
            store.commit_by = self.env.now + OVERDUE_COMMIT;
        }
        let (commit_by, ino) = (store.commit_by, store.batch().map(|batch| batch.ino));
        self.flush_by(commit_by - FLUSH_LEAD);
        self.blocks.events.extend(ino.map(BlockEvent::BatchWritten));
    }

    pub(super) fn made_durable(&mut self, request: RequestId) {
        if let Some((id, _)) = self.blocks.stores.advance(request, Stage::Durable) {
            self.blocks.stores.by_request.remove(&request);
            self.end_if_durable(id);
        }
    }

    fn end_if_durable(&mut self, id: StoreId) {
        let store = &self.blocks.stores.all[&id];
        match store.owner {
            Owner::File(Batch { ino, .. }, _) => self.emit(BlockEvent::BatchAdvanced(ino)),
            Owner::Move(_) if !store.is_durable() => {}
            Owner::Move(ticket) => {
                let (_, placement) = self.take_store(id).finish();
                self.record_move(ticket, placement);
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
}
