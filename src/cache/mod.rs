//! What stays in memory.

pub mod rank;
