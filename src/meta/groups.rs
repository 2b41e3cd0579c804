//! The pool's parity groups, and which of them a place on a disk belongs to.
//!
//! An extent in a group is an ordinary extent with one place, which happens to lie within a run. So no record of
//! a file names a group, and a healthy read needs none.

use crate::layout::extent::{Extent, Place};
use crate::layout::extents::Freed;
use crate::layout::group::{Group, GroupId};
use crate::units::{DiskId, Ino};
use std::collections::BTreeMap;

pub const MAX_GROUP: u64 = 1 << 62;

#[derive(Default)]
pub struct Groups {
    all: BTreeMap<GroupId, Group>,
    /// Where each run of data begins.
    by_place: BTreeMap<(DiskId, u64), (GroupId, u8)>,
    next: GroupId,
}

/// A place within a run of data.
#[derive(Clone, Copy)]
pub struct Cover<'a> {
    pub id: GroupId,
    pub group: &'a Group,
    pub run: usize,
    /// From the beginning of the run.
    pub offset: u64,
}

fn key(place: Place) -> (DiskId, u64) {
    (place.disk(), place.address())
}

impl Cover<'_> {
    /// Whether the run was given these very bytes of the file.
    pub fn has_tenant(&self, ino: Ino, extent: &Extent) -> bool {
        self.group.runs[self.run].each_tenant().any(|(start, tenant)| {
            tenant.ino == ino
                && (tenant.offset + self.offset).checked_sub(start) == Some(extent.offset)
                && tenant.offset <= extent.offset
                && extent.stored_range().end <= tenant.range().end
        })
    }
}

impl Groups {
    pub fn get(&self, id: GroupId) -> Option<&Group> {
        self.all.get(&id)
    }

    pub fn from(&self, first: GroupId) -> impl Iterator<Item = (GroupId, &Group)> {
        self.all.range(first..).map(|(&id, group)| (id, group))
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// No group has had this number or a later one since the pool was mounted.
    pub fn next_id(&self) -> GroupId {
        self.next
    }

    /// Only a crafted log gets this far. Groups that are under way still need numbers, hence the margin.
    pub fn has_run_out_of_ids(&self) -> bool {
        self.next.0 > MAX_GROUP / 2
    }

    pub fn covering(&self, place: Place) -> Option<Cover<'_>> {
        let (&(disk, start), &(id, run)) = self.by_place.range(..=key(place)).next_back()?;
        let (group, run) = (self.all.get(&id).filter(|_| disk == place.disk())?, usize::from(run));
        let offset = place.address() - start;
        group.runs[run].range().contains(&offset).then_some(Cover { id, group, run, offset })
    }

    pub fn cover_of(&self, extent: &Extent) -> Option<Cover<'_>> {
        if let [place] = extent.places[..] { self.covering(place) } else { None }
    }

    /// Enters, replaces or drops a group, and returns the old one.
    pub(super) fn set(&mut self, id: GroupId, new: Option<Group>, freed: Freed<'_>) -> Option<Group> {
        let old = self.all.remove(&id);
        for run in old.iter().flat_map(|old| &old.runs) {
            if self.by_place.get(&key(run.place)).is_some_and(|&(owner, _)| owner == id) {
                self.by_place.remove(&key(run.place));
            }
            if new.iter().flat_map(|new| &new.runs).all(|kept| kept.place != run.place) {
                freed(run.place, run.len.into());
            }
        }
        if let Some(new) = new {
            self.by_place.extend((0..).zip(new.data()).map(|(nth, run)| (key(run.place), (id, nth))));
            self.all.insert(id, new);
            self.next = self.next.max(GroupId(id.0 + 1));
        }
        old
    }
}
