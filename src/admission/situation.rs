//! What a policy is told, and what it answers.

use super::{Site, Subset};
use crate::disk::profile::Profile;
use crate::layout::protection::Protection;
use crate::media::RateIndex;
use crate::units::{Bytes, Direction, DiskId, Ino, Rate, StreamId, Time};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// One stream's claim on the pool.
#[derive(Clone, Debug)]
pub struct Demand {
    pub id: StreamId,
    pub direction: Direction,
    /// Passes a worst-case test and is never postponed.
    pub guaranteed: bool,
    /// The mean, deviation and peak of its bytes per second.
    pub mean: Rate,
    pub deviation: Rate,
    pub peak: Rate,
    pub file: Ino,
    /// Absent for recordings and for readers known only by their pace.
    pub index: Option<Arc<RateIndex>>,
    pub position: Bytes,
    /// How far the position swings about its playback, for a reader that rests between bursts.
    pub swing: Bytes,
    /// For a title in many files, their mean size. No access is longer.
    pub file_size: Option<Bytes>,
    /// The file's. It decides which disks may move the bytes, and how many times they are moved.
    pub protection: Protection,
    /// Where on the disks the rest of the file lies, or will be written: 0 is outermost, 1 innermost.
    pub zone: f64,
    pub site: Site,
    /// The index of the configured share that it counts against.
    pub service: Option<usize>,
    pub started: Time,
    /// It was admitted as a follower served from the cache.
    pub admitted_from_memory: bool,
    /// How long it has been postponed so far.
    pub postponed_for: Duration,
    pub supply: Supply,
}

impl Demand {
    /// A guaranteed follower keeps its disk time, since it could not be postponed if it lost the cache.
    pub fn needs_disks(&self) -> bool {
        self.guaranteed || !self.supply.from_memory
    }
}

/// How the memory plan serves a stream.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Supply {
    /// The cache holds everything between it and a stream ahead of it, and has room to go on doing so.
    pub from_memory: bool,
    /// Bytes moved for each positioning of an arm.
    pub access: Bytes,
    /// How long before it is due an access is queued.
    pub lead: Duration,
}

impl Supply {
    /// The part of the lead that background work may not use up. The rest leaves room to reorder seeks.
    pub fn assured_lead(self) -> Duration {
        self.lead.mul_f64(0.8)
    }
}

/// A disk or a flash device in service.
#[derive(Clone, Debug)]
pub struct DiskView {
    pub id: DiskId,
    /// Safe to print.
    pub name: String,
    pub profile: Arc<Profile>,
    /// Recent service times over what the profile predicts for the same accesses; 1 until measured.
    pub slowdown: f64,
    /// The recent mean time to position the arm, before `slowdown`, once enough were seen.
    pub positioning: Option<Duration>,
    /// Its part of the stored bytes. The parts of all disks in service add up to 1.
    pub share: f64,
    /// Reads avoid it where they can.
    pub is_slow: bool,
}

/// One rate's results from `cmfs calibrate`. Part of the on-disk format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    pub rate: Rate,
    /// Streams carried when all play one file.
    pub single_file: u32,
    /// Streams carried when each plays its own.
    pub unique_files: u32,
}

#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub now: Time,
    pub disks: &'a [DiskView],
    /// They hold no share of the files, and serve only the streams whose site names them.
    pub flash: &'a [DiskView],
    /// The members that are not in service.
    pub lost: Subset,
    /// How many disks there were to spread the stored parity groups over, those lost since included.
    pub width: usize,
    /// What a dead disk held is being made anew.
    pub is_rebuilding: bool,
    /// Those that hold a reservation, oldest first.
    pub streams: &'a [Demand],
    pub block: Bytes,
    pub round: Duration,
    /// The `cache=` budget.
    pub memory: Bytes,
    /// Empty until the pool is calibrated.
    pub calibration: &'a [Calibration],
}

/// What the disks did for streams in the second that just ended, summed over the pool.
#[derive(Clone, Copy, Debug, Default)]
pub struct Served {
    pub bytes: Bytes,
    pub accesses: u64,
    pub busy: Duration,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    /// What ran out, in a word or two: "disk time", "buffer memory", "copy bandwidth", "share".
    pub short: &'static str,
    /// The figures, in a sentence for the log.
    pub detail: String,
}
