//! Checks copies, writes good bytes over bad ones, and lists the files that have no good copy.

use super::read::{Aim, Read};
use super::{BlockEvent, BlocksCtx, JobId, Requester};
use crate::cache::span::Data;
use crate::layout::extent::{Extent, Place};
use crate::layout::length;
use crate::meta::inode::ROOT;
use crate::meta::record::Record;
use crate::scheduler::request::{Flow, Urgency};
use crate::units::Ino;
use crate::volume::disks::Purpose;
use crate::volume::error::Error;
use crate::volume::events::EventKind;
use std::ops::Range;

impl BlocksCtx<'_> {
    /// Checks all of the file's first extent that ends after `offset`, and returns where that ends.
    pub fn check_extent(&mut self, job: JobId, ino: Ino, offset: u64) -> Option<u64> {
        let extent = self.catalog.tree().extents(ino)?.from(offset).next()?.clone();
        self.check_copies(job, ino, &extent, &extent.places);
        Some(extent.end())
    }

    pub(super) fn check_copies(&mut self, job: JobId, ino: Ino, extent: &Extent, places: &[Place]) {
        let read = Read::new(Requester::background(ino), Aim::Check(Some(job)));
        let readable: Vec<Place> =
            places.iter().copied().filter(|place| self.disks.is_online(place.disk())).collect();
        if readable.is_empty() {
            self.give_up(&read, extent.range());
        }
        for place in readable {
            self.read_copy(place, read.clone(), extent.stored_range(), Urgency::bulk(Flow::Pool));
        }
    }

    fn is_repairable(&self, ino: Ino, chunk: &Range<u64>, place: Place) -> bool {
        self.disks.is_online(place.disk()) && self.chunk_at(ino, chunk, place).is_some()
    }

    /// Reads `chunk` only to repair the copies that `read` has found bad.
    pub(super) fn repair(&mut self, mut read: Read, chunk: Range<u64>) {
        if read.bad.iter().any(|&place| self.is_repairable(read.requester.ino, &chunk, place)) {
            read.aim = Aim::Check(None);
            self.read_best_copy(read, chunk, Urgency::bulk(Flow::Pool));
        }
    }

    /// `data` holds `chunk`, and its checksum is right.
    pub(super) fn found_good_copy(&mut self, read: &Read, data: &Data, chunk: &Range<u64>) {
        let (ino, read_only) = (read.requester.ino, self.env.options.read_only);
        self.catalog().forget_damage(ino, chunk);
        if read.bad.is_empty() {
            self.blocks.count(read.job(), |tally| tally.note_sound(ino, chunk.start, length(chunk)));
        }
        for &place in &read.bad {
            if !self.is_repairable(ino, chunk, place) {
                continue;
            }
            let (file, disk) = (self.catalog.name_of(ino), self.disks[place.disk()].name());
            let outcome = if read_only { "a good copy exists" } else { "mended from another copy" };
            log::warn!("{file}: the copy of byte {} on {disk} is bad; {outcome}", chunk.start);
            self.blocks.count(read.job(), |tally| tally.progress.repaired += 1);
            if !read_only {
                self.blocks.repairs += 1;
                self.disks.write(place, data.part(chunk), Urgency::prompt(Flow::Pool), Purpose::Repair);
            }
        }
    }

    /// No good copy of `range`, which lies in one extent, could be read.
    pub(super) fn give_up(&mut self, read: &Read, range: Range<u64>) {
        let ino = read.requester.ino;
        let message = format!(
            "{}: no good copy of byte {}; bring back any missing disk, or restore the file",
            self.catalog.name_of(ino),
            range.start
        );
        let was_listed = self.is_damaged(ino);
        if self.catalog.tree().extent_at(ino, range.start).is_some_and(|extent| self.is_reachable(extent)) {
            self.catalog().note_damage(ino, range.clone());
        } else {
            self.blocks.unreachable.insert(ino);
        }
        if !was_listed && self.is_damaged(ino) {
            self.env.announce(EventKind::Damage, message.clone());
        }
        self.blocks.count(read.job(), |tally| tally.note_lost(ino, range.start));
        self.emit(BlockEvent::Unreadable { ino, range, error: Error::Io(message) });
    }

    fn is_damaged(&self, ino: Ino) -> bool {
        self.catalog.damage().contains(ino) || self.blocks.unreachable.contains(&ino)
    }

    /// The files that cannot be read whole, and how many they are.
    pub fn damaged_files(&self) -> (impl Iterator<Item = Ino>, usize) {
        let unreachable = &self.blocks.unreachable;
        let lost = || self.catalog.damage().files_from(ROOT).filter(|ino| !unreachable.contains(ino));
        (lost().chain(unreachable.iter().copied()), lost().count() + unreachable.len())
    }

    /// Whether every copy within `range` is on a disk that works, so that waiting will not make it readable.
    pub fn is_lost_for_good(&self, ino: Ino, range: &Range<u64>) -> bool {
        let mut disks = self.catalog.tree().extents_within(ino, range).flat_map(Extent::disks);
        self.is_damaged(ino) && disks.all(|disk| self.disks[disk].is_well())
    }

    fn is_reachable(&self, extent: &Extent) -> bool {
        extent.disks().any(|disk| self.disks.is_online(disk))
    }

    fn has_unreachable_data(&self, ino: Ino) -> bool {
        !self.catalog.tree().extents_within(ino, &(0..u64::MAX)).all(|extent| self.is_reachable(extent))
    }

    /// At mount, lists the files that absent disks cut into. Returns how many those are.
    pub fn find_unreachable(&mut self) -> usize {
        if !self.disks.counts().all_online {
            let files = self.catalog.tree().from(ROOT).map(|(ino, _)| ino);
            self.blocks.unreachable = files.filter(|&ino| self.has_unreachable_data(ino)).collect();
        }
        self.blocks.unreachable.len()
    }

    pub(super) fn review_unreachable(&mut self) {
        let mut unreachable = std::mem::take(&mut self.blocks.unreachable);
        unreachable.retain(|&ino| self.has_unreachable_data(ino));
        self.blocks.unreachable = unreachable;
    }

    /// Takes the stored bytes of `range` out of the file.
    pub fn clear(&mut self, ino: Ino, range: &Range<u64>) {
        self.catalog().record(Record::Clear { ino, start: range.start, end: range.end });
        if self.blocks.unreachable.contains(&ino) && !self.has_unreachable_data(ino) {
            self.blocks.unreachable.remove(&ino);
        }
    }

    /// Whether a repaired copy may not be durable yet. Until it is, the copy that it was made from must stay.
    pub fn is_repairing(&self) -> bool {
        self.disks.each().any(|(_, slot)| slot.is_being_repaired() && slot.answers())
    }
}
