//! Which followers will lose the cache: SPAC's look-ahead, at a few moments rather than in every round.
//!
//! A follower stays the same playing time behind its leader, so the bytes between them grow in busy
//! scenes. When they no longer all fit, the cache gives up those with the furthest next reference.

use super::{Demand, Situation};
use crate::promises::GOOD_LEAD;
use crate::units::{Direction, StreamId};
use rustc_hash::FxHashSet;
use std::time::Duration;

/// Seconds from now at which to check. Beyond these, seeks and departures make prediction useless.
const MOMENTS: [u64; 7] = [8, 16, 32, 64, 128, 256, 512];
/// The part of the budget that streams can count on.
const USABLE: f64 = 0.9;

struct Gap<'d> {
    follower: &'d Demand,
    /// Playing times. Without an index the gap is taken to stay as it is.
    from: Duration,
    to: Duration,
    bytes: u64,
}

impl Gap<'_> {
    fn bytes_after(&self, wait: Duration) -> u64 {
        let Some(index) = &self.follower.index else { return self.bytes };
        // A reader beyond the index is in a file that grows, which has no end yet.
        let end = if self.to > index.duration() { u64::MAX } else { index.size() };
        let reached = |time: Duration| index.offset_at(time.saturating_add(wait)).min(end);
        reached(self.to).saturating_sub(reached(self.from))
    }
}

fn gaps<'d>(streams: impl Iterator<Item = &'d Demand>) -> Vec<Gap<'d>> {
    let mut readers: Vec<_> = streams.filter(|stream| stream.direction == Direction::Read).collect();
    readers.sort_unstable_by_key(|stream| (stream.file, stream.position, !stream.supply.from_memory));
    let pairs = readers.windows(2).filter(|pair| pair[0].file == pair[1].file && pair[0].supply.from_memory);
    let gap = |pair: &[&'d Demand]| {
        let (follower, behind, ahead) = (pair[0], pair[0].position.0, pair[1].position.0);
        let time = |offset| follower.index.as_ref().map_or(Duration::ZERO, |index| index.time_at(offset));
        Gap { follower, from: time(behind), to: time(ahead), bytes: ahead - behind }
    };
    pairs.map(gap).collect()
}

pub fn falling<'d>(s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone) -> FxHashSet<StreamId> {
    let mut falling = FxHashSet::default();
    if !streams.clone().any(|stream| stream.supply.from_memory && stream.deviation.0 > 0) {
        return falling;
    }
    let buffer = |stream: &Demand| {
        // More lead is not counted, because the memory plan shortens it before it drops a follower.
        stream.supply.access.as_f64() / 2.0 + stream.mean.bytes_in(stream.supply.lead.min(GOOD_LEAD)).as_f64()
    };
    let buffers: f64 = streams.clone().filter(|stream| !stream.supply.from_memory).map(buffer).sum();
    let mut gaps = gaps(streams);
    // The memory plan has already found room for the current gaps, so never assume less than that.
    let room = (USABLE * s.memory.as_f64() - buffers).max(gaps.iter().map(|gap| gap.bytes as f64).sum());
    gaps.sort_unstable_by_key(|gap| (gap.to.saturating_sub(gap.from), gap.bytes));
    for wait in MOMENTS.map(Duration::from_secs) {
        let mut held = 0.0;
        let lost = gaps.iter().skip_while(|gap| {
            held += gap.bytes_after(wait) as f64;
            held <= room
        });
        falling.extend(lost.map(|gap| gap.follower.id));
    }
    falling
}
