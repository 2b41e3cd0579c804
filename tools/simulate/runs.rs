//! Runs a user's scenario under each policy and number of viewers, and shows what came of it.

use super::{Args, print_table, save};
use crate::admission::PolicyName;
use crate::sim::outcome::{Outcome, Sample};
use crate::sim::plot::Plot;
use crate::sim::scenario::Scenario;
use crate::units::Bytes;
use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use std::time::Instant;

#[derive(Serialize)]
struct Run {
    admission: &'static str,
    viewers: usize,
    #[serde(flatten)]
    outcome: Outcome,
}

pub fn run(args: &Args) -> Result<()> {
    let flags = &args.scenario;
    let mut scenario = flags.scenario(args.seed)?;
    let cases =
        flags.admission.iter().flat_map(|&policy| flags.viewers.iter().map(move |&n| (policy, n as usize)));
    let cases: Vec<(PolicyName, usize)> = cases.collect();
    let bar = ProgressBar::new(100 * cases.len() as u64);
    bar.set_style(ProgressStyle::with_template("Simulating [{wide_bar}] {eta} left")?.progress_chars("=> "));
    let (mut runs, began) = (Vec::new(), Instant::now());
    for (policy, viewers) in cases {
        (scenario.options.admission.policy, scenario.audience.viewers) = (policy, viewers);
        let (mut stage, parts) = scenario.prepare()?;
        let outcome = stage.play(parts, scenario.length, || bar.inc(1));
        runs.push(Run { admission: policy.as_str(), viewers, outcome });
    }
    bar.finish_and_clear();
    if args.json {
        let duration_s = scenario.length.as_secs_f64();
        println!("{}", serde_json::json!({ "seed": args.seed, "duration_s": duration_s, "runs": runs }));
    } else {
        describe(&scenario, &runs);
        let speed = scenario.length.div_duration_f64(began.elapsed()) * runs.len() as f64;
        eprintln!("Simulated at {speed:.0} times real time.");
    }
    let plot = if flags.viewers.len() > 1 { by_offered } else { over_time };
    args.svg.as_ref().map_or(Ok(()), |path| save(&plot(&runs), path))
}

fn describe(scenario: &Scenario, runs: &[Run]) {
    let Scenario { disks, settings, options, titles, length, .. } = scenario;
    let library = Bytes(titles.iter().map(|title| title.size().0).sum());
    println!(
        "Disks: {} of {}, {}; blocks of {}; copies: {}; cache: {}",
        disks.count,
        disks.size,
        disks.model,
        settings.block,
        settings.protection.copy_count(),
        options.cache
    );
    println!("Titles: {}, {library} in all; each run lasts {} s\n", titles.len(), length.as_secs());
    let heading = [
        "admission",
        "offered",
        "admitted",
        "refused",
        "clean",
        "stalls",
        "late reads",
        "start p95",
        "disk use",
        "hits",
        "copying",
    ];
    let row = |Run { admission, outcome, .. }: &Run| {
        [
            admission.to_string(),
            outcome.offered.to_string(),
            outcome.admitted.to_string(),
            outcome.refused.to_string(),
            outcome.clean.to_string(),
            outcome.stalls.to_string(),
            format!("{:.2}%", 100.0 * outcome.late_ratio()),
            format!("{:.0} ms", outcome.startup_p95_ms),
            format!("{:.0}%", 100.0 * outcome.disk_use),
            format!("{:.0}%", 100.0 * outcome.hit_ratio),
            format!("{:.0} MB/s", outcome.copy_rate.as_f64() / 1e6),
        ]
    };
    print_table(heading, runs.iter().map(row));
    for Run { admission, outcome, .. } in runs {
        let case = format!("{admission}, {} offered", outcome.offered);
        for (short, count) in &outcome.refusals {
            println!("{case}: {count} refused for want of {short}");
        }
        for (error, count) in &outcome.errors {
            println!("{case}: {count} ended with an error: {error}");
        }
    }
}

fn by_offered(runs: &[Run]) -> Plot {
    let plot = Plot::new("Streams that never stalled", "streams offered", "clean streams");
    runs.chunk_by(|a, b| a.admission == b.admission).fold(plot, |plot, runs| {
        let mut points: Vec<_> = runs.iter().map(|run| (run.outcome.offered, run.outcome.clean)).collect();
        points.sort_unstable();
        plot.line(
            runs[0].admission,
            points.into_iter().map(|(offered, clean)| (offered as f64, clean as f64)),
        )
    })
}

fn over_time(runs: &[Run]) -> Plot {
    let plot = Plot::new("Streams and disk use", "time (s)", "streams; per cent of disk time");
    runs.iter().fold(plot, |plot, Run { admission, outcome, .. }| {
        let series =
            |value: fn(&Sample) -> f64| outcome.timeline.iter().map(move |at| (at.time_s, value(at)));
        plot.line(format!("{admission}: streams"), series(|at| at.streams as f64))
            .dashed(format!("{admission}: disk use"), series(|at| 100.0 * at.disk_use))
    })
}
