//! Streams on modelled disks and the virtual clock.

mod classes;
mod sick_disks;
mod theatre;
