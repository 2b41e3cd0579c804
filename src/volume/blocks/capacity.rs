//! How many bytes of files still fit, given their copies. `df` and `write` use the same sum, so `ENOSPC` comes
//! exactly when `df` shows nothing.

use super::BlocksCtx;
use crate::layout::extent::Extent;
use crate::layout::length;
use crate::layout::protection::Protection;
use crate::meta::inode::{Attributes, Inode};
use crate::meta::superblock::Member;
use crate::meta::tree::Tree;
use crate::units::{Bytes, DiskId, Ino};
use crate::volume::error::{Error, Result};
use crate::volume::status::CopyStatus;
use rustc_hash::FxHashMap;

/// The space that new copies of stored extents would take.
#[derive(Default)]
pub struct Need {
    bytes: u64,
    /// The size of those extents, and how much of them each disk has a copy of and so cannot take.
    extents: u64,
    held: FxHashMap<DiskId, u64>,
}

impl Need {
    fn add(&mut self, stored: u64, more: u64, holders: impl Iterator<Item = DiskId>) {
        if more > 0 {
            (self.bytes, self.extents) = (self.bytes + more * stored, self.extents + stored);
            holders.for_each(|disk| *self.held.entry(disk).or_default() += stored);
        }
    }

    /// Adds what the file would take with the settings in `new`.
    pub fn add_file(&mut self, _: &Tree, inode: &Inode, new: Attributes) {
        let copies = u64::from(new.protection.copy_count());
        let extents = inode.extents().filter(|_| new.protection != inode.attributes.protection);
        for extent in extents.into_iter().flat_map(|all| all.from(0)) {
            self.add(extent.stored.into(), copies.saturating_sub(extent.places.len() as u64), extent.disks());
        }
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

impl BlocksCtx<'_> {
    pub(super) fn copies_of(&self, ino: Ino) -> u8 {
        self.catalog.tree().get(ino).map_or(1, |inode| inode.attributes.protection.copy_count())
    }

    /// The bytes that can still be promised to files with this setting.
    pub fn available(&mut self, protection: Protection) -> u64 {
        let reserve = self.catalog().log_reserve();
        self.space.available(self.disks, reserve, protection.copy_count().into())
    }

    pub fn available_to(&mut self, ino: Ino) -> u64 {
        self.available(Protection::copies(self.copies_of(ino)))
    }

    /// Keeps space for `bytes` of the file that have no place yet, instead of what was kept before.
    pub fn promise(&mut self, ino: Ino, bytes: u64) {
        let copies = |ino| self.disks.counts().online.min(self.copies_of(ino).into()).max(1) as u64;
        self.space.promise(ino, if bytes > 0 { bytes.min(1 << 48) * copies(ino) } else { 0 });
    }

    /// The part of `need` that the disks could take.
    fn room_for(&mut self, need: &Need) -> u64 {
        let reserve = self.catalog().log_reserve();
        let takers = self.disks.each().filter(|(_, slot)| slot.takes_data());
        let rooms = takers.map(|(disk, _)| (disk, self.space.unused(disk).saturating_sub(reserve)));
        let lacks = |disk| need.extents.saturating_sub(need.held.get(&disk).copied().unwrap_or(0));
        let usable: u64 = rooms.clone().map(|(disk, room)| room.min(lacks(disk))).sum();
        usable.min(rooms.map(|(_, room)| room).sum::<u64>().saturating_sub(self.space.promised()))
    }

    pub fn check_room(&mut self, need: &Need) -> Result<()> {
        if need.bytes <= self.room_for(need) { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Whether the other disks, with `newcomer`, can hold all that lies on `disk`.
    pub fn check_can_leave(&mut self, disk: DiskId, newcomer: Option<&Member>) -> Result<()> {
        let name = self.disks.get(disk).ok_or_else(|| Error::no_such_disk(disk))?.name().to_owned();
        let others = self.disks.each().filter(|&(other, slot)| other != disk && slot.takes_data());
        let (staying, most_copies) =
            (others.count() + newcomer.iter().count(), self.catalog.census().most_copies());
        if staying < most_copies {
            return Err(Error::Invalid(format!(
                "without {name}, {staying} working disks would have to hold {most_copies} copies; \
                 replace it instead, or lower the copies with `cmfs set`"
            )));
        }
        let mut need = Need::default();
        for (holding, amount) in self.catalog.census().holdings() {
            need.add(amount.stored, holding.disks.contains(&disk).into(), holding.disks.iter().copied());
        }
        let for_log = self.catalog().log_reserve() + self.catalog.log_bytes();
        match self.room_for(&need)
            + newcomer.map_or(0, |member| length(&member.area()).saturating_sub(for_log))
        {
            room if room >= need.bytes => Ok(()),
            room => Err(Error::Invalid(format!(
                "{name} holds {}, and the other disks have room for {} of it; delete files or use a larger disk",
                Bytes(need.bytes),
                Bytes(room)
            ))),
        }
    }

    /// The bytes of files that have fewer copies on working disks than their setting asks for.
    pub fn unprotected(&self) -> Bytes {
        let short = self.catalog.census().holdings().filter(|(holding, _)| {
            holding.disks.iter().filter(|&&disk| self.disks.is_online(disk)).count() < holding.copies.into()
        });
        Bytes(short.map(|(_, amount)| amount.len).sum())
    }

    /// The seconds that one more small write adds to the pool's work.
    pub fn write_access_seconds(&self) -> f64 {
        f64::from(self.catalog.default_protection().copy_count()) * self.disks.access_seconds()
    }

    /// How far in on the disks new blocks go, from 0 to 1.
    pub fn write_zone(&self) -> f64 {
        let takers = self.disks.each().filter(|(_, slot)| slot.takes_data());
        let zones =
            takers.map(|(disk, slot)| self.space.free(disk).frontier().map_or(0.9, |at| slot.zone_of(at)));
        mean(zones).unwrap_or(0.5)
    }

    /// The same for the bytes at these offsets of these files.
    pub fn read_zone(&self, offsets: &[(Ino, u64)]) -> f64 {
        let extents =
            offsets.iter().filter_map(|&(ino, offset)| self.catalog.tree().extents(ino)?.from(offset).next());
        let places = extents.flat_map(|extent| &extent.places);
        mean(places.map(|place| self.disks[place.disk()].zone_of(place.address())))
            .unwrap_or_else(|| self.write_zone())
    }

    pub fn describe(&self, extent: &Extent) -> Vec<CopyStatus> {
        let places = extent.places.iter().map(|place| (place.disk(), place.address()));
        places
            .map(|(disk, address)| CopyStatus { disk, name: self.disks[disk].name().into(), address })
            .collect()
    }
}
