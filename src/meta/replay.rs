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
use crate::layout::free::FreeSpace;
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
                    *record != Record::Unknown || !assembly.pool.features.is_empty()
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

/// What each disk has left, given the log and the extents.
pub fn free_spaces(pool: &Pool, tree: &Tree) -> Result<Vec<Option<FreeSpace>>, PoolError> {
    let mut used: Vec<Vec<(u64, u64)>> = vec![Vec::new(); pool.members.len()];
    let extents =
        tree.from(ROOT).filter_map(|(_, inode)| inode.extents()).flat_map(|extents| extents.from(0));
    let data = extents.map(|extent| (&extent.places, u64::from(extent.stored)));
    for (places, len) in data.chain(pool.log.iter().map(|segment| (&segment.places, segment.bytes()))) {
        for place in places {
            pool.member(place.disk()).ok_or_else(|| {
                PoolError::Damaged(format!("data on disk {}, which is no member", place.disk().0))
            })?;
            match used[place.disk().index()].last_mut() {
                Some((start, run)) if *start + *run == place.address() => *run += len,
                _ => used[place.disk().index()].push((place.address(), len)),
            }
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
