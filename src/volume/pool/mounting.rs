//! Brings a pool up from its disks, and puts it away.

use super::census::Census;
use super::commit::Journal;
use super::drive::{Condition, Drive, Drives};
use super::format::new_pool;
use crate::cache::store::Cache;
use crate::disk::Disk;
use crate::disk::buffer::Memory;
use crate::disk::profile::Profile;
use crate::layout::free::FreeSpace;
use crate::meta::assemble::Assembly;
use crate::meta::error::PoolError;
use crate::meta::inode::{ROOT, Timestamp};
use crate::meta::replay::{Replay, free_spaces};
use crate::meta::salvage;
use crate::meta::superblock::{Member, Pool, Role, Settings};
use crate::meta::tree::{Tree, root_record};
use crate::units::{Bytes, DiskId, Ino, Time};
use crate::volume::events::EventKind;
use crate::volume::jobs::Notice;
use crate::volume::limits::MIN_CACHE;
use crate::volume::streams::Streams;
use crate::volume::{Engine, Options, Reply};
use std::sync::Arc;

/// A mount skips this many generations. A disk's own record of them then differs from the others' record
/// of it by more than one interrupted write could explain, if ever it is written apart from them.
const GENERATION_LEAP: u64 = 16;

/// The whole tree or, if that is damaged and `options` allow, what is left of it.
fn replay(assembly: &Assembly, options: &Options) -> Result<(Replay, Option<salvage::Report>), PoolError> {
    match Replay::of(assembly) {
        Err(PoolError::Damaged(cause)) if options.salvage => {
            salvage::salvage(assembly, cause).map(|(replay, report)| (replay, Some(report)))
        }
        outcome => outcome.map(|replay| (replay, None)),
    }
}

impl Engine {
    fn new(
        pool: Pool, tree: Tree, free: Vec<Option<FreeSpace>>,
        devices: Vec<(Option<Arc<dyn Disk>>, Condition)>, options: Options, hollow: bool,
    ) -> Result<Engine, PoolError> {
        if options.cache.0 < MIN_CACHE {
            return Err(PoolError::Invalid(format!(
                "cache={} is too small; give at least {}",
                options.cache,
                Bytes(MIN_CACHE)
            )));
        }
        let slots = free.into_iter().zip(&pool.members).zip(devices);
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
            orphans: Default::default(),
            census: Census::of(&tree),
            damage: Default::default(),
            saving: Default::default(),
            salvaged: None,
            events: Vec::new(),
            last_id: 0,
            continuations: Default::default(),
            answers: Vec::new(),
            options,
            pool,
            tree,
        })
    }

    /// Reads the pool's metadata and mends bad copies of it. This alone blocks on the disks.
    pub(in crate::volume) fn load(
        disks: Vec<Arc<dyn Disk>>, options: Options, wall: Timestamp,
    ) -> Result<Engine, PoolError> {
        let assembly = Assembly::of(disks)?;
        let (present, members, missing) =
            (assembly.present(), assembly.pool.each_member().count(), assembly.missing_names());
        if present * 2 <= members && !options.degraded {
            return Err(PoolError::TooFewDisks { present, members, missing });
        }
        let (replay, salvaged) = replay(&assembly, &options)?;
        let mut pool = assembly.pool.clone();
        let was_away = |(disk, member): (DiskId, &Member)| {
            member.generation < pool.generation && assembly.disks[disk.index()].is_some()
        };
        let has_returned = pool.each_member().any(was_away);
        pool.generation += GENERATION_LEAP;
        for (member, disk) in pool
            .members
            .iter_mut()
            .zip(&assembly.disks)
            .filter_map(|(member, disk)| member.as_mut().zip(disk.as_ref()))
        {
            member.name = disk.name().chars().take(128).collect();
        }
        let devices = (assembly.disks.iter())
            .map(|disk| (disk.clone(), if disk.is_some() { Condition::Online } else { Condition::Missing }));
        let mut engine = Engine::new(pool, replay.tree, replay.free, devices.collect(), options, false)?;
        engine.wall = wall;
        let cut_into = engine.load_damage() as u64;
        if cut_into > 0 && !engine.options.degraded {
            return Err(PoolError::DataMissing { files: cut_into, missing });
        }
        if present < members {
            let message = format!(
                "the pool is degraded; missing: {missing}. Bring it back, or use `cmfs disk replace`"
            );
            engine.announce(EventKind::DiskFailed, message);
        }
        (engine.journal, engine.salvaged) = (Journal::new(replay.log.used), salvaged);
        engine.counters.repairs = assembly.superblock_repairs.len() as u64 + replay.log.bad_copies;
        if !engine.options.read_only {
            for disk in replay.log.mend(&assembly) {
                engine.fail_disk(disk, "it could not be written at mount");
            }
        }
        if replay.log.needs_checkpoint || engine.log_copies_are_close() {
            engine.after_checkpoint(Box::new(|_, _| {}));
        }
        if has_returned {
            engine.review_damage();
        }
        Ok(engine)
    }

    /// What became of a pool whose metadata was damaged.
    pub fn salvage_report(&self) -> Option<salvage::Report> {
        self.salvaged.clone()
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
            root_record(pool.settings.copies, 0, 0, Timestamp::default()),
        );
        let free = free_spaces(&pool, &tree)?;
        let mut engine = Engine::new(pool, tree, free, devices, options, true)?;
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
                    engine.tidy_soon("resync", Notice::Always);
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
        self.empty_orphans();
        self.drain_all(Box::new(move |engine, drained| {
            engine.journal.closing = true;
            engine.roll_soon();
            engine.after_commit(Box::new(move |engine, outcome| engine.answer(reply, drained.and(outcome))));
        }));
    }
}
