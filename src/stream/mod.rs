//! Each stream's class, position, pace and deadlines.

pub mod cursor;
pub mod pace;
pub mod state;
