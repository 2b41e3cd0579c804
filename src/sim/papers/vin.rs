//! The simulation of Vin, Goyal, Goyal and Goyal: rounds, observed admission, and discarding under overflow.
//!
//! The paper leaves three things open. Here a client stays ten minutes, its loss interval is its stay,
//! and until there is a history every client must pass the worst-case test.

use crate::admission::PolicyName;
use crate::admission::deterministic::Work;
use crate::admission::observed::{Budget, CAUTION, History};
use crate::admission::stats::Moments;
use crate::disk::model::Model as Drive;
use crate::plan::{Basis, Model, Plan, Stream};
use crate::scheduler::order::{self, Order};
use crate::sim::figure::{Figure, Tolerance};
use crate::sim::plot::Plot;
use crate::sim::random::exponential;
use crate::units::{Bytes, Direction, KIB, seconds};
use fastrand::Rng;

const TRACKS: u64 = 1024;
const BLOCKS_A_TRACK: u64 = 128;
const BLOCK: Bytes = Bytes(32 * KIB);
const DISKS: u64 = 16;
const REVOLUTION: f64 = 16.66e-3;
const ROUND: f64 = 1.0;
/// The part of its blocks that each class must get, and the mean seconds between its arrivals.
const CLASSES: [(f64, f64); 3] = [(1.0, 2.0), (0.99, 1.0), (0.97, 1.0)];
const LIFETIME: u32 = 600;
/// Rounds that fill the server and its history before anything is counted, and rounds in all.
const WARM_UP: u32 = 200;
const LENGTH: u32 = 1000;

/// Seconds from the end of block `from` to the end of block `to`.
fn access_time(from: u64, to: u64) -> f64 {
    const PASSING: f64 = REVOLUTION / BLOCKS_A_TRACK as f64;
    let tracks = (from / BLOCKS_A_TRACK).abs_diff(to / BLOCKS_A_TRACK);
    let seek = if tracks == 0 { 0.0 } else { 4e-3 + 0.02e-3 * tracks as f64 };
    let ahead = to.wrapping_sub(from + 1) % BLOCKS_A_TRACK;
    let missed_turns = ((seek - ahead as f64 * PASSING) / REVOLUTION).ceil();
    (ahead + 1) as f64 * PASSING + missed_turns * REVOLUTION
}

/// A block to fetch, and whose it is.
#[derive(Clone, Copy)]
struct Visit {
    block: u64,
    client: usize,
}

fn service_time(arm: u64, visits: &[Visit]) -> f64 {
    let blocks = || visits.iter().map(|visit| visit.block);
    [arm].into_iter().chain(blocks()).zip(blocks()).map(|(from, to)| access_time(from, to)).sum()
}

/// Section 5: drops runs of blocks that `may_go`, the best saving for each block first, until the round fits.
/// Returns whose blocks went.
fn discard(arm: u64, visits: &mut Vec<Visit>, may_go: impl Fn(usize) -> bool) -> Vec<usize> {
    let mut losers = Vec::new();
    loop {
        let time = service_time(arm, visits);
        if time <= ROUND {
            return losers;
        }
        let time_without = |start: usize, len: usize| {
            service_time(arm, &[&visits[..start], &visits[start + len..]].concat())
        };
        let mut end = 0;
        let runs = visits.chunk_by(|a, b| may_go(a.client) == may_go(b.client)).filter_map(|run| {
            end += run.len();
            may_go(run[0].client).then_some((end - run.len(), run.len()))
        });
        let savings = runs.map(|(start, len)| ((time - time_without(start, len)) / len as f64, start, len));
        let Some((_, start, whole)) = savings.max_by(|a, b| a.0.total_cmp(&b.0)) else { return losers };
        let len = (1..whole).find(|&len| time_without(start, len) <= ROUND).unwrap_or(whole);
        losers.extend(visits.drain(start..start + len).map(|visit| visit.client));
    }
}

struct Client {
    on_time: f64,
    age: u32,
    budget: Budget,
}

impl Client {
    fn is_tolerant(&self) -> bool {
        self.on_time < 1.0
    }
}

/// Means over the rounds after the warm-up.
#[derive(Clone, Copy, Default)]
struct Outcome {
    clients: f64,
    /// Those whose requirement has held so far.
    satisfied: f64,
    utilisation: f64,
}

struct Server {
    order: Order,
    caution: f64,
    clients: Vec<Client>,
    history: History,
    arm: u64,
}

impl Server {
    /// Eq. 4 and 5.
    fn admits(&self, on_time: f64) -> bool {
        let worst_case_holds = |running: usize| {
            let mut work = Work::default();
            work.add(Direction::Read, (running + 1) as f64 * BLOCK.as_f64(), BLOCK.as_f64());
            work.longest(&Drive::Vin.profile()) <= ROUND
        };
        let blocks = on_time + self.clients.iter().map(|client| client.on_time).sum::<f64>();
        let intolerant = self.clients.iter().filter(|client| !client.is_tolerant()).count();
        match self.history.predict(blocks, self.caution) {
            Some(time) => time <= ROUND && (on_time < 1.0 || worst_case_holds(intolerant)),
            None => worst_case_holds(self.clients.len()),
        }
    }

    /// Orders a round in advance, makes it fit, and returns the time that it takes.
    fn serve(&mut self, random: &mut Rng) -> f64 {
        let blocks: Vec<u64> = self.clients.iter().map(|_| random.u64(..TRACKS * BLOCKS_A_TRACK)).collect();
        let sequence =
            order::sequence(self.order, self.arm, &blocks, |from, to| seconds(access_time(from, to)));
        let mut visits: Vec<_> =
            sequence.into_iter().map(|client| Visit { block: blocks[client], client }).collect();
        let mut losers = discard(self.arm, &mut visits, |i| self.clients[i].budget.affordability() > 0.0);
        losers.extend(discard(self.arm, &mut visits, |i| self.clients[i].is_tolerant()));
        for loser in losers {
            self.clients[loser].budget.lost += 1;
        }
        let time = service_time(self.arm, &visits);
        if let Some(last) = visits.last() {
            self.arm = last.block;
            self.history.record(time / visits.len() as f64);
        }
        self.clients.iter_mut().for_each(|client| client.age += 1);
        self.clients.retain(|client| client.age < LIFETIME);
        time
    }
}

/// The disks turn in step and hold the same layout, so one stands for all.
fn simulate(seed: u64, order: Order, caution: f64) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let mut server = Server { order, caution, clients: Vec::new(), history: History::default(), arm: 0 };
    let mut arrivals = CLASSES.map(|(_, gap)| exponential(&mut random, gap));
    let mut outcome = Outcome::default();
    for round in 0..LENGTH {
        while let Some((next, (on_time, gap))) =
            arrivals.iter_mut().zip(CLASSES).min_by(|a, b| a.0.total_cmp(b.0))
            && *next < f64::from(round + 1) * ROUND
        {
            *next += exponential(&mut random, gap);
            if server.admits(on_time) {
                let budget = Budget::new(on_time, f64::from(LIFETIME));
                server.clients.push(Client { on_time, age: 0, budget });
            }
        }
        let clients = server.clients.len();
        let satisfied =
            server.clients.iter().filter(|client| client.budget.lost <= client.budget.allowed).count();
        let time = server.serve(&mut random);
        let weight = f64::from(round >= WARM_UP) / f64::from(LENGTH - WARM_UP);
        outcome.clients += weight * clients as f64;
        outcome.satisfied += weight * satisfied as f64;
        outcome.utilisation += weight * time / ROUND;
    }
    outcome
}

pub fn figures(seed: u64) -> Vec<Figure> {
    let figure = |name: &str, ours, tolerance| Figure::new("Vin", name, ours, tolerance);
    let client = Stream::new(Direction::Read, Moments::new((DISKS * BLOCK.0) as f64, 0.0));
    let plan = Plan::new(&[Drive::Vin.profile()], BLOCK, vec![client]);
    let certain =
        plan.max_streams(Model::Policy(PolicyName::Deterministic), Basis::Paper, DISKS).streams as f64;
    let [greedy, scan] = [Order::Greedy, Order::Scan].map(|order| {
        let runs = [0, 1, 2].map(|run| simulate(seed.wrapping_add(run), order, CAUTION));
        let mean = |of: fn(&Outcome) -> f64| runs.iter().map(of).sum::<f64>() / runs.len() as f64;
        Outcome {
            clients: mean(|o| o.clients),
            satisfied: mean(|o| o.satisfied),
            utilisation: mean(|o| o.utilisation),
        }
    });
    let tenth = Tolerance::Relative(0.1);
    let satisfied = 100.0 * (greedy.satisfied / greedy.clients);
    vec![
        figure("Clients, deterministic", certain, Tolerance::Exact).published(47.0).reimplemented(47.0),
        figure("Clients, observed with greedy order", greedy.clients, tenth)
            .published(135.0)
            .reimplemented(136.0),
        figure("Clients, observed with SCAN", scan.clients, tenth).published(81.0).reimplemented(77.0),
        figure("Clients whose requirement holds, greedy (%)", satisfied, Tolerance::Exact).published(100.0),
        figure("Utilisation, greedy (%)", 100.0 * greedy.utilisation, Tolerance::Absolute(2.0))
            .published(97.0),
    ]
}

/// The paper's Figure 5.
pub fn plot(seed: u64) -> Plot {
    let mut plot = Plot::new("Vin: clients against caution", "ε", "clients");
    for (name, order) in [("greedy", Order::Greedy), ("SCAN", Order::Scan)] {
        let runs = [-1.0, -0.5, 0.0, 0.5, 1.0, 2.0].map(|caution| (caution, simulate(seed, order, caution)));
        plot = plot
            .line(format!("{name}, admitted"), runs.map(|(caution, outcome)| (caution, outcome.clients)))
            .dashed(
                format!("{name}, satisfied"),
                runs.map(|(caution, outcome)| (caution, outcome.satisfied)),
            );
    }
    plot
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_hold() {
        crate::sim::figure::assert_all_hold(&figures(1));
    }

    #[test]
    fn without_caution_clients_are_let_down() {
        let outcome = simulate(1, Order::Scan, -1.0);
        assert!(outcome.satisfied < 0.9 * outcome.clients);
    }

    #[test]
    fn discarding_spares_the_intolerant_and_stops_when_the_round_fits() {
        let mut random = Rng::with_seed(1);
        let visit = |client| Visit { block: random.u64(..TRACKS * BLOCKS_A_TRACK), client };
        let mut visits: Vec<_> = (0..70).map(visit).collect();
        let losers = discard(0, &mut visits, |client| client % 5 != 0);
        assert!(!losers.is_empty() && losers.iter().all(|client| client % 5 != 0));
        assert!((ROUND - 0.07..=ROUND).contains(&service_time(0, &visits)));
    }

    #[test]
    fn an_empty_budget_affords_nothing() {
        assert_eq!(Budget::new(1.0, 100.0).affordability(), 0.0);
        assert_eq!(Budget { lost: 5, ..Budget::new(0.9, 100.0) }.affordability(), 0.5);
    }
}
