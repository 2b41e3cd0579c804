//! A simulated pool whose disks fall asleep, and viewers who keep real time.

use crate::disk::memory::MemoryDisk;
use crate::disk::model::{Arm, Model};
use crate::layout::protection::Protection;
use crate::media::RateIndex;
use crate::units::{Bytes, Direction, DiskId, GIB, Ino, KIB, MIB, Rate, Time};
use crate::volume::tests::pool::Pool;
use crate::volume::{Access, HandleId, Harness, Joining, Mode, Opener, Options, ROOT, Settings};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

pub const DISKS: usize = 5;
pub const SPIN_UP: Duration = Duration::from_secs(8);
pub const RATE: Rate = Rate(3_000_000);
const CHUNK: u64 = 256 * KIB;
/// What a viewer holds.
const BUFFER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
struct Motor {
    is_stopped: bool,
    timer: Option<Duration>,
    last_used: Time,
    spin_ups: u32,
    accesses: u32,
}

pub struct House {
    pub pool: Pool,
    motors: Arc<Mutex<[Motor; DISKS + 1]>>,
    titles: u32,
}

pub struct Viewer {
    pub handle: HandleId,
    pub offset: u64,
}

/// How long the first read took, and for how long the picture froze after that.
#[derive(Debug)]
pub struct Showing {
    pub start: Duration,
    pub stalled: Duration,
}

impl House {
    pub fn new(protection: Protection, width: &str, flash: Option<u64>, options: Options) -> House {
        let (model, size): (Model, _) = ("hdd-7200".parse().unwrap(), 1000 * GIB);
        let mut arms = vec![Arm::new(model, size); DISKS];
        arms.push(Arm::new(Model::Ssd, flash.unwrap_or(GIB)));
        let motors = Arc::new(Mutex::new([Motor::default(); DISKS + 1]));
        let shared = motors.clone();
        let timing = move |disk: DiskId, now: Time, access| {
            let (arm, motor) = (&mut arms[disk.index()], &mut shared.lock()[disk.index()]);
            let has_dozed = motor.timer.is_some_and(|timer| now.since(motor.last_used) > timer);
            let spins_up = (std::mem::take(&mut motor.is_stopped) || has_dozed) && disk.index() < DISKS;
            let time = match access {
                Access::Read { address, len } => arm.serve(now, Direction::Read, address, len),
                Access::Write { address, len } => arm.serve(now, Direction::Write, address, len),
                Access::Flush => arm.flush(),
            } + SPIN_UP * u32::from(spins_up);
            (motor.last_used, motor.accesses) = (now + time, motor.accesses + 1);
            motor.spin_ups += u32::from(spins_up);
            time
        };
        let settings = Settings {
            label: String::new(),
            protection,
            block: Bytes(16 * MIB),
            round: Duration::from_secs(3),
        };
        let disks = vec![(Bytes(size), model.profile()); DISKS];
        let mut pool = Pool(Harness::simulated(disks, settings, options, Box::new(timing)).unwrap());
        if width != "all" {
            pool.set_width(ROOT, width);
        }
        if let Some(size) = flash {
            let added = pool.with(|e| {
                let invitation =
                    e.jobs().invite(&MemoryDisk::new(size), Model::Ssd.profile(), 9, Joining::Fast)?;
                e.jobs().welcome(invitation, None)
            });
            assert_eq!(pool.outcome(added.unwrap()).error, None);
        }
        House { pool, motors, titles: 0 }
    }

    /// Each plays for five minutes.
    pub fn stock(&mut self, count: u32) -> Vec<Ino> {
        let titles = Vec::from_iter((0..count).map(|_| {
            self.titles += 1;
            let index = RateIndex::constant(RATE.0 * 300, RATE);
            let title = self.pool.add_title(&format!("title {}", self.titles), index).unwrap();
            self.pool.idle(Duration::from_secs(1));
            title
        }));
        self.pool.settle();
        titles
    }

    /// A file of nothing in particular, synced and closed.
    pub fn put(&mut self, name: &str, size: u64) -> Ino {
        self.pool.put_hollow(ROOT, name, size).unwrap()
    }

    /// Stops every disk, as `hdparm -y` would, with nothing left in memory. The counts begin anew.
    pub fn sleep(&mut self) {
        while self.pool.with(|e| e.files().buffers.evict(|_, _| Default::default())).is_some() {}
        self.stop_disks();
    }

    pub fn stop_disks(&mut self) {
        let stopped =
            |motor: &mut Motor| *motor = Motor { is_stopped: true, spin_ups: 0, accesses: 0, ..*motor };
        self.motors.lock().iter_mut().for_each(stopped);
    }

    pub fn set_timers(&mut self, timer: Duration) {
        self.motors.lock().iter_mut().for_each(|motor| motor.timer = Some(timer));
    }

    pub fn spin_ups(&self) -> u32 {
        self.motors.lock().iter().map(|motor| motor.spin_ups).sum()
    }

    /// On flash too.
    pub fn accesses(&self) -> u32 {
        self.motors.lock().iter().map(|motor| motor.accesses).sum()
    }

    pub fn open(&mut self, ino: Ino, offset: u64) -> Viewer {
        self.titles += 1;
        let opener = Opener { pid: self.titles, program: "player".into(), ..Opener::default() };
        let opened =
            self.pool.wait(|e, reply| e.files().open(ino, Mode { read: true, write: false }, &opener, reply));
        Viewer { handle: opened.unwrap().handle, offset }
    }

    pub fn close(&mut self, viewer: Viewer) {
        self.pool.with(|e| e.files().release(viewer.handle));
    }

    pub fn read(&mut self, viewer: &mut Viewer, len: u64) {
        for _ in 0..len.div_ceil(CHUNK) {
            self.pool
                .wait(|e, reply| e.files().read(viewer.handle, viewer.offset, CHUNK as u32, reply))
                .unwrap();
            viewer.offset += CHUNK;
        }
    }

    /// The viewers play side by side, each from an empty buffer.
    pub fn play(&mut self, viewers: &mut [&mut Viewer], seconds: u64) -> Showing {
        let began = self.pool.now();
        viewers.iter_mut().for_each(|viewer| self.read(viewer, CHUNK));
        let (origin, mut stalled) = (self.pool.now(), Duration::ZERO);
        for chunk in 1..RATE.0 * seconds / CHUNK {
            let due = origin + stalled + RATE.time_for(Bytes(chunk * CHUNK));
            self.pool.run_until(due - BUFFER);
            viewers.iter_mut().for_each(|viewer| self.read(viewer, CHUNK));
            stalled += self.pool.now().since(due);
        }
        Showing { start: origin.since(began), stalled }
    }
}
