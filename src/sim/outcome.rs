//! The results of a run. These are the keys of `cmfs simulate --json`, so none may be renamed or removed.

use super::actor::{Actor, Fate, Role};
use crate::units::{Bytes, Rate};
use crate::volume::status::Counters;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// Viewers and recorders. Copies are never refused, and are not counted.
    pub offered: u64,
    pub admitted: u64,
    pub refused: u64,
    /// Admitted, and never stalled or failed.
    pub clean: u64,
    pub stalls: u64,
    /// How many were refused for want of each resource.
    pub refusals: BTreeMap<&'static str, u64>,
    /// How many programs each error ended.
    pub errors: BTreeMap<String, u64>,
    /// Times that a stream lost its reservation to an overload.
    pub postponed: u64,
    /// If a disk died, the streams that `status` had just said would be postponed.
    pub forecast: Option<u64>,
    pub startup_p95_ms: f64,
    /// Disk reads for streams, and those of them that ended after their bytes were due.
    pub stream_reads: u64,
    pub late_reads: u64,
    pub late_writes: u64,
    /// The part of the run that the hard disks were busy.
    pub disk_use: f64,
    /// The part of the bytes read that needed no hard disk read of their own.
    pub hit_ratio: f64,
    /// The combined rate of the bulk readers and writers.
    pub copy_rate: Rate,
    /// Of the hard disks together. Unless they may sleep, they are awake throughout.
    pub spin_ups: u64,
    pub disk_hours_awake: f64,
    pub timeline: Vec<Sample>,
    /// Each program's stalls, in the order of the parts.
    #[serde(skip)]
    pub stalls_by_part: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sample {
    pub time_s: f64,
    pub streams: u64,
    /// Since the sample before.
    pub disk_use: f64,
    pub cache_used: Bytes,
}

impl Outcome {
    pub(super) fn new(
        actors: Vec<Actor>, timeline: Vec<Sample>, [before, after]: [Counters; 2], read_from_disks: Bytes,
    ) -> Outcome {
        let moved = |counts: fn(&Role) -> bool| {
            actors
                .iter()
                .filter(|actor| counts(&actor.part.role))
                .map(|actor| actor.moved as f64)
                .sum::<f64>()
        };
        let read = moved(|role| matches!(role, Role::Viewer(..) | Role::CopyOut(..)));
        let copied = moved(|role| matches!(role, Role::CopyOut(..) | Role::CopyIn(_)));
        let mut startups: Vec<_> = actors.iter().filter_map(|actor| actor.startup).collect();
        startups.sort_unstable();
        let mut outcome = Outcome {
            startup_p95_ms: startups
                .get(startups.len() * 95 / 100)
                .map_or(0.0, |time| time.as_secs_f64() * 1e3),
            postponed: after.postponed - before.postponed,
            stream_reads: after.stream_reads - before.stream_reads,
            late_reads: after.late_reads - before.late_reads,
            late_writes: after.late_writes - before.late_writes,
            disk_use: timeline.iter().map(|sample| sample.disk_use / timeline.len() as f64).sum(),
            hit_ratio: (1.0 - read_from_disks.as_f64() / read).max(0.0),
            copy_rate: Rate(timeline.last().map_or(0.0, |end| copied / end.time_s) as u64),
            stalls_by_part: actors.iter().map(|actor| actor.stalls).collect(),
            timeline,
            ..Outcome::default()
        };
        actors.into_iter().for_each(|actor| outcome.count(actor));
        outcome
    }

    fn count(&mut self, actor: Actor) {
        let stream = u64::from(actor.part.is_stream());
        match actor.fate {
            Fate::Expected => return,
            Fate::Admitted => {
                self.admitted += stream;
                self.clean += stream * u64::from(actor.stalls == 0);
            }
            Fate::Refused(short) => {
                self.refused += 1;
                *self.refusals.entry(short).or_default() += 1;
            }
            Fate::Failed(error) => {
                self.admitted += stream;
                *self.errors.entry(error).or_default() += 1;
            }
        }
        self.offered += stream;
        self.stalls += actor.stalls;
    }

    /// The part of the streams' disk reads that were late.
    pub fn late_ratio(&self) -> f64 {
        self.late_reads as f64 / self.stream_reads.max(1) as f64
    }
}
