//! Real programs on a mount with hard-disk timing, idle and then full of streams.

#[path = "../common/mod.rs"]
pub mod common;

mod browser;
mod classes;
mod mpv;
mod nginx;
mod players;
mod rates;
mod recorders;
mod segmented;
mod servers;
mod stage;
mod titles;
mod tools;
mod viewings;
