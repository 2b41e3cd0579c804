//! An HLS playlist or DASH manifest in, the files that it names out.
//!
//! A playlist that exceeds any bound below is refused whole.

mod dash;
mod hls;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

/// The largest playlist that is parsed.
pub const MAX_BYTES: u64 = 8 << 20;
/// In all renditions together.
const MAX_SEGMENTS: usize = 200_000;
const MAX_RENDITIONS: usize = 64;
/// The longest path before percent-decoding, in bytes.
const MAX_PATH: usize = 4096;
/// In all segments together. A template can name far more than the manifest's own size.
const MAX_PATH_BYTES: usize = 32 << 20;
/// A segment's duration is cut to this, so that callers can add durations up without overflow.
const MAX_DURATION: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Hls,
    Dash,
}

impl Syntax {
    pub fn of_name(name: &[u8]) -> Option<Syntax> {
        let extension = &name[name.iter().rposition(|&byte| byte == b'.')?..];
        [(".m3u8", Syntax::Hls), (".mpd", Syntax::Dash)]
            .into_iter()
            .find_map(|(known, syntax)| extension.eq_ignore_ascii_case(known.as_bytes()).then_some(syntax))
    }
}

/// A '/'-separated path, percent-decoded and without query or fragment. It is relative to the playlist's
/// folder and may hold `..`, or it begins with '/' if the URI was absolute (scheme and host are removed).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location(pub Vec<u8>);

#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    pub location: Location,
    /// Never empty. `None` stands for the whole file.
    pub range: Option<Range<u64>>,
    /// Zero if the playlist does not give it.
    pub duration: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rendition {
    /// In playing order, without initialisation segments and gaps.
    pub segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Playlist {
    /// An HLS multivariant playlist. Each inner list is one track: media playlists of which a viewer plays one
    /// at a time. First the variants, then the audio renditions. No list is empty and no location comes twice.
    Master(Vec<Vec<Location>>),
    /// An HLS media playlist (one track with one rendition), or a DASH manifest: a track for video and one for
    /// audio, with periods concatenated. Players fetch a `live` one again and again.
    Media { tracks: Vec<Vec<Rendition>>, live: bool },
}

/// `None` for anything that does not describe segmented playback, such as a list of songs. `exists` is asked a
/// bounded number of times, and only if a manifest leaves open which segments there are.
pub fn parse(syntax: Syntax, bytes: &[u8], exists: &mut dyn FnMut(&Location) -> bool) -> Option<Playlist> {
    if bytes.len() as u64 > MAX_BYTES {
        return None;
    }
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_start();
    match syntax {
        Syntax::Hls => hls::parse(bytes),
        Syntax::Dash => dash::parse(bytes, exists),
    }
}

/// What a playlist has used of `MAX_SEGMENTS` and `MAX_PATH_BYTES`.
#[derive(Default)]
struct Budget {
    segments: usize,
    path_bytes: usize,
}

impl Budget {
    fn segment(&mut self, path: &[u8], range: Option<Range<u64>>, duration: Duration) -> Option<Segment> {
        self.segments += 1;
        self.path_bytes += path.len();
        (self.segments <= MAX_SEGMENTS && self.path_bytes <= MAX_PATH_BYTES).then(|| Segment {
            location: decode(path),
            range,
            duration: duration.min(MAX_DURATION),
        })
    }
}

/// The path that `uri` names when read in the file at `base`. Both paths are still percent-encoded.
fn resolve(base: &[u8], uri: &[u8]) -> Option<Vec<u8>> {
    let mut uri = uri.trim_ascii().split(|byte| b"?#".contains(byte)).next()?;
    // A colon alone does not make a scheme: recorders put the time of day in file names.
    let scheme = uri.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    if uri[scheme..].starts_with(b":/") {
        uri = &uri[scheme + 1..];
    }
    if let Some(host) = uri.strip_prefix(b"//") {
        uri = host.iter().position(|&byte| byte == b'/').map_or(b"/", |slash| &host[slash..]);
    }
    let kept = match uri.first() {
        None => base.len(),
        Some(b'/') => 0,
        Some(_) => base.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1),
    };
    let slash: &[u8] = if uri == b".." || uri.ends_with(b"/..") { b"/" } else { b"" };
    (kept + uri.len() + slash.len() <= MAX_PATH).then(|| [&base[..kept], uri, slash].concat())
}

fn decode(path: &[u8]) -> Location {
    Location(percent_encoding::percent_decode(path).collect())
}
