//! The pool as it would be after the loss that its streams would feel most.

use super::cost::{Costs, random_positioning};
use super::{Demand, DiskView, Situation, Subset};
use crate::units::Direction;

/// The losses tried, fullest disks first. That is every disk of most pools, and bounds the time on the others.
const MOST_TRIED: usize = 8;

pub struct Survivors {
    disks: Vec<DiskView>,
    lost: Subset,
}

impl Survivors {
    /// After losing `count` disks, or all but one. Parity misses the fullest disks most, and copies the fastest.
    pub fn of_worst_loss<'d>(
        s: &Situation, streams: impl Iterator<Item = &'d Demand> + Clone, count: usize,
    ) -> Option<Survivors> {
        let count = count.min(s.disks.len().saturating_sub(1));
        if count == 0 {
            return None;
        }
        let block_times = Vec::from_iter(s.disks.iter().map(|disk| {
            let transfer = disk.profile.rate(Direction::Read, 0.5).time_for(s.block).as_secs_f64();
            (random_positioning(&disk.profile, 1.0).mean + transfer) * disk.slowdown
        }));
        let mut fastest = Vec::from_iter(0..s.disks.len());
        fastest.sort_by(|&a, &b| block_times[a].total_cmp(&block_times[b]));
        let mut fullest = fastest.clone();
        fullest.sort_by(|&a, &b| s.disks[b].share.total_cmp(&s.disks[a].share));

        let tried = fullest.windows(count).take(MOST_TRIED).chain([&fastest[..count]]).map(|gone| {
            let survivors = Survivors::without(s, gone);
            (Costs::of(&survivors.situation(s), streams.clone()).utilisation(), survivors)
        });
        tried.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, survivors)| survivors)
    }

    fn without(s: &Situation, gone: &[usize]) -> Survivors {
        let left = s.disks.iter().enumerate().filter(|(n, _)| !gone.contains(n));
        let mut disks = Vec::from_iter(left.map(|(_, disk)| disk.clone()));
        let (stored, count) = (disks.iter().map(|disk| disk.share).sum::<f64>(), disks.len() as f64);
        for disk in &mut disks {
            disk.share = if stored > 0.0 { disk.share / stored } else { 1.0 / count };
        }
        let lost = Subset { disks: s.lost.disks + gone.len(), share: 1.0 - stored * (1.0 - s.lost.share) };
        Survivors { disks, lost }
    }

    pub fn situation<'a>(&'a self, before: &Situation<'a>) -> Situation<'a> {
        Situation { disks: &self.disks, lost: self.lost, ..*before }
    }
}
