//! Runs programs against the product's own engine, on modelled disks and a virtual clock.

use super::actor::{Actor, Fate, Move, Part, Role};
use super::motor::{Motor, Sleep};
use super::outcome::{Outcome, Sample};
use crate::disk::model::{Arm, Model};
use crate::layout::width::Width;
use crate::units::{Bytes, Direction, DiskId, Rate, Time};
use crate::volume::{
    Access, Data, Error, HandleId, Harness, Kind, Mode, Node, Opened, Opener, Options, Priority, ROOT, Reply,
    Settings, Source, XattrMode,
};
use crossbeam_channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

/// The points of a run's timeline.
const SAMPLES: u32 = 100;
/// A pool has come to rest when its hard disks have done nothing for this long. That is awaited so many times.
const AT_REST: Duration = Duration::from_secs(60);
const MOST_WAITS: usize = 24 * 60;

#[derive(Clone, Copy, Debug)]
pub struct Disks {
    pub model: Model,
    pub count: usize,
    pub size: Bytes,
    /// How many times longer than its profile says each access takes.
    pub slowdown: f64,
    pub width: Width,
    /// The size of a solid-state device beside them.
    pub flash: Option<Bytes>,
    pub sleep: Option<Sleep>,
}

impl Disks {
    /// Striped, with no flash, and always awake.
    pub fn new(model: Model, count: usize, size: Bytes) -> Disks {
        Disks { model, count, size, slowdown: 1.0, width: Width::All, flash: None, sleep: None }
    }
}

/// What the hard disks have done since it was last taken.
#[derive(Default)]
struct Meter {
    busy: Duration,
    read: u64,
}

pub struct Stage {
    pub harness: Harness,
    /// How many work.
    disks: usize,
    /// How far into the next run the first disk dies.
    pub disk_dies: Option<Duration>,
    meter: Arc<Mutex<Meter>>,
    motors: Arc<Mutex<Vec<Motor>>>,
    /// Numbers programs and the files that they make.
    serial: u32,
}

enum Answer {
    Opened(HandleId),
    Moved(u64),
}

/// One run's programs and what they are waiting for.
struct Cast {
    actors: Vec<Actor>,
    handles: Vec<Option<HandleId>>,
    alarms: BinaryHeap<Reverse<(Time, usize)>>,
    answers: Receiver<(usize, Result<Answer, Error>)>,
    sender: Sender<(usize, Result<Answer, Error>)>,
}

impl Cast {
    fn reply<T: 'static>(&self, actor: usize, answer: fn(T) -> Answer) -> Reply<T> {
        let sender = self.sender.clone();
        // Nobody listens once the run is over.
        Box::new(move |result| drop(sender.send((actor, result.map(answer)))))
    }
}

impl Stage {
    pub fn new(disks: Disks, settings: Settings, options: Options) -> anyhow::Result<Stage> {
        let meter = Arc::<Mutex<Meter>>::default();
        let mut arms = vec![Arm::new(disks.model, disks.size.0); disks.count];
        arms.extend(disks.flash.map(|size| Arm::new(Model::Ssd, size.0)));
        let motors = Arc::new(Mutex::new(vec![Motor::new(disks.sleep); disks.count]));
        let (shared, shared_motors) = (meter.clone(), motors.clone());
        let timing = move |disk: DiskId, now: Time, access: Access| {
            let (arm, mut meter, mut motors) = (&mut arms[disk.index()], shared.lock(), shared_motors.lock());
            let mut serve = |now| match access {
                Access::Read { address, len } => arm.serve(now, Direction::Read, address, len),
                Access::Write { address, len } => arm.serve(now, Direction::Write, address, len),
                Access::Flush => arm.flush(),
            };
            let Some(motor) = motors.get_mut(disk.index()) else { return serve(now) };
            // A drive empties its cache before it stops.
            if matches!(access, Access::Flush) && motor.is_asleep(now) {
                return Duration::ZERO;
            }
            let wait = motor.start(now);
            let time = serve(now + wait).mul_f64(disks.slowdown);
            motor.work_until(now + wait + time);
            meter.busy += time;
            meter.read += if let Access::Read { len, .. } = access { len } else { 0 };
            wait + time
        };
        let members = vec![(disks.size, disks.model.profile()); disks.count];
        let mut harness = Harness::simulated(members, settings, options, Box::new(timing))?;
        if disks.width != Width::All {
            harness.set_width(ROOT, disks.width)?;
        }
        if let Some(size) = disks.flash {
            harness.add_hollow_flash(size, Model::Ssd.profile())?;
        }
        Ok(Stage { harness, disks: disks.count, disk_dies: None, meter, motors, serial: 0 })
    }

    /// Lets the pool finish its own work, such as filling flash, and then stay idle for `idle`.
    pub fn rest(&mut self, idle: Duration) {
        for _ in 0..MOST_WAITS {
            self.harness.run_until(self.harness.now() + AT_REST);
            if std::mem::take(&mut *self.meter.lock()).busy.is_zero() {
                break;
            }
        }
        self.harness.run_until(self.harness.now() + idle);
    }

    /// The spin-ups and the time awake of all hard disks so far.
    fn wear(&self) -> (u64, Duration) {
        let (motors, now) = (self.motors.lock(), self.harness.now());
        (motors.iter().map(Motor::spin_ups).sum(), motors.iter().map(|motor| motor.time_awake(now)).sum())
    }

    /// Plays `parts` for `length`, after which everyone has left. `progress` hears of each hundredth.
    pub fn play(&mut self, parts: Vec<Part>, length: Duration, progress: impl Fn()) -> Outcome {
        let (sender, answers) = unbounded();
        let mut cast = Cast {
            handles: vec![None; parts.len()],
            alarms: parts.iter().enumerate().map(|(i, part)| Reverse((part.arrives, i))).collect(),
            actors: parts.into_iter().map(Actor::new).collect(),
            answers,
            sender,
        };
        let (start, worn) = (self.harness.now(), self.wear());
        let before = self.harness.with(|e| e.report().counters());
        *self.meter.lock() = Meter::default();
        let (mut timeline, mut read, mut forecast) = (Vec::new(), 0, None);
        for sample in 1..=SAMPLES {
            let until = start + length * sample / SAMPLES;
            if let Some(after) = self.disk_dies.take_if(|after| start + *after <= until) {
                self.run_until(&mut cast, start + after);
                forecast = self.harness.with(|e| e.report().if_a_disk_dies()).map(|it| it.postponed);
                self.harness.fail_disk(DiskId(0));
                self.disks -= 1;
            }
            self.run_until(&mut cast, until);
            progress();
            let meter = std::mem::take(&mut *self.meter.lock());
            let present = cast.actors.iter().zip(&cast.handles).filter(|(_, handle)| handle.is_some());
            read += meter.read;
            timeline.push(Sample {
                time_s: until.since(start).as_secs_f64(),
                streams: present.filter(|(actor, _)| actor.part.is_stream()).count() as u64,
                disk_use: (meter.busy.div_duration_f64(length / SAMPLES) / self.disks as f64).min(1.0),
                cache_used: self.harness.with(|e| e.report().cache_status()).used,
            });
        }
        let after = self.harness.with(|e| e.report().counters());
        let (now, (spin_ups, awake)) = (self.harness.now(), self.wear());
        for (actor, handle) in cast.actors.iter_mut().zip(cast.handles) {
            if let Some(handle) = handle {
                actor.stalls += u64::from(actor.is_starved(now));
                self.harness.with(|e| e.files().release(handle));
            }
        }
        Outcome {
            forecast,
            spin_ups: spin_ups - worn.0,
            disk_hours_awake: awake.saturating_sub(worn.1).as_secs_f64() / 3600.0,
            ..Outcome::new(cast.actors, timeline, [before, after], Bytes(read))
        }
    }

    fn run_until(&mut self, cast: &mut Cast, until: Time) {
        loop {
            let now = self.harness.now();
            let alarm = cast.alarms.peek().map(|alarm| alarm.0);
            if let Ok((actor, answer)) = cast.answers.try_recv() {
                self.hear(cast, actor, answer);
            } else if now >= until {
                return;
            } else if let Some((_, actor)) = alarm.filter(|(time, _)| *time <= now) {
                cast.alarms.pop();
                self.act(cast, actor);
            } else {
                self.harness.step(alarm.map_or(until, |(time, _)| time.min(until)));
            }
        }
    }

    fn hear(&mut self, cast: &mut Cast, i: usize, answer: Result<Answer, Error>) {
        let (now, actor) = (self.harness.now(), &mut cast.actors[i]);
        let ready = match answer {
            Ok(Answer::Opened(handle)) => {
                (actor.fate, cast.handles[i]) = (Fate::Admitted, Some(handle));
                now
            }
            Ok(Answer::Moved(bytes)) => actor.transferred(now, bytes),
            Err(error) => {
                actor.fate = match error {
                    Error::Refused(refusal) => Fate::Refused(refusal.short),
                    error => Fate::Failed(error.to_string()),
                };
                return self.leave(cast, i);
            }
        };
        if ready > now { cast.alarms.push(Reverse((ready, i))) } else { self.act(cast, i) }
    }

    fn act(&mut self, cast: &mut Cast, i: usize) {
        let Some(handle) = cast.handles[i] else { return self.enter(cast, i) };
        match cast.actors[i].next_move(self.harness.now()) {
            Move::Sleep(until) => cast.alarms.push(Reverse((until, i))),
            Move::Leave => self.leave(cast, i),
            Move::Transfer { offset, len } => {
                let len = u32::try_from(len).unwrap_or(u32::MAX);
                if matches!(cast.actors[i].part.role, Role::Viewer(..) | Role::CopyOut(..)) {
                    let reply = cast.reply(i, |data: Data| Answer::Moved(data.len() as u64));
                    self.harness.with(|e| e.files().read(handle, offset, len, reply));
                } else {
                    let reply = cast.reply(i, |written: u32| Answer::Moved(written.into()));
                    self.harness.with(|e| e.files().write(handle, Source::hollow(offset, len.into()), reply));
                }
            }
        }
    }

    fn enter(&mut self, cast: &mut Cast, i: usize) {
        self.serial += 1;
        let part = &cast.actors[i].part;
        // A user each, or one viewer would take over the reservation that another has just left.
        let opener = Opener {
            uid: self.serial,
            pid: self.serial,
            program: "simulated".into(),
            priority: if part.is_stream() { Priority::Normal } else { Priority::Background },
            viewer: None,
            ..Opener::default()
        };
        let created = match part.role {
            Role::Viewer(ino, _) | Role::CopyOut(ino, _) => {
                let reply = cast.reply(i, |opened: Opened| Answer::Opened(opened.handle));
                return self
                    .harness
                    .with(|e| e.files().open(ino, Mode { read: true, write: false }, &opener, reply));
            }
            Role::Recorder(rate) => self.create(Some(rate), &opener),
            Role::CopyIn(_) => self.create(None, &opener),
        };
        self.hear(cast, i, created.map(Answer::Opened));
    }

    /// A new file in a directory of its own, which declares its rate.
    fn create(&mut self, rate: Option<Rate>, opener: &Opener) -> Result<HandleId, Error> {
        let node = |kind| Node { kind, mode: 0o755, uid: opener.uid, gid: 0, rdev: 0, target: Vec::new() };
        let name = format!("writer-{}", opener.pid);
        let home = self.harness.with(|e| e.files().make(ROOT, name.as_bytes(), node(Kind::Directory)))?.ino;
        if let Some(rate) = rate.map(|rate| rate.0.to_string()) {
            self.harness.wait(|e, reply| {
                e.files().set_xattr(home, b"user.cmfs.rate", rate.as_bytes(), XattrMode::Any, reply)
            })?;
        }
        let mode = Mode { read: false, write: true };
        Ok(self.harness.with(|e| e.files().create(home, b"file", node(Kind::File), mode, opener))?.1.handle)
    }

    fn leave(&mut self, cast: &mut Cast, i: usize) {
        if let Some(handle) = cast.handles[i].take() {
            self.harness.with(|e| e.files().release(handle));
        }
    }
}
