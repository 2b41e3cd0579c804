//! The filesystem as a plain Rust API.

pub mod status;
