//! The cost function (§3): the part of the whole server that one stream takes.

use crate::admission::{Calibration, Situation};
use crate::units::Rate;

/// What a mount is taken to copy out of memory until it is calibrated.
const ASSUMED_COPY_RATE: Rate = Rate(1_500_000_000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Price {
    pub disk: f64,
    pub memory: f64,
}

impl Price {
    /// Solves the two capacity equations for the results of the two benchmarks.
    pub fn measured(single_file: f64, unique_files: f64) -> Price {
        let unique = unique_files.max(1.0);
        // If the disks carried at most one stream, the equations cannot give the memory cost.
        let memory = match unique > 1.0 && single_file > unique {
            true => (unique - 1.0) / (unique * (single_file - 1.0)),
            false => 1.0 / single_file.max(unique),
        };
        Price { disk: 1.0 / unique, memory }
    }

    /// Costs are not proportional to rates, so they are interpolated between the measured ones, and
    /// scaled only beyond those. None for a pool that was never calibrated.
    pub fn calibrated(calibration: &[Calibration], rate: Rate) -> Option<Price> {
        let price = |c: &Calibration| Price::measured(c.single_file.into(), c.unique_files.into());
        let below = calibration.iter().filter(|c| c.rate <= rate).max_by_key(|c| c.rate);
        let above = calibration.iter().filter(|c| c.rate > rate).min_by_key(|c| c.rate);
        let (low, high) = (below.or(above)?, above.or(below)?);
        let (low_part, high_part) = if low.rate == high.rate {
            (rate.as_f64() / low.rate.as_f64().max(1.0), 0.0)
        } else {
            let part = (rate.as_f64() - low.rate.as_f64()) / (high.rate.as_f64() - low.rate.as_f64());
            (1.0 - part, part)
        };
        let (low, high) = (price(low), price(high));
        Some(Price {
            disk: low.disk * low_part + high.disk * high_part,
            memory: low.memory * low_part + high.memory * high_part,
        })
    }
}

/// The part of the mount's copy bandwidth that a stream of this rate takes.
pub fn memory_cost(s: &Situation, rate: Rate) -> f64 {
    let assumed = rate.as_f64() / ASSUMED_COPY_RATE.as_f64();
    Price::calibrated(s.calibration, rate).map_or(assumed, |price| price.memory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_benchmark_fills_the_server_exactly() {
        let Price { disk, memory } = Price::measured(1200.0, 400.0);
        assert!((400.0 * disk - 1.0).abs() < 1e-12 && (disk + 1199.0 * memory - 1.0).abs() < 1e-12);
        for (single, unique) in [(0.0, 0.0), (1.0, 1.0), (50.0, 1.0), (3.0, 9.0)] {
            let Price { disk, memory } = Price::measured(single, unique);
            assert!(0.0 < memory && memory <= disk && disk <= 1.0, "{single} {unique}");
        }
    }

    #[test]
    fn costs_are_interpolated_between_rates_and_scaled_beyond() {
        let point = |rate, unique_files| Calibration { rate: Rate(rate), single_file: 900, unique_files };
        let table = [point(300, 50), point(100, 100)];
        for (rate, cost) in [(50, 0.005), (100, 0.01), (200, 0.015), (300, 0.02), (600, 0.04)] {
            assert!((Price::calibrated(&table, Rate(rate)).unwrap().disk - cost).abs() < 1e-12, "{rate}");
        }
        assert_eq!(Price::calibrated(&[], Rate(1)), None);
    }
}
