//! Who is a stream, where it is, and what it needs next and by when.

pub mod cursor;
pub mod pace;
pub mod state;
