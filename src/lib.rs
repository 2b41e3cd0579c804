//! cmfs, a continuous-media filesystem. The product is the `cmfs` command; [`run`] is all of its Rust API.
//!
//! `docs/architecture.md` describes the modules and which may import which.

mod admission;
mod cache;
mod control;
mod disk;
mod fuse;
#[cfg(test)]
mod imports;
mod layout;
mod media;
mod meta;
#[path = "../mkfs/mod.rs"]
mod mkfs;
mod panics;
mod parity;
mod plan;
mod promises;
mod scheduler;
mod sim;
mod stream;
mod sys;
mod text;
#[path = "../tools/mod.rs"]
mod tools;
mod units;
mod volume;

pub use tools::run;
