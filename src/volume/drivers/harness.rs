//! Runs the engine on one thread and a virtual clock, the same way every time: for the simulator and tests.

use crate::disk::Disk;
use crate::disk::profile::Profile;
use crate::layout::width::Width;
use crate::media::{Origin, RateIndex};
use crate::meta::inode::{Kind, Media, ROOT, Timestamp, Title};

use crate::meta::superblock::Settings;
use crate::scheduler::request::Request;
use crate::units::{Bytes, Direction, DiskId, Ino, Time};

use super::PIECES_IN_DEVICE;
use crate::volume::disks::{Io, Scratch};
use crate::volume::mounting;
use crate::volume::{Engine, Error, Joining, Node, Options, PoolError, Reply, Result, XattrMode};
use parking_lot::Mutex;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fmt::Debug;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::sync::Arc;
use std::time::Duration;

/// The date at which the virtual clock starts.
const EPOCH: i64 = 1_700_000_000;
/// A reply that has not come after this much virtual time never will.
const PATIENCE: Duration = Duration::from_secs(7200);

#[derive(Clone, Copy, Debug)]
pub enum Access {
    Read { address: u64, len: u64 },
    Write { address: u64, len: u64 },
    Flush,
}

/// How long a disk takes over an access that begins at a given time.
pub type Timing = Box<dyn FnMut(DiskId, Time, Access) -> Duration>;

/// The name and size of a simulated flash device. The engine is never given it, so it moves no data.
struct HollowFlash(Bytes);

impl Disk for HollowFlash {
    fn name(&self) -> &str {
        "flash"
    }

    fn size(&self) -> u64 {
        self.0.0
    }

    fn read(&self, _: u64, _: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn write(&self, _: u64, _: &[IoSlice<'_>]) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Harness {
    engine: Engine,
    now: Time,
    /// Without one, disks take what their profiles predict.
    timing: Option<Timing>,
    /// By slot: the pieces that each disk serves in turn, and when the last will be done.
    in_device: Vec<(VecDeque<Io>, Time)>,
    completions: BinaryHeap<Reverse<(Time, DiskId)>>,
    scratch: Scratch,
}

impl Harness {
    fn start(engine: Engine, timing: Option<Timing>) -> std::result::Result<Harness, PoolError> {
        #[cfg(test)]
        super::trace::note(Time(0), format_args!("mount"));
        let mut harness = Harness {
            engine,
            now: Time(0),
            timing,
            in_device: Vec::new(),
            completions: BinaryHeap::new(),
            scratch: Scratch::default(),
        };
        harness
            .wait(|engine, reply| engine.jobs().start_up(reply))
            .map_err(|error| PoolError::Invalid(format!("the pool cannot start: {error}")))?;
        Ok(harness)
    }

    /// An empty pool that moves no data.
    pub fn simulated(
        disks: Vec<(Bytes, Profile)>, settings: Settings, options: Options, timing: Timing,
    ) -> std::result::Result<Harness, PoolError> {
        Harness::start(mounting::simulated(disks, settings, options)?, Some(timing))
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn with<R>(&mut self, event: impl FnOnce(&mut Engine) -> R) -> R {
        let since = self.now.since(Time(0));
        self.engine.begin_turn(
            self.now,
            Timestamp { secs: EPOCH + since.as_secs() as i64, nanos: since.subsec_nanos() },
        );
        let result = event(&mut self.engine);
        for answer in self.engine.end_turn() {
            #[cfg(test)]
            super::trace::note(self.now, format_args!("answer"));
            answer();
        }
        while let Some(disk) = self.engine.next_woken() {
            self.feed(disk);
        }
        result
    }

    fn feed(&mut self, disk: DiskId) {
        self.in_device.resize_with(self.in_device.len().max(disk.index() + 1), Default::default);
        let (pieces, busy_until) = &mut self.in_device[disk.index()];
        while pieces.len() < PIECES_IN_DEVICE
            && let Some(io) = self.engine.next_io(disk)
        {
            let Request { direction, address, len, .. } = io.piece.part;
            let access = match direction {
                Some(Direction::Read) => Access::Read { address, len },
                Some(Direction::Write) => Access::Write { address, len },
                None => Access::Flush,
            };
            #[cfg(test)]
            super::trace::note(self.now, format_args!("{disk:?} {access:?}"));
            let begins = self.now.max(*busy_until);
            let takes = self
                .timing
                .as_mut()
                .filter(|_| io.is_access())
                .map_or(io.piece.positioning + io.piece.transfer, |timing| timing(disk, begins, access));
            *busy_until = begins + takes;
            self.completions.push(Reverse((*busy_until, disk)));
            pieces.push_back(io);
        }
    }

    /// Goes to the next completion or timer and returns true, or if there is none by `until`, goes to that.
    pub fn step(&mut self, until: Time) -> bool {
        let (completion, timer) =
            (self.completions.peek().map_or(Time::NEVER, |next| next.0.0), self.engine.next_timer());
        let next = completion.min(timer);
        self.now = self.now.max(next.min(until));
        if next > until || next == Time::NEVER {
            return false;
        }
        if timer < completion {
            self.with(Engine::run_timers);
        } else if let Some(mut io) =
            self.completions.pop().and_then(|Reverse((_, disk))| self.in_device[disk.index()].0.pop_front())
        {
            let began = io.began;
            if let Some(device) = io.device.take() {
                io.perform(&*device, &mut self.scratch, || began);
            }
            io.ended = self.now;

            self.with(|engine| engine.io_done(io));
        }
        true
    }

    pub fn run_until(&mut self, until: Time) {
        while self.step(until) {}
    }

    pub fn wait<T: Debug + Send + 'static>(
        &mut self, event: impl FnOnce(&mut Engine, Reply<T>),
    ) -> Result<T> {
        let (slot, until) = (Arc::new(Mutex::new(None)), self.now + PATIENCE);
        let filled = slot.clone();
        self.with(|engine| event(engine, Box::new(move |result| *filled.lock() = Some(result))));
        while slot.lock().is_none() && self.step(until) {}
        #[cfg(test)]
        super::trace::note(self.now, format_args!("{:?}", slot.lock()));
        slot.lock().take().unwrap_or_else(|| Err(Error::timed_out()))
    }

    /// As if a write to it had failed. A simulated disk never returns, since it holds no superblock.
    pub fn fail_disk(&mut self, disk: DiskId) {
        self.with(|engine| {
            let jobs = engine.jobs();
            jobs.disks.fail(jobs.env, disk, "it was told to");
        });
    }

    pub fn set_width(&mut self, ino: Ino, width: Width) -> Result<()> {
        let value = width.to_string();
        self.wait(|engine, reply| {
            engine.files().set_xattr(ino, Width::ATTRIBUTE, value.as_bytes(), XattrMode::Any, reply)
        })
    }

    /// Only for a simulated pool. The device takes the first free slot.
    pub fn add_hollow_flash(&mut self, size: Bytes, profile: Profile) -> Result<()> {
        self.with(|engine| {
            let mut jobs = engine.jobs();
            let invitation =
                jobs.invite(&HollowFlash(size), profile, jobs.disks.slots() as u64, Joining::Fast)?;
            jobs.welcome(invitation, None).map(drop)
        })
    }

    /// Stores a film in the root directory at once, placed as a copy would be. Only for a simulated pool.
    pub fn add_title(&mut self, name: &str, index: RateIndex) -> Result<Ino> {
        let (size, node) = (
            index.size(),
            Node { kind: Kind::File, mode: 0o644, uid: 0, gid: 0, rdev: 0, target: Vec::new() },
        );
        // Space freed by deleting can be used only after a commit.
        self.wait(|engine, reply| {
            let mut files = engine.files();
            let is_freeing = files.disks.each().any(|(disk, _)| files.space.is_freeing(disk));
            match is_freeing {
                true => files.sync_metadata(reply),
                false => files.env.answer(reply, Ok(())),
            }
        })?;
        let media = Media::Indexed(Box::new(Title::new("trace", Origin::Container, index)));
        self.with(|engine| {
            let mut files = engine.files();
            let ino = files.make(ROOT, name.as_bytes(), node)?.ino;
            files
                .fill_hollow(ino, size, media)
                .map(|()| ino)
                .inspect_err(|_| drop(files.unlink(ROOT, name.as_bytes())))
        })
    }
}

#[cfg(test)]
impl Harness {
    pub fn open(disks: Vec<Arc<dyn Disk>>, options: Options) -> std::result::Result<Harness, PoolError> {
        Harness::start(mounting::load(disks, options, Timestamp { secs: EPOCH, nanos: 0 })?, None)
    }

    /// A simulated pool whose disks take what their profiles predict.
    pub fn as_profiled(disks: Vec<(Bytes, Profile)>, settings: Settings) -> Harness {
        Harness::start(mounting::simulated(disks, settings, Options::default()).unwrap(), None).unwrap()
    }

    /// For a simulated pool. `disk` gives only its name and size.
    pub fn add_hollow_disk(&mut self, disk: &dyn Disk, profile: Profile, rebalances: bool) {
        self.with(|engine| {
            let (mut jobs, joining) =
                (engine.jobs(), if rebalances { Joining::Rebalanced } else { Joining::Empty });
            let invitation = jobs.invite(disk, profile, jobs.disks.slots() as u64, joining)?;
            jobs.welcome(invitation, None)
        })
        .unwrap();
    }

    pub fn set_timing(&mut self, timing: Timing) {
        self.timing = Some(timing);
    }

    pub fn add_disk(
        &mut self, disk: Arc<dyn Disk>, profile: Profile, replaces: Option<DiskId>,
    ) -> Result<u64> {
        let joining = replaces.map_or(Joining::Rebalanced, Joining::Replaces);
        let invitation = self.with(|engine| {
            let serial = engine.jobs().disks.slots() as u64;
            engine.jobs().invite(&*disk, profile, serial, joining)
        })?;
        invitation.label(&*disk)?;
        self.with(|engine| engine.jobs().welcome(invitation, Some(disk)))
    }

    pub fn close(&mut self) -> Result<()> {
        self.wait(|engine, reply| engine.jobs().shut_down(reply))
    }
}
