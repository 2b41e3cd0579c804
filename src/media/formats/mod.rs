//! One walker for each container, and the choice between them.

mod matroska;
mod mp4;
mod pes;
mod ts;
mod wav;

use super::reader::Reader;
use super::{Probe, ProbeError, Result};

/// Tells the container from the file's first page, and walks it.
pub fn probe(reader: &mut Reader) -> Result<Probe> {
    if reader.size() < 16 {
        return Err(ProbeError::NotMedia);
    }
    let head = reader.run(0)?;
    if wav::sniff(head) {
        wav::probe(reader)
    } else if mp4::sniff(head) {
        mp4::probe(reader)
    } else if matroska::sniff(head) {
        matroska::probe(reader)
    } else if let Some(framing) = ts::sniff(head) {
        ts::probe(reader, framing)
    } else {
        Err(ProbeError::NotMedia)
    }
}
