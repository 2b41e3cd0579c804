//! A pool, a library and an audience: everything that one run depends on.

use super::actor::{Part, Role};
use super::random::Weighted;
use super::stage::{Disks, Stage};
use super::title::Title;
use crate::admission::Calibration;
use crate::units::{Bytes, GIB, Ino, Rate, Time};
use crate::volume::{Options, Settings};
use anyhow::Context;
use fastrand::Rng;
use std::time::Duration;

/// A copy into the pool overwrites its file at this size, so that it never fills the disks.
pub const COPIED_FILE: Bytes = Bytes(GIB);

#[derive(Clone)]
pub struct Scenario {
    pub disks: Disks,
    pub settings: Settings,
    /// Its `seed` also draws the audience.
    pub options: Options,
    /// The mount's copy bandwidth. None uses the default for an uncalibrated pool.
    pub memory_rate: Option<Rate>,
    /// At least one.
    pub titles: Vec<Title>,
    pub audience: Audience,
    pub length: Duration,
    /// How far into the run a disk dies. There must be another.
    pub disk_dies: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Audience {
    pub viewers: usize,
    /// The exponent of the titles' popularity. Without one, viewers take the titles in turn.
    pub zipf: Option<f64>,
    pub recorders: usize,
    pub record_rate: Rate,
    /// Programs that read, and that write, as fast as they can from the start.
    pub bulk_readers: usize,
    pub bulk_writers: usize,
    /// Viewers and recorders come at random times within this: a Poisson process, given its count.
    pub arrive_over: Duration,
    /// How long a viewer stays, if not to the end of the title.
    pub watch: Option<Duration>,
}

impl Scenario {
    #[cfg(test)]
    pub fn run(&self) -> anyhow::Result<super::outcome::Outcome> {
        let (mut stage, parts) = self.prepare()?;
        Ok(stage.play(parts, self.length, || {}))
    }

    /// The pool with its library, and the parts: viewers in order of arrival, recorders, then copies.
    pub fn prepare(&self) -> anyhow::Result<(Stage, Vec<Part>)> {
        let mut stage = Stage::new(self.disks, self.settings.clone(), self.options.clone())?;
        stage.disk_dies = self.disk_dies;
        if let Some(Rate(bytes)) = self.memory_rate {
            let point =
                Calibration { rate: Rate(bytes.div_ceil(1000)), single_file: 1000, unique_files: 1000 };
            stage.harness.with(|e| e.jobs().set_calibration(vec![point]))?;
        }
        // Narrow titles land as copies, and get their parity in groups with titles on the other disks.
        let awaits_parity =
            self.settings.protection.is_parity() && self.disks.width.within(self.disks.count).is_some();
        let mut library = Vec::new();
        for (i, title) in self.titles.iter().enumerate() {
            let ino = stage.harness.add_title(&format!("title-{i}"), title.index());
            let failed =
                || format!("title {} of {} does not fit; use larger disks", i + 1, self.titles.len());
            library.push((ino.with_context(failed)?, title.clone()));
            if awaits_parity && library.len() % self.disks.count == 0 {
                stage.rest(Duration::ZERO);
            }
        }
        if awaits_parity || self.disks.flash.is_some() || self.disks.sleep.is_some() {
            stage.rest(self.disks.sleep.map_or(Duration::ZERO, |sleep| sleep.after));
        }
        // Filling flash leaves openings in memory, which would flatter every start.
        for &(ino, _) in &library {
            stage.harness.with(|e| e.files().drop_cached(ino));
        }
        let parts = self.audience.parts(&library, stage.harness.now(), self.options.seed);
        Ok((stage, parts))
    }
}

impl Audience {
    pub fn parts(&self, library: &[(Ino, Title)], start: Time, seed: u64) -> Vec<Part> {
        let mut random = Rng::with_seed(seed);
        let mut arrivals = |count| {
            let mut times: Vec<_> =
                (0..count).map(|_| start + self.arrive_over.mul_f64(random.f64())).collect();
            times.sort_unstable();
            times
        };
        let (viewers, recorders) = (arrivals(self.viewers), arrivals(self.recorders));
        // Titles are stored outermost first, so shuffle them or the popular ones would get the fast zones.
        let mut titles: Vec<_> = library.iter().collect();
        random.shuffle(&mut titles);
        let popularity = self.zipf.map(|exponent| Weighted::zipf(titles.len(), exponent));
        let viewer = |(i, arrives): (usize, Time)| {
            let choice = popularity.as_ref().map_or(i % titles.len(), |weights| weights.draw(&mut random));
            let (ino, title) = titles[choice].clone();
            let leaves = self.watch.map_or(Time::NEVER, |watch| arrives + watch);
            Part { leaves, ..Part::new(Role::Viewer(ino, title), arrives) }
        };
        let mut parts: Vec<_> = viewers.into_iter().enumerate().map(viewer).collect();
        parts.extend(
            recorders.into_iter().map(|arrives| Part::new(Role::Recorder(self.record_rate), arrives)),
        );
        let copied = titles.iter().rev().cycle().take(self.bulk_readers);
        parts.extend(copied.map(|(ino, title)| Part::new(Role::CopyOut(*ino, title.size()), start)));
        parts.extend((0..self.bulk_writers).map(|_| Part::new(Role::CopyIn(COPIED_FILE), start)));
        parts
    }
}
