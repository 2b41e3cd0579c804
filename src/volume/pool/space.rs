//! How much still fits. `df` and `write` use the same sum, so `ENOSPC` comes exactly when `df` shows nothing.

use crate::disk::PAGE;
use crate::layout::extents::Extents;
use crate::layout::placement::capacity;
use crate::layout::round_down;
use crate::meta::superblock::{Member, Pool, Role};
use crate::meta::tree::MAX_INO;
use crate::units::{Bytes, DiskId, Ino, MIB};
use crate::volume::status::Space;
use crate::volume::{Engine, Error, Result};
use rustc_hash::FxHashMap;

/// What a file costs in memory, for the count of files that still fit.
const BYTES_A_FILE: u64 = 400;

/// Space that `write` and `fallocate` have granted but no disk has given yet, with its copies.
#[derive(Default)]
pub struct Promises {
    by_file: FxHashMap<Ino, u64>,
    total: u64,
}

/// The part of each disk that the log can always use, so that deleting works on a full pool.
pub fn log_floor(pool: &Pool) -> u64 {
    let smallest = pool.each_member().map(|(_, member)| member.size.0).min().unwrap_or(0);
    round_down((smallest / 32).clamp(2 * MIB, 128 * MIB), 8 * PAGE)
}

/// The only disk that stays in a pool holds the log twice.
pub fn log_copies_a_disk(pool: &Pool) -> u64 {
    let staying = pool.each_member().filter(|(_, member)| !matches!(member.role, Role::Leaving { .. }));
    if staying.count() == 1 { 2 } else { 1 }
}

pub fn total_space(pool: &Pool) -> Bytes {
    let reserve = log_floor(pool) * log_copies_a_disk(pool);
    let usable =
        |(_, member): (DiskId, &Member)| (member.area().end - member.area().start).saturating_sub(reserve);
    let copies = usize::from(pool.settings.copies).min(pool.each_member().count());
    Bytes(round_down(capacity(pool.each_member().map(usable), copies), PAGE))
}

impl Engine {
    /// What each disk keeps free for the log to grow until its next checkpoint, and for that checkpoint.
    pub(super) fn log_reserve(&self) -> u64 {
        let (image, floor) = (self.tree.weight().in_checkpoint, log_floor(&self.pool));
        let at_most = (image * 7 / 2 + floor).saturating_sub(self.log_bytes());
        at_most.max(image * 3 / 2 + floor / 2).next_multiple_of(PAGE) * log_copies_a_disk(&self.pool)
    }

    pub(in crate::volume) fn is_leaving(&self, disk: DiskId) -> bool {
        self.pool.member(disk).is_none_or(|member| matches!(member.role, Role::Leaving { .. }))
    }

    pub(in crate::volume) fn takes_data(&self, disk: DiskId) -> bool {
        self.drives.is_online(disk) && !self.is_leaving(disk)
    }

    /// For each disk that takes data, the bytes that files may still use.
    pub(in crate::volume) fn room_by_disk(&self) -> impl Iterator<Item = (DiskId, u64)> + Clone {
        let reserve = self.log_reserve();
        let ids = (0..self.drives.slots() as u16).map(DiskId).filter(|&disk| self.takes_data(disk));
        ids.map(move |disk| (disk, self.drives[disk].unused().saturating_sub(reserve)))
    }

    pub(in crate::volume) fn available(&self, copies: u8) -> u64 {
        let room = self.room_by_disk().map(|(_, room)| room);
        let copies = usize::from(copies).min(room.clone().count()).max(1);
        round_down(capacity(room, copies).saturating_sub(self.promises.total.div_ceil(copies as u64)), PAGE)
    }

    /// Bytes that `fallocate` granted and no extent or batch has used.
    fn unspent_reservation(&self, ino: Ino) -> u64 {
        let Some(inode) = self.tree.get(ino).filter(|inode| inode.attributes.reserved > 0) else { return 0 };
        let placed = inode.extents().map_or(0, Extents::stored)
            + self.files.get(&ino).map_or(0, |file| file.in_flight.bytes());
        inode.attributes.reserved.saturating_sub(placed)
    }

    fn dirty_bytes(&self, ino: Ino) -> u64 {
        self.files.get(&ino).map_or(0, |file| file.dirty.bytes())
    }

    pub(in crate::volume) fn room_for(&self, ino: Ino) -> Result<u64> {
        let own = self.unspent_reservation(ino).saturating_sub(self.dirty_bytes(ino));
        Ok(self.available(self.inode(ino)?.attributes.copies) + own)
    }

    pub(in crate::volume) fn update_promise(&mut self, ino: Ino) {
        let owed = self.unspent_reservation(ino).max(self.dirty_bytes(ino));
        let old = match self.tree.get(ino).filter(|_| owed > 0) {
            Some(inode) => {
                let disks = self
                    .drives
                    .each()
                    .filter(|(_, drive)| drive.is_online())
                    .take(usize::from(inode.attributes.copies));
                let owed = owed.min(1 << 48) * disks.count().max(1) as u64;
                self.promises.total = self.promises.total.saturating_add(owed);
                self.promises.by_file.insert(ino, owed)
            }
            None => self.promises.by_file.remove(&ino),
        };
        self.promises.total = self.promises.total.saturating_sub(old.unwrap_or(0));
    }

    pub(in crate::volume) fn check_memory_for_metadata(&self) -> Result<()> {
        if self.tree.weight().in_memory < self.options.metadata.0 { Ok(()) } else { Err(Error::NoSpace) }
    }

    pub(in crate::volume) fn check_room_for_metadata(&mut self) -> Result<()> {
        self.check_memory_for_metadata()?;
        let fits = self.has_room(|engine| engine.available(engine.pool.settings.copies) > 0);
        if fits && self.tree.ledger.next_ino.0 < MAX_INO { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Whether each of `files` could have `copies`.
    pub(in crate::volume) fn check_room_for_copies(&self, files: &[Ino], copies: u8) -> Result<()> {
        let (mut needed, mut could_take) = (0, vec![0; self.drives.slots()]);
        for extent in
            files.iter().filter_map(|&ino| self.tree.extents(ino)).flat_map(|extents| extents.from(0))
        {
            let more = u64::from(copies).saturating_sub(extent.places.len() as u64);
            needed += more * u64::from(extent.stored);
            self.note_takers(extent, more > 0, &mut could_take);
        }
        if needed <= self.room_among(&could_take) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Credits each disk without a copy of `extent` as one that could take it.
    pub(super) fn note_takers(
        &self, extent: &crate::layout::extent::Extent, wanted: bool, could_take: &mut [u64],
    ) {
        for (slot, bytes) in could_take.iter_mut().enumerate().filter(|_| wanted) {
            *bytes += if extent.places.iter().any(|place| place.disk().index() == slot) {
                0
            } else {
                u64::from(extent.stored)
            };
        }
    }

    pub(super) fn room_among(&self, could_take: &[u64]) -> u64 {
        let usable: u64 = self.room_by_disk().map(|(disk, room)| room.min(could_take[disk.index()])).sum();
        let all: u64 = self.room_by_disk().map(|(_, room)| room).sum();
        usable.min(all.saturating_sub(self.promises.total))
    }

    pub fn space(&self) -> Space {
        let (total, available) = (total_space(&self.pool), self.available(self.pool.settings.copies));
        let by_memory = self.options.metadata.0.saturating_sub(self.tree.weight().in_memory) / BYTES_A_FILE;
        let files_available = by_memory.min(available / BYTES_A_FILE);
        Space { total, available: Bytes(available.min(total.0)), files: self.tree.count(), files_available }
    }
}
