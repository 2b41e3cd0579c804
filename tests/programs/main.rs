//! Real programs on a mount with hard-disk timing, idle and then full of streams.

#[path = "../common/mod.rs"]
pub mod common;

mod classes;
mod players;
mod recorders;
mod servers;
mod stage;
mod tools;
