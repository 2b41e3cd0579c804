//! A disk's measured timing. Positions and strokes are fractions of the disk, 0 being its first byte.

use crate::units::{Direction, Rate, seconds};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Part of the on-disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// In order of rising stroke. Rotational delay is not included.
    pub seeks: Vec<SeekPoint>,
    /// Zero for flash.
    pub revolution: Duration,
    /// Equal shares of the disk's bytes, outermost first.
    pub zones: Vec<Zone>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SeekPoint {
    pub stroke: f64,
    pub time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zone {
    pub read: Rate,
    pub write: Rate,
}

impl Profile {
    /// A current 7200 rpm drive: 8.5 ms mean seek, 210 MB/s falling to 110 MB/s.
    pub fn hard_disk() -> Profile {
        let seek = |root: f64| SeekPoint { stroke: root * root, time: seconds(1e-3 + 14e-3 * root) };
        let zone = |at: f64| Rate((210e6 - 100e6 * at) as u64);
        Profile {
            seeks: (0..=10).map(|i| seek(f64::from(i) / 10.0)).collect(),
            revolution: seconds(60.0 / 7200.0),
            zones: (0..16)
                .map(|i| zone((f64::from(i) + 0.5) / 16.0))
                .map(|read| Zone { read, write: read })
                .collect(),
        }
    }

    /// Whether a profile read from a disk is fit to compute with.
    pub fn is_sane(&self) -> bool {
        let brief = |time: Duration| time <= Duration::from_secs(60);
        (1..=256).contains(&self.seeks.len())
            && (1..=256).contains(&self.zones.len())
            && brief(self.revolution)
            && self.seeks.iter().all(|point| (0.0..=1.0).contains(&point.stroke) && brief(point.time))
            && self.seeks.is_sorted_by(|a, b| a.stroke < b.stroke)
            && self
                .zones
                .iter()
                .all(|zone| [zone.read, zone.write].iter().all(|r| (1..1 << 48).contains(&r.0)))
    }

    pub fn seek(&self, stroke: f64) -> Duration {
        let after = self.seeks.partition_point(|point| point.stroke < stroke);
        let (low, high) = (self.seeks[after.saturating_sub(1)], self.seeks[after.min(self.seeks.len() - 1)]);
        if high.stroke <= low.stroke {
            return low.time;
        }
        let part = (stroke - low.stroke) / (high.stroke - low.stroke);
        seconds(low.time.as_secs_f64() * (1.0 - part) + high.time.as_secs_f64() * part)
    }

    /// Seek plus the mean rotational delay.
    pub fn positioning(&self, stroke: f64) -> Duration {
        self.seek(stroke) + self.revolution / 2
    }

    pub fn rate(&self, direction: Direction, position: f64) -> Rate {
        let zone = self.zones[((position * self.zones.len() as f64) as usize).min(self.zones.len() - 1)];
        match direction {
            Direction::Read => zone.read,
            Direction::Write => zone.write,
        }
    }
}
