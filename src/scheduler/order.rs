//! In which order an arm visits requests that can all still be on time.

use crate::text::printable;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// Sweeps towards higher addresses, then starts again from the lowest.
    #[default]
    Scan,
    /// Takes the least seek plus rotation (Vin et al., section 4.1).
    Greedy,
}

#[derive(Debug, thiserror::Error)]
#[error("\"{0}\" is not a disk order; use scan or greedy")]
pub struct UnknownOrder(String);

impl FromStr for Order {
    type Err = UnknownOrder;
    fn from_str(text: &str) -> Result<Self, UnknownOrder> {
        match text.trim().to_ascii_lowercase().as_str() {
            "scan" => Ok(Order::Scan),
            "greedy" => Ok(Order::Greedy),
            _ => Err(UnknownOrder(printable(text))),
        }
    }
}

/// The candidate to serve next. `cost` is the time to position from `arm` to an address.
pub fn pick<T>(
    order: Order, arm: u64, candidates: impl Iterator<Item = (u64, T)>, cost: impl Fn(u64) -> Duration,
) -> Option<T> {
    let best = match order {
        Order::Scan => candidates.min_by_key(|&(address, _)| address.wrapping_sub(arm)),
        Order::Greedy => candidates.min_by_key(|&(address, _)| (cost(address), address.wrapping_sub(arm))),
    };
    best.map(|(_, item)| item)
}

/// The order for a whole round that is known in advance, as indices into `addresses`.
/// `cost` is the time to position from having served one address to another.
pub fn sequence(
    order: Order, arm: u64, addresses: &[u64], cost: impl Fn(u64, u64) -> Duration,
) -> Vec<usize> {
    if order == Order::Greedy {
        return join_fragments(arm, addresses, cost);
    }
    let mut left: Vec<usize> = (0..addresses.len()).collect();
    let mut at = arm;
    std::iter::from_fn(|| {
        let candidates = left.iter().enumerate().map(|(slot, &i)| (addresses[i], slot));
        let next = left.swap_remove(pick(order, at, candidates, |to| cost(at, to))?);
        at = addresses[next];
        Some(next)
    })
    .collect()
}

/// Vin's Figure 1: takes the cheapest moves first, as long as they leave the blocks in simple chains.
fn join_fragments(arm: u64, addresses: &[u64], cost: impl Fn(u64, u64) -> Duration) -> Vec<usize> {
    let start = addresses.len();
    let mut moves = Vec::with_capacity(start * start);
    for (from, &here) in addresses.iter().chain([&arm]).enumerate() {
        let others = addresses.iter().enumerate().filter(|&(to, _)| to != from);
        moves.extend(others.map(|(to, &there)| (cost(here, there).as_nanos() as u64, from, to)));
    }
    moves.sort_unstable_by_key(|&(nanos, ..)| nanos);

    let mut next = vec![None; start + 1];
    let mut entered = vec![false; start];
    // For either end of a chain, its other end.
    let mut far_end: Vec<usize> = (0..=start).collect();
    for (_, from, to) in moves {
        if next[from].is_none() && !entered[to] && far_end[from] != to {
            (next[from], entered[to]) = (Some(to), true);
            let (first, last) = (far_end[from], far_end[to]);
            (far_end[first], far_end[last]) = (last, first);
        }
    }
    std::iter::successors(next[start], |&i| next[i]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn distance(from: u64, to: u64) -> Duration {
        Duration::from_nanos(from.abs_diff(to))
    }

    #[test]
    fn scan_goes_one_way_and_greedy_goes_nearest() {
        let next =
            |order, arm| pick(order, arm, [10, 45, 90].into_iter().map(|a| (a, a)), |a| distance(arm, a));
        assert_eq!([45, 50, 91].map(|arm| next(Order::Scan, arm)), [Some(45), Some(90), Some(10)]);
        assert_eq!([50, 91].map(|arm| next(Order::Greedy, arm)), [Some(45), Some(90)]);
        assert_eq!(sequence(Order::Scan, 50, &[10, 90, 45, 60], distance), [3, 1, 0, 2]);
    }

    #[test]
    fn a_sequence_visits_every_block_once() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in 0..40 {
            let addresses: Vec<u64> = (0..count).map(|_| random.u64(..30)).collect();
            for order in [Order::Scan, Order::Greedy] {
                let mut visited = sequence(order, 15, &addresses, distance);
                visited.sort_unstable();
                assert!(visited.into_iter().eq(0..count), "{order:?} on {addresses:?}");
            }
        }
    }
}
