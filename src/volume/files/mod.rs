//! The calls that programs make.

mod attributes;
mod contents;
pub mod handles;
pub mod indexing;
mod names;
mod rename;
pub mod types;
mod xattrs;
