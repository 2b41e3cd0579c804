//! Trace files: the bytes in each second of a stream, from a list, a table or ffprobe's output.
//!
//! What can be read in two ways is refused by line. Where the plain format (one number a line, with
//! headings, comments and blank lines passed over) already decides, its reading stands, with a warning.

mod cells;
mod columns;
mod error;
mod ffprobe;
mod heading;
mod lines;
mod number;
mod seconds;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod unit;

use crate::units::MIB;
pub use error::{Remark, TraceError};
use std::io::Read;

const LARGEST_FILE: u64 = 32 * MIB;
/// The layout of a file is judged from this many of its rows.
const SAMPLED_ROWS: usize = 200;

#[derive(Debug)]
pub struct Trace {
    /// The bytes in each second; not all zero.
    pub rounds: Vec<u64>,
    /// At most one of each kind.
    pub warnings: Vec<Remark>,
}

pub fn read(source: impl Read) -> Result<Trace, TraceError> {
    let mut bytes = Vec::new();
    if source.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(TraceError::TooLarge);
    }
    let text = lines::decode(&bytes)?;
    let mut warnings = error::Warnings::default();
    let rounds = match ffprobe::read(&text, &mut warnings)? {
        Some(rounds) => rounds,
        None => table::read(&text, &mut warnings)?,
    };
    if rounds.iter().all(|&bytes| bytes == 0) {
        return Err(TraceError::Empty);
    }
    Ok(Trace { rounds, warnings: warnings.into_vec() })
}
