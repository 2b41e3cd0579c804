//! WAV, RF64 and BW64: the header gives the byte rate.

use crate::media::reader::{CELL, Reader, le};
use crate::media::tally::Tally;
use crate::media::{Probe, ProbeError, Result, ensure};

const MAX_CHUNKS: usize = 256;
const EXTENSIBLE: u64 = 0xfffe;

pub fn sniff(head: &[u8]) -> bool {
    matches!(head.get(..4), Some(b"RIFF" | b"RF64" | b"BW64")) && head.get(8..12) == Some(b"WAVE")
}

pub fn probe(reader: &mut Reader) -> Result<Probe> {
    let (mut at, mut format, mut long_len, mut samples) = (12, [0; 26], None, 0);
    for _ in 0..MAX_CHUNKS {
        let (id, len, body) = (reader.array(at)?, reader.le(at + 4, 4)?, at + 8);
        match &id {
            b"ds64" if len >= 16 => long_len = Some(reader.le(body + 8, 8)?),
            b"fmt " => reader.fill(body, &mut format[..len.min(26) as usize])?,
            b"fact" if len >= 4 => samples = reader.le(body, 4)?,
            b"data" => {
                let stated = long_len.filter(|_| len == 0xffff_ffff).unwrap_or(len);
                let stated = Some(stated).filter(|&stated| !is_placeholder(stated, reader.size() - body));
                let rate = byte_rate(&format, stated, samples);
                ensure(rate > 0.0, "its header states no byte rate")?;
                let bytes = data_end(reader, body, stated)? - body;
                return Tally::steady(reader.size(), bytes as f64 / rate, bytes)?.finish("wav");
            }
            _ => {}
        }
        at = reader.end_of(body, len + len % 2)?;
    }
    Err(ProbeError::Damaged("it has no data chunk"))
}

/// A writer that cannot seek back leaves zero, or a value near an integer limit. Others let the length overflow.
pub fn is_placeholder(stated: u64, present: u64) -> bool {
    let near = |limit: u64| (limit - (1 << 17)..=limit).contains(&stated);
    let overflowed = stated < 1 << 32 && present >= stated + (1 << 32);
    stated == 0 || near(1 << 31) || near(1 << 32) || stated >= i64::MAX as u64 || overflowed
}

/// The header's own figure is the last resort: for compressed sound, writers often put a default there.
fn byte_rate(format: &[u8; 26], bytes: Option<u64>, samples: u64) -> f64 {
    let field = |at: usize, len: usize| le(&format[at..at + len]) as f64;
    let (channels, hertz, block, bits) = (field(2, 2), field(4, 4), field(12, 2), field(14, 2));
    let tag = Some(le(&format[..2])).filter(|&tag| tag != EXTENSIBLE).unwrap_or(le(&format[24..]));
    let rate = match (tag, bytes) {
        // Integer, floating-point, A-law and µ-law samples.
        (1 | 3 | 6 | 7, _) => hertz * block,
        // Microsoft's and IMA's ADPCM: each channel's part of a block has a header, which holds two samples or one.
        (2, _) => hertz * block / ((block / channels - 7.0) * 8.0 / bits + 2.0),
        (0x11, _) => hertz * block / ((block / channels - 4.0) * 8.0 / bits + 1.0),
        (_, Some(bytes)) if (1..0xffff_ffff).contains(&samples) => bytes as f64 * hertz / samples as f64,
        _ if (1.0..8.0).contains(&bits) => hertz * channels * bits / 8.0,
        _ => 0.0,
    };
    if rate.is_normal() && rate > 0.0 { rate } else { field(8, 4) }
}

/// Where the sound that starts at `body` ends. Skips what follows it, but for further chunks.
fn data_end(reader: &mut Reader, body: u64, stated: Option<u64>) -> Result<u64> {
    let size = reader.size();
    let Some(end) = stated.map(|stated| body + stated) else { return Ok(size) };
    if end > size {
        reader.note_cut();
        return Ok(size);
    }
    let mut at = end + end % 2;
    for _ in 0..MAX_CHUNKS {
        if at + 8 > size {
            return Ok(end);
        }
        let head: [u8; 12] = reader.peek(at)?;
        let is_named = head[..3].iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
        let next = at + 8 + le(&head[4..8]).next_multiple_of(2);
        if sniff(&head) || !is_named || next > size + 1 {
            // A recorder that loses power leaves the length that it last wrote, with most of the sound after that.
            if at <= end + 1
                && !sniff(&head)
                && size - at > end.max(CELL / 16)
                && !reader.is_blank(at..at + CELL)?
            {
                reader.note_cut();
                return Ok(size);
            }
            break;
        }
        at = next;
    }
    reader.stop_at(at);
    Ok(end)
}
