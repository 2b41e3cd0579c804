//! The papers' figures beside ours.

use super::{Args, print_table, save};
use crate::sim::figure::{Figure, Quoted, Verdict, number};
use crate::sim::papers::{mediaguard, nerjes, spac, trac, vin};
use crate::sim::plot::Plot;
use crate::text::printable_path;
use anyhow::{Context, Result};
use serde_json::json;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Paper {
    Papers,
    Trac,
    Vin,
    Spac,
    Mediaguard,
    Nerjes,
}

struct Experiment {
    paper: Paper,
    file: &'static str,
    figures: fn(u64) -> Vec<Figure>,
    plot: fn(u64) -> Plot,
}

const EXPERIMENTS: [Experiment; 5] = [
    Experiment { paper: Paper::Trac, file: "trac.svg", figures: trac::figures, plot: trac::plot },
    Experiment { paper: Paper::Vin, file: "vin.svg", figures: vin::figures, plot: vin::plot },
    Experiment { paper: Paper::Spac, file: "spac.svg", figures: spac::figures, plot: spac::plot },
    Experiment {
        paper: Paper::Mediaguard,
        file: "mediaguard.svg",
        figures: mediaguard::figures,
        plot: mediaguard::plot,
    },
    Experiment { paper: Paper::Nerjes, file: "nerjes.svg", figures: nerjes::figures, plot: nerjes::plot },
];

pub fn run(paper: Paper, args: &Args) -> Result<()> {
    let every = paper == Paper::Papers;
    if let Some(directory) = args.svg.as_ref().filter(|_| every) {
        let failed = || format!("cannot make the directory {} for the plots", printable_path(directory));
        std::fs::create_dir_all(directory).with_context(failed)?;
    }
    let mut all = Vec::new();
    for experiment in EXPERIMENTS.iter().filter(|experiment| every || experiment.paper == paper) {
        let figures = (experiment.figures)(args.seed);
        if !args.json {
            let name = figures.first().map_or("", |figure| figure.paper);
            let heading = [name, "paper", "reimplemented", "cmfs", "tolerance", "verdict"];
            print_table(heading, figures.iter().map(row));
            println!();
        }
        if let Some(path) = &args.svg {
            save(
                &(experiment.plot)(args.seed),
                &if every { path.join(experiment.file) } else { path.clone() },
            )?;
        }
        all.extend(figures);
    }
    if args.json {
        println!("{}", json!({ "seed": args.seed, "figures": all.iter().map(object).collect::<Vec<_>>() }));
    } else {
        let count = |verdict| all.iter().filter(|figure| figure.verdict() == verdict).count();
        let [holding, missing, guides] = [Verdict::Holds, Verdict::Misses, Verdict::Guide].map(count);
        println!("Within tolerance: {holding}. Outside it: {missing}. Guides only: {guides}.");
    }
    Ok(())
}

fn row(figure: &Figure) -> [String; 6] {
    let quoted = |value: Option<Quoted>| value.map_or("-".into(), |value| value.to_string());
    // Show five digits where the paper does, since the tolerance may be finer than three.
    let precise = figure.published.is_some_and(|value| number(value.low, 3) != number(value.low, 5));
    [
        figure.name.clone(),
        quoted(figure.published),
        quoted(figure.reimplemented),
        number(figure.ours, if precise { 5 } else { 3 }),
        figure.tolerance.to_string(),
        figure.verdict().to_string(),
    ]
}

fn object(figure: &Figure) -> serde_json::Value {
    json!({
        "paper": figure.paper,
        "name": figure.name,
        "published": figure.published,
        "reimplemented": figure.reimplemented,
        "cmfs": figure.ours,
        "tolerance": figure.tolerance.to_string(),
        "verdict": figure.verdict(),
    })
}
