//! The tags that taggers put before and after bare sound: ID3, APE and Lyrics3.

use crate::media::Result;
use crate::media::reader::{Reader, le};

const MAX_TAGS: usize = 8;

/// The length of the ID3v2 tag that starts `bytes`.
pub fn id3_len(bytes: &[u8]) -> Option<u64> {
    let [b'I', b'D', b'3', 2..=4, 0, flags, size @ ..] = bytes.first_chunk::<10>()? else { return None };
    let footer = if flags & 0x10 != 0 { 10 } else { 0 };
    let len = size.iter().try_fold(0, |len, &byte| (byte < 0x80).then_some(len << 7 | u64::from(byte)))?;
    Some(10 + len + footer)
}

/// Where the tags at the start of a file end.
pub fn skip_leading(reader: &mut Reader) -> Result<u64> {
    let mut at = 0;
    for _ in 0..MAX_TAGS {
        let Some(len) = id3_len(&reader.peek::<10>(at)?) else { break };
        at = reader.end_of(at, len)?;
    }
    Ok(at)
}

/// Where the tags at the end of a file start, which is after `start`.
pub fn skip_trailing(reader: &mut Reader, start: u64) -> Result<u64> {
    let mut end = reader.size();
    for _ in 0..MAX_TAGS {
        if end < start + 128 {
            break;
        }
        let tail: [u8; 128] = reader.array(end - 128)?;
        let len = if tail[96..].starts_with(b"APETAGEX") {
            le(&tail[108..112]) + if tail[119] & 0x80 != 0 { 32 } else { 0 }
        } else if tail.ends_with(b"LYRICS200") {
            String::from_utf8_lossy(&tail[113..119]).parse().unwrap_or(0) + 15
        } else if tail.starts_with(b"TAG") {
            128
        } else {
            break;
        };
        end = end.saturating_sub(len).max(start);
    }
    Ok(end)
}
