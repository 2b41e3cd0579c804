//! May one more stream start? One file for each paper, behind one trait.

mod auto;
pub mod backlog;
mod balance;
pub mod chernoff;
mod config;
pub mod cost;
pub mod deterministic;
mod division;
mod foresight;
mod gate;
mod loss;
pub mod mediaguard;
pub mod observed;
mod postpone;
mod redundancy;
mod refusal;
mod site;
mod situation;
pub mod spac;
mod spread;
pub mod stats;
#[cfg(test)]
mod tests;
pub mod trac;

pub use config::{Config, PolicyName};
pub use cost::LEAST_SLOWDOWN;
pub use gate::{Gate, WARNINGS};
pub use redundancy::{Redundancy, Subset};
pub use site::{Layout, Portion, Site, Toll};
pub use situation::*;
pub use spread::spread;

/// The part of each disk's time that commits take while anything records.
pub const COMMIT_COST: f64 = 0.04;

pub trait Policy: Send {
    /// Whether `newcomer` fits beside `s.streams`. It is also asked hypothetically, so it reserves nothing.
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal>;

    /// The part of the capacity that `s.streams` take; 1 is full.
    fn load(&self, s: &Situation) -> f64;

    /// Called each second while streams run.
    fn observe(&mut self, _: &Situation, _: Served) {}
}
