//! The two rules for cutting a file into blocks.

use super::round_down;
use crate::disk::PAGE;
use crate::media::RateIndex;
use crate::units::{Bytes, seconds};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub const MAX_BLOCK: u64 = 256 << 20;
/// A constant-time block lasts as many rounds as it takes to average this size.
const MIN_MEAN_BLOCK: f64 = (128 << 10) as f64;
/// A round longer than this many fixed blocks is cut again, so that no access is unbounded.
const MAX_BLOCKS_A_ROUND: u64 = 4;

/// Part of the on-disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    #[default]
    Fixed,
    ConstantTime,
}

impl Layout {
    pub fn name(self) -> &'static str {
        match self {
            Layout::Fixed => "fixed",
            Layout::ConstantTime => "ctl",
        }
    }
}

pub struct Cutter {
    pub block: Bytes,
    pub round: Duration,
    /// With an index blocks have equal playing time, without one equal size.
    pub index: Option<Arc<RateIndex>>,
}

impl Cutter {
    /// The block that holds `offset`. Both ends are whole pages.
    pub fn block_at(&self, offset: u64) -> Range<u64> {
        let Some(index) = self.index.as_ref().filter(|index| offset < index.size()) else {
            let start = round_down(offset, self.block.0);
            let indexed = self.index.as_ref().map_or(0, |index| round_down(index.size(), PAGE));
            return start.max(indexed)..start + self.block.0;
        };
        let round = self.round.as_secs_f64();
        let span = round * (MIN_MEAN_BLOCK / (index.mean().as_f64() * round)).ceil();
        let edge = |n: f64| round_down(index.offset_at(seconds(n * span)), PAGE);
        let page = round_down(offset, PAGE);
        let n = (index.time_at(page + PAGE - 1).as_secs_f64() / span).floor();
        // Rounding can put the page just outside round `n`.
        let start = [n + 1.0, n, n - 1.0].map(edge).into_iter().find(|&edge| edge <= page).unwrap_or(page);
        let end =
            [n, n + 1.0, n + 2.0].map(edge).into_iter().find(|&edge| edge > page).unwrap_or(page + PAGE);
        let longest = (self.block.0 * MAX_BLOCKS_A_ROUND).min(MAX_BLOCK);
        let start = start + round_down(page - start, longest);
        start..end.min(start + longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn constant_time_blocks_tile_the_file_a_round_each() {
        let rounds: Vec<u64> = (0..100).map(|i| 600_000 + i % 7 * 300_001).collect();
        let size = rounds.iter().sum();
        let index = Arc::new(RateIndex::from_rounds(size, Duration::from_secs(100), &rounds));
        let cutter =
            Cutter { block: Bytes(16 << 20), round: Duration::from_secs(2), index: Some(index.clone()) };
        let mut at = 0;
        for _ in 0..49 {
            let block = cutter.block_at(at);
            assert_eq!((block.start, cutter.block_at(block.end - 1)), (at, block.clone()));
            let played = (index.time_at(block.end) - index.time_at(at)).as_secs_f64();
            assert!((played - 2.0).abs() < 0.02, "{played}");
            at = block.end;
        }
    }
}
