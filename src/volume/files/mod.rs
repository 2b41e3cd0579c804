//! The calls that programs make.

mod attributes;
mod contents;
mod copies;
pub mod handles;
pub mod indexing;
mod names;
pub mod orphans;
mod rename;
pub mod types;
mod xattrs;
