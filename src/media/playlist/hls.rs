//! HLS playlists (RFC 8216). They are read a line at a time, so a tag that cmfs has no use for cannot get a
//! playlist refused, and memory is bounded by the result.

use super::{Budget, Location, MAX_RENDITIONS, Playlist, Rendition, decode, resolve};
use quick_m3u8::tag::{AttributeValue, TagValue};
use std::ops::Range;
use std::time::Duration;

/// The longest attribute list that is parsed, in bytes.
const MAX_ATTRIBUTE_LIST: usize = 64 << 10;

/// Each line that is not blank: a tag's name and value, or a URI and nothing.
fn lines(bytes: &[u8]) -> impl Iterator<Item = (&[u8], TagValue<'_>)> {
    bytes.split(is_line_end).map(<[u8]>::trim_ascii).filter(|line| !line.is_empty()).map(|line| {
        match line.iter().position(|&byte| byte == b':') {
            Some(colon) if line[0] == b'#' => (&line[..colon], TagValue(line[colon + 1..].trim_ascii())),
            _ => (line, TagValue(b"")),
        }
    })
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

pub(super) fn parse(bytes: &[u8]) -> Option<Playlist> {
    if !bytes.starts_with(b"#EXTM3U") {
        return None;
    }
    let (mut target, mut live) = (None, true);
    for (name, value) in lines(bytes) {
        match name {
            b"#EXT-X-STREAM-INF" => return master(bytes),
            b"#EXT-X-I-FRAMES-ONLY" => return None,
            b"#EXT-X-TARGETDURATION" => target = Some(seconds(value).unwrap_or_default()),
            b"#EXT-X-ENDLIST" => live = false,
            b"#EXT-X-PLAYLIST-TYPE" if value.0 == b"VOD" => live = false,
            _ => {}
        }
    }
    // A live playlist may be read while it is written, and half a URI could name another file.
    let whole = if live { &bytes[..bytes.iter().rposition(is_line_end)?] } else { bytes };
    Some(Playlist::Media { tracks: vec![vec![rendition(whole, target?)?]], live })
}

fn master(bytes: &[u8]) -> Option<Playlist> {
    let (mut variants, mut audio) = (Vec::<Location>::new(), Vec::new());
    let mut variant_follows = false;
    for (name, value) in lines(bytes) {
        match name {
            b"#EXT-X-STREAM-INF" => variant_follows = true,
            b"#EXT-X-MEDIA" => {
                let Some(uri) = audio_uri(value) else { continue };
                let location = decode(&resolve(b"", uri.as_bytes())?);
                // ffmpeg also lists each audio rendition as a variant, but it plays beside the video.
                variants.retain(|variant| *variant != location);
                if !audio.contains(&location) {
                    audio.push(location);
                }
            }
            [b'#', ..] => {}
            uri if std::mem::take(&mut variant_follows) => {
                let location = decode(&resolve(b"", uri)?);
                if !variants.contains(&location) && !audio.contains(&location) {
                    variants.push(location);
                }
            }
            _ => {}
        }
        if variants.len() + audio.len() > MAX_RENDITIONS {
            return None;
        }
    }
    let tracks: Vec<_> = [variants, audio].into_iter().filter(|track| !track.is_empty()).collect();
    (!tracks.is_empty()).then_some(Playlist::Master(tracks))
}

fn audio_uri(value: TagValue<'_>) -> Option<&str> {
    if value.0.len() > MAX_ATTRIBUTE_LIST {
        return None;
    }
    let list =
        TagValue(value.0.strip_suffix(b",").unwrap_or(value.0)).try_as_ordered_attribute_list().ok()?;
    let get = |wanted| match list.iter().find(|(name, _)| name.trim() == wanted)?.1 {
        AttributeValue::Quoted(text) => Some(text),
        AttributeValue::Unquoted(text) => text.try_as_utf_8().ok(),
    };
    get("URI").filter(|uri| !uri.is_empty() && get("TYPE").map(str::trim) == Some("AUDIO"))
}

/// `target` stands in for a duration that is missing or makes no sense.
fn rendition(bytes: &[u8], target: Duration) -> Option<Rendition> {
    let (mut segments, mut budget) = (Vec::new(), Budget::default());
    let (mut duration, mut sub_range, mut gap) = (None, None, false);
    let (mut last_path, mut last_end) = (Vec::new(), 0);
    for (name, value) in lines(bytes) {
        match name {
            b"#EXTINF" => duration = seconds(value),
            b"#EXT-X-BYTERANGE" => sub_range = Some(value),
            b"#EXT-X-GAP" => gap = true,
            [b'#', ..] => {}
            uri => {
                let path = resolve(b"", uri)?;
                let start = if path == last_path { last_end } else { 0 };
                let range = sub_range.and_then(|value| byte_range(value, start));
                let damaged = path.is_empty() || (sub_range.is_some() && range.is_none());
                last_end = range.as_ref().map_or(start, |range| range.end);
                if !gap && !damaged {
                    segments.push(budget.segment(&path, range, duration.unwrap_or(target))?);
                }
                (duration, sub_range, gap, last_path) = (None, None, false, path);
            }
        }
    }
    Some(Rendition { segments })
}

/// The title after the comma is not looked at, as it is often not UTF-8.
fn seconds(value: TagValue) -> Option<Duration> {
    let number = TagValue(value.0.split(|&byte| byte == b',').next()?.trim_ascii());
    Duration::try_from_secs_f64(number.try_as_decimal_floating_point().ok()?).ok()
}

fn byte_range(value: TagValue, default_start: u64) -> Option<Range<u64>> {
    let mut numbers =
        str::from_utf8(value.0).ok()?.splitn(2, '@').map(|text| text.trim().parse::<u64>().ok());
    let (length, start) = (numbers.next()??, numbers.next().unwrap_or(Some(default_start))?);
    Some(start..start.checked_add(length)?).filter(|range| !range.is_empty())
}
