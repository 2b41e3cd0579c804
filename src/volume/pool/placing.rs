//! Gives new bytes their places. A file that is still being written claims the rest of each block that it
//! begins, so pieces that arrive over time, or in any order, still end up side by side.

use super::drive::Drive;
use super::space::log_floor;
use crate::disk::PAGE;
use crate::layout::extent::{Place, Places};
use crate::layout::placement::{Offer, capacity};
use crate::layout::{CELL, common, length, round_down, whole_pages};
use crate::meta::superblock::Role;
use crate::stream::state::Standing;
use crate::units::{Direction, DiskId, Ino};
use crate::volume::Engine;
use crate::volume::io::store::Part;
use std::ops::Range;

/// A smaller file gets exactly what it writes.
const CLAIMS_FROM: u64 = 128 << 10;
/// An appending file claims this many times what it writes, at most to the end of the block.
const CLAIM_GROWTH: u64 = 8;
/// Unfinished downloads keep their claims after `close`; this many of them.
const MAX_PARKED: usize = 256;

/// Space set aside for a stretch of a file. `places` is where the byte at `base` would go.
#[derive(Clone)]
pub struct Claim {
    base: u64,
    places: Places,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shortage {
    /// The space is there, but was freed by records that are not committed yet.
    UntilCommit,
    NoSpace,
    NoDisk,
}

impl Claim {
    fn places_at(&self, offset: u64) -> Places {
        self.places.iter().map(|place| place.after(offset - self.base)).collect()
    }
}

impl Engine {
    fn offers(&self, reserve: u64, fit: impl Fn(DiskId, &Drive) -> bool) -> Vec<Offer> {
        let offer = |(disk, drive): (DiskId, &Drive)| {
            let speed = self.pool.member(disk)?.profile.rate(Direction::Write, 0.5).as_f64()
                / drive.timing.lasting_slowdown();
            let free = round_down(drive.free.total().saturating_sub(reserve), PAGE);
            (self.takes_data(disk) && fit(disk, drive)).then_some(Offer {
                disk,
                free,
                longest: drive.free.longest(),
                speed,
            })
        };
        let mut offers = Vec::with_capacity(self.drives.slots());
        offers.extend(self.drives.each().filter_map(offer));
        offers
    }

    fn take_from(&mut self, ino: Ino, offers: &[Offer], copies: usize, want: u64) -> Option<(Places, u64)> {
        // A file's first blocks come from the pool's deck, so that small files are spread evenly too.
        let own_deck = self.size(ino) > self.pool.settings.block.0 / 2;
        let deck =
            if own_deck { &mut self.files.entry(ino).or_default().deck } else { &mut self.writeback.deck };
        let (disks, len) = deck.deal(offers, copies, want, &mut self.rng);
        if copies == 0 || disks.len() < copies {
            return None;
        }
        let places =
            disks.into_iter().filter_map(|disk| Some(Place::new(disk, self.drives[disk].free.take(len)?)));
        Some((places.collect(), len))
    }

    pub(in crate::volume) fn copies_of(&self, ino: Ino) -> u8 {
        self.tree.get(ino).map_or(1, |inode| inode.attributes.copies)
    }

    /// The places of up to `want` bytes, and how many they hold.
    fn place_some(&mut self, ino: Ino, want: u64) -> Result<(Places, u64), Shortage> {
        let reserve = self.log_reserve();
        let all = self.offers(reserve, |_, _| true);
        let wanted = all.len().min(self.copies_of(ino).into());
        if wanted == 0 {
            return Err(Shortage::NoDisk);
        }
        // A recording does without a copy, to be made later, rather than fall behind with a slow disk.
        let live = self
            .streams_of(ino)
            .any(|stream| stream.direction == Direction::Write && stream.standing == Standing::Reserved);
        // Which disks to try, and whether fewer copies will do among them.
        let choices =
            [(Drive::is_well as fn(&Drive) -> bool, live), (Drive::answers, true), (|_| true, false)];
        for (fit, fewer_will_do) in choices {
            let mut offers = all.clone();
            offers.retain(|offer| fit(&self.drives[offer.disk]));
            let copies = if fewer_will_do { wanted.min(offers.len()) } else { wanted };
            let fits = copies > 0
                && offers.len() >= copies
                && capacity(offers.iter().map(|offer| offer.free), copies) >= want;
            if fits && let Some(placed) = self.take_from(ino, &offers, copies, want) {
                return Ok(placed);
            }
        }
        if self.revoke_claims() {
            return self.place_some(ino, want);
        }
        let freeing = self.drives.each().any(|(disk, drive)| drive.freeing > 0 && self.takes_data(disk));
        if (freeing || self.stores.any_overwrites()) && self.can_commit() {
            self.barrier_by(self.now);
            self.commit_by(self.now);
            return Err(Shortage::UntilCommit);
        }
        // The write was promised its space, so it may borrow from the log's reserve, and at worst lose a copy.
        let last = self.offers(reserve - (log_floor(&self.pool) / 4).max(CELL * 3 / 2), |_, _| true);
        if let Some(placed) = self.take_from(ino, &last, wanted, want) {
            return Ok(placed);
        }
        // Overwrites that are under way repay what they borrowed.
        if self.stores.count() > 0 && self.can_commit() {
            self.barrier_by(self.now);
            return Err(Shortage::UntilCommit);
        }
        (1..wanted).rev().find_map(|copies| self.take_from(ino, &last, copies, want)).ok_or(Shortage::NoSpace)
    }

    /// One more copy of `len` bytes, in one piece, on a disk that is not among `holders`.
    pub(in crate::volume) fn place_whole(
        &mut self, ino: Ino, len: u64, holders: &[DiskId], prefer: Option<DiskId>,
    ) -> Option<Place> {
        let mut offers =
            self.offers(self.log_reserve(), |disk, drive| drive.is_well() && !holders.contains(&disk));
        offers.retain(|offer| offer.free.min(offer.longest) >= len);
        if let Some(&preferred) = offers.iter().find(|offer| Some(offer.disk) == prefer) {
            offers = vec![preferred];
        }
        let disk = *self.files.entry(ino).or_default().deck.deal(&offers, 1, len, &mut self.rng).0.first()?;
        Some(Place::new(disk, self.drives[disk].free.take(len)?))
    }

    /// Fresh places for all of `range`, in as few parts as the free space allows, or none at all.
    pub(in crate::volume) fn place_all(
        &mut self, ino: Ino, ranges: &[Range<u64>], use_claims: bool,
    ) -> Result<Vec<Part>, Shortage> {
        let mut parts: Vec<Part> = Vec::new();
        for range in ranges {
            let (mut at, end) = (range.start, range.end.next_multiple_of(PAGE));
            while at < range.end {
                let claimed =
                    (use_claims && range == &ranges[0]).then(|| self.take_claimed(ino, &(at..end))).flatten();
                match claimed.map_or_else(|| self.place_some(ino, end - at), Ok) {
                    Ok((places, len)) => {
                        parts.push(Part::new(at..range.end.min(at + len), places));
                        at += len;
                    }
                    Err(shortage) => {
                        self.return_parts(&parts);
                        return Err(shortage);
                    }
                }
            }
        }
        Ok(parts)
    }

    pub(in crate::volume) fn return_parts(&mut self, parts: &[Part]) {
        for part in parts {
            part.new_places()
                .for_each(|place| self.drives[place.disk()].give_back(place.address(), part.stored()));
        }
    }

    pub(in crate::volume) fn place_batch(
        &mut self, ino: Ino, range: &Range<u64>, block: &Range<u64>, overwrites: bool,
    ) -> Result<Vec<Part>, Shortage> {
        let size = self.size(ino);
        let sparse = self.tree.extents(ino).map_or(0, |extents| extents.stored())
            + self.file(ino).unwritten_bytes()
            < size;
        let growing = self.file(ino).writers > 0 && size >= CLAIMS_FROM;
        // A partial last page cannot be completed in place, so it goes elsewhere and leaves its place free.
        let whole_until = if growing { round_down(range.end, PAGE).max(range.start) } else { range.end };
        let body = range.start..whole_until;
        if (growing || (sparse && size >= CLAIMS_FROM))
            && !body.is_empty()
            && (!overwrites || body.end + PAGE > size)
        {
            self.claim_around(ino, &body, block, size);
        }
        self.place_all(ino, &[body, whole_until..range.end], true)
    }

    fn claim_around(&mut self, ino: Ino, range: &Range<u64>, block: &Range<u64>, size: u64) {
        let (Some(extents), Some(file)) = (self.tree.extents(ino), self.files.get(&ino)) else { return };
        let pages = whole_pages(range);
        let appended = size <= pages.end + PAGE
            || file.dirty.within(&(pages.end..size)).next().is_some_and(|(run, ())| run == (pages.end..size));
        let ends_before = [
            extents.before(pages.start).map(|extent| extent.end().next_multiple_of(PAGE)),
            file.in_flight.end_before(pages.start),
            file.claims.end_before(pages.start),
        ];
        let starts_after = [
            extents.from(pages.end).next().map(|extent| extent.offset),
            file.in_flight.from(pages.end).next().map(|(run, ())| run.start),
            file.claims.from(pages.start).next().map(|(run, _)| run.start),
        ];
        let reach = if appended { pages.end + (length(&pages) * CLAIM_GROWTH).max(size) } else { size };
        let start = ends_before.into_iter().flatten().fold(block.start, u64::max);
        let gap = start
            ..starts_after.into_iter().flatten().fold(block.end.min(reach.next_multiple_of(PAGE)), u64::min);
        let plenty = self
            .room_by_disk()
            .all(|(disk, room)| room.saturating_sub(self.drives[disk].claimed) > 2 * length(&gap));
        if !plenty || common(&gap, &pages) != pages || gap == pages {
            return;
        }
        let Ok((places, len)) = self.place_some(ino, length(&gap)) else { return };
        places.iter().for_each(|place| self.drives[place.disk()].claimed += len);
        self.file(ino).claims.insert(gap.start..gap.start + len, Claim { base: gap.start, places });
    }

    fn take_claimed(&mut self, ino: Ino, pages: &Range<u64>) -> Option<(Places, u64)> {
        let (found, claim) = self
            .files
            .get(&ino)?
            .claims
            .from(pages.start)
            .next()
            .filter(|(found, _)| found.start <= pages.start)?;
        let (taken, places) = (common(&found, pages), claim.places_at(pages.start));
        let usable = |disk: DiskId| self.takes_data(disk) && self.drives[disk].is_well();
        // One that was made during an outage lacks a copy that can be had again.
        let possible =
            self.drives.each().filter(|&(disk, _)| usable(disk)).take(self.copies_of(ino).into()).count();
        if places.len() < possible || !places.iter().all(|place| usable(place.disk())) {
            self.drop_claims(ino, &found);
            return None;
        }
        self.file(ino).claims.remove(&taken);
        places.iter().for_each(|place| self.drives[place.disk()].claimed -= length(&taken));
        Some((places, length(&taken)))
    }

    fn drop_claims(&mut self, ino: Ino, range: &Range<u64>) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        for (part, claim) in file.claims.within(range) {
            for place in claim.places_at(part.start) {
                let drive = &mut self.drives[place.disk()];
                drive.claimed -= length(&part);
                drive.give_back(place.address(), length(&part));
            }
        }
        file.claims.remove(range);
    }

    pub(in crate::volume) fn release_claims(&mut self, ino: Ino, from: u64) {
        self.drop_claims(ino, &(from..u64::MAX));
    }

    /// False if there were none.
    pub(in crate::volume) fn revoke_claims(&mut self) -> bool {
        if self.drives.each().all(|(_, drive)| drive.claimed == 0) {
            return false;
        }
        let holders: Vec<Ino> =
            self.files.iter().filter(|(_, file)| !file.claims.is_empty()).map(|(&ino, _)| ino).collect();
        for &ino in &holders {
            self.release_claims(ino, 0);
            self.continuations.push_back(Box::new(move |engine| engine.settle(ino)));
        }
        !holders.is_empty()
    }

    /// A file has been closed and is all on disk.
    pub(in crate::volume) fn review_layout(&mut self, ino: Ino) {
        let (size, block) = (self.size(ino), self.pool.settings.block.0);
        let (stored, count) =
            self.tree.extents(ino).map_or((0, 0), |extents| (extents.stored(), extents.count()));
        let has_holes = stored < size;
        self.release_claims(ino, if has_holes { size.next_multiple_of(PAGE) } else { 0 });
        if !self.file(ino).claims.is_empty() && !self.writeback.parked.contains(&ino) {
            self.writeback.parked.push_back(ino);
            if self.writeback.parked.len() > MAX_PARKED
                && let Some(oldest) = self.writeback.parked.pop_front()
            {
                self.release_claims(oldest, 0);
                self.settle(oldest);
            }
        }
        let scattered = !has_holes && size >= block / 4 && count > size.div_ceil(block) * 9 / 8 + 4;
        if count > 0 && (scattered || self.cutter(ino, true).index.is_some()) {
            self.restripe_soon(ino);
        }
    }

    pub(in crate::volume) fn successor_of(&self, disk: DiskId) -> Option<DiskId> {
        if let Role::Leaving { successor } = self.pool.member(disk)?.role { successor } else { None }
    }
}
