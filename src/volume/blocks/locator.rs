//! Answers where a file's bytes are best read from, and changes nothing.

use super::BlocksCtx;
use crate::layout::extent::{Extent, Place};
use crate::layout::width::Width;
use crate::layout::{common, length};
use crate::units::{DiskId, Ino};
use crate::volume::catalog::Catalog;
use crate::volume::disks::Disks;
use crate::volume::env::Env;
use std::ops::Range;

/// Seconds that count against a copy on a disk that may be asleep, and against one away from a narrow file's home.
/// The first is less than what counts against a slow disk, since a guess is all that says a disk is asleep.
const SPIN_UP_WAIT: f64 = 1.5;
const AWAY_WAIT: f64 = 0.2;
/// Seconds of queued work, past which flash is compared with the disks.
const FLASH_BEHIND: f64 = 0.15;
/// Bounds the look ahead in a file of very many pieces.
const MAX_FORESEEN: usize = 256;

#[derive(Clone, Copy)]
pub struct Locator<'a> {
    pub env: &'a Env,
    pub disks: &'a Disks,
    pub catalog: &'a Catalog,
}

impl BlocksCtx<'_> {
    pub fn locator(&self) -> Locator<'_> {
        Locator { env: self.env, disks: self.disks, catalog: self.catalog }
    }
}

impl<'a> Locator<'a> {
    /// What is set on `ino`, or on the nearest directory above it.
    pub fn width_of(&self, ino: Ino) -> Width {
        let mut lineage = self.catalog.tree().lineage(ino).take_while(|_| self.catalog.has_widths());
        let set = lineage.find_map(|(_, inode)| inode.xattr(Width::ATTRIBUTE));
        set.and_then(|value| Width::from_attribute(value).ok()).unwrap_or_default()
    }

    /// How many disks the file is to lie on, if that is not all of them.
    pub fn narrow_width(&self, ino: Ino) -> Option<usize> {
        self.width_of(ino).within(self.disks.counts().staying)
    }

    pub(super) fn usable_spares(
        &self, ino: Ino, range: &Range<u64>,
    ) -> impl Iterator<Item = &'a Extent> + use<'a> {
        let (spares, disks) = (self.catalog.tree().spares().extents(ino), self.disks);
        let spares = spares.map(|all| all.within(range)).into_iter().flatten();
        spares.filter(move |spare| disks.get(spare.places[0].disk()).is_some_and(|slot| slot.is_well()))
    }

    /// How much of `range` can be read from flash.
    pub fn bytes_on_flash(&self, ino: Ino, range: &Range<u64>) -> u64 {
        self.usable_spares(ino, range).map(|spare| length(&common(&spare.range(), range))).sum()
    }

    /// Whether `range` has spares that are worth reading. They are not if their flash is far behind, and a
    /// disk that is turning would be quicker.
    pub(super) fn is_flash_sooner(&self, ino: Ino, range: &Range<u64>) -> bool {
        let Some(spare) = self.usable_spares(ino, range).next() else { return false };
        let on_flash = self.disks[spare.places[0].disk()].wait_for(0, length(range)).unwrap_or(0.0);
        let extent = self.catalog.tree().extent_at(ino, range.start).filter(|_| on_flash > FLASH_BEHIND);
        let copy = extent.and_then(|extent| self.best_copy(ino, extent, range, &[]));
        copy.is_none_or(|(place, wait)| {
            wait >= on_flash || !self.disks[place.disk()].is_turning(self.env.now)
        })
    }

    /// The first stretch of `range` that cannot.
    pub fn first_gap_on_flash(&self, ino: Ino, range: &Range<u64>) -> Option<Range<u64>> {
        let mut at = range.start;
        for spare in self.usable_spares(ino, range) {
            if spare.offset > at {
                return Some(at..spare.offset);
            }
            at = spare.end();
        }
        (at < range.end).then_some(at..range.end)
    }

    /// The copy of `range` that will be read soonest, and in how many seconds.
    pub(super) fn best_copy(
        &self, ino: Ino, extent: &Extent, range: &Range<u64>, bad: &[Place],
    ) -> Option<(Place, f64)> {
        let may_sleep = self.disks.rest() && extent.places.len() > 1;
        let has_home = may_sleep && self.narrow_width(ino).is_some();
        let wait = |(nth, place): (usize, Place)| {
            let slot = self.disks.get(place.disk())?;
            let spin_up = if may_sleep && !slot.is_awake(self.env.now) { SPIN_UP_WAIT } else { 0.0 };
            let away = if has_home && nth > 0 && !slot.is_flash() { AWAY_WAIT } else { 0.0 };
            Some((place, slot.wait_for(place.address(), length(range))? + spin_up + away))
        };
        let places = extent.places_at(range.start).into_iter().enumerate();
        let untried = places.filter(|(_, place)| !bad.contains(place));
        untried.filter_map(wait).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The hard disks that reading `range` would take, but for what the caller does `have`.
    pub fn disks_to_read(
        &self, ino: Ino, range: &Range<u64>, have: impl Fn(&Range<u64>) -> bool,
    ) -> Vec<DiskId> {
        let mut disks = Vec::new();
        for extent in self.catalog.tree().extents_within(ino, range).take(MAX_FORESEEN) {
            let part = common(range, &extent.range());
            if self.bytes_on_flash(ino, &part) == length(&part) || have(&part) {
                continue;
            }
            match self.best_copy(ino, extent, &part, &[]).map(|(place, _)| place.disk()) {
                Some(disk) if self.disks[disk].is_well() => disks.push(disk),
                _ => disks.extend(self.disks_behind(extent)),
            }
        }
        disks.retain(|&disk| !self.disks[disk].is_flash());
        disks
    }

    /// The disks of its copies, or of its group.
    pub(super) fn disks_behind(&self, extent: &Extent) -> Vec<DiskId> {
        let cover = self.catalog.tree().groups().cover_of(extent);
        cover.map_or_else(|| extent.disks().collect(), |cover| cover.group.disks().collect())
    }
}
