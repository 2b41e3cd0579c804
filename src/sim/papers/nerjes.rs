//! The bounds of Nerjes, Muth and Weikum, and the simulation that they compare them with.

use crate::admission::chernoff::{self, Criterion, Round};
use crate::admission::stats::Moments;
use crate::scheduler::order::{self, Order};
use crate::sim::figure::{Figure, Tolerance};
use crate::sim::plot::Plot;
use crate::sim::random::{Weighted, exponential};
use fastrand::Rng;
use std::time::Duration;

const CYLINDERS: u64 = 6720;
const ZONES: usize = 15;
const REVOLUTION: f64 = 8.34e-3;
const INNERMOST: f64 = 58_368.0;
const OUTERMOST: f64 = 95_744.0;
const SINGLE_ZONE: f64 = 76_800.0;
const FRAGMENT: Moments = Moments::new(200_000.0, 100_000.0);
/// The Gamma shape that those moments give.
const SHAPE: u32 = 4;
const ROUNDS: u32 = 1200;
const GLITCHES: u32 = 12;
const GLITCH: Criterion = Criterion::Glitch { rounds: ROUNDS, glitches: GLITCHES };
const THRESHOLD: f64 = 0.01;
/// Streams are simulated from start to end this many times.
const SHOWINGS: u32 = 20;

fn seek(stroke: f64) -> f64 {
    match stroke * CYLINDERS as f64 {
        0.0 => 0.0,
        cylinders @ ..1344.0 => 1.867e-3 + 1.315e-4 * cylinders.sqrt(),
        cylinders => 3.8635e-3 + 2.1e-6 * cylinders,
    }
}

/// Bytes on a track (3.2.2).
fn track(zone: usize) -> f64 {
    INNERMOST + (OUTERMOST - INNERMOST) * zone as f64 / (ZONES - 1) as f64
}

fn round(tracks: impl Iterator<Item = f64>) -> Round<fn(f64) -> f64> {
    let per_byte = Moments::weighted(tracks.map(|bytes| (bytes, REVOLUTION / bytes)));
    Round { length: 1.0, seek, revolution: REVOLUTION, transfer: chernoff::transfer(FRAGMENT, per_byte) }
}

fn zoned() -> Round<fn(f64) -> f64> {
    round((0..ZONES).map(track))
}

/// The parts of the rounds that were late, and of the streams that had too many glitches. Round-robin
/// striping gives every disk the same number of fragments, so one disk stands for all.
fn simulate(seed: u64, streams: usize) -> (f64, f64) {
    let mut random = Rng::with_seed(seed);
    let (zones, per_zone) = (Weighted::new((0..ZONES).map(track)), CYLINDERS / ZONES as u64);
    let (mut late_rounds, mut spoilt, mut arm) = (0, 0, 0);
    for _ in 0..SHOWINGS {
        let mut glitches = vec![0; streams];
        for round in 0..ROUNDS {
            let place = |_| zones.draw(&mut random) as u64 * per_zone + random.u64(..per_zone);
            let cylinders: Vec<u64> = (0..streams).map(place).collect();
            let mut sweep = order::sequence(Order::Scan, 0, &cylinders, |_, _| Duration::ZERO);
            if round % 2 == 1 {
                sweep.reverse();
            }
            let mut time = 0.0;
            for stream in sweep {
                let size: f64 =
                    (0..SHAPE).map(|_| exponential(&mut random, FRAGMENT.mean / f64::from(SHAPE))).sum();
                let turns = random.f64() + size / track((cylinders[stream] / per_zone) as usize);
                time += seek(cylinders[stream].abs_diff(arm) as f64 / CYLINDERS as f64) + turns * REVOLUTION;
                arm = cylinders[stream];
                glitches[stream] += u32::from(time > 1.0);
            }
            late_rounds += u32::from(time > 1.0);
        }
        spoilt += glitches.iter().filter(|&&count| count >= GLITCHES).count();
    }
    (
        f64::from(late_rounds) / f64::from(SHOWINGS * ROUNDS),
        spoilt as f64 / (f64::from(SHOWINGS) * streams as f64),
    )
}

#[expect(clippy::approx_constant, reason = "0.318 is the paper's figure, not 1/π")]
pub fn figures(seed: u64) -> Vec<Figure> {
    let figure = |name: &str, ours: f64, tolerance, paper: f64, again: f64| {
        Figure::new("Nerjes", name, ours, tolerance).published(paper).reimplemented(again)
    };
    let (single, zoned) = (round([SINGLE_ZONE].into_iter()), zoned());
    let worst = |percentile, track: f64| {
        zoned.worst_case(chernoff::size_percentile(FRAGMENT, percentile) * REVOLUTION / track) as f64
    };
    let first = zoned.limit(Criterion::Late, THRESHOLD) as usize;
    let simulated: Vec<_> = (first..first + 8).map(|streams| simulate(seed, streams)).collect();
    let carried = |risk: fn(&(f64, f64)) -> f64| {
        (first - 1 + simulated.iter().take_while(|outcome| risk(outcome) <= THRESHOLD).count()) as f64
    };
    let (exact, one, factor) = (Tolerance::Exact, Tolerance::Absolute(1.0), Tolerance::Factor(2.5));
    let (near, further) = (Tolerance::Relative(0.05), Tolerance::Relative(0.15));
    vec![
        figure("Sweep of 27 fragments (s)", zoned.sweep(27.0), Tolerance::Absolute(1e-5), 0.10932, 0.10932),
        figure("Late round, one zone, 26 streams", single.late(26.0), near, 0.00225, 0.00218),
        figure("Late round, one zone, 27 streams", single.late(27.0), near, 0.0103, 0.01004),
        figure("Late round, 15 zones, 26 streams", zoned.late(26.0), further, 0.00324, 0.00361),
        figure("Late round, 15 zones, 27 streams", zoned.late(27.0), further, 0.0133, 0.01446),
        figure("Too many glitches, 28 streams", zoned.risk(GLITCH, 28), factor, 0.00014, 0.00028),
        figure("Too many glitches, 29 streams", zoned.risk(GLITCH, 29), factor, 0.318, 0.408),
        figure("Too many glitches, 30 streams", zoned.risk(GLITCH, 30), factor, 1.0, 1.0),
        figure("Limit by late rounds", first as f64, exact, 26.0, 26.0),
        figure("Limit by glitches", zoned.limit(GLITCH, THRESHOLD) as f64, exact, 28.0, 28.0),
        figure("Worst case, 99th percentile", worst(0.99, INNERMOST), exact, 10.0, 10.0),
        figure("Worst case, 95th percentile", worst(0.95, (INNERMOST + OUTERMOST) / 2.0), exact, 14.0, 14.0),
        figure("Simulated limit by late rounds", carried(|outcome| outcome.0), one, 28.0, 28.0),
        figure("Simulated limit by glitches", carried(|outcome| outcome.1), one, 31.0, 31.0)
            .reimplemented((30.0, 31.0)),
    ]
}

/// The paper's Figure 1.
pub fn plot(seed: u64) -> Plot {
    let zoned = zoned();
    let simulated = (25..=33).map(|streams| (streams as f64, simulate(seed, streams).0));
    Plot::new("Nerjes: late rounds on a Quantum Viking", "streams", "probability of a late round")
        .log_y()
        .line("Chernoff bound", (24..=33).map(f64::from).map(|streams| (streams, zoned.late(streams))))
        .points("simulated", simulated.filter(|&(_, late)| late > 0.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_hold() {
        crate::sim::figure::assert_all_hold(&figures(1));
    }

    #[test]
    fn the_bound_is_above_the_simulation() {
        for streams in [27, 30] {
            let late = simulate(2, streams).0;
            assert!(0.0 < late && late < zoned().late(streams as f64), "{streams}: {late}");
        }
    }
}
