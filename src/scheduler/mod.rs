//! One deadline queue for each disk.

pub mod order;
