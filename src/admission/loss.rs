//! The pool as it would be after the loss that its streams would feel most.

use super::cost::{Costs, random_positioning};
use super::division::{self, Division};
use super::{Demand, DiskView, Situation, Subset};
use crate::units::Direction;

/// The losses tried, fullest disks first. That is every disk of most pools, and bounds the time on the others.
const MOST_TRIED: usize = 8;

pub struct Survivors {
    disks: Vec<DiskView>,
    lost: Subset,
}

impl Survivors {
    /// After losing `count` disks, or all but one. With a `newcomer`, only the disks that it would use matter.
    pub fn of_worst_loss(s: &Situation, newcomer: Option<&Demand>, count: usize) -> Option<Survivors> {
        let streams = s.streams.iter().chain(newcomer);
        let is_divided = division::is_needed(streams.clone());
        let strain = |left: &Situation| {
            if !is_divided {
                return Costs::of(left, streams.clone()).utilisation();
            }
            let division = Division::new(left, streams.clone());
            let devices = if newcomer.is_some() { division.newcomers() } else { division.busiest() };
            let disk = devices.into_iter().find(|&device| device < left.disks.len());
            disk.map_or(0.0, |disk| division.level(disk))
        };
        let tried = Survivors::of_bad_losses(s, newcomer, count).into_iter();
        let tried = tried.map(|survivors| (strain(&survivors.situation(s)), survivors));
        tried.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, survivors)| survivors)
    }

    /// Parity misses the fullest disks most, and copies the fastest. Narrow streams miss their own.
    pub fn of_bad_losses(s: &Situation, newcomer: Option<&Demand>, count: usize) -> Vec<Survivors> {
        let count = count.min(s.disks.len().saturating_sub(1));
        if count == 0 {
            return Vec::new();
        }
        let block_times = Vec::from_iter(s.disks.iter().map(|disk| {
            let transfer = disk.profile.rate(Direction::Read, 0.5).time_for(s.block).as_secs_f64();
            (random_positioning(&disk.profile, 1.0).mean + transfer) * disk.slowdown
        }));
        let mut fastest = Vec::from_iter(0..s.disks.len());
        fastest.sort_by(|&a, &b| block_times[a].total_cmp(&block_times[b]));
        let mut fullest = fastest.clone();
        fullest.sort_by(|&a, &b| s.disks[b].share.total_cmp(&s.disks[a].share));
        let streams = s.streams.iter().chain(newcomer);
        let division = division::is_needed(streams.clone()).then(|| Division::new(s, streams));
        if let Some(division) = division.filter(Division::has_narrow) {
            let portions =
                newcomer.and_then(|stream| stream.site.layout()).map_or(&[][..], |it| &it.portions);
            let is_own =
                |disk: usize| portions.iter().any(|portion| portion.disks.contains(&s.disks[disk].id));
            fullest.sort_by(|&a, &b| {
                is_own(b).cmp(&is_own(a)).then(division.level(b).total_cmp(&division.level(a)))
            });
        }
        let tried = fullest.windows(count).take(MOST_TRIED).chain([&fastest[..count]]);
        tried.map(|gone| Survivors::without(s, gone)).collect()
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
