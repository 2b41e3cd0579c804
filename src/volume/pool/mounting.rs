//! Brings a pool up from its disks, and puts it away.

use super::commit::Journal;
use super::drive::{Condition, Drive, Drives};
use super::format::new_pool;
use crate::cache::store::Cache;
use crate::disk::Disk;
use crate::disk::buffer::Memory;
use crate::disk::profile::Profile;
use crate::layout::extent::Place;
use crate::layout::free::FreeSpace;
use crate::meta::assemble::Assembly;
use crate::meta::error::PoolError;
use crate::meta::inode::{ROOT, Timestamp};
use crate::meta::log::Replay;
use crate::meta::superblock::{Pool, Role, Settings};
use crate::meta::tree::{Tree, root_record};
use crate::units::{Bytes, DiskId, Ino, Time};
use crate::volume::limits::MIN_CACHE;
use crate::volume::streams::Streams;
use crate::volume::{Engine, Options, Reply};
use std::sync::Arc;

/// A mount skips this many generations. A disk's own record of them then differs from the others' record
/// of it by more than one interrupted write could explain, if ever it is written apart from them.
const GENERATION_LEAP: u64 = 16;

/// What each disk has left, given the log and the extents.
fn free_spaces(pool: &Pool, tree: &Tree) -> Result<Vec<Option<FreeSpace>>, PoolError> {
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

fn files_with_lost_data(tree: &Tree, present: impl Fn(Place) -> bool) -> Vec<Ino> {
    let lost = |extents: &crate::layout::extents::Extents| {
        extents.from(0).any(|extent| !extent.places.iter().any(|&place| present(place)))
    };
    tree.from(ROOT).filter(|(_, inode)| inode.extents().is_some_and(lost)).map(|(ino, _)| ino).collect()
}

impl Engine {
    fn new(
        pool: Pool, tree: Tree, devices: Vec<(Option<Arc<dyn Disk>>, Condition)>, options: Options,
        hollow: bool,
    ) -> Result<Engine, PoolError> {
        if options.cache.0 < MIN_CACHE {
            return Err(PoolError::Invalid(format!(
                "cache={} is too small; give at least {}",
                options.cache,
                Bytes(MIN_CACHE)
            )));
        }
        let slots = free_spaces(&pool, &tree)?.into_iter().zip(&pool.members).zip(devices);
        let drives = slots.map(|((free, member), (device, condition))| {
            Some(Drive::new(member.as_ref()?, device, condition, free?, options.order, Time(0)))
        });
        Ok(Engine {
            now: Time(0),
            wall: Timestamp::default(),
            rng: fastrand::Rng::with_seed(
                options.seed ^ pool.generation.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ pool.uuid as u64,
            ),
            journal: Journal::new(0),
            drives: Drives::new(drives.collect()),
            promises: Default::default(),
            memory: Arc::new(Memory::new(options.cache, hollow)),
            cache: Cache::new(options.cache_policy, pool.settings.round),
            files: Default::default(),
            handles: Default::default(),
            streams: Streams::new(&options, &pool.settings),
            transfers: Default::default(),
            starts: Default::default(),
            stores: Default::default(),
            writeback: Default::default(),
            indexing: Default::default(),
            jobs: Default::default(),
            counters: Default::default(),
            damaged: Default::default(),
            last_id: 0,
            continuations: Default::default(),
            answers: Vec::new(),
            options,
            pool,
            tree,
        })
    }

    /// Reads the pool's metadata and mends bad copies of it. This alone blocks on the disks.
    pub(in crate::volume) fn load(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Engine, PoolError> {
        let assembly = Assembly::of(disks)?;
        let (present, members, missing) =
            (assembly.present(), assembly.pool.each_member().count(), assembly.missing_names());
        if present * 2 <= members && !options.degraded {
            return Err(PoolError::TooFewDisks { present, members, missing });
        }
        let replay = Replay::of(&assembly)?;
        let is_here = |place: Place| assembly.disks.get(place.disk().index()).is_some_and(Option::is_some);
        let lost = if present < members { files_with_lost_data(&replay.tree, is_here) } else { Vec::new() };
        if !lost.is_empty() && !options.degraded {
            return Err(PoolError::DataMissing { files: lost.len() as u64, missing });
        }
        if present < members {
            log::warn!("the pool is degraded; missing: {missing}. Bring it back, or use `cmfs disk replace`");
        }
        let failed = if options.read_only { Vec::new() } else { replay.settle(&assembly) };
        let Assembly { mut pool, disks, damaged_superblocks } = assembly;
        pool.generation += GENERATION_LEAP;
        for (member, disk) in pool
            .members
            .iter_mut()
            .zip(&disks)
            .filter_map(|(member, disk)| member.as_mut().zip(disk.as_ref()))
        {
            member.name = disk.name().chars().take(128).collect();
        }
        let devices = disks
            .into_iter()
            .map(|disk| (disk.clone(), if disk.is_some() { Condition::Online } else { Condition::Missing }));
        let mut engine = Engine::new(pool, replay.tree, devices.collect(), options, false)?;
        engine.journal = Journal::new(replay.used);
        engine.damaged.extend(lost);
        engine.counters.repairs = damaged_superblocks + replay.bad_pages - replay.torn_pages;
        failed
            .into_iter()
            .for_each(|slot| engine.fail_disk(DiskId(slot as u16), "it could not be written at mount"));
        if replay.bad_pages > replay.repairs.len() as u64 {
            engine.after_checkpoint(Box::new(|_, _| {}));
        }
        Ok(engine)
    }

    /// An empty pool whose disks hold nothing and whose buffers are only counted.
    pub(in crate::volume) fn simulated(
        disks: Vec<(Bytes, Profile)>, settings: Settings, options: Options,
    ) -> Result<Engine, PoolError> {
        let named = disks
            .into_iter()
            .enumerate()
            .map(|(slot, (size, profile))| (format!("disk{slot}"), size, profile));
        let pool = new_pool(named, settings, 0)?;
        let (tree, devices, root) = (
            Tree::new(0),
            vec![(None, Condition::Online); pool.members.len()],
            root_record(pool.settings.copies, 0, 0),
        );
        let mut engine = Engine::new(pool, tree, devices, options, true)?;
        engine.record(root);
        engine.tree.connect().map_err(|flaw| PoolError::Damaged(flaw.into()))?;
        Ok(engine)
    }

    /// Seals what the last mount left open, and takes up the work that it left unfinished.
    pub(in crate::volume) fn start_up(&mut self, reply: Reply<()>) {
        let files: Vec<(Ino, bool)> = self
            .tree
            .from(ROOT)
            .filter(|(_, inode)| inode.attributes.size > 0 || inode.attributes.reserved > 0)
            .map(|(ino, inode)| (ino, inode.attributes.reserved > 0))
            .collect();
        for (ino, reserved) in files {
            if reserved {
                self.update_promise(ino);
            }
            if !self.options.read_only {
                self.queue_probe(ino);
            }
        }
        self.roll_soon();
        self.after_commit(Box::new(move |engine, outcome| {
            if outcome.is_ok() && !engine.options.read_only {
                if engine.pool.each_member().any(|(_, member)| member.role != Role::Settled) {
                    engine.tidy_soon("resync");
                }
                engine.catch_up();
                engine.resume_scrub();
            }
            engine.answer(reply, outcome);
        }));
    }

    /// Writes everything out and seals the log.
    pub(in crate::volume) fn shut_down(&mut self, reply: Reply<()>) {
        (self.indexing.enabled, self.journal.shutting_down) = (false, true);
        self.jobs.stop();
        self.handles
            .open
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|handle| self.release(handle));
        let unwritten: Vec<Ino> =
            self.files.iter().filter(|(_, file)| file.unwritten_bytes() > 0).map(|(&ino, _)| ino).collect();
        unwritten.iter().for_each(|&ino| self.finish_writing(ino));
        self.drain_all(unwritten, Ok(()), reply);
    }

    fn drain_all(&mut self, mut files: Vec<Ino>, so_far: crate::volume::Result<()>, reply: Reply<()>) {
        if let Some(ino) = files.pop() {
            return self.drain(
                ino,
                Box::new(move |engine, outcome| engine.drain_all(files, so_far.and(outcome), reply)),
            );
        }
        self.journal.closing = true;
        self.roll_soon();
        self.after_commit(Box::new(move |engine, outcome| engine.answer(reply, so_far.and(outcome))));
    }
}
