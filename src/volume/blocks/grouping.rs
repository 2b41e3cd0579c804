//! Lays bytes out as a new parity group. New bytes, loose copies and the remains of old groups all go this way, so
//! a group's width is chosen when it is written, from the room that there is then.

use super::BlocksCtx;
use super::placing::Placement;
use super::store::Part;
use crate::disk::PAGE;
use crate::layout::free::FreeSpace;
use crate::layout::group::{Group, GroupId, Run, Tenant};
use crate::layout::protection::Protection;
use crate::layout::{CELL, length, round_down, whole_pages};
use crate::units::{DiskId, Ino};
use crate::volume::space::Bank;
use std::ops::Range;

/// A stretch of a file, from the beginning of a page.
pub type Stretch = (Ino, Range<u64>);

/// Two such runs hold a cell, which is the least that can be taken out of an extent.
pub(super) const SHORTEST_RUN: u64 = CELL / 2;

/// The largest group that there is room for.
pub(super) struct Shape {
    pub bank: Bank,
    parity: u8,
    /// How long its runs should be at most.
    run: u64,
}

/// What a disk keeps back, if it has loose extents and if not.
#[derive(Clone, Copy)]
pub(super) struct Reserve {
    pub with_loose: u64,
    pub other: u64,
}

impl Shape {
    pub fn data_runs(&self) -> usize {
        self.bank.disks.len() - usize::from(self.parity)
    }

    /// The bytes of files that it takes, in whole cells.
    pub fn span(&self) -> u64 {
        round_down(self.run * self.data_runs() as u64, CELL).max(CELL)
    }

    /// The same with runs of at most `run` bytes.
    pub fn limited_to(self, run: u64) -> Shape {
        Shape { run: self.run.min(run), ..self }
    }
}

/// Deals the pages of `stretches` out to at most `count` runs of equal length, in order.
fn columns(stretches: &[Stretch], count: usize) -> Vec<Vec<Tenant>> {
    let pages = stretches.iter().map(|(ino, range)| (*ino, whole_pages(range)));
    let total: u64 = pages.clone().map(|(_, range)| length(&range) / PAGE).sum();
    let (count, mut columns, mut room) = (total.min(count as u64), Vec::<Vec<Tenant>>::new(), 0);
    for (ino, mut range) in pages {
        while !range.is_empty() {
            if room == 0 {
                room = (total / count + u64::from((columns.len() as u64) < total % count)) * PAGE;
                columns.push(Vec::new());
            }
            let len = room.min(length(&range));
            let tenant = Tenant { ino, offset: range.start, len: len as u32 };
            columns.last_mut().into_iter().for_each(|column| column.push(tenant));
            (range.start, room) = (range.start + len, room - len);
        }
    }
    columns
}

fn bytes_of(column: &[Tenant]) -> u64 {
    column.iter().map(|tenant| u64::from(tenant.len)).sum()
}

/// `stretches` say where the tenants' bytes end within their last pages.
fn placement_of(group: Group, stretches: &[Stretch]) -> Placement {
    let mut parts = Vec::new();
    for run in &group.runs {
        parts.extend(run.each_tenant().map(|(start, &Tenant { ino, offset, len })| {
            let holds = |(file, range): &&Stretch| *file == ino && range.contains(&offset);
            let end = stretches.iter().find(holds).map_or(0, |(_, range)| range.end);
            let range = offset..end.min(offset + u64::from(len));
            Part::new(Some(ino), range, [run.place.after(start)].into_iter().collect())
        }));
        parts.extend(
            run.tenants.is_empty().then(|| Part::new(None, run.range(), [run.place].into_iter().collect())),
        );
    }
    Placement { parts, group: Some(group) }
}

impl BlocksCtx<'_> {
    /// None unless more disks than there are runs of parity have `least` in one piece, beside their `reserve`.
    pub(super) fn shape(&mut self, protection: Protection, reserve: Reserve, least: u64) -> Option<Shape> {
        let (longest, parity) = (self.longest_run(), protection.parity_runs());
        let census = self.catalog.census();
        let reserve = |disk| if census.has_loose_on(disk) { reserve.with_loose } else { reserve.other };
        let bank = self.space.widest_bank(self.disks, reserve, protection.widest(), least);
        let is_wide = parity > 0 && bank.disks.len() > parity.into();
        is_wide.then(|| Shape { run: bank.room.min(longest), bank, parity })
    }

    pub(super) fn group_at(&self, ino: Ino, offset: u64) -> Option<GroupId> {
        let tree = self.catalog.tree();
        Some(tree.groups().cover_of(tree.extent_at(ino, offset)?)?.id)
    }

    pub(super) fn is_grouped(&self, ino: Ino, offset: u64) -> bool {
        self.group_at(ino, offset).is_some()
    }

    /// A block, except on disks so small that their workspace could not take a group of those.
    pub(super) fn longest_run(&mut self) -> u64 {
        self.env.settings.block.0.min(1 << (self.catalog().workspace() / 2).ilog2())
    }

    /// A disk with less room than this in one piece is left out of a group if room allows, since it would shorten
    /// every run.
    pub(super) fn short_run(&self) -> u64 {
        (self.env.settings.block.0 / 8).max(CELL)
    }

    pub(super) fn place_group(&mut self, shape: &Shape, stretches: &[Stretch]) -> Option<Placement> {
        if self.catalog.tree().groups().has_run_out_of_ids() {
            return None;
        }
        let (mut columns, parity) = (columns(stretches, shape.data_runs()), usize::from(shape.parity));
        let mut lengths: Vec<u64> = columns.iter().map(|column| bytes_of(column)).collect();
        lengths.resize(columns.len() + parity, *lengths.first()?);
        columns.resize(lengths.len(), Vec::new());
        let places = self.space.take_runs(&shape.bank, &lengths, parity)?;
        let runs = places.into_iter().zip(lengths).zip(columns);
        let runs = runs.map(|((place, len), tenants)| Run::new(place, len, tenants)).collect();
        Some(placement_of(Group { parity: shape.parity, runs }, stretches))
    }

    /// The same with a disk named for each run. Each must have room for the longest.
    pub(super) fn place_group_on(
        &mut self, columns: Vec<(DiskId, Vec<Tenant>)>, parity: &[DiskId], stretches: &[Stretch],
    ) -> Option<Placement> {
        let longest = columns.iter().map(|(_, column)| bytes_of(column)).max()?;
        let mut disks = columns.iter().map(|(disk, _)| disk).chain(parity);
        if self.catalog.tree().groups().has_run_out_of_ids()
            || disks.any(|&disk| self.space.free(disk).longest() < longest)
        {
            return None;
        }
        let run = |(disk, tenants): (DiskId, Vec<Tenant>)| {
            let len = if tenants.is_empty() { longest } else { bytes_of(&tenants) };
            let take = if len.is_power_of_two() { FreeSpace::take_aligned } else { FreeSpace::take };
            Some(Run::new(self.space.take_on(disk, |free| take(free, len))?, len, tenants))
        };
        let runs = columns.into_iter().chain(parity.iter().map(|&disk| (disk, Vec::new()))).map(run);
        Some(placement_of(
            Group { parity: parity.len() as u8, runs: runs.collect::<Option<_>>()? },
            stretches,
        ))
    }

    /// For the file's new bytes. None if they had better be stored as copies.
    fn shape_for_writing(&mut self, ino: Ino) -> Option<Shape> {
        let protection = Some(self.protection_of(ino)).filter(|protection| protection.is_parity())?;
        if self.is_narrow(ino) || self.can_spare_the_sleepers(ino) {
            return None;
        }
        let reserve = self.reserve_beside_new_bytes();
        let reserve = Reserve { with_loose: reserve, other: reserve };
        let (shape, longest) = (self.shape(protection, reserve, self.short_run())?, self.longest_run());
        let is_worthwhile = shape.data_runs() > 1 && shape.run >= longest / 2;
        (is_worthwhile && self.blocks.stores.groups_paused_until <= self.env.now).then_some(shape)
    }

    /// How many of the file's bytes are best stored together, if that is more than a block.
    pub fn stripe_span(&mut self, ino: Ino) -> Option<u64> {
        self.shape_for_writing(ino).map(|shape| shape.span())
    }

    /// Places `ranges`, which together are no longer than [`Self::stripe_span`], in their final form.
    pub fn place_stripe(&mut self, ino: Ino, ranges: &[Range<u64>]) -> Option<Placement> {
        ranges.iter().for_each(|range| self.space.drop_claims(self.disks, ino, &whole_pages(range)));
        let shape = self.shape_for_writing(ino).filter(|_| !self.must_yield())?;
        self.place_group(&shape, &Vec::from_iter(ranges.iter().map(|range| (ino, range.clone()))))
    }
}
