//! A parity group: runs of data and of parity, each on a disk of its own. Its bytes never change, so there is no
//! write hole. Everything here is part of the on-disk format.

use super::cut::MAX_BLOCK;
use super::extent::{MAX_FILE_SIZE, Place, cells_in};
use super::protection::Protection;
use super::{CELL, common, round_down};
use crate::disk::PAGE;
use crate::units::{DiskId, Ino};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Bounds the work of anything that looks at a whole group.
pub const MAX_TENANTS: usize = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u64);

/// Whole pages of a file that were put in a run. The file may have given them up since.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tenant {
    pub ino: Ino,
    pub offset: u64,
    pub len: u32,
}

/// A *row* is the same 512 KiB of every run, counted from the runs' beginnings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub place: Place,
    /// Whole pages. The code takes what follows for zeros.
    pub len: u32,
    /// One for each row. They outlive the tenants, whose dead bytes are still needed to rebuild the other runs.
    pub sums: Box<[u32]>,
    /// Laid end to end. A run of parity has none.
    pub tenants: Box<[Tenant]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Group {
    /// How many of the runs, at the end, are parity.
    pub parity: u8,
    pub runs: Box<[Run]>,
}

impl Tenant {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.len)
    }
}

impl Run {
    /// Its checksums are yet to be filled in.
    pub fn new(place: Place, len: u64, tenants: Vec<Tenant>) -> Run {
        Run { place, len: len as u32, sums: vec![0; cells_in(&(0..len))].into(), tenants: tenants.into() }
    }

    pub fn range(&self) -> Range<u64> {
        0..self.len.into()
    }

    /// The whole rows that hold any of `range`.
    pub fn rows_around(&self, range: &Range<u64>) -> Range<u64> {
        common(&(round_down(range.start, CELL)..range.end.next_multiple_of(CELL)), &self.range())
    }

    pub fn sum_at(&self, offset: u64) -> u32 {
        self.sums[(offset / CELL) as usize]
    }

    /// Each tenant, with where in the run it begins.
    pub fn each_tenant(&self) -> impl Iterator<Item = (u64, &Tenant)> {
        let mut end = 0;
        self.tenants.iter().map(move |tenant| {
            end += u64::from(tenant.len);
            (end - u64::from(tenant.len), tenant)
        })
    }

    fn is_sane(&self) -> bool {
        let is_pages = |len: u32| len > 0 && u64::from(len).is_multiple_of(PAGE);
        let fits = |tenant: &Tenant| tenant.offset.is_multiple_of(PAGE) && tenant.offset < MAX_FILE_SIZE;
        is_pages(self.len)
            && u64::from(self.len) <= MAX_BLOCK
            && self.sums.len() == cells_in(&self.range())
            && self.tenants.iter().all(|tenant| is_pages(tenant.len) && fits(tenant))
    }
}

impl Group {
    pub fn protection(&self) -> Protection {
        Protection::parity(self.parity)
    }

    pub fn data(&self) -> &[Run] {
        &self.runs[..self.runs.len() - usize::from(self.parity)]
    }

    /// The bytes that its tenants brought.
    pub fn data_bytes(&self) -> u64 {
        self.data().iter().map(|run| u64::from(run.len)).sum()
    }

    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.runs.iter().map(|run| run.place.disk())
    }

    pub fn tenant_count(&self) -> usize {
        self.runs.iter().map(|run| run.tenants.len()).sum()
    }

    pub fn is_sane(&self) -> bool {
        let (protection, width) = (self.protection(), self.runs.len());
        if self.parity != protection.parity_runs()
            || !protection.is_sane()
            || !(protection.copy_count().into()..=protection.widest()).contains(&width)
        {
            return false;
        }
        let (data, parity) = self.runs.split_at(self.data().len());
        let longest = data.iter().map(|run| run.len).max();
        let is_full = |run: &Run| {
            run.tenants.iter().map(|tenant| u64::from(tenant.len)).sum::<u64>() == u64::from(run.len)
        };
        self.tenant_count() <= MAX_TENANTS
            && self.runs.iter().all(Run::is_sane)
            && data.iter().all(is_full)
            && parity.iter().all(|run| run.tenants.is_empty() && Some(run.len) == longest)
            && self.disks().enumerate().all(|(nth, disk)| self.disks().take(nth).all(|other| other != disk))
    }
}
