//! May one more stream start? One file for each paper, behind one trait.

mod situation;

pub use situation::*;
