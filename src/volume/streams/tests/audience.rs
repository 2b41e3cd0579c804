//! Viewers with real players' habits on two modelled Cheetah X15, of whom more come than fit.

use super::theatre::{READ, add_segmented, program};
use crate::disk::model::{Arm, Model};
use crate::media::RateIndex;
use crate::units::{Bytes, Direction, GIB, Ino, MIB, Rate, Time, seconds};
use crate::volume::*;
use parking_lot::Mutex;
use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

const FILM_SECONDS: f64 = 180.0;
const PIECE: u64 = 256 << 10;
const RUN: f64 = 100.0;
const TICK: Duration = Duration::from_millis(4);
/// What a server has sent and a viewer who drops the connection never gets.
const IN_FLIGHT: u64 = 3 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Habit {
    /// HLS, with this chance of a jump after each segment.
    Segments(f64),
    /// Fills 18 s, closes, and comes back with 6 s left.
    Ranges,
    /// Fills 42 s and rests with the file open.
    Bursts,
    /// Holds 2 s, and jumps every 5 to 15 s.
    Seeks,
    /// Reads all its files again and again.
    Copy,
}

#[derive(Clone, Copy, Debug)]
struct Show {
    habit: Habit,
    viewers: u32,
    titles: u32,
    rate: Rate,
    segment: f64,
    /// Whether the server names its viewers.
    named: bool,
    /// Seconds over which the viewers arrive.
    ramp: f64,
    /// Background programs that read flat out beside them.
    copies: u32,
    seed: u64,
}

#[derive(Debug, Default)]
struct Outcome {
    admitted: usize,
    stalled: usize,
    refused_midway: usize,
    startup_p95: f64,
    jump_p95: f64,
}

/// Why a viewer stops.
enum End {
    Refused,
    Over,
}

#[derive(Default)]
struct Experience {
    /// Seconds received since the last jump, and when the first of them began to play.
    held: f64,
    origin: Option<f64>,
    asked: f64,
    /// For the start, and then for each jump.
    waits: Vec<f64>,
    stalls: u32,
    refused_midway: u32,
}

struct Viewer<'a> {
    show: Show,
    pool: &'a RefCell<Harness>,
    /// The film, or its playlist and segments.
    files: &'a [Ino],
    opener: Opener,
    dice: fastrand::Rng,
    seen: &'a mut Experience,
}

impl Viewer<'_> {
    fn now(&self) -> f64 {
        self.pool.borrow().now().as_secs_f64()
    }

    async fn sleep(&self, secs: f64) {
        let until = self.now() + secs;
        poll_fn(|_| if self.now() >= until { Poll::Ready(()) } else { Poll::Pending }).await
    }

    async fn call<T: Send + 'static>(&self, call: impl FnOnce(&mut Engine, Reply<T>)) -> Result<T> {
        let answer = Arc::new(Mutex::new(None));
        let filled = answer.clone();
        self.pool
            .borrow_mut()
            .with(|engine| call(engine, Box::new(move |result| *filled.lock() = Some(result))));
        poll_fn(|_| answer.lock().take().map_or(Poll::Pending, Poll::Ready)).await
    }

    async fn open(&mut self, ino: Ino) -> std::result::Result<Opened, End> {
        loop {
            match self.call(|engine, reply| engine.files().open(ino, READ, &self.opener, reply)).await {
                Ok(opened) => return Ok(opened),
                Err(_) if self.seen.waits.is_empty() => return Err(End::Refused),
                Err(_) => self.seen.refused_midway += 1,
            }
            self.sleep(1.0).await;
        }
    }

    async fn read(&self, file: &Opened, range: std::ops::Range<u64>) {
        for at in range.step_by(PIECE as usize) {
            self.call(|engine, reply| engine.files().read(file.handle, at, PIECE as u32, reply))
                .await
                .unwrap();
        }
    }

    fn close(&self, file: Opened) {
        self.pool.borrow_mut().with(|engine| engine.files().release(file.handle));
    }

    fn buffered(&self) -> f64 {
        self.seen.held - self.seen.origin.map_or(0.0, |origin| self.now() - origin)
    }

    fn receive(&mut self, secs: f64) {
        let now = self.now();
        if self.buffered() < 0.0 {
            (self.seen.stalls, self.seen.origin) = (self.seen.stalls + 1, Some(now - self.seen.held + 1.0));
        }
        self.seen.held += secs;
        if self.seen.origin.is_none() && self.seen.held >= 1.0 {
            self.seen.origin = Some(now);
            self.seen.waits.push(now - self.seen.asked);
        }
    }

    fn jump(&mut self) {
        (self.seen.held, self.seen.origin, self.seen.asked) = (0.0, None, self.now());
    }

    async fn fill(&mut self, file: &Opened, at: &mut u64, up_to: f64) -> std::result::Result<(), End> {
        while self.buffered() < up_to {
            if *at >= file.size {
                return Err(End::Over);
            }
            self.read(file, *at..*at + PIECE).await;
            *at += PIECE;
            self.receive(PIECE as f64 / self.show.rate.as_f64());
        }
        Ok(())
    }

    async fn watch(&mut self) -> std::result::Result<(), End> {
        let (mut file, mut at) = (self.open(self.files[0]).await?, 0);
        loop {
            match self.show.habit {
                Habit::Segments(chance) => {
                    self.close(file);
                    self.sleep(self.buffered() - 2.0 * self.show.segment).await;
                    at += 1;
                    file = self.open(*self.files.get(at as usize).ok_or(End::Over)?).await?;
                    self.read(&file, 0..file.size).await;
                    self.receive(self.show.segment);
                    if self.dice.f64() < chance {
                        at = self.dice.u64(..self.files.len() as u64 / 2);
                        self.jump();
                    }
                }
                Habit::Ranges => {
                    self.fill(&file, &mut at, 18.0).await?;
                    self.read(&file, at..at + IN_FLIGHT).await;
                    self.close(file);
                    self.sleep(self.buffered() - 6.0).await;
                    file = self.open(self.files[0]).await?;
                }
                Habit::Bursts => {
                    self.fill(&file, &mut at, 42.0).await?;
                    self.sleep(self.buffered() - 6.0).await;
                }
                Habit::Copy => {
                    self.read(&file, 0..file.size).await;
                    self.close(file);
                    at += 1;
                    file = self.open(self.files[at as usize % self.files.len()]).await?;
                }
                Habit::Seeks => {
                    let until = self.now() + 5.0 + 10.0 * self.dice.f64();
                    while self.now() < until {
                        self.fill(&file, &mut at, 2.0).await?;
                        self.sleep(self.buffered() - 1.8).await;
                    }
                    at = self.dice.u64(..file.size / 5 * 4);
                    self.jump();
                }
            }
        }
    }

    async fn attend(mut self, arrival: f64) {
        self.sleep(arrival).await;
        loop {
            self.seen.asked = self.now();
            match self.watch().await {
                Err(End::Refused) if self.now() < RUN - 20.0 => self.sleep(3.0).await,
                _ => return,
            }
        }
    }
}

fn p95(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() * 95 / 100).copied().unwrap_or(0.0)
}

impl Show {
    fn of(habit: Habit) -> Show {
        Show {
            habit,
            viewers: 50,
            titles: 50,
            rate: Rate(2_500_000),
            segment: 4.0,
            named: true,
            ramp: 20.0,
            copies: 0,
            seed: 1,
        }
    }

    fn pool(&self) -> Harness {
        let model: Model = "cheetah-x15".parse().unwrap();
        let size =
            (f64::from(self.titles) * FILM_SECONDS * self.rate.as_f64() / 0.7 / 2.0) as u64 / GIB * GIB + GIB;
        let mut arms = [(); 2].map(|()| Arm::new(model, size));
        let timing = move |disk: crate::units::DiskId, now, access| match access {
            Access::Read { address, len } => arms[disk.index()].serve(now, Direction::Read, address, len),
            Access::Write { address, len } => arms[disk.index()].serve(now, Direction::Write, address, len),
            Access::Flush => arms[disk.index()].flush(),
        };
        let settings = Settings {
            label: String::new(),
            protection: Default::default(),
            block: Bytes(2 * MIB),
            round: Duration::from_secs(1),
        };
        let options = Options { cache: Bytes(GIB), seed: self.seed, ..Options::default() };
        Harness::simulated(vec![(Bytes(size), model.profile()); 2], settings, options, Box::new(timing))
            .unwrap()
    }

    fn run(self) -> Outcome {
        let (mut pool, count) = (self.pool(), (FILM_SECONDS / self.segment) as usize);
        let titles = Vec::from_iter((0..self.titles + self.copies).map(|n| match self.habit {
            Habit::Segments(_) => {
                add_segmented(&mut pool, &format!("t{n}-"), self.rate, seconds(self.segment), count)
            }
            _ => {
                let index = RateIndex::constant(self.rate.0 * FILM_SECONDS as u64, self.rate);
                vec![pool.add_title(&format!("t{n}"), index).unwrap()]
            }
        }));
        let (pool, mut seen) = (
            RefCell::new(pool),
            Vec::from_iter((0..self.viewers + self.copies).map(|_| Experience::default())),
        );
        let mut viewers = Vec::from_iter((0..).zip(&mut seen).map(|(n, seen): (u32, _)| {
            if let Some(copy) = n.checked_sub(self.viewers) {
                let (show, opener) = (
                    Show { habit: Habit::Copy, ..self },
                    Opener { priority: Priority::Background, ..program(n) },
                );
                let (files, dice) = (&titles[(self.titles + copy) as usize], fastrand::Rng::with_seed(0));
                return Box::pin(Viewer { show, pool: &pool, files, opener, dice, seen }.attend(0.0));
            }
            let opener = match self.habit {
                Habit::Bursts | Habit::Seeks => Opener { thread: 100 + n, ..program(80) },
                _ => Opener { viewer: self.named.then(|| n.to_le_bytes().into()), ..program(80) },
            };
            let (files, dice) = (
                &titles[(n % self.titles) as usize],
                fastrand::Rng::with_seed(self.seed << 20 | u64::from(n)),
            );
            let viewer = Viewer { show: self, pool: &pool, files, opener, dice, seen };
            Box::pin(viewer.attend(self.ramp * f64::from(n) / f64::from(self.viewers)))
        }));
        while pool.borrow().now() < Time(0) + seconds(RUN) {
            viewers.retain_mut(|viewer| {
                viewer.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
            });
            let next = pool.borrow().now() + TICK;
            pool.borrow_mut().run_until(next);
        }
        drop(viewers);
        seen.retain(|seen| !seen.waits.is_empty());
        Outcome {
            admitted: seen.len(),
            stalled: seen
                .iter()
                .filter(|seen| seen.stalls > 0 || seen.origin.is_some_and(|at| at + seen.held < RUN - 1.0))
                .count(),
            refused_midway: seen.iter().filter(|seen| seen.refused_midway > 0).count(),
            startup_p95: p95(seen.iter().map(|seen| seen.waits[0]).collect()),
            jump_p95: p95(seen.iter().flat_map(|seen| seen.waits[1..].to_vec()).collect()),
        }
    }
}

const HOPS: Habit = Habit::Segments(1.0 / 6.0);

/// The modelled disks carry 39 even readers of 2.5 MB/s.
fn assert_kept(show: Show, fewest: usize) {
    let outcome = show.run();
    let (start, jump) = if let Habit::Segments(_) = show.habit { (2.0, 8.0) } else { (0.3, 2.5) };
    assert!(
        outcome.admitted >= fewest && outcome.stalled + outcome.refused_midway == 0,
        "{show:?}: {outcome:?}"
    );
    assert!(outcome.startup_p95 < start && outcome.jump_p95 < jump, "{show:?}: {outcome:?}");
}

#[test]
fn viewers_who_rest_or_reconnect_take_no_more_room_than_even_readers() {
    for habit in [Habit::Segments(0.0), Habit::Ranges, Habit::Bursts] {
        assert_kept(Show::of(habit), 37);
    }
}

#[test]
fn a_margin_keeps_viewers_who_jump_from_stalling() {
    assert_kept(Show::of(HOPS), 32);
    assert_kept(Show::of(Habit::Seeks), 33);
    assert_kept(Show { viewers: 100, titles: 100, rate: Rate(1_250_000), ..Show::of(Habit::Seeks) }, 66);
}

#[test]
fn shared_titles_carry_more_only_while_nobody_jumps() {
    let shared = |habit| Show { titles: 25, ..Show::of(habit) };
    [Habit::Segments(0.0), Habit::Ranges, Habit::Bursts]
        .into_iter()
        .for_each(|habit| assert_kept(shared(habit), 45));
    [HOPS, Habit::Seeks].into_iter().for_each(|habit| assert_kept(shared(habit), 32));
}

#[test]
fn copies_take_nothing_from_viewers() {
    for habit in [Habit::Segments(0.0), HOPS, Habit::Seeks] {
        assert_kept(Show { copies: 2, ..Show::of(habit) }, 32);
    }
}

#[test]
fn a_crowd_that_comes_at_once_waits_to_begin_and_then_never_stalls() {
    for habit in [Habit::Segments(0.0), HOPS, Habit::Seeks] {
        let outcome = Show { ramp: 0.0, ..Show::of(habit) }.run();
        assert!(
            outcome.admitted >= 32 && outcome.stalled + outcome.refused_midway == 0,
            "{habit:?}: {outcome:?}"
        );
    }
}

#[test]
fn segments_need_no_names() {
    for habit in [Habit::Segments(0.0), HOPS] {
        assert_kept(Show { named: false, ..Show::of(habit) }, 32);
        assert_kept(Show { named: false, titles: 25, ..Show::of(habit) }, 32);
    }
}

#[test]
#[ignore = "takes a minute"]
fn under_one_viewer_in_a_hundred_stalls_whatever_the_seed() {
    let shows = [HOPS, Habit::Seeks].into_iter().flat_map(|habit| {
        (1..=16).map(move |seed| Show {
            seed,
            segment: [2.0, 4.0, 6.0][seed as usize % 3],
            ..Show::of(habit)
        })
    });
    let outcomes = Vec::from_iter(shows.map(Show::run));
    let sum = |of: fn(&Outcome) -> usize| outcomes.iter().map(of).sum::<usize>();
    assert_eq!(sum(|outcome| outcome.refused_midway), 0);
    assert!(sum(|outcome| outcome.stalled) * 100 < sum(|outcome| outcome.admitted), "{outcomes:?}");
}
