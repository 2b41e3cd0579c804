//! Modelled disks and a virtual clock.
