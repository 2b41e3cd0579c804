//! Places made-up narrow streams, for the questions of how many more would fit.

use super::cost::Prices;
use super::division::Division;
use super::redundancy::Redundancy;
use super::{Demand, Layout, Portion, Site, Situation};
use crate::units::Direction;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Puts each newcomer on the `width` disks that have most time left beside `s.streams`, and its copies on the next.
pub fn spread(s: &Situation, newcomers: &mut [Demand], width: usize) {
    let Some(first) = newcomers.first().filter(|_| !s.disks.is_empty()).cloned() else { return };
    let (division, redundancy) = (Division::new(s, s.streams.iter()), Redundancy::of(s));
    let prices = Vec::from_iter(s.disks.iter().map(|disk| Prices::of(disk, s.block)));
    let is_usable = |&disk: &usize| !s.disks[disk].is_slow || s.disks.iter().all(|disk| disk.is_slow);
    // By the utilisation with one more stream, so that slower disks get fewer. Such floats sort as their bits do.
    let entry = |disk: usize| Reverse(((division.level(disk) + prices[disk].whole(&first)).to_bits(), disk));
    let mut queue = BinaryHeap::from_iter((0..s.disks.len()).filter(is_usable).map(entry));
    let width = width.clamp(1, queue.len());
    for stream in newcomers {
        let writes = stream.direction == Direction::Write;
        let has_copies = writes || !redundancy.is_coded(stream.protection);
        let copies = if has_copies { usize::from(stream.protection.copy_count()) } else { 1 };
        let taken = Vec::from_iter(std::iter::from_fn(|| queue.pop()).take(width * copies));
        let disks = Vec::from_iter(taken.iter().map(|Reverse((_, disk))| s.disks[*disk].id));
        let portion = |home: usize| Portion {
            disks: (0..copies).map(|copy| disks[(home + copy * width) % disks.len()]).collect(),
            part: 1.0 / width as f64,
        };
        stream.site = match writes {
            true => Site::written_to(&disks, stream.protection),
            false => Site::new(Layout { portions: (0..width).map(portion).collect(), on_flash: Vec::new() }),
        };
        let moved = if writes { copies as f64 * (1.0 + redundancy.encoding_in_place(stream)) } else { 1.0 };
        for Reverse((level, disk)) in taken {
            let level = f64::from_bits(level) + prices[disk].whole(stream) * moved / disks.len() as f64;
            queue.push(Reverse((level.to_bits(), disk)));
        }
    }
}
