//! The Reed-Solomon code of parity groups, over GF(2^8). `docs/format.md` defines it.
//!
//! A group of k data runs numbers them from 0 and its parity runs from k. Parity p is the sum of each data run j
//! times (255 ^ j) / (255 ^ p ^ j). That is a Cauchy matrix, so any k runs give back any other, and its columns
//! are scaled so that the first parity is plain XOR.
//!
//! The vector kernels are `rusty_erasure`'s, because it can add one run at a time to a sum, as each arrives from
//! its disk, and picks the instructions at run time. `reed-solomon-simd` needs all runs at once, and
//! `reed-solomon-erasure` fixes its instructions when it is built.

#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use rusty_erasure::gf::{inv, mul};
use rusty_erasure::kernel::Kernels;
use smallvec::SmallVec;

const MAX_DATA_RUNS: usize = 32;
const MAX_PARITY_RUNS: usize = 3;

pub type Factors = SmallVec<[u8; 24]>;

/// Run `target` (data or parity) is the sum of each of `sources` (exactly `data_runs` distinct runs, in any order)
/// times its factor. This takes a few multiplications for each source, so it may be called under the lock.
pub fn factors(data_runs: usize, sources: &[usize], target: usize) -> Factors {
    assert!((1..=MAX_DATA_RUNS).contains(&data_runs), "a group cannot have {data_runs} data runs");
    assert!(
        sources.iter().chain([&target]).all(|&run| run < data_runs + MAX_PARITY_RUNS),
        "the group has no such run"
    );
    let present = sources.iter().fold(0u64, |set, run| set | 1 << run);
    assert!(
        sources.len() == data_runs && present.count_ones() as usize == data_runs,
        "{sources:?} are not {data_runs} distinct runs"
    );
    if sources.contains(&target) {
        return sources.iter().map(|&run| u8::from(run == target)).collect();
    }

    // Up to a scale, each run is the value of one polynomial of degree below k at that run's point, so Lagrange's
    // formula takes the place of inverting a matrix. The terms of the data runs that are present cancel against
    // the scale, which leaves those of the absent data runs and of the parity runs that stand in for them.
    let point = |run: usize| if run < data_runs { run as u8 } else { 255 ^ (run - data_runs) as u8 };
    let absent: SmallVec<[usize; MAX_PARITY_RUNS]> =
        (0..data_runs).filter(|run| present & 1 << run == 0).collect();
    let stand_ins: SmallVec<[usize; MAX_PARITY_RUNS]> =
        sources.iter().copied().filter(|&run| run >= data_runs).collect();
    let weight = |run: usize| {
        let distances = |others: &[usize]| {
            others.iter().filter(|&&other| other != run).map(|&other| point(run) ^ point(other)).fold(1, mul)
        };
        let column_scale = if run < data_runs { 255 ^ point(run) } else { 1 };
        divide(mul(column_scale, distances(&absent)), distances(&stand_ins))
    };
    let target_weight = weight(target);
    sources.iter().map(|&run| divide(weight(run), mul(target_weight, point(run) ^ point(target)))).collect()
}

/// `sum[i] ^= factor * bytes[i]`, for equal lengths of any size and alignment.
pub fn add_product(sum: &mut [u8], bytes: &[u8], factor: u8) {
    static FASTEST: LazyLock<Multiplier> = LazyLock::new(|| Multiplier::new(rusty_erasure::best_kernels()));

    assert_eq!(sum.len(), bytes.len());
    match factor {
        0 => {}
        1 => sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte),
        _ => FASTEST.add_product(sum, bytes, factor),
    }
}

fn divide(dividend: u8, divisor: u8) -> u8 {
    mul(dividend, inv(divisor))
}

/// One instruction set's kernels, with the table that they need for each of the 256 factors.
struct Multiplier {
    kernels: Kernels,
    tables: Vec<u8>,
}

impl Multiplier {
    fn new(kernels: Kernels) -> Self {
        Self { kernels, tables: (kernels.init)(&Vec::from_iter(0..=u8::MAX)) }
    }

    fn add_product(&self, sum: &mut [u8], bytes: &[u8], factor: u8) {
        let size = self.kernels.table_bytes;
        (self.kernels.mad)(&self.tables[usize::from(factor) * size..][..size], bytes, sum);
    }
}
