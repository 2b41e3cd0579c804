//! The packet header that MPEG transport and program streams share.

use crate::media::clocked::{Kind, Tick};
use crate::media::reader::be;

pub const HERTZ: f64 = 90_000.0;
/// Timestamps have 33 bits: about 26.5 hours.
pub const WRAP: f64 = (1u64 << 33) as f64 / HERTZ;
/// The standards require a timestamp every 0.7 s; players treat a ten-second gap as a discontinuity.
pub const LONGEST_STEP: f64 = 10.0;

/// The timestamps of the sound or picture whose packet starts `bytes`.
pub fn tick(bytes: &[u8], track: u32) -> Option<Tick> {
    let [0, 0, 1, stream, _, _, rest @ ..] = bytes else { return None };
    let kind = match stream {
        0xe0..=0xef => Kind::Video,
        // Private and extended streams carry AC-3, DTS and VC-1, but also subtitles.
        0xc0..=0xdf | 0xbd | 0xfd => Kind::Audio,
        _ => return None,
    };
    let (flags, times) = match rest {
        [0x80..=0xbf, flags, _, times @ ..] => (flags >> 6, times),
        _ => {
            // MPEG-1: stuffing, perhaps a buffer size, then times that carry their own flags.
            let rest = &rest[rest.iter().position(|&byte| byte != 0xff)?..];
            let times = if rest[0] >> 6 == 1 { rest.get(2..)? } else { rest };
            (times.first()? >> 4, times)
        }
    };
    let time = |at: usize| times.get(at..at + 5).map(seconds);
    let (present, decode) = match flags {
        2 => (time(0)?, time(0)?),
        3 => (time(0)?, time(5)?),
        _ => return None,
    };
    Some(Tick { track: (kind, track), decode, present })
}

/// Thirty-three bits in three parts, each followed by a marker bit.
fn seconds(bytes: &[u8]) -> f64 {
    let bits = be(bytes);
    ((bits >> 33 & 7) << 30 | (bits >> 17 & 0x7fff) << 15 | bits >> 1 & 0x7fff) as f64 / HERTZ
}
