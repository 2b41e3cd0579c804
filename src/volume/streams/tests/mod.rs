//! Streams on modelled disks and the virtual clock.

pub mod alone;
mod bursts;
mod classes;
mod reuse;
mod scale;
mod sick_disks;
mod theatre;
