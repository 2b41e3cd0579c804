//! How many bytes of files still fit, given their protection. `df` and `write` use the same sum, so `ENOSPC`
//! comes exactly when `df` shows nothing.
//!
//! With parity the sum is not of what is free, but of what would be once every loose extent were encoded and every
//! wasteful group rewritten. That work is done ahead of the writers, or else they wait for it.

use super::BlocksCtx;
use crate::disk::PAGE;
use crate::layout::extent::{Extent, Place};
use crate::layout::protection::Protection;
use crate::layout::rooms::{Loads, Rooms};
use crate::layout::{length, round_down};
use crate::meta::inode::{Attributes, Inode};
use crate::meta::superblock::Member;
use crate::meta::tree::Tree;
use crate::units::{Bytes, DiskId, Ino};
use crate::volume::error::{Error, Result};
use crate::volume::status::{CopyStatus, GroupStatus};
use rustc_hash::FxHashMap;

/// The space that stored extents would take in another form.
#[derive(Default)]
pub struct Need {
    /// For new copies beside the old ones.
    bytes: u64,
    /// The size of those extents, and how much of them each disk has a copy of and so cannot take.
    extents: u64,
    held: FxHashMap<DiskId, u64>,
    /// For a pool with parity: what would leave each disk, what would leave the fluid bytes, and what would join them.
    unpinned: FxHashMap<DiskId, u64>,
    dropped: Loads,
    added: Loads,
    has_parity: bool,
}

impl Need {
    fn add(&mut self, stored: u64, more: u64, holders: impl Iterator<Item = DiskId>) {
        if more > 0 {
            (self.bytes, self.extents) = (self.bytes + more * stored, self.extents + stored);
            holders.for_each(|disk| *self.held.entry(disk).or_default() += stored);
        }
    }

    /// Adds what the file would take with the settings in `new`.
    pub fn add_file(&mut self, tree: &Tree, inode: &Inode, new: Attributes) {
        let (old, copies) = (inode.attributes, new.protection.copy_count());
        let extents = inode.extents().filter(|_| new.protection != old.protection);
        for extent in extents.into_iter().flat_map(|all| all.from(0)) {
            let stored = u64::from(extent.stored);
            let is_fluid = old.awaits_parity() || tree.groups().cover_of(extent).is_some();
            if is_fluid {
                self.dropped.add(old.protection, stored);
            } else {
                extent.disks().for_each(|disk| *self.unpinned.entry(disk).or_default() += stored);
            }
            if !is_fluid && !new.awaits_parity() {
                self.add(
                    stored,
                    u64::from(copies).saturating_sub(extent.places.len() as u64),
                    extent.disks(),
                );
            }
            self.added
                .add(if new.awaits_parity() { new.protection } else { Protection::copies(copies) }, stored);
            self.has_parity |= new.protection.is_parity();
        }
    }
}

/// How many of the bytes of `loads` do not fit.
fn overflow(mut rooms: Rooms, loads: &Loads) -> u64 {
    loads.each().map(|(protection, bytes)| rooms.fill(protection, bytes)).sum()
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

impl BlocksCtx<'_> {
    pub(super) fn protection_of(&self, ino: Ino) -> Protection {
        self.catalog.tree().get(ino).map_or(Protection::NONE, |inode| inode.attributes.protection)
    }

    pub(super) fn copies_of(&self, ino: Ino) -> u8 {
        self.protection_of(ino).copy_count()
    }

    /// What the file's bytes will have in the end, if it grows to at least `size`.
    pub(super) fn final_protection(&self, ino: Ino, size: u64) -> Protection {
        let Some(now) = self.catalog.tree().get(ino).map(|inode| inode.attributes) else {
            return Protection::NONE;
        };
        let grown = Attributes { size: now.size.max(size), ..now };
        if grown.awaits_parity() { now.protection } else { Protection::copies(now.protection.copy_count()) }
    }

    /// The parity that most bytes have.
    pub(super) fn parity_in_use(&self) -> Protection {
        let loads = self.catalog.census().fluid().each().filter(|(protection, _)| protection.is_parity());
        loads.max_by_key(|&(_, bytes)| bytes).map_or(Protection::parity(1), |(protection, _)| protection)
    }

    /// What each disk keeps free for encoding. Nothing, unless the pool has parity.
    pub(super) fn workspace(&mut self) -> u64 {
        if self.catalog.census().has_parity() { self.catalog().workspace() } else { 0 }
    }

    fn takers(&self) -> impl Iterator<Item = DiskId> + Clone {
        self.disks.each().filter(|(_, slot)| slot.takes_data()).map(|(disk, _)| disk)
    }

    pub(super) fn unused_rooms(&self, reserve: u64) -> Rooms {
        self.takers().map(|disk| self.space.unused(disk).saturating_sub(reserve)).collect()
    }

    /// What every disk of a pool with parity keeps from files.
    fn overhead(&mut self) -> u64 {
        self.catalog.log_bytes() + self.catalog().log_reserve() + self.catalog().workspace()
    }

    /// What the disk has for fluid bytes, once `unpinned` more of it is theirs.
    fn fluid_room(&self, disk: DiskId, overhead: u64, unpinned: u64) -> u64 {
        let pinned = self.catalog.census().pinned_on(disk).saturating_sub(unpinned);
        length(&self.disks[disk].member().area()).saturating_sub(overhead + pinned)
    }

    /// With those that are on their way to the disks.
    fn fluid_loads(&self) -> Loads {
        let mut loads = self.catalog.census().fluid().clone();
        self.blocks.stores.unrecorded.each().for_each(|(protection, bytes)| loads.add(protection, bytes));
        loads
    }

    /// The bytes with this protection that will fit once the pool is laid out as well as it can be.
    pub(super) fn prospect(&mut self, protection: Protection) -> u64 {
        let (overhead, loads) = (self.overhead(), self.fluid_loads());
        let mut rooms: Rooms = self.takers().map(|disk| self.fluid_room(disk, overhead, 0)).collect();
        loads
            .each()
            .filter(|&(other, _)| other != protection)
            .for_each(|(other, bytes)| _ = rooms.fill(other, bytes));
        rooms.capacity(protection).saturating_sub(loads.of(protection))
    }

    /// Bytes on disk for each byte of a file.
    fn cost(&self, protection: Protection) -> f64 {
        protection.stripe(self.disks.counts().online).cost()
    }

    /// The bytes that can still be promised to files with this setting.
    pub fn available(&mut self, protection: Protection) -> u64 {
        let reserve = self.catalog().log_reserve();
        if !self.catalog.census().has_parity() {
            return self.space.available(self.disks, reserve, protection.copy_count().into());
        }
        let mut room = self.prospect(protection);
        let reserve = reserve + self.workspace();
        if self.blocks.pressure.is_stranded {
            room = self.unused_rooms(reserve).capacity(protection);
            self.blocks.pressure.is_stranded = room == 0;
        } else if !self.disks.counts().all_online {
            // What a dead disk held need not fit on the others, since it may be replaced.
            room = room.max(self.unused_rooms(reserve).capacity(protection));
        }
        round_down(
            room.saturating_sub((self.space.promised() as f64 / self.cost(protection)).ceil() as u64),
            PAGE,
        )
    }

    pub fn available_to(&mut self, ino: Ino) -> u64 {
        self.available(self.protection_of(ino))
    }

    /// Keeps space for `bytes` of the file that have no place yet, instead of what was kept before.
    pub fn promise(&mut self, ino: Ino, bytes: u64) {
        let cost = |bytes| self.cost(self.final_protection(ino, bytes));
        self.space.promise(ino, if bytes > 0 { (bytes.min(1 << 48) as f64 * cost(bytes)) as u64 } else { 0 });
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
        let has_parity = need.has_parity || self.catalog.census().has_parity();
        let fits = need.bytes <= self.room_for(need)
            && (!has_parity
                || self.shortfall(need, None, None) <= self.shortfall(&Need::default(), None, None));
        if fits { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// For a pool with parity: the bytes that would find no room after that change, with other disks.
    fn shortfall(&mut self, need: &Need, leaver: Option<DiskId>, newcomer: Option<&Member>) -> u64 {
        let (overhead, mut loads, protection) = (self.overhead(), self.fluid_loads(), self.parity_in_use());
        need.dropped.each().for_each(|(protection, bytes)| loads.subtract(protection, bytes));
        need.added.each().for_each(|(protection, bytes)| loads.add(protection, bytes));
        loads.add(protection, (self.space.promised() as f64 / self.cost(protection)) as u64);
        loads.add(Protection::NONE, leaver.map_or(0, |disk| self.catalog.census().pinned_on(disk)));
        let staying = self.takers().filter(|&disk| Some(disk) != leaver);
        let rooms = staying
            .map(|disk| self.fluid_room(disk, overhead, need.unpinned.get(&disk).copied().unwrap_or(0)));
        let new = newcomer.map(|member| length(&member.area()).saturating_sub(overhead));
        overflow(rooms.chain(new).collect(), &loads)
    }

    /// Whether the other disks, with `newcomer`, can hold all that lies on `disk`.
    pub fn check_can_leave(&mut self, disk: DiskId, newcomer: Option<&Member>) -> Result<()> {
        let name = self.disks.get(disk).ok_or_else(|| Error::no_such_disk(disk))?.name().to_owned();
        let others = self.disks.each().filter(|&(other, slot)| other != disk && slot.takes_data());
        let (staying, fewest) =
            (others.count() + newcomer.iter().count(), self.catalog.census().fewest_disks());
        if staying < fewest {
            return Err(Error::Invalid(format!(
                "without {name}, {staying} working disks would have to hold {fewest} copies or their worth in \
                 parity; replace it instead, or lower the copies or the parity with `cmfs set`"
            )));
        }
        let mut need = Need::default();
        if self.catalog.census().has_parity() {
            // A disk that is no smaller takes over whatever the old one had, workspace and all.
            let is_as_large = newcomer.is_some_and(|new| new.size >= self.disks[disk].member().size);
            return match self.shortfall(&need, Some(disk), newcomer) {
                lacking if lacking == 0 || is_as_large => Ok(()),
                lacking => Err(Error::Invalid(format!(
                    "without {name}, the pool has no room for {} of its files; delete files or use a larger disk",
                    Bytes(lacking)
                ))),
            };
        }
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

    /// The bytes of files that would not outlive as many more dead disks as their setting asks for.
    pub fn unprotected(&self) -> Bytes {
        let short = self.catalog.census().holdings().filter(|(holding, _)| {
            holding.disks.iter().filter(|&&disk| self.disks.is_online(disk)).count()
                < holding.needed() + usize::from(holding.tolerance)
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

    fn describe_place(&self, place: Place) -> CopyStatus {
        CopyStatus {
            disk: place.disk(),
            name: self.disks[place.disk()].name().into(),
            address: place.address(),
        }
    }

    pub fn describe(&self, extent: &Extent) -> (Vec<CopyStatus>, Option<GroupStatus>) {
        let group = self.catalog.tree().groups().cover_of(extent).map(|cover| {
            let data_runs = cover.group.data().len();
            let parity =
                cover.group.runs[data_runs..].iter().map(|run| self.describe_place(run.place)).collect();
            GroupStatus { id: cover.id.0, data_runs, parity }
        });
        (extent.places.iter().map(|&place| self.describe_place(place)).collect(), group)
    }
}
