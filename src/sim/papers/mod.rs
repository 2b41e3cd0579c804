//! The papers' own experiments, run on the models that the mount uses.
//!
//! Each module offers `figures(seed: u64) -> Vec<Figure>` and `plot(seed: u64) -> Plot`.
