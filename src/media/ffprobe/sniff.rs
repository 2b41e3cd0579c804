//! Tells from a file's first page whether ffprobe is worth starting.

use super::HEAD;
use super::excerpt::Body;
use crate::media::Source;
use crate::media::formats::{VOLUME_DESCRIPTOR, describes_a_disc, id3_len};
use crate::media::reader::PAGE;
use crate::media::signature::{Guess, guess};
use std::io;

/// A smaller file holds a fraction of a second at most.
const MIN_SIZE: u64 = 256;
const MAX_TAGS: usize = 8;

/// Also returns the file without the ID3 tags before it, which may be larger than the head that ffprobe sees.
pub fn sniff(source: &dyn Source) -> io::Result<(Body<'_>, Guess)> {
    let mut body = Body::new(source);
    for _ in 0..MAX_TAGS {
        if body.size() < MIN_SIZE {
            break;
        }
        let page = body.read(0..PAGE)?;
        if let Some(len) = id3_len(&page) {
            body = body.after(len);
            continue;
        }
        let guess = guess(&page);
        if guess == Guess::Unknown
            && describes_a_disc(&body.read(VOLUME_DESCRIPTOR..VOLUME_DESCRIPTOR + PAGE)?)
        {
            break;
        }
        if page.iter().all(|&byte| byte == 0) && body.read(0..HEAD)?.iter().all(|&byte| byte == 0) {
            break;
        }
        return Ok((body, guess));
    }
    Ok((body, Guess::Other))
}
