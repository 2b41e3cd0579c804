//! The planner's answers. These are the keys of `--json` output, so none may be renamed or removed.

use super::layout::{Home, Layout};
use crate::admission::PolicyName;
use crate::layout::protection::Protection;
use crate::plan::{Basis, MOST_DISKS, Model, Plan};
use crate::units::{Bytes, Direction, Rate};
use anyhow::{Result, anyhow};
use serde::Serialize;
use std::fmt;

const THRESHOLDS: [f64; 6] = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6];

/// The top level holds the first model's answer: its paper's where it has one, else a mount's.
#[derive(Serialize)]
pub struct Report {
    max_streams: u64,
    /// The first model's, in a mount if it can say, with a disk dead. None if that would lose data.
    degraded_streams: Option<u64>,
    model: &'static str,
    disk: String,
    /// Those given, or the fewest for `wanted_streams`.
    disks: u64,
    wanted_streams: Option<u64>,
    block_size: Bytes,
    /// With parity, those in which a recording lands.
    copies: u8,
    parity: u8,
    #[serde(skip)]
    protection: Protection,
    miss: f64,
    /// A `cache=` that is enough for the first model's answer in a mount.
    cache: Option<Bytes>,
    streams: Vec<Kind>,
    models: Vec<Row>,
    #[serde(flatten)]
    layout: Layout,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    chernoff_limits: Vec<Limit>,
}

#[derive(Serialize)]
struct Kind {
    direction: Direction,
    mean_rate: f64,
    deviation: f64,
}

#[derive(Serialize)]
struct Row {
    model: &'static str,
    paper: Option<Answer>,
    mount: Option<Answer>,
    /// With a disk dead: in a mount, or else by the paper.
    degraded: Option<Answer>,
}

/// The counts are absent where no number of disks carries the streams that are wanted.
#[derive(Clone, Copy, Serialize)]
struct Answer {
    max_streams: Option<u64>,
    disks: Option<u64>,
    limited_by: &'static str,
}

#[derive(Serialize)]
struct Limit {
    miss: f64,
    streams_per_disk: u64,
}

fn answer(plan: &Plan, model: Model, basis: Basis, disks: Result<u64, &'static str>) -> Answer {
    let capacity = disks.map(|disks| plan.max_streams(model, basis, disks));
    Answer {
        max_streams: capacity.ok().map(|capacity| capacity.streams),
        disks: disks.ok(),
        limited_by: capacity.map_or_else(|short| short, |capacity| capacity.limit),
    }
}

impl Report {
    pub fn streams_on(plan: &Plan, disk: String, models: &[Model], disks: u64) -> Report {
        Report::new(plan, disk, models, None, |_, _, _| Ok(disks))
    }

    pub fn disks_for(plan: &Plan, disk: String, models: &[Model], streams: u64) -> Result<Report> {
        let first = models[0];
        plan.min_disks(first, first.bases()[0], streams).map_err(|short| {
            let name = first.name();
            anyhow!(
                "by {name}, even {MOST_DISKS} disks do not carry {streams} such streams: the limit is {short}"
            )
        })?;
        Ok(Report::new(plan, disk, models, Some(streams), |plan, model, basis| {
            plan.min_disks(model, basis, streams)
        }))
    }

    fn new(
        plan: &Plan, disk: String, models: &[Model], wanted_streams: Option<u64>,
        disks: impl Fn(&Plan, Model, Basis) -> Result<u64, &'static str>,
    ) -> Report {
        let degraded = plan.degraded();
        let row = |&model: &Model| {
            let by = |plan, basis| {
                model.bases().contains(&basis).then(|| answer(plan, model, basis, disks(plan, model, basis)))
            };
            Row {
                model: model.name(),
                paper: by(plan, Basis::Paper),
                mount: by(plan, Basis::Mount),
                degraded: degraded
                    .as_ref()
                    .and_then(|plan| by(plan, Basis::Mount).or_else(|| by(plan, Basis::Paper))),
            }
        };
        let rows: Vec<Row> = models.iter().map(row).collect();
        let first = rows[0].paper.or(rows[0].mount);
        let cache = match (models[0], rows[0].mount) {
            (
                Model::Policy(policy),
                Some(Answer { max_streams: Some(streams @ 1..), disks: Some(disks), .. }),
            ) => plan.cache.or_else(|| plan.cache_for(policy, disks, wanted_streams.unwrap_or(streams))),
            _ => None,
        };
        let wants_table = models == [Model::Policy(PolicyName::Chernoff)];
        let table = plan.chernoff_table(if wants_table { &THRESHOLDS } else { &[] });
        let kinds = plan.streams.iter();
        Report {
            max_streams: first.and_then(|answer| answer.max_streams).unwrap_or(0),
            degraded_streams: rows[0].degraded.and_then(|answer| answer.max_streams),
            model: models[0].name(),
            disk,
            disks: first.and_then(|answer| answer.disks).unwrap_or(0),
            wanted_streams,
            block_size: plan.block,
            copies: plan.protection.copy_count(),
            parity: plan.protection.parity_runs(),
            protection: plan.protection,
            miss: plan.config.miss,
            cache,
            streams: kinds
                .map(|s| Kind { direction: s.direction, mean_rate: s.rate.mean, deviation: s.rate.deviation })
                .collect(),
            models: rows,
            layout: Layout::default(),
            chernoff_limits: table
                .into_iter()
                .map(|(miss, streams_per_disk)| Limit { miss, streams_per_disk })
                .collect(),
        }
    }

    /// Adds what follows from the width and from flash, for the disks of the first model's answer in a mount.
    pub fn with_layout(self, plan: &Plan, model: Model, home: Home) -> Report {
        let disks = self.models[0].mount.and_then(|answer| answer.disks).unwrap_or(self.disks);
        Report { layout: Layout::new(plan, model, disks, home), ..self }
    }

    fn cell(&self, answer: Option<Answer>) -> String {
        let Some(answer) = answer else { return "-".into() };
        let count = if self.wanted_streams.is_some() { answer.disks } else { answer.max_streams };
        count.map_or("too many".into(), |count| count.to_string())
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.direction == Direction::Read { "read" } else { "record" };
        write!(f, "{verb} {}", Rate(self.mean_rate as u64))?;
        if self.deviation > 0.0 { write!(f, " ± {}", Rate(self.deviation as u64)) } else { Ok(()) }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { disk, disks, block_size, protection, miss, model, .. } = self;
        let kinds: Vec<String> = self.streams.iter().map(Kind::to_string).collect();
        writeln!(f, "disks    {disk}, blocks of {block_size}, {protection}")?;
        writeln!(f, "streams  {}; miss {miss}\n", kinds.join(", "))?;
        match self.wanted_streams {
            Some(streams) => writeln!(f, "Disks for {streams} streams:")?,
            None => writeln!(f, "Streams on {disks} {}:", if *disks == 1 { "disk" } else { "disks" })?,
        }
        let degraded =
            |cell: &str| if protection.tolerance() > 0 { format!(" {cell:>12}") } else { String::new() };
        write!(
            f,
            "{:<14} {:>12} {:>11}{}  limited by",
            "model",
            "by its paper",
            "in a mount",
            degraded("a disk dead")
        )?;
        for row in &self.models {
            let limit = row.mount.or(row.paper).map_or("", |answer| answer.limited_by);
            let [paper, mount, dead] = [row.paper, row.mount, row.degraded].map(|answer| self.cell(answer));
            write!(f, "\n{:<14} {paper:>12} {mount:>11}{}  {limit}", row.model, degraded(&dead))?;
        }
        if !self.chernoff_limits.is_empty() {
            write!(f, "\n\nmiss      streams a disk")?;
        }
        for Limit { miss, streams_per_disk } in &self.chernoff_limits {
            write!(f, "\n{miss:<9} {streams_per_disk:>14}")?;
        }
        write!(f, "{}", self.layout)?;
        match self.cache {
            Some(cache) => {
                write!(
                    f,
                    "\n\nIn a mount, {model} needs cache={} for this.",
                    cache.to_string().replace(' ', "")
                )
            }
            None => Ok(()),
        }
    }
}
