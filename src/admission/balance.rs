//! Divides reads among the disks that have a copy, as choosing the shortest queue does in the long run.

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

/// Every sweep leaves a division that the disks could follow, so stopping early errs on the safe side.
const SWEEPS: usize = 12;
/// Reads that cost nothing still have to go somewhere.
const LEAST_WORK: f64 = 1e-9;

pub type Devices = SmallVec<[usize; 2]>;

/// The reads that have a copy on each of the same devices.
struct Choice {
    devices: Devices,
    /// For each of them: its utilisation if it served all these reads, and the part that it does serve.
    whole: SmallVec<[f64; 2]>,
    parts: SmallVec<[f64; 2]>,
}

#[derive(Default)]
pub struct Choices {
    all: Vec<Choice>,
    numbers: FxHashMap<Devices, usize>,
}

impl Choice {
    /// Pours the reads onto the least busy devices until those are level.
    fn pour(&mut self, levels: &mut [f64]) {
        for (n, &device) in self.devices.iter().enumerate() {
            levels[device] -= self.parts[n] * self.whole[n];
        }
        let mut order = Devices::from_iter(0..self.devices.len());
        order.sort_by(|&a, &b| levels[self.devices[a]].total_cmp(&levels[self.devices[b]]));
        let floor = levels[self.devices[order[0]]];
        let (mut rise, mut filled, mut speed) = (f64::INFINITY, 0.0, 0.0);
        for n in order {
            let above = levels[self.devices[n]] - floor;
            if above < rise {
                (filled, speed) = (filled + above / self.whole[n], speed + 1.0 / self.whole[n]);
                rise = (1.0 + filled) / speed;
            }
        }
        for (n, &device) in self.devices.iter().enumerate() {
            self.parts[n] = ((rise - (levels[device] - floor)) / self.whole[n]).clamp(0.0, 1.0);
            levels[device] += self.parts[n] * self.whole[n];
        }
    }
}

impl Choices {
    /// Enters reads that would keep a device so busy if it served them all. Returns the number of their choice.
    pub fn add(&mut self, mut devices: Devices, work: impl Fn(usize) -> f64) -> usize {
        devices.sort_unstable();
        devices.dedup();
        let number = *self.numbers.entry(devices).or_insert_with_key(|devices| {
            let (whole, parts) = (smallvec![LEAST_WORK; devices.len()], smallvec![0.0; devices.len()]);
            self.all.push(Choice { devices: devices.clone(), whole, parts });
            self.all.len() - 1
        });
        let Choice { devices, whole, .. } = &mut self.all[number];
        devices.iter().zip(whole).for_each(|(&device, whole)| *whole += work(device));
        number
    }

    /// Adds all the reads to the devices' utilisations.
    pub fn balance(&mut self, levels: &mut [f64]) {
        for _ in 0..SWEEPS {
            self.all.iter_mut().for_each(|choice| choice.pour(levels));
        }
    }

    /// The devices of a choice, each with the part of its reads that it serves.
    pub fn parts(&self, number: usize) -> impl Iterator<Item = (usize, f64)> {
        let Choice { devices, parts, .. } = &self.all[number];
        devices.iter().copied().zip(parts.iter().copied())
    }
}
