//! Rebuilds the tree from the log, and each disk's free space from the tree.
//!
//! The log is one stream of records. A checkpoint is the part of it that describes every inode anew, after
//! which older segments are dropped.

use super::assemble::Assembly;
use super::error::PoolError;
use super::inode::ROOT;
use super::log::{self, Commit, Survey};
use super::record::Record;
use super::superblock::Pool;
use super::tree::Tree;
use super::version::Feature;
use crate::layout::extent::{Extent, Place};
use crate::layout::free::FreeSpace;
use crate::layout::group::GroupId;
use crate::units::DiskId;

pub struct Replay {
    pub tree: Tree,
    /// By slot.
    pub free: Vec<Option<FreeSpace>>,
    pub log: Survey,
}

impl Replay {
    /// All of the tree, or an error.
    pub fn of(assembly: &Assembly) -> Result<Replay, PoolError> {
        let mut tree = Tree::new(assembly.pool.uuid);
        let log = log::read(assembly, &mut |format, commit| {
            let Commit::Whole(payload) = commit else { return Err("a page has no good copy") };
            let mut rest = &payload[..];
            while !rest.is_empty() {
                let record;
                let is_expected = |(record, _): &(Record, _)| {
                    *record != Record::Unknown || !assembly.pool.features.iter().all(Feature::is_known)
                };
                (record, rest) =
                    Record::decode(format, rest).filter(is_expected).ok_or("a record does not decode")?;
                tree.apply(record, &mut |_, _| {})?;
            }
            Ok(())
        })?;
        Replay::complete(&assembly.pool, tree, log)
    }

    /// Works out what no record says.
    pub fn complete(pool: &Pool, mut tree: Tree, log: Survey) -> Result<Replay, PoolError> {
        tree.connect().map_err(|flaw| PoolError::Damaged(flaw.into()))?;
        Ok(Replay { free: free_spaces(pool, &tree)?, tree, log })
    }
}

/// Every stretch of disk that is in use, and the group that it is a run of.
pub fn uses<'a>(pool: &'a Pool, tree: &'a Tree) -> impl Iterator<Item = (Place, u64, Option<GroupId>)> {
    let extents = tree.from(ROOT).flat_map(move |(ino, inode)| {
        let is_in_a_run = move |extent: &Extent| {
            tree.groups().cover_of(extent).is_some_and(|cover| cover.has_tenant(ino, extent))
        };
        inode.extents().into_iter().flat_map(|all| all.from(0)).filter(move |extent| !is_in_a_run(extent))
    });
    let spares = tree.spares().from(ROOT).flat_map(|(_, spare)| spare.extents.from(0));
    let data = extents.chain(spares).map(|extent| (&extent.places, u64::from(extent.stored)));
    let copies = data.chain(pool.log.iter().map(|segment| (&segment.places, segment.bytes())));
    let groups = tree.groups().from(GroupId(0));
    let runs = groups
        .flat_map(|(id, group)| group.runs.iter().map(move |run| (run.place, run.len.into(), Some(id))));
    copies.flat_map(|(places, len)| places.iter().map(move |&place| (place, len, None))).chain(runs)
}

/// What each disk has left, given the log, the extents and the groups.
pub fn free_spaces(pool: &Pool, tree: &Tree) -> Result<Vec<Option<FreeSpace>>, PoolError> {
    let mut used: Vec<Vec<(u64, u64)>> = vec![Vec::new(); pool.members.len()];
    for (place, len, _) in uses(pool, tree) {
        pool.member(place.disk()).ok_or_else(|| {
            PoolError::Damaged(format!("data on disk {}, which is no member", place.disk().0))
        })?;
        match used[place.disk().index()].last_mut() {
            Some((start, run)) if *start + *run == place.address() => *run += len,
            _ => used[place.disk().index()].push((place.address(), len)),
        }
    }
    let space = |(slot, used)| {
        let around = pool
            .member(DiskId(slot))
            .map(|member| FreeSpace::around(member.area(), pool.settings.block.0, used));
        around.transpose().map_err(|address| {
            PoolError::Damaged(format!("byte {address} of disk {slot} is used twice or out of bounds"))
        })
    };
    (0..).zip(used).map(space).collect()
}
