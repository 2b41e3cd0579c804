//! Modelled disks and a virtual clock.

pub mod figure;
pub mod papers;
pub mod plot;
pub mod random;
