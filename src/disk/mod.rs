//! Block storage behind one small trait, and what is known about its timing.

pub mod buffer;
pub mod device;
#[cfg(test)]
pub mod memory;
pub mod model;
pub mod profile;
mod timed;
mod usage;

pub use device::{Access, Device, OpenError};

use model::Model;
use std::io::{IoSlice, IoSliceMut, Result};
use std::path::PathBuf;
use std::sync::Arc;

/// Every offset, length and buffer address given to a [`Disk`] is a multiple of this.
pub const PAGE: u64 = 4096;

/// Calls block, may come from several threads at once, and transfer everything or fail.
pub trait Disk: Send + Sync {
    /// The path that the user gave, safe to print.
    fn name(&self) -> &str;
    /// A multiple of [`PAGE`].
    fn size(&self) -> u64;
    fn read(&self, address: u64, into: &mut [IoSliceMut<'_>]) -> Result<()>;
    fn write(&self, address: u64, from: &[IoSlice<'_>]) -> Result<()>;
    /// Makes durable every write that had returned when this was called.
    fn flush(&self) -> Result<()>;
}

/// Opens and locks every disk or none. With `emulate`, each runs no faster than that model would.
pub fn open_all(
    paths: &[PathBuf], access: Access, emulate: Option<Model>,
) -> std::result::Result<Vec<Arc<dyn Disk>>, OpenError> {
    device::ensure_distinct(paths)?;
    paths.iter().map(|path| Ok(paced(Device::open(path, access)?, emulate))).collect()
}

pub fn paced(device: Device, emulate: Option<Model>) -> Arc<dyn Disk> {
    match emulate {
        Some(model) => Arc::new(timed::Timed::new(device, model)),
        None => Arc::new(device),
    }
}
