//! TRAC's tables, its experiment on one disk, and what happens to Eq. 19 on several.

use crate::admission::stats::{Moments, most};
use crate::admission::{PolicyName, backlog, trac};
use crate::disk::model::Model as Drive;
use crate::plan::{self, Basis, Model, Plan, Stream};
use crate::sim::figure::{Figure, Tolerance};
use crate::sim::plot::Plot;
use crate::sim::random::variable_rate;
use crate::units::Direction::{self, Read, Write};
use crate::units::{Bytes, MIB, Time, seconds};
use fastrand::Rng;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

const TRAC: Model = Model::Policy(PolicyName::Trac);
const TWISTER: Moments = Moments::new(698_594.0, 140_456.8);
const RYAN: Moments = Moments::new(757_258.0, 169_743.6);
const ANGELS: Moments = Moments::new(189_129.0, 56_044.1);
const BLOCK: f64 = MIB as f64;
const MISS: f64 = 0.01;
/// Seconds before it is due that a block is asked for.
const LOOK_AHEAD: f64 = 1.0;

fn figure(name: impl Into<String>, ours: f64, tolerance: Tolerance) -> Figure {
    Figure::new("TRAC", name, ours, tolerance)
}

fn cheetahs(kinds: &[(Direction, Moments)]) -> Plan {
    let streams = kinds.iter().map(|&(direction, rate)| Stream::new(direction, rate)).collect();
    Plan::new(&[Drive::CheetahX15.profile()], Bytes(MIB), streams)
}

fn planned(plan: &Plan, model: Model, disks: u64) -> f64 {
    plan.max_streams(model, Basis::Paper, disks).streams as f64
}

fn overload(disk: trac::Disk, readers: u64) -> f64 {
    let mut load = trac::Load::default();
    load.add(Read, TWISTER, readers as f64);
    disk.overload(load, BLOCK, 1.0)
}

const MIXES: [(&str, &[Direction]); 3] =
    [("read", &[Read]), ("written", &[Write]), ("mixed", &[Read, Write])];

fn tables() -> Vec<Figure> {
    let mut figures = Vec::new();
    let table_4 = [[54.0, 49.0, 202.0], [40.0, 36.0, 150.0], [46.0, 42.0, 172.0]];
    for ((mix, directions), row) in MIXES.into_iter().zip(table_4) {
        for ((film, rate), paper) in
            [("Twister", TWISTER), ("Ryan", RYAN), ("Angels", ANGELS)].into_iter().zip(row)
        {
            let kinds: Vec<_> = directions.iter().map(|&direction| (direction, rate)).collect();
            let ours = planned(&cheetahs(&kinds), TRAC, 1);
            figures.push(
                figure(format!("Streams, {film} {mix}"), ours, Tolerance::Exact)
                    .published(paper)
                    .reimplemented(paper),
            );
        }
    }
    let both = cheetahs(&[(Read, RYAN), (Write, RYAN), (Read, ANGELS), (Write, ANGELS)]);
    let both = figure("Streams, Ryan with Angels mixed", planned(&both, TRAC, 1), Tolerance::Absolute(1.0));
    figures.push(both.published(66.0).reimplemented(67.0));

    let twister = cheetahs(&[(Read, TWISTER)]);
    let table_5 = [110.0, 222.0, 445.0, 893.0, 1789.0, 3582.0, 7167.0, 14334.0, 28674.0, 57367.0];
    for (disks, paper) in (1..).map(|power| 1 << power).zip(table_5) {
        let tolerance = if paper < 500.0 { Tolerance::Absolute(1.0) } else { Tolerance::Relative(0.002) };
        let row =
            figure(format!("Twister readers, {disks} disks"), planned(&twister, TRAC, disks), tolerance);
        let again =
            [(2, 109.0), (4, 221.0), (16, 893.0), (1024, 57352.0)].into_iter().find(|again| again.0 == disks);
        figures.push(Figure { reimplemented: again.map(|again| again.1.into()), ..row.published(paper) });
    }
    let baseline = |disks| planned(&twister, Model::OneVariable, disks);
    figures.push(figure("1RV, 1 disk", baseline(1), Tolerance::Exact).published(39.0).reimplemented(39.0));
    figures.push(figure("1RV, 16 disks", baseline(16), Tolerance::Guide).published(660.0));
    figures.push(figure("1RV, 1024 disks", baseline(1024), Tolerance::Guide).published(43858.0));
    figures
}

fn disk_model() -> Vec<Figure> {
    let (derived, quoted) = (trac::Disk::of(&Drive::CheetahX15.profile()), plan::quoted_cheetah());
    let close = Tolerance::Relative(0.02);
    let (seek, rate) = (derived.positioning.times(1e3), derived.rate.times(1.0 / BLOCK));
    vec![
        figure("Overload probability, 54 Twister readers", overload(quoted, 54), close)
            .reimplemented(0.00822),
        figure("Overload probability, 55 Twister readers", overload(quoted, 55), close).reimplemented(0.0336),
        figure("Positioning by Eq. 15, mean (ms)", seek.mean, close).published(6.62).reimplemented(6.58),
        figure("Positioning by Eq. 15, deviation (ms)", seek.deviation, close)
            .published(1.85)
            .reimplemented(1.87),
        figure("Rate by Eq. 18, mean (MiB/s)", rate.mean, close).published(52.26),
        figure("Rate by Eq. 18, deviation (MiB/s)", rate.deviation, close).published(5.33),
        figure("Write over read rate, β", derived.beta, close).published(0.690_337),
        figure("Effective read rate (MiB/s)", quoted.effective_rate(Read, BLOCK) / BLOCK, close)
            .reimplemented(38.8),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum Placement {
    Independent,
    Permuted,
}

/// The experiment of section 4.1.1 with streams like Twister: blocks lie at random, each disk serves
/// the earliest deadline, and the result is the part of the blocks that were late.
fn missed(
    seed: u64, directions: &[Direction], streams: u64, disks: usize, placement: Placement, length: usize,
) -> f64 {
    let mut random = Rng::with_seed(seed);
    let mut requests = BinaryHeap::new();
    for stream in 0..streams as usize {
        let (start, mut owed, mut deck) = (random.f64(), random.f64() * BLOCK, Vec::new());
        // TRAC assumes independent seconds, so the trace is shuffled to remove its correlation.
        let mut trace = variable_rate(&mut random, TWISTER.mean, TWISTER.deviation / TWISTER.mean, length);
        let scale = TWISTER.mean * length as f64 / trace.iter().sum::<u64>() as f64;
        random.shuffle(&mut trace);
        for (second, bytes) in trace.into_iter().map(|bytes| bytes as f64 * scale).enumerate() {
            owed += bytes;
            while owed >= BLOCK {
                owed -= BLOCK;
                if deck.is_empty() || placement == Placement::Independent {
                    deck = (0..disks).collect();
                    random.shuffle(&mut deck);
                }
                let asked = Time(0) + seconds(start + second as f64 + 1.0 - owed / bytes);
                requests.push(Reverse((asked, deck.pop().unwrap_or(0), stream)));
            }
        }
    }
    // All have the same look-ahead, so the earliest deadline is the one asked for first.
    let (profile, mut free) = (Drive::CheetahX15.profile(), vec![Time(0); disks]);
    let (blocks, mut late) = (requests.len(), 0);
    while let Some(Reverse((asked, disk, stream))) = requests.pop() {
        // Each access is drawn from Eq. 15 and 17.
        let positioning = profile.seek(random.f64()) + profile.revolution.mul_f64(random.f64());
        let transfer = profile.rate(directions[stream % directions.len()], random.f64()).time_for(Bytes(MIB));
        free[disk] = asked.max(free[disk]) + positioning + transfer;
        late += u32::from(free[disk] > asked + seconds(LOOK_AHEAD));
    }
    f64::from(late) / blocks as f64
}

/// The backlog formula for Twister readers whose blocks are placed independently.
fn predicted_misses(streams: f64, disks: f64) -> f64 {
    let disk = plan::quoted_cheetah();
    let service = 1.0 / disk.effective_rate(Read, BLOCK) * BLOCK;
    let transfer_deviation = BLOCK * disk.rate.deviation / disk.rate.mean.powi(2);
    let service_variance = disk.positioning.variance() + transfer_deviation.powi(2);
    let arrivals = streams * TWISTER.mean / (disks * BLOCK);
    let arrival_variance =
        arrivals * (1.0 - 1.0 / disks) + streams * TWISTER.variance() / (disks * BLOCK).powi(2);
    let (lead, idle) = (LOOK_AHEAD - service, 1.0 - arrivals * service);
    let span = lead / idle;
    backlog::exceeds(
        lead,
        idle,
        span,
        span * (service * service * arrival_variance + arrivals * service_variance),
    )
}

fn simulations(seed: u64) -> Vec<Figure> {
    let mut figures = Vec::new();
    for ((mix, directions), paper) in MIXES.into_iter().zip([55.0, 40.0, 46.0]) {
        let carried =
            most(100, |streams| missed(seed, directions, streams, 1, Placement::Independent, 600) <= MISS);
        figures.push(
            figure(format!("Simulated streams, Twister {mix}"), carried as f64, Tolerance::Guide)
                .published(paper),
        );
    }
    for (disks, streams, again) in [(4, 222, 1.8), (16, 893, 5.8)] {
        let percent = |placement| 100.0 * missed(seed, &[Read], streams, disks, placement, 8000 / disks);
        let name = |how| format!("Late blocks at Eq. 19's limit, {disks} disks, {how} (%)");
        let formula = 100.0 * predicted_misses(streams as f64, disks as f64);
        figures.extend([
            figure(name("independent placement"), percent(Placement::Independent), Tolerance::Guide)
                .reimplemented(again),
            figure(name("backlog formula"), formula, Tolerance::Guide),
            figure(name("permutations"), percent(Placement::Permuted), Tolerance::AtMost(100.0 * MISS)),
        ]);
    }
    figures
}

pub fn figures(seed: u64) -> Vec<Figure> {
    [tables(), disk_model(), simulations(seed)].concat()
}

/// The paper's Figure 9(a).
pub fn plot(seed: u64) -> Plot {
    let curve = |disk| (30..=62).map(move |readers| (readers as f64, overload(disk, readers)));
    let simulated = (50..=62).map(|n| (n as f64, missed(seed, &[Read], n, 1, Placement::Independent, 600)));
    Plot::new("TRAC: Twister on one Cheetah X15", "readers", "probability of a missed deadline")
        .line("TRAC", curve(plan::quoted_cheetah()))
        .dashed("1RV", curve(plan::one_variable_disk(&Drive::CheetahX15.profile())))
        .points("simulated", simulated)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_hold() {
        crate::sim::figure::assert_all_hold(&figures(1));
    }

    #[test]
    fn independent_placement_breaks_the_promise_that_permutations_keep() {
        assert!(missed(1, &[Read], 893, 16, Placement::Independent, 300) > 2.0 * MISS);
    }

    /// Checks each of the three closed forms against a Monte Carlo estimate.
    #[test]
    fn the_integral_agrees_with_sampling() {
        let mut random = Rng::with_seed(1);
        let mut draw = |m: Moments| m.mean + m.deviation * ((0..12).map(|_| random.f64()).sum::<f64>() - 6.0);
        for (x, y, z) in [(0.04, 0.1, 0.1), (0.0, 1.0, 0.02), (0.0, 0.05, 0.3)] {
            let spread = |mean: f64, part: f64| Moments::new(mean, mean * part);
            let disk = trac::Disk { positioning: spread(7e-3, y), rate: spread(50.0, z), beta: 1.0 };
            let load = trac::Load { read: 36.0, write: 0.0, variance: (36.0_f64 * x).powi(2) };
            let [x, y, z] = [spread(36.0, x), spread(7e-3, y / 6.0), spread(50.0, z / 6.0)];
            let counted =
                (0..50_000).filter(|_| draw(x) * (draw(y) + 1.0 / draw(z)) > 1.0).count() as f64 / 5e4;
            let computed = disk.overload(load, 1.0, 1.0);
            assert!(counted > 0.1 && (computed - counted).abs() < 0.01, "{computed} against {counted}");
        }
    }

    #[test]
    fn a_small_reservation_binds() {
        let mut plan = cheetahs(&[(Read, TWISTER)]);
        plan.config.reserve_write = 0.2;
        assert_eq!(planned(&plan, TRAC, 1), 46.0);
    }
}
