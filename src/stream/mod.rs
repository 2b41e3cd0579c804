//! Each stream's class, position, pace and deadlines.

pub mod cadence;
pub mod cursor;
pub mod habits;
pub mod meter;
pub mod opener;
pub mod pace;
pub mod segments;
pub mod state;
pub mod viewing;
mod window;

pub use window::{FIRST_DUE, Window};
