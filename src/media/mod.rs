//! Container headers in, bytes for each second of playback out.

mod index;

pub use index::RateIndex;
