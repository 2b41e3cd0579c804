//! Runs a user's scenario under each policy and number of viewers, and shows what came of it.

use super::{Args, print_table, save};
use crate::admission::PolicyName;
use crate::sim::motor::Sleep;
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
    let disk_dies = scenario.disk_dies;
    let bar = ProgressBar::new(100 * cases.len() as u64 * if disk_dies.is_some() { 2 } else { 1 });
    bar.set_style(ProgressStyle::with_template("Simulating [{wide_bar}] {eta} left")?.progress_chars("=> "));
    let began = Instant::now();
    let mut play = |disk_dies| {
        let run = |&(policy, viewers): &(PolicyName, usize)| {
            (scenario.options.admission.policy, scenario.audience.viewers) = (policy, viewers);
            scenario.disk_dies = disk_dies;
            let (mut stage, parts) = scenario.prepare()?;
            let outcome = stage.play(parts, scenario.length, || bar.inc(1));
            Ok(Run { admission: policy.as_str(), viewers, outcome })
        };
        cases.iter().map(run).collect::<Result<Vec<Run>>>()
    };
    let runs = play(None)?;
    let degraded = if disk_dies.is_some() { play(disk_dies)? } else { Vec::new() };
    bar.finish_and_clear();
    if args.json {
        let report = serde_json::json!({
            "seed": args.seed,
            "duration_s": scenario.length.as_secs_f64(),
            "runs": runs,
            "disk_dies_s": disk_dies.map(|after| after.as_secs_f64()),
            "degraded_runs": degraded,
        });
        println!("{report}");
    } else {
        describe(&scenario);
        tabulate(&scenario, &runs);
        if let Some(after) = disk_dies {
            println!("\nWith a disk that dies after {} s:", after.as_secs());
            tabulate(&scenario, &degraded);
        }
        let speed = scenario.length.div_duration_f64(began.elapsed()) * (runs.len() + degraded.len()) as f64;
        eprintln!("Simulated at {speed:.0} times real time.");
    }
    let plot = if flags.viewers.len() > 1 { by_offered } else { over_time };
    args.svg.as_ref().map_or(Ok(()), |path| save(&plot(&runs), path))
}

fn describe(scenario: &Scenario) {
    let Scenario { disks, settings, options, titles, length, .. } = scenario;
    let library = Bytes(titles.iter().map(|title| title.size().0).sum());
    let protection = match settings.protection.parity_runs() {
        0 => format!("copies: {}", settings.protection.copy_count()),
        parity => format!("parity: {parity}"),
    };
    println!(
        "Disks: {} of {}, {}; blocks of {}; {protection}; cache: {}",
        disks.count, disks.size, disks.model, settings.block, options.cache
    );
    let layout = [
        disks.width.disks().map(|width| format!("width: {width}")),
        disks.flash.map(|size| format!("flash: {size}")),
        disks.sleep.map(|Sleep { after, spin_up }| {
            format!("disks sleep after {} s and wake in {} s", after.as_secs_f64(), spin_up.as_secs_f64())
        }),
    ];
    let layout = Vec::from_iter(layout.into_iter().flatten());
    if !layout.is_empty() {
        println!("Layout: {}", layout.join("; "));
    }
    println!("Titles: {}, {library} in all; each run lasts {} s\n", titles.len(), length.as_secs());
}

fn tabulate(scenario: &Scenario, runs: &[Run]) {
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
        if scenario.disks.sleep.is_some() {
            let Outcome { spin_ups, disk_hours_awake, .. } = outcome;
            let always = scenario.disks.count as f64 * scenario.length.as_secs_f64() / 3600.0;
            println!("{case}: spin-ups: {spin_ups}; disk-hours awake: {disk_hours_awake:.2} of {always:.2}");
        }
        if outcome.postponed > 0 {
            let said = outcome.forecast.map(|count| format!("; status had said {count}")).unwrap_or_default();
            println!("{case}: {} postponed{said}", outcome.postponed);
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
