//! `cmfs simulate`: the papers' experiments, and users' own scenarios on the product's engine.

mod flags;
mod library;
mod papers;
mod runs;

use crate::sim::plot::Plot;
use crate::text::printable_path;
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const EXAMPLES: &str = "Examples:
  cmfs simulate --disks 4 --rate 25Mbit --viewers 100,150,200 --admission auto,none
  cmfs simulate --disks 5 --parity 1 --viewers 200 --reserve-disks 1
  cmfs simulate --disks 6 --parity 1 --width 1 --fast 16G --sleep-after 5m --titles 60 --viewers 3 --arrive-over 1h
  cmfs simulate --trace match.txt --titles 50 --zipf 1 --viewers 3000 --arrive-over 1h --svg load.svg
  cmfs simulate papers";

/// Run the pool's own scheduler, cache and admission on modelled disks and a virtual clock
///
/// Describe a pool and its audience with flags, or name a paper to repeat its experiments and see its
/// figures beside ours. The same seed always gives the same result. Times are seconds, or have a unit:
/// 90s, 20m, 2h.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Repeat one paper's experiments, or with `papers` those of all five
    #[arg(conflicts_with = "Flags")]
    paper: Option<papers::Paper>,
    /// Seeds every random choice
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also draw a plot in this file; with `papers`, one for each in this directory
    #[arg(long, value_name = "PATH")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    scenario: Box<flags::Flags>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.paper {
        Some(paper) => papers::run(paper, &args)?,
        None => runs::run(&args)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn save(plot: &Plot, path: &Path) -> Result<()> {
    std::fs::write(path, plot.svg()).with_context(|| format!("cannot write {}", printable_path(path)))
}

/// The first column is aligned left, the others right.
fn print_table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    for row in &rows {
        let rest: String = (1..N).map(|i| format!("  {:>1$}", row[i], width(i))).collect();
        println!("{:<1$}{rest}", row[0], width(0));
    }
}
