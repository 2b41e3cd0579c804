//! Times a disk, destroying what it holds.
//!
//! Reads are timed only where test data was written first, because unallocated parts of a sparse image, a
//! thin volume or a trimmed flash drive are answered without touching the medium.

use super::fit::{self, AccessCurve};
use super::sequential::{MIN_REQUESTS, REQUEST, Run, test_data};
use crate::disk::profile::{Profile, SeekPoint, Zone};
use crate::disk::{Disk, PAGE, buffer};
use crate::units::{MIB, Rate, seconds};
use fastrand::Rng;
use std::io::{IoSlice, IoSliceMut, Result};
use std::ops::Range;
use std::time::{Duration, Instant};

const ZONES: u32 = 32;
/// Seconds. A random read faster than this came from flash or from the drive's cache.
const FASTEST_ACCESS: f64 = 1e-3;
/// Bytes a second that no single hard disk sustains.
const BEYOND_HARD_DISKS: f64 = 350e6;

/// How many samples to take, and for how long.
struct Effort {
    areas: u64,
    /// A run over one area ends at either limit.
    run_bytes: u64,
    run_time: Duration,
    seek_samples: usize,
    seek_time: Duration,
}

const BRIEF: Effort = Effort {
    areas: 3,
    run_bytes: 24 * MIB,
    run_time: Duration::from_millis(300),
    seek_samples: 100,
    seek_time: Duration::from_millis(300),
};

/// Also writes several times what a drive can cache, so that the reads come from the platters.
const THOROUGH: Effort = Effort {
    areas: 12,
    run_bytes: 96 * MIB,
    run_time: Duration::from_millis(380),
    seek_samples: 500,
    seek_time: Duration::from_millis(3800),
};

pub struct Profiler<'a> {
    disk: &'a dyn Disk,
    /// Called with the fraction of the work that is done.
    progress: &'a dyn Fn(f64),
    rng: Rng,
    /// Every range that now holds test data.
    pub written: Vec<Range<u64>>,
}

impl<'a> Profiler<'a> {
    /// The disk must hold at least 16 MiB.
    pub fn new(disk: &'a dyn Disk, progress: &'a dyn Fn(f64)) -> Profiler<'a> {
        Profiler { disk, progress, rng: Rng::new(), written: Vec::new() }
    }

    /// `may_rotate` is the kernel's rotational flag. It is only a hint: virtual drives get it wrong.
    pub fn measure(&mut self, may_rotate: bool) -> Result<Profile> {
        let glance = self.accesses(std::slice::from_ref(&(0..self.disk.size())), 15, Duration::MAX)?;
        if !is_mechanical(&glance) {
            let profile = self.survey(&BRIEF)?;
            // A sparse image on a hard disk seems to be flash while its data fits the drive's cache.
            let suspect = may_rotate && profile.zones[0].write.as_f64() < BEYOND_HARD_DISKS;
            if profile.revolution.is_zero() && !suspect {
                return Ok(profile);
            }
        }
        self.survey(&THOROUGH)
    }

    fn survey(&mut self, effort: &Effort) -> Result<Profile> {
        let size = self.disk.size();
        let count = effort.areas.min(size / (MIN_REQUESTS * REQUEST));
        let room = effort.run_bytes.min(size / count) / REQUEST * REQUEST - REQUEST;
        let (mut writes, mut reads) = (Vec::new(), Vec::new());
        for index in 0..count {
            let start = PAGE + (size - room - PAGE) / PAGE * index / (count - 1) * PAGE;
            self.written.push(start - PAGE..start + room);
            writes.push(Run::write(self.disk, start..start + room, effort.run_time)?);
            (self.progress)(0.38 * writes.len() as f64 / count as f64);
        }
        let areas: Vec<_> = writes.iter().map(|run| run.area.clone()).collect();
        for area in &areas {
            reads.push(Run::read(self.disk, area.clone(), effort.run_time)?);
            (self.progress)(0.38 + 0.34 * reads.len() as f64 / count as f64);
        }
        let mut accesses = Vec::new();
        for step in 1..=10 {
            accesses.extend(self.accesses(&areas, effort.seek_samples / 10, effort.seek_time / 10)?);
            (self.progress)(0.72 + 0.026 * f64::from(step));
        }
        if !is_mechanical(&accesses) {
            return Ok(flash(&accesses, &reads, &writes));
        }
        let curve = AccessCurve::fit(&without_cache_hits(&accesses, size));
        let revolution = curve.revolution(self.rewrite_cycle(areas[0].start)?);
        let sample =
            |run: &Run| (run.area.start.midpoint(run.area.end) as f64 / size as f64, run.steady_rate());
        let [reads, writes] = [reads, writes].map(|runs| Vec::from_iter(runs.iter().map(sample)));
        let zone = |index| {
            let position = (f64::from(index) + 0.5) / f64::from(ZONES);
            let read = fit::rate_at(&reads, position);
            // A platter writes no faster than it reads, so a higher write rate came from the cache.
            Zone { read: rate(read), write: rate(fit::rate_at(&writes, position).min(read)) }
        };
        let zones = (0..ZONES).map(zone).collect();
        Ok(Profile { seeks: curve.seeks(revolution), revolution: seconds(revolution), zones })
    }

    /// Reads single pages at random, and returns the address and the seconds of each.
    fn accesses(&mut self, areas: &[Range<u64>], most: usize, limit: Duration) -> Result<Vec<(u64, f64)>> {
        let (mut page, mut samples, began) = (buffer::aligned(PAGE as usize), Vec::new(), Instant::now());
        while samples.len() < 3 || (samples.len() < most && began.elapsed() < limit) {
            let area = &areas[self.rng.usize(..areas.len())];
            let address = self.rng.u64(area.start / PAGE..area.end / PAGE) * PAGE;
            let asked = Instant::now();
            self.disk.read(address, &mut [IoSliceMut::new(&mut page)])?;
            samples.push((address, asked.elapsed().as_secs_f64()));
        }
        Ok(samples)
    }

    /// Seconds for each write and flush of one page. Rereading it would only time the drive's cache.
    fn rewrite_cycle(&self, address: u64) -> Result<f64> {
        let (page, began) = (test_data(PAGE), Instant::now());
        let mut completions = Vec::new();
        while completions.len() < 3 || (completions.len() < 24 && began.elapsed() < Duration::from_secs(1)) {
            self.disk.write(address, &[IoSlice::new(&page)])?;
            self.disk.flush()?;
            completions.push(began.elapsed().as_secs_f64());
        }
        Ok(fit::median(completions.windows(2).map(|pair| pair[1] - pair[0])))
    }
}

fn is_mechanical(accesses: &[(u64, f64)]) -> bool {
    fit::median(accesses.iter().map(|access| access.1)) > 2.0 * FASTEST_ACCESS
}

/// Pairs each access with the stroke that it took. One that the drive's cache served did not move the arm.
fn without_cache_hits(accesses: &[(u64, f64)], size: u64) -> Vec<(f64, f64)> {
    let misses: Vec<_> = accesses.iter().filter(|access| access.1 >= FASTEST_ACCESS).collect();
    misses.windows(2).map(|pair| (pair[0].0.abs_diff(pair[1].0) as f64 / size as f64, pair[1].1)).collect()
}

fn flash(accesses: &[(u64, f64)], reads: &[Run], writes: &[Run]) -> Profile {
    let typical = |runs: &[Run]| rate(fit::median(runs.iter().map(Run::overall_rate)));
    let time = seconds(fit::median(accesses.iter().map(|access| access.1)));
    Profile {
        seeks: [0.0, 1.0].map(|stroke| SeekPoint { stroke, time }).into(),
        revolution: Duration::ZERO,
        zones: vec![Zone { read: typical(reads), write: typical(writes) }],
    }
}

fn rate(bytes_a_second: f64) -> Rate {
    Rate((bytes_a_second as u64).max(1))
}
