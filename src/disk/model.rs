//! Built-in disks, and the time that one of them takes over a sequence of requests.

use super::profile::{Profile, SeekPoint, Zone};
use crate::text::printable;
use crate::units::{Direction, KIB, MIB, Rate, Time, seconds};
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    /// A current 7200 rpm drive.
    Hdd7200,
    /// The Seagate Cheetah X15 of Zimmermann and Fu's TRAC paper.
    CheetahX15,
    /// The Quantum Viking of Nerjes, Muth and Weikum.
    QuantumViking,
    /// The simulated disk of Vin, Goyal and Goyal.
    Vin,
    /// A SATA flash drive.
    Ssd,
}

#[derive(Debug, thiserror::Error)]
#[error("no disk model is called '{0}'; choose one of {names}", names = Model::NAMES.join(", "))]
pub struct UnknownModel(String);

impl Model {
    /// A pool that emulates this model has flash all the same.
    pub fn or_flash(self, is_flash: bool) -> Model {
        if is_flash { Model::Ssd } else { self }
    }

    const ALL: [Model; 5] = [Model::Hdd7200, Model::CheetahX15, Model::QuantumViking, Model::Vin, Model::Ssd];
    pub const NAMES: [&str; 5] = ["hdd-7200", "cheetah-x15", "quantum-viking", "vin", "ssd"];

    pub fn profile(self) -> Profile {
        match self {
            Model::Hdd7200 => Profile::hard_disk(),
            Model::CheetahX15 => cheetah_x15(),
            Model::QuantumViking => quantum_viking(),
            Model::Vin => {
                let revolution = 16.66e-3;
                let rate = Rate(((128 * 32 * KIB) as f64 / revolution) as u64);
                Profile {
                    seeks: seek_curve(1, |stroke| 4.0 + 0.02 * 1024.0 * stroke),
                    revolution: seconds(revolution),
                    zones: vec![Zone { read: rate, write: rate }],
                }
            }
            Model::Ssd => Profile {
                seeks: seek_curve(1, |_| 0.1),
                revolution: Duration::ZERO,
                zones: vec![Zone { read: Rate(530_000_000), write: Rate(480_000_000) }],
            },
        }
    }
}

/// Samples most closely at short strokes, where a seek curve bends.
fn seek_curve(steps: u32, milliseconds: impl Fn(f64) -> f64) -> Vec<SeekPoint> {
    let strokes = (0..=steps).map(|step| (f64::from(step) / f64::from(steps)).powi(2));
    strokes.map(|stroke| SeekPoint { stroke, time: seconds(milliseconds(stroke) * 1e-3) }).collect()
}

fn cheetah_x15() -> Profile {
    // The paper's Table 2: size in 72nds of the disk, then read and write rates in MiB/s.
    const ZONES: [(usize, f64, f64); 9] = [
        (24, 57.5, 38.4),
        (7, 55.4, 37.6),
        (6, 54.7, 36.8),
        (8, 52.7, 36.2),
        (6, 50.6, 35.3),
        (5, 48.1, 34.5),
        (6, 45.6, 33.1),
        (5, 43.6, 32.2),
        (5, 41.9, 31.7),
    ];
    let rate = |mib: f64| Rate((mib * MIB as f64) as u64);
    let zone = |(shares, read, write)| vec![Zone { read: rate(read), write: rate(write) }; shares];
    Profile {
        seeks: seek_curve(18, |stroke| match stroke * 100.0 {
            percent @ ..=5.0 => 1.0 + 0.6 * percent.sqrt(),
            percent => 2.1 + 0.05 * percent,
        }),
        revolution: Duration::from_millis(4),
        zones: ZONES.into_iter().flat_map(zone).collect(),
    }
}

fn quantum_viking() -> Profile {
    const REVOLUTION: f64 = 8.34e-3;
    const SHARES: u32 = 60;
    // The paper's 15 zones have equal numbers of tracks, so the outer ones hold more of the bytes.
    let tracks: Vec<f64> =
        (0..15).map(|zone| 95744.0 - (95744.0 - 58368.0) * f64::from(zone) / 14.0).collect();
    let total: f64 = tracks.iter().sum();
    let zone = |share: u32| {
        let mut before = (f64::from(share) + 0.5) / f64::from(SHARES) * total;
        let track = tracks.iter().find(|&&track| {
            before -= track;
            before < 0.0
        });
        let rate = Rate((track.unwrap_or(&58368.0) / REVOLUTION) as u64);
        Zone { read: rate, write: rate }
    };
    Profile {
        seeks: seek_curve(18, |stroke| match stroke * 6720.0 {
            cylinders @ ..1344.0 => 1.867 + 0.1315 * cylinders.sqrt(),
            cylinders => 3.8635 + 0.0021 * cylinders,
        }),
        revolution: seconds(REVOLUTION),
        zones: (0..SHARES).map(zone).collect(),
    }
}

impl FromStr for Model {
    type Err = UnknownModel;
    fn from_str(name: &str) -> Result<Model, UnknownModel> {
        let known = Model::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        known.map(|index| Model::ALL[index]).ok_or_else(|| UnknownModel(printable(name)))
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Model::NAMES[*self as usize])
    }
}

/// The heads of one modelled disk. Addresses are scaled so that a disk of any size spans the full stroke.
#[derive(Clone)]
pub struct Arm {
    profile: Profile,
    size: f64,
    /// Just past the last byte transferred.
    position: u64,
    /// Seconds that a read from the first byte takes to reach each zone.
    reading: Vec<f64>,
    writing: Vec<f64>,
}

impl Arm {
    pub fn new(model: Model, size: u64) -> Arm {
        let (profile, size) = (model.profile(), size.max(1) as f64);
        let zone_size = size / profile.zones.len() as f64;
        let sweep = |rate: fn(&Zone) -> Rate| {
            let mut times = vec![0.0];
            for zone in &profile.zones {
                times.push(times[times.len() - 1] + zone_size / rate(zone).as_f64());
            }
            times
        };
        Arm {
            reading: sweep(|zone| zone.read),
            writing: sweep(|zone| zone.write),
            profile,
            size,
            position: 0,
        }
    }

    /// The time for a request that the disk begins at `now`: seek, rotation and transfer.
    pub fn serve(&mut self, now: Time, direction: Direction, address: u64, len: u64) -> Duration {
        let positioning = self.positioning(now, address);
        self.position = address + len;
        seconds(positioning + self.sweep(direction, self.position) - self.sweep(direction, address))
    }

    pub fn flush(&self) -> Duration {
        self.profile.revolution.max(Duration::from_millis(1))
    }

    /// A request that starts where the last one ended needs no positioning, thanks to the drive's buffer.
    fn positioning(&self, now: Time, address: u64) -> f64 {
        if address == self.position {
            return 0.0;
        }
        let seek = self.profile.seek(address.abs_diff(self.position) as f64 / self.size).as_secs_f64();
        if self.profile.revolution.is_zero() {
            return seek;
        }
        // The disk is modelled as one spiral track, so the time to read up to a byte also gives its angle.
        let ahead = self.sweep(Direction::Read, address) - now.as_secs_f64() - seek;
        seek + ahead.rem_euclid(self.profile.revolution.as_secs_f64())
    }

    fn sweep(&self, direction: Direction, address: u64) -> f64 {
        let times = match direction {
            Direction::Read => &self.reading,
            Direction::Write => &self.writing,
        };
        let zones = address as f64 / self.size * self.profile.zones.len() as f64;
        let zone = (zones as usize).min(self.profile.zones.len() - 1);
        times[zone] + (times[zone + 1] - times[zone]) * (zones - zone as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    /// Bytes a second over reads of `len` bytes from random places.
    fn random_reads(model: Model, len: u64) -> f64 {
        let (mut arm, mut now, mut rng) = (Arm::new(model, 16 * GIB), Time(0), fastrand::Rng::with_seed(1));
        for _ in 0..20_000 {
            now += arm.serve(now, Direction::Read, rng.u64(..(16 * GIB - len) / 4096) * 4096, len);
        }
        20_000.0 * len as f64 / now.as_secs_f64()
    }

    #[test]
    fn names_round_trip_and_profiles_are_sane() {
        for name in Model::NAMES {
            let model: Model = name.parse().unwrap();
            assert_eq!(model.to_string(), name);
            assert!(model.profile().is_sane(), "{name}");
        }
        assert!("floppy".parse::<Model>().unwrap_err().to_string().contains("hdd-7200"));
    }

    #[test]
    fn a_hard_disk_pays_for_seeks_and_rotation() {
        let accesses = random_reads(Model::Hdd7200, 4096) / 4096.0;
        assert!((77.0..81.0).contains(&accesses), "8.5 ms and half a turn each, but {accesses} a second");
        let rate = random_reads(Model::Hdd7200, 16 * MIB);
        assert!((135e6..142e6).contains(&rate), "{rate}");
    }

    #[test]
    fn rereading_a_page_takes_one_turn_and_continuing_takes_none() {
        let (mut arm, mut now) = (Arm::new(Model::CheetahX15, GIB), Time(0));
        now += arm.serve(now, Direction::Read, GIB / 2, 4096);
        let again = arm.serve(now, Direction::Read, GIB / 2, 4096);
        assert!(again.abs_diff(Duration::from_millis(4)) < Duration::from_micros(1), "{again:?}");
        assert!(arm.serve(now + again, Direction::Read, GIB / 2 + 4096, 4096) < Duration::from_micros(100));
    }

    #[test]
    fn the_x15_has_the_mean_rate_that_its_paper_quotes() {
        let zones = Model::CheetahX15.profile().zones;
        let mean = zones.iter().map(|zone| zone.read.as_f64()).sum::<f64>() / zones.len() as f64;
        assert!((mean / MIB as f64 - 52.26).abs() < 0.01);
    }
}
