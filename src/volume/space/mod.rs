//! Free, promised and soon-free space on each disk, and the choice of disks for new bytes. It does not know
//! what the space holds.

mod claims;
mod placement;
mod stripes;
#[cfg(test)]
mod tests;

pub use placement::{Among, DeckId};
pub use stripes::Bank;

use super::disks::{DiskEvent, Disks};
use crate::layout::extent::Place;
use crate::layout::free::FreeSpace;
use crate::layout::placement::{Deck, Ranking};
use crate::units::{DiskId, Ino};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

pub struct Space {
    /// By slot.
    rooms: Vec<Room>,
    /// The disks that take data, by unused bytes, and by free bytes for each [`Among`].
    by_unused: Ranking,
    by_free: [Ranking; 3],
    /// Of the disks' state that the rankings follow.
    revision: u64,
    /// Granted by `write` and `fallocate`, but not taken from any disk yet.
    promises: FxHashMap<Ino, u64>,
    promised: u64,
    claims: claims::Claims,
    decks: FxHashMap<DeckId, Deck>,
    /// Oldest first.
    segment_decks: VecDeque<DeckId>,
    /// Counts the runs of parity that have been placed.
    parity_turn: usize,
    rng: fastrand::Rng,
}

#[derive(Default)]
struct Room {
    free: FreeSpace,
    /// Set aside for files that are being written, but taken back when space runs short.
    claimed: u64,
    /// Free once the record that says so is committed, or once the quarantine ends.
    freeing: u64,
    /// Freed while a stray write was under way, which might still land there.
    quarantine: Vec<(u64, u64)>,
}

impl Room {
    fn unused(&self) -> u64 {
        self.free.total() + self.claimed + self.freeing
    }
}

impl Space {
    pub fn new(by_slot: Vec<Option<FreeSpace>>, seed: u64) -> Space {
        let room = |free: Option<FreeSpace>| Room { free: free.unwrap_or_default(), ..Room::default() };
        let (rooms, rng) = (by_slot.into_iter().map(room).collect(), fastrand::Rng::with_seed(seed));
        let (by_unused, by_free, promises, claims, decks, segment_decks) = Default::default();
        Space {
            rooms,
            by_unused,
            by_free,
            revision: 0,
            promises,
            promised: 0,
            claims,
            decks,
            segment_decks,
            parity_turn: 0,
            rng,
        }
    }

    pub fn add_disk(&mut self, disk: DiskId, free: FreeSpace) {
        self.rooms.resize_with(self.rooms.len().max(disk.index() + 1), Room::default);
        self.rooms[disk.index()] = Room { free, ..Room::default() };
    }

    /// Ranks the disks anew if their membership or health has changed.
    fn follow(&mut self, disks: &Disks) {
        if std::mem::replace(&mut self.revision, disks.counts().revision) != self.revision {
            let rank = |among: Among, bytes: fn(&Room) -> u64| {
                let fit = disks.each().filter(|(_, slot)| among.includes(slot));
                fit.map(|(disk, _)| (disk, bytes(&self.rooms[disk.index()]))).collect()
            };
            self.by_unused = rank(Among::All, Room::unused);
            self.by_free = Among::EACH.map(|among| rank(among, |room| room.free.total()));
        }
    }

    /// Every change to a disk's space goes through here, which keeps the rankings true.
    fn change<R>(&mut self, disk: DiskId, change: impl FnOnce(&mut Room) -> R) -> R {
        let room = &mut self.rooms[disk.index()];
        let result = change(room);
        self.by_unused.update(disk, room.unused());
        self.by_free.iter_mut().for_each(|ranking| ranking.update(disk, room.free.total()));
        result
    }

    pub fn free(&self, disk: DiskId) -> &FreeSpace {
        &self.rooms[disk.index()].free
    }

    /// Free now, or as soon as it is needed.
    pub fn unused(&self, disk: DiskId) -> u64 {
        self.rooms[disk.index()].unused()
    }

    /// Whether the disk has space that only waits for a commit.
    pub fn is_freeing(&self, disk: DiskId) -> bool {
        self.rooms[disk.index()].freeing > 0
    }

    /// Takes space from one disk, in the way that `take` chooses.
    pub fn take_on(
        &mut self, disk: DiskId, take: impl FnOnce(&mut FreeSpace) -> Option<u64>,
    ) -> Option<Place> {
        self.change(disk, |room| take(&mut room.free)).map(|address| Place::new(disk, address))
    }

    /// For space that no committed record points at.
    pub fn give_back(&mut self, disks: &Disks, place: Place, len: u64) {
        self.change(place.disk(), |room| {
            if disks[place.disk()].has_stray_writes() {
                room.freeing += len;
                room.quarantine.push((place.address(), len));
            } else {
                room.free.give(place.address(), len);
            }
        });
    }

    /// A record has freed this space. [`Self::end_freeing`] follows once that record is committed.
    pub fn begin_freeing(&mut self, place: Place, len: u64) {
        self.change(place.disk(), |room| room.freeing += len);
    }

    pub fn end_freeing(&mut self, disks: &Disks, place: Place, len: u64) {
        self.change(place.disk(), |room| room.freeing -= len);
        self.give_back(disks, place, len);
    }

    /// Replaces what the file was promised before.
    pub fn promise(&mut self, ino: Ino, bytes: u64) {
        let old = if bytes > 0 { self.promises.insert(ino, bytes) } else { self.promises.remove(&ino) };
        self.promised = self.promised.saturating_add(bytes).saturating_sub(old.unwrap_or(0));
    }

    pub fn promised(&self) -> u64 {
        self.promised
    }

    pub fn on_disk_event(&mut self, disks: &Disks, event: &DiskEvent) {
        if let &DiskEvent::StrayWritesEnded(disk) = event {
            for (address, len) in std::mem::take(&mut self.rooms[disk.index()].quarantine) {
                self.end_freeing(disks, Place::new(disk, address), len);
            }
        }
    }
}
