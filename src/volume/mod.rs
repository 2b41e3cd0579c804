//! The filesystem as a plain Rust API.
//!
//! [`Engine`] is one deterministic state machine, with no thread, clock or file of its own. Its folders each
//! add one side of it: `files` the POSIX calls, `streams` who is let in, `io` the way to and from the disks,
//! `pool` space, commits and disk health, and `jobs` the work done from slack. The `drivers` run it.

mod drivers;
mod engine;
mod error;
mod events;
mod files;
mod io;
mod jobs;
pub mod limits;
mod options;
mod pool;
mod report;
pub mod status;
mod streams;
#[cfg(test)]
mod tests;

pub use crate::cache::span::Data;
pub use crate::meta::error::PoolError;
pub use crate::meta::inode::{Kind, ROOT, Timestamp};
pub use crate::meta::salvage::Report as SalvageReport;
pub use crate::meta::superblock::{MAX_DISKS, MIN_DISK_SIZE, Settings, uuid_text};
pub use crate::stream::state::{Opener, Priority};
pub use drivers::harness::{Access, Harness};
pub use drivers::threads::Volume;
pub use engine::{Engine, Reply};
pub use error::{Error, Result};
pub use events::{Event, EventKind};
pub use files::types::*;
pub use jobs::Task;
pub use options::{Options, Overload, Service};
pub use pool::format::{Contents, Identity, contents, erase, format, identify};
pub use status::Space;
