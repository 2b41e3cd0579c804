//! What flash and sleeping disks do for a library: how many openings fit, and how soon a title starts.

use super::{Basis, Model, Plan, Stream};
use crate::admission::cost::random_positioning;
use crate::admission::{Config, PolicyName};
use crate::disk::model::Model as Drive;
use crate::disk::profile::Profile;
use crate::layout::CELL;
use crate::layout::protection::Protection;
use crate::layout::width::Width;
use crate::promises::{LONGEST_PROBE, SPIN_UP_COVER};
use crate::units::{Bytes, Direction, MIB, seconds};
use std::sync::Arc;
use std::time::Duration;

/// The playing time that flash holds of each title.
pub const OPENING: Duration = SPIN_UP_COVER.saturating_add(LONGEST_PROBE);
/// Allowed for each title's index, poster and subtitles.
const EXTRAS: u64 = 4 * MIB;
/// The part of a flash device that openings are taken to have. The log and new writes need the rest.
const FOR_OPENINGS: f64 = 0.8;
/// The playing time in a stream's first read, in seconds.
const FIRST_READ: f64 = 0.6;

impl Plan {
    /// The kinds that are read. If none is, the library consists of what is recorded.
    fn titles(&self) -> impl Iterator<Item = &Stream> + Clone {
        let has_readers = self.streams.iter().any(|kind| kind.direction == Direction::Read);
        self.streams.iter().filter(move |kind| kind.direction == Direction::Read || !has_readers)
    }

    fn mean_over_titles(&self, value: impl Fn(&Stream) -> f64) -> f64 {
        self.titles().map(value).sum::<f64>() / self.titles().count() as f64
    }

    /// What one title takes of flash, on average.
    pub fn opening(&self) -> Bytes {
        let head = |kind: &Stream| match &kind.index {
            Some(index) => index.offset_at(OPENING).min(index.size()) as f64,
            None => kind.rate.mean * OPENING.as_secs_f64(),
        };
        let cells = self.mean_over_titles(|kind| (head(kind) / CELL as f64).ceil());
        Bytes((cells * CELL as f64) as u64 + EXTRAS)
    }

    pub fn titles_covered_by(&self, flash: Bytes) -> u64 {
        (flash.as_f64() * FOR_OPENINGS / self.opening().as_f64()) as u64
    }

    /// In whole MiB.
    pub fn flash_for(&self, titles: u64) -> Bytes {
        let bytes = self.opening().as_f64() * titles as f64 / FOR_OPENINGS;
        Bytes((((bytes / MIB as f64) as u64).saturating_add(1)).saturating_mul(MIB))
    }

    /// The viewers of popular titles that one solid-state device serves, beside those on the hard disks.
    pub fn streams_on_flash(&self) -> u64 {
        let viewer = |kind: &Stream| Stream { direction: Direction::Read, ..kind.clone() };
        let plan = Plan {
            profiles: vec![Arc::new(Drive::Ssd.profile())],
            streams: self.titles().map(viewer).collect(),
            protection: Protection::NONE,
            width: Width::All,
            config: Config { miss: self.config.miss, ..Config::default() },
            ..self.clone()
        };
        plan.max_streams(Model::Policy(PolicyName::Auto), Basis::Mount, 1).streams
    }

    /// A title's first read from an idle device that is awake.
    pub fn start_on(&self, device: &Profile) -> Duration {
        let bytes = self.mean_over_titles(|kind| kind.rate.mean) * FIRST_READ;
        let transfer = bytes / device.rate(Direction::Read, self.fill / 2.0).as_f64();
        seconds(random_positioning(device, self.fill).mean + transfer)
    }
}
