//! WAV, RF64 and BW64: the header states the byte rate.

use crate::media::reader::Reader;
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure};

const MAX_CHUNKS: usize = 256;

pub fn sniff(head: &[u8]) -> bool {
    matches!(head.get(..4), Some(b"RIFF" | b"RF64" | b"BW64")) && head.get(8..12) == Some(b"WAVE")
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let (mut at, mut rate, mut long_len) = (12, 0, None);
    for _ in 0..MAX_CHUNKS {
        let (id, len, body) = (reader.array(at)?, reader.le(at + 4, 4)?, at + 8);
        match &id {
            b"ds64" if len >= 16 => long_len = Some(reader.le(body + 8, 8)?),
            b"fmt " if len >= 14 => rate = reader.le(body + 8, 4)?,
            b"data" => {
                ensure(rate > 0, "its header states no byte rate")?;
                let stated = long_len.filter(|_| len == 0xffff_ffff).unwrap_or(len);
                let bytes = data_len(stated, reader.size() - body)?;
                return Tally::steady(reader.size(), bytes as f64 / rate as f64, bytes)?.finish("wav");
            }
            _ => {}
        }
        at = reader.end_of(body, len + len % 2)?;
    }
    Err(ProbeError::Damaged("it has no data chunk"))
}

/// The bytes of sound, given the header's figure and the bytes that follow the header.
fn data_len(stated: u64, present: u64) -> Result<u64> {
    // A writer that cannot seek back leaves a placeholder: zero, or a value near an integer limit.
    let near = |limit: u64| (limit - (1 << 17)..=limit).contains(&stated);
    let placeholder = stated == 0 || near(1 << 31) || near(1 << 32) || stated >= i64::MAX as u64;
    let overflowed = stated < 1 << 32 && present >= stated + (1 << 32);
    match placeholder || overflowed {
        true => Ok(present),
        false if stated <= present => Ok(stated),
        false => Err(ProbeError::CutOff),
    }
}
