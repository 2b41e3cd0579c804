//! Block storage behind one small trait, and what is known about its timing.

pub mod buffer;
pub mod profile;

use std::io::{IoSlice, IoSliceMut, Result};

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
