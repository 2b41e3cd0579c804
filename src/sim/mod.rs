//! Modelled disks and a virtual clock.
//!
//! A [`scenario`] puts [`actor`]s on a [`stage`], where they use the product's own engine. The [`papers`]
//! repeat published experiments on the admission models alone.

mod actor;
pub mod figure;
pub mod motor;
pub mod outcome;
pub mod papers;
pub mod plot;
pub mod random;
pub mod scenario;
pub mod stage;
#[cfg(test)]
mod tests;
pub mod title;
pub mod trace;
