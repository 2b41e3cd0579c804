//! How a file's bytes outlive their disks: by copies, or by parity.

use serde::{Deserialize, Serialize};
use std::cmp::Ordering;
use std::fmt;

pub const MAX_COPIES: u8 = 8;
pub const MAX_PARITY: u8 = 3;
/// The most data runs in a group, for each amount of parity. A degraded read costs that many reads, so it is
/// the least at which parity still takes only about a tenth of the space.
const MOST_DATA_RUNS: [usize; MAX_PARITY as usize] = [10, 16, 20];
const PARITY_FLAG: u8 = 0x80;

/// One byte, since every inode has it. Part of the on-disk format.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Protection(u8);

/// How many disks a stretch of bytes takes, and how many of them hold its worth of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    pub disks: usize,
    pub data: usize,
}

impl Stripe {
    /// Bytes on disk for each byte of a file.
    pub fn cost(self) -> f64 {
        self.disks as f64 / self.data as f64
    }
}

impl Protection {
    pub const NONE: Protection = Protection(1);

    pub const fn copies(count: u8) -> Protection {
        Protection(count & !PARITY_FLAG)
    }

    pub const fn parity(count: u8) -> Protection {
        Protection(count | PARITY_FLAG)
    }

    pub fn is_sane(self) -> bool {
        (1..=if self.is_parity() { MAX_PARITY } else { MAX_COPIES }).contains(&(self.0 & !PARITY_FLAG))
    }

    pub fn is_parity(self) -> bool {
        self.0 & PARITY_FLAG != 0
    }

    /// Zero for copies.
    pub fn parity_runs(self) -> u8 {
        if self.is_parity() { self.0 & !PARITY_FLAG } else { 0 }
    }

    /// How many disks may die.
    pub fn tolerance(self) -> u8 {
        self.copy_count().saturating_sub(1)
    }

    /// With parity, the copies that bytes have until they are encoded. It is also the fewest disks that will do.
    pub fn copy_count(self) -> u8 {
        if self.is_parity() { self.parity_runs() + 1 } else { self.0 }
    }

    /// The most disks that one stripe takes.
    pub fn widest(self) -> usize {
        match self.parity_runs() {
            0 => self.0.into(),
            parity => MOST_DATA_RUNS[usize::from(parity.min(MAX_PARITY)) - 1] + usize::from(parity),
        }
    }

    /// The form that bytes end in, if `disks` can take them. With one data run, that is copies.
    pub fn stripe(self, disks: usize) -> Stripe {
        let disks = disks.clamp(1, self.widest().max(1));
        Stripe { disks, data: disks.saturating_sub(self.tolerance().into()).max(1) }
    }
}

impl Default for Protection {
    fn default() -> Protection {
        Protection::NONE
    }
}

/// The safer is the greater. Of two that outlive as many disks, copies are, since they cost a reader nothing.
impl Ord for Protection {
    fn cmp(&self, other: &Protection) -> Ordering {
        (self.copy_count(), !self.is_parity()).cmp(&(other.copy_count(), !other.is_parity()))
    }
}

impl PartialOrd for Protection {
    fn partial_cmp(&self, other: &Protection) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            _ if self.is_parity() => write!(f, "parity {}", self.parity_runs()),
            1 => write!(f, "1 copy"),
            copies => write!(f, "{copies} copies"),
        }
    }
}

impl fmt::Debug for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
