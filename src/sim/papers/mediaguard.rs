//! MediaGuard's worked examples (§4) and its experiment (§6): an enterprise library under overload.

use super::{in_parallel, mean};
use crate::admission::mediaguard::{Memory, Pass, Price, Request, Segment, Server};
use crate::sim::figure::{Figure, Tolerance};
use crate::sim::plot::Plot;
use crate::sim::random::{Weighted, exponential, uniform};
use crate::units::Ino;
use fastrand::Rng;

const PAPER: &str = "MediaGuard";
const SEEDS: u64 = 3;
/// Minutes from, minutes to, and per cent of the files. The last bound gives the paper's 41 GB.
const DURATIONS: [(f64, f64, f64); 6] = [
    (0.0, 2.0, 20.0),
    (2.0, 5.0, 10.0),
    (5.0, 10.0, 13.0),
    (10.0, 30.0, 23.0),
    (30.0, 60.0, 21.0),
    (60.0, 120.0, 13.0),
];
/// Kilobits a second, and per cent of the files.
const RATES: [(f64, f64); 5] = [(56.0, 5.0), (112.0, 20.0), (256.0, 50.0), (350.0, 20.0), (500.0, 5.0)];
const GIGABYTES: [f64; 4] = [0.5, 1.0, 2.0, 4.0];

#[derive(Clone, Copy)]
struct Workload {
    zipf: f64,
    requests: u32,
}

const W1: Workload = Workload { zipf: 1.34, requests: 41_703 };
const W2: Workload = Workload { zipf: 1.22, requests: 24_159 };

#[derive(Clone, Copy, PartialEq)]
enum Controller {
    AllDisk,
    Unvalidated,
    Validated,
}

#[derive(Clone, Copy, Default)]
struct Outcome {
    accepted: f64,
    bytes: f64,
    hits: f64,
    hit_bytes: f64,
    peak_load: f64,
    /// The part of all requests that were decided within two steps of validation.
    quick: f64,
}

/// The paper gives only ratios. Here 400 streams of 256 kbit/s fit from disk and three times as many
/// from memory, and 18 times the rate divides those numbers by 10.
fn price(kilobits: f64) -> Price {
    let unique = 400.0 * (256.0 / kilobits).powf(10f64.log(18.0));
    Price::measured(3.0 * (unique - 1.0) + 1.0, unique)
}

fn simulate(workload: Workload, gigabytes: f64, controller: Controller, seed: u64) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let (durations, rates) = (Weighted::new(DURATIONS.map(|d| d.2)), Weighted::new(RATES.map(|r| r.1)));
    let file = |number| {
        let ((from, to, _), (kilobits, _)) =
            (DURATIONS[durations.draw(&mut random)], RATES[rates.draw(&mut random)]);
        let duration = 60.0 * uniform(&mut random, from, to);
        (Pass { file: Ino(number), rate: kilobits * 125.0, start: 0.0, duration }, price(kilobits))
    };
    let files: Vec<_> = (0..800).map(file).collect();
    let popularity = Weighted::zipf(files.len(), workload.zipf);
    let mut server = Server::running(gigabytes * 1e9, Vec::new());
    let mut outcome = Outcome { quick: 1.0, ..Outcome::default() };
    let mut now = 0.0;
    for _ in 0..workload.requests {
        now += exponential(&mut random, 1.0);
        server.advance(now);
        outcome.peak_load = outcome.peak_load.max(server.load());
        let (pass, price) = files[popularity.draw(&mut random)];
        let lag = server.memory().prefix_age(pass.file).filter(|_| controller != Controller::AllDisk);
        let request = Request { pass: Pass { start: now, ..pass }, price, lag };
        if server.check(Some(&request)).is_err() {
            continue;
        }
        if controller == Controller::Validated {
            let mut future = server.clone();
            future.start(request);
            let (verdict, steps) = future.validate();
            outcome.quick -= f64::from(steps > 2) / f64::from(workload.requests);
            if verdict.is_err() {
                continue;
            }
        }
        server.start(request);
        let (bytes, hit) = (pass.rate * pass.duration, f64::from(lag.is_some()));
        outcome.accepted += 1.0;
        outcome.bytes += bytes;
        outcome.hits += hit;
        outcome.hit_bytes += hit * bytes;
    }
    outcome
}

fn runs(workload: Workload, gigabytes: f64, controller: Controller, seed: u64) -> Vec<Outcome> {
    in_parallel(0..SEEDS, |i| simulate(workload, gigabytes, controller, seed.wrapping_add(i)))
}

fn gain(runs: &[Outcome], baseline: &[Outcome], value: fn(&Outcome) -> f64) -> f64 {
    mean(runs.iter().zip(baseline).map(|(run, base)| value(run) / value(base)))
}

/// The examples of §4.1 and §4.2, each as the number of its [`Segment`]s that match the paper's.
fn worked_examples() -> Vec<Figure> {
    let matching = |name: &str, ours: &[Segment], printed: [(f64, f64, f64); 3]| {
        let ours: Vec<_> = ours.iter().map(|segment| (segment.from, segment.to, segment.stamp())).collect();
        let same = ours.iter().zip(&printed).filter(|(ours, printed)| ours == printed).count();
        let count = same as f64 - ours.len().abs_diff(printed.len()) as f64;
        Figure::new(PAPER, format!("{name}: segments as printed"), count, Tolerance::Exact)
            .published(3.0)
            .reimplemented(3.0)
    };
    let pass = |file, start, duration| Pass { file: Ino(file), rate: 100e3, start, duration };
    let three =
        Memory::after(100e6, 500.0, [(1, 0.0), (2, 100.0), (3, 200.0)].map(|(f, t)| pass(f, t, 600.0)));
    let prefix = |file, printed: f64| {
        let held = f64::from(three.prefix_age(Ino(file)).is_some());
        Figure::new(PAPER, format!("Three files: file {file} starts from memory"), held, Tolerance::Exact)
            .published(printed)
            .reimplemented(printed)
    };
    let passes = [0.0, 10.0, 20.0].map(|start| pass(1, start, 300.0));
    let one = Memory::after(100e6, 50.0, passes);
    let mut shifted = one.clone();
    shifted.advance(70.0);
    let each = passes.map(|pass| Segment::of(pass, 50.0));
    vec![
        matching("Three files", three.segments(), [(150., 500., 150.), (50., 400., 150.), (0., 300., 200.)]),
        prefix(1, 0.0),
        prefix(3, 1.0),
        matching("One file, by request", &each, [(0., 50., 0.), (0., 40., 10.), (0., 30., 20.)]),
        matching("After subtraction", one.segments(), [(0., 30., 20.), (30., 40., 40.), (40., 50., 40.)]),
        matching("Shifted by 20", shifted.segments(), [(0., 50., 20.), (50., 60., 60.), (60., 70., 60.)]),
    ]
}

fn headline(two_gigabytes: &[Outcome], baseline: &[Outcome]) -> Figure {
    let ours = gain(two_gigabytes, baseline, |run| run.accepted);
    Figure::new(PAPER, "W1, 2 GB: gain in requests", ours, Tolerance::Between(1.7, 2.5))
        .published(2.0)
        .reimplemented(2.1)
}

/// How far the load went above capacity at its highest, in per cent.
fn overload(runs: &[Outcome]) -> f64 {
    mean(runs.iter().map(|run| ((run.peak_load - 1.0).max(0.0) * 1e8).round() / 1e6))
}

pub fn figures(seed: u64) -> Vec<Figure> {
    let mut figures = worked_examples();
    let baseline = runs(W1, 0.0, Controller::AllDisk, seed);
    let [half, one, two, four] = GIGABYTES.map(|gigabytes| runs(W1, gigabytes, Controller::Validated, seed));
    let guide = |name: &str, ours| Figure::new(PAPER, name, ours, Tolerance::Guide);
    let per_cent = |runs: &[Outcome], part: fn(&Outcome) -> f64| 100.0 * mean(runs.iter().map(part));
    let unvalidated = runs(W1, 1.0, Controller::Unvalidated, seed);
    let further = 100.0 * (gain(&four, &two, |run| run.accepted) - 1.0);
    figures.extend([
        headline(&two, &baseline),
        Figure::new(PAPER, "W1, 1 GB: overload with validation, %", overload(&one), Tolerance::Exact)
            .published(0.0),
        guide("W1, 1 GB: overload without validation, %", overload(&unvalidated)).published((4.0, 6.0)),
        guide("W1, 2 GB: gain in bytes", gain(&two, &baseline, |run| run.bytes)).published(2.0),
        guide("W1, 4 GB: further gain, %", further).published((0.0, 10.0)),
        guide("W1, 2 GB: decided within two steps, %", per_cent(&two, |run| run.quick)).published(90.0),
    ]);
    for (name, runs, requests, bytes) in [("0.5", &half, 79.0, 55.0), ("2", &two, 90.0, 79.0)] {
        let (hits, hit_bytes) =
            (per_cent(runs, |run| run.hits / run.accepted), per_cent(runs, |run| run.hit_bytes / run.bytes));
        figures.push(guide(&format!("W1, {name} GB: request hits, %"), hits).published(requests));
        figures.push(guide(&format!("W1, {name} GB: byte hits, %"), hit_bytes).published(bytes));
    }
    figures
}

pub fn plot(seed: u64) -> Plot {
    let curve = |workload| {
        let accepted = |gigabytes, controller| simulate(workload, gigabytes, controller, seed).accepted;
        let baseline = accepted(0.0, Controller::AllDisk);
        in_parallel(GIGABYTES, |gigabytes| (gigabytes, accepted(gigabytes, Controller::Validated) / baseline))
    };
    Plot::new(
        "MediaGuard: gain over costing every stream from disk (one seed)",
        "memory (GB)",
        "accepted requests, times",
    )
    .line("cmfs, W1", curve(W1))
    .line("cmfs, W2", curve(W2))
    .points("paper, W1", [(2.0, 2.0)])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::figure::assert_all_hold;

    #[test]
    fn the_worked_examples_come_out_as_printed() {
        assert_all_hold(&worked_examples());
    }

    #[test]
    fn memory_doubles_the_requests_accepted() {
        let baseline = runs(W1, 0.0, Controller::AllDisk, 1);
        assert_all_hold(&[headline(&runs(W1, 2.0, Controller::Validated, 1), &baseline)]);
    }

    #[test]
    fn only_validation_prevents_overload() {
        let overload = |controller| overload(&runs(Workload { requests: 6000, ..W1 }, 1.0, controller, 1));
        assert!(overload(Controller::Unvalidated) > 0.0);
        assert_eq!(overload(Controller::Validated), 0.0);
    }
}
