//! Takes writes that are not durable yet off a disk that is unwell.

use super::{Copy, Owner, Stage, Store, StoreId};
use crate::layout::whole_pages;
use crate::units::DiskId;
use crate::volume::blocks::{BlockEvent, BlocksCtx};
use crate::volume::disks::Purpose;
use std::time::Duration;

/// A write is sent to another disk at most this often, or it would never end where every disk stalls in turn.
const MAX_EVACUATIONS: u32 = 3;
/// A group needs every disk to answer. After one has not, new bytes are stored as copies for this long.
const GROUPS_PAUSE: Duration = Duration::from_secs(10);

impl BlocksCtx<'_> {
    /// Moves unfinished copies off a disk that is unwell. `gone` says that it will never finish them.
    pub(in crate::volume::blocks) fn evacuate(&mut self, disk: DiskId, gone: bool) {
        let is_stranded = |copy: &Copy| copy.place.disk() == disk && (gone || copy.stage != Stage::Durable);
        let stranded = self.blocks.stores.all.iter().filter(|(_, store)| store.copies().any(is_stranded));
        let mut ids: Vec<StoreId> = stranded.map(|(&id, _)| id).collect();
        ids.sort_unstable();
        for id in ids {
            let mut store = self.take_store(id);
            // A run of a group has no other disk to go to, so its store begins anew without this one.
            let is_run =
                store.columns.is_some() || store.placement.parts.iter().any(|part| part.ino.is_none());
            let mut parts = 0..store.placement.parts.len();
            let is_rescued =
                !is_run && parts.all(|part| self.evacuate_part(id, &mut store, part, disk, gone));
            let is_failed = !is_rescued && (gone || (store.columns.is_some() && store.batch().is_some()));
            let failure = match &store.owner {
                Owner::File(batch, _) => {
                    Ok(BlockEvent::BatchFailed { ino: batch.ino, pages: whole_pages(&batch.range) })
                }
                Owner::Move(ticket) => Err(*ticket),
            };
            self.blocks.stores.all.insert(id, store);
            match failure {
                _ if !is_failed => self.end_if_durable(id),
                Ok(event) => {
                    self.blocks.stores.groups_paused_until = self.env.now + GROUPS_PAUSE;
                    self.blocks.events.push_front(event);
                }
                Err(ticket) => {
                    self.abandon_store(id);
                    self.end_move(ticket, false);
                }
            }
        }
    }

    /// False if the part has nowhere else to be.
    fn evacuate_part(
        &mut self, id: StoreId, store: &mut Store, part: usize, from: DiskId, gone: bool,
    ) -> bool {
        let part = &mut store.placement.parts[part];
        let Some(at) = part.copies.iter().position(|copy| copy.place.disk() == from) else { return true };
        if !gone && part.evacuations >= MAX_EVACUATIONS {
            return false;
        }
        let may_wait =
            !gone && store.urgency.due.is_none() && self.disks[from].is_worth_waiting_for(self.env.now);
        if may_wait && part.ino.is_some_and(|ino| self.is_narrow(ino)) {
            return true;
        }
        let (extent, is_spare) = (part.extent(), self.is_making_spare(&store.owner));
        let holders = Vec::from_iter(extent.disks());
        let prefer = part.ino.and_then(|ino| self.next_disk_for(ino, &extent, &holders));
        let elsewhere = if is_spare { None } else { self.place_copy(part.stored(), &holders, prefer) };
        // Doing without a copy is better than stalling, but not for a disk that is merely slow.
        let is_dispensable = matches!(store.owner, Owner::File(..))
            && part.new_places().any(|place| self.disks[place.disk()].is_well())
            && (gone || self.disks[from].is_stuck() || store.urgency.due.is_some());
        if elsewhere.is_none() && !is_dispensable {
            return false;
        }
        let old = part.copies.remove(at);
        part.evacuations += 1;
        self.abandon_copy(&old);
        self.space.give_back(self.disks, old.place, part.stored());
        if let Some(place) = elsewhere {
            let request = self.disks.write(place, part.data.clone(), store.urgency, Purpose::Data);
            part.copies.push(self.blocks.stores.writing(id, place, request));
        }
        true
    }
}
