//! What can be chosen at mount.

use crate::admission;
use crate::cache::rank::CachePolicy;
use crate::scheduler::Order;
use crate::units::{Bytes, GIB, MIB};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Options {
    pub cache: Bytes,
    /// Past this much metadata in memory, nothing new can be made.
    pub metadata: Bytes,
    pub cache_policy: CachePolicy,
    pub admission: admission::Config,
    /// Whose each of `admission.shares` is.
    pub services: Vec<Service>,
    pub order: Order,
    pub admission_wait: Duration,
    pub overload: Overload,
    /// A hard disk that has been idle for this long is put to sleep.
    pub standby: Option<Duration>,
    /// The most that is written to flash in a day. By default that follows from its size.
    pub flash_writes: Option<Bytes>,
    pub read_only: bool,
    pub degraded: bool,
    /// Go on with what is left if the metadata is damaged. Unless read-only, that is then all there is.
    pub salvage: bool,
    pub seed: u64,
    /// Whether the process with this id is still running. A viewer whose player has exited will not be back.
    pub process_exists: fn(u32) -> bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    User(u32),
    /// From the pool's root.
    Directory(PathBuf),
}

/// What becomes of the stream that does not fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overload {
    #[default]
    Refuse,
    Background,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            cache: Bytes(512 * MIB),
            metadata: Bytes(4 * GIB),
            cache_policy: CachePolicy::default(),
            admission: admission::Config::default(),
            services: Vec::new(),
            order: Order::default(),
            admission_wait: Duration::ZERO,
            overload: Overload::default(),
            standby: None,
            flash_writes: None,
            read_only: false,
            degraded: false,
            salvage: false,
            seed: 0,
            process_exists: |_| true,
        }
    }
}
