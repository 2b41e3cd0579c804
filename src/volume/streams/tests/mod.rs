//! Streams on modelled disks and the virtual clock.

mod bursts;
mod classes;
mod reuse;
mod scale;
mod sick_disks;
mod theatre;
