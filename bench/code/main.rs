//! Times the parity code on one core, as disk threads use it: each source is added to every sum as it arrives.
//! Prints one line of JSON.

#[path = "../../src/parity/mod.rs"]
mod parity;

use clap::Parser;
use std::hint::black_box;
use std::time::Instant;

const FACTOR_CALLS: u32 = 10_000;

#[derive(Parser)]
struct Args {
    #[arg(value_parser = ["encode", "decode"])]
    work: String,
    /// How many parity runs are computed, or how many data runs are lost.
    #[arg(long)]
    parity: usize,
    #[arg(long)]
    data_runs: usize,
    /// Bytes in each call.
    #[arg(long)]
    stretch: usize,
    /// How many groups take turns, so that the sources come from memory and not from the processor's cache.
    #[arg(long)]
    groups: usize,
    #[arg(long)]
    seconds: f64,
}

fn main() {
    let Args { work, parity, data_runs, stretch, groups, seconds } = Args::parse();
    let (sources, targets) = match work.as_str() {
        "encode" => (0..data_runs, data_runs..data_runs + parity),
        _ => (parity..data_runs + parity, 0..parity),
    };
    let sources = Vec::from_iter(sources);
    let factors = |target| parity::factors(data_runs, black_box(&sources), target);

    let start = Instant::now();
    for _ in 0..FACTOR_CALLS {
        black_box(factors(targets.start));
    }
    let factors_us = (start.elapsed() / FACTOR_CALLS).as_secs_f64() * 1e6;

    let rows = Vec::from_iter(targets.map(factors));
    let mut memory = vec![0; groups * data_runs * stretch];
    fastrand::fill(&mut memory);
    let mut sums = vec![vec![0; stretch]; parity];
    let (start, mut bytes) = (Instant::now(), 0);
    for group in memory.chunks(data_runs * stretch).cycle() {
        sums.iter_mut().for_each(|sum| sum.fill(0));
        for (run, source) in group.chunks(stretch).enumerate() {
            for (sum, row) in sums.iter_mut().zip(&rows) {
                parity::add_product(sum, source, row[run]);
            }
        }
        black_box(&sums);
        bytes += group.len();
        if start.elapsed().as_secs_f64() >= seconds {
            break;
        }
    }
    let gb_s = bytes as f64 / start.elapsed().as_secs_f64() / 1e9;
    println!(r#"{{"gb_s":{gb_s:.1},"factors_us":{factors_us:.2},"factors":{rows:?}}}"#);
}
