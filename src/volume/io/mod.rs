//! The way of file data to and from the disks.

mod batch;
mod drain;
mod evict;
mod fetch;
pub mod file;
mod mend;
mod read;
pub mod start;
pub mod store;
pub mod transfer;
mod write;
pub mod writeback;

pub use fetch::Fetch;
