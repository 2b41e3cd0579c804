//! The two ways to run the engine: on threads and the real clock, or on one thread and a virtual clock.

pub mod harness;
mod lane;
mod prober;
pub mod threads;
#[cfg(test)]
mod trace;
