//! SPAC's experiment (§5): clients of a round-based server with a small cache, under constant overload.

use super::{in_parallel, mean};
use crate::admission::spac::{Blocks, Client, History, Load, Rounds, TYPE_THRESHOLD, Test};
use crate::sim::figure::{Figure, Tolerance};
use crate::sim::plot::Plot;
use crate::sim::random::{Weighted, exponential, uniform, variable_rate};
use crate::units::{Bytes, Ino, MIB, StreamId};
use fastrand::Rng;
use rustc_hash::FxHashSet;

const PAPER: &str = "SPAC";
const SEEDS: u64 = 3;
const ROUNDS: u64 = 15_000;
/// Rounds left out of the means, while the server fills.
const WARM_UP: u64 = 2_000;
/// Seconds for each media block. The paper's 22.99 ms contradicts its own Table 2, which implies this.
const OVERHEAD: f64 = 9.3e-3;
const DISK_BYTES_PER_SECOND: f64 = 167e6 / 8.0;
/// Deviation over mean of a second's bytes, in the traces that stand in for the paper's.
const VARIATION: f64 = 0.3;
/// Table 2: cache in MiB, clients, hit ratio.
const TABLE_2: [(u64, f64, f64); 5] =
    [(32, 94.0, 0.21), (64, 107.0, 0.32), (96, 119.0, 0.39), (128, 126.0, 0.43), (256, 160.0, 0.56)];

#[derive(Clone, Copy)]
struct Setup {
    cache: Bytes,
    disks: usize,
    risk: Option<f64>,
    type_threshold: f64,
}

const TABLE_1: Setup =
    Setup { cache: Bytes(32 * MIB), disks: 1, risk: Some(0.05), type_threshold: TYPE_THRESHOLD };

/// Means over the rounds.
#[derive(Clone, Copy, Default)]
struct Outcome {
    clients: f64,
    hit_ratio: f64,
    utilisation: f64,
    overloaded: f64,
}

impl Blocks for &[u64] {
    fn size(&self, block: u64) -> Bytes {
        Bytes(self[block as usize])
    }
}

fn object(random: &mut Rng) -> (Vec<u64>, Load) {
    let (rate, rounds) = (uniform(random, 0.272e6, 0.768e6) / 8.0, random.usize(600..=3000));
    let blocks = variable_rate(random, rate, VARIATION, rounds);
    let sizes = || blocks.iter().map(|&size| size as f64);
    let average = mean(sizes());
    let load = Load {
        per_block: OVERHEAD,
        per_byte: 1.0 / DISK_BYTES_PER_SECOND,
        mean: average,
        deviation: mean(sizes().map(|size| (size - average).powi(2))).sqrt(),
        largest: sizes().fold(0.0, f64::max),
    };
    (blocks, load)
}

fn simulate(setup: Setup, seed: u64) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let objects: Vec<_> = (0..20).map(|_| object(&mut random)).collect();
    let popularity = Weighted::zipf(objects.len(), 0.8);
    let test = Test { risk: setup.risk, groups: setup.disks, most_rounds: u64::MAX };
    let mut server = Rounds::new(setup.cache);
    let mut history = History::default();
    let mut cached = FxHashSet::default();
    let (mut arrival, mut arrivals) = (0.0, 0);
    let mut sums = Outcome::default();
    for round in 0..ROUNDS {
        while arrival <= round as f64 {
            arrival += exponential(&mut random, 5.0 / setup.disks as f64);
            arrivals += 1;
            let choice = popularity.draw(&mut random);
            let (blocks, load) = &objects[choice];
            // Object k starts on disk k, and group g is at disk g + round.
            let group = (choice as i64 - round as i64).rem_euclid(setup.disks as i64) as usize;
            let (id, title, end) = (StreamId(arrivals), Some(Ino(choice as u64)), blocks.len() as u64);
            let client = Client { id, title, blocks: &blocks[..], next: 0, end, group, load: *load };
            let mut trial = server.clone();
            trial.start(client.clone());
            if history.predicts_cached(&trial, id, setup.type_threshold) {
                cached.insert(id);
            }
            if test.run(trial, &history, &client, |id| cached.contains(&id)).is_ok() {
                server.start(client);
            }
        }
        let (mut loads, mut clients, mut hits) = (vec![0.0; setup.disks], 0.0, 0.0);
        server.play(|client, load| {
            history.record(client.id, load);
            loads[client.group] += load;
            clients += 1.0;
            hits += f64::from(load == 0.0);
        });
        history.end_round();
        if round >= WARM_UP {
            let weight = 1.0 / (ROUNDS - WARM_UP) as f64;
            sums.clients += weight * clients;
            sums.hit_ratio += weight * hits / f64::max(clients, 1.0);
            sums.utilisation += weight * mean(loads.iter().copied());
            sums.overloaded += weight * mean(loads.iter().map(|&load| f64::from(load > 1.0)));
        }
    }
    sums
}

fn averaged(setup: Setup, seed: u64) -> Outcome {
    let runs = in_parallel(0..SEEDS, |i| simulate(setup, seed.wrapping_add(i)));
    let over = |value: fn(&Outcome) -> f64| mean(runs.iter().map(value));
    Outcome {
        clients: over(|run| run.clients),
        hit_ratio: over(|run| run.hit_ratio),
        utilisation: over(|run| run.utilisation),
        overloaded: over(|run| run.overloaded),
    }
}

fn by_cache_size(seed: u64) -> [Outcome; 5] {
    TABLE_2.map(|(mib, ..)| averaged(Setup { cache: Bytes(mib * MIB), ..TABLE_1 }, seed))
}

pub fn figures(seed: u64) -> Vec<Figure> {
    let rows = by_cache_size(seed);
    let (mut clients, mut hits) = (Vec::new(), Vec::new());
    for (i, (mib, paper_clients, paper_hits)) in TABLE_2.into_iter().enumerate() {
        let rising = |name: &str, value: fn(&Outcome) -> f64| {
            let tolerance = rows[..i].last().map_or(Tolerance::Guide, |row| Tolerance::Above(value(row)));
            Figure::new(PAPER, format!("{name}, {mib} MiB"), value(&rows[i]), tolerance)
        };
        clients.push(rising("Clients", |row| row.clients).published(paper_clients));
        hits.push(rising("Hit ratio", |row| row.hit_ratio).published(paper_hits));
    }
    let [smallest, .., largest] = rows;
    let eager = averaged(Setup { type_threshold: 1.0, ..TABLE_1 }, seed);
    let deterministic = simulate(Setup { risk: None, ..TABLE_1 }, seed);
    let striped = simulate(Setup { disks: 2, ..TABLE_1 }, seed);
    let figure = |name: &str, ours, tolerance| Figure::new(PAPER, name, ours, tolerance);
    let rest = vec![
        figure("Utilisation", mean(rows.iter().map(|row| row.utilisation)), Tolerance::Guide)
            .published((0.89, 0.92)),
        figure("Clients, 256 over 32 MiB", largest.clients / smallest.clients, Tolerance::Absolute(0.2))
            .published(1.7),
        figure("Overloaded rounds, %", smallest.overloaded * 100.0, Tolerance::AtMost(7.0))
            .published(0.0)
            .reimplemented((4.0, 6.0)),
        figure("Overloaded rounds at ε = 1, %", eager.overloaded * 100.0, Tolerance::Guide).published(10.0),
        figure("Deterministic variant: clients", deterministic.clients, Tolerance::Guide),
        figure(
            "Deterministic variant: overloaded rounds, %",
            deterministic.overloaded * 100.0,
            Tolerance::Guide,
        )
        .published(0.0),
        figure("Two service groups: clients", striped.clients, Tolerance::Above(smallest.clients)),
    ];
    [clients, hits, rest].concat()
}

pub fn plot(seed: u64) -> Plot {
    let ours = TABLE_2.iter().zip(by_cache_size(seed)).map(|(row, ours)| (row.0 as f64, ours.clients));
    Plot::new("SPAC: clients carried by one disk", "cache (MiB)", "clients")
        .line("cmfs", ours)
        .points("paper, Table 2", TABLE_2.map(|(mib, clients, _)| (mib as f64, clients)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn figures_hold() {
        crate::sim::figure::assert_all_hold(&super::figures(1));
    }
}
