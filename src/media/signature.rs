//! Tells from a file's first page whether it says what it is.

use super::ffprobe;
use infer::MatcherType;

/// Files that come in great numbers and that `infer` does not know: an offset, and the bytes there.
const OTHERS: &[(usize, &[u8])] = &[
    // Raw photos by Canon, Fujifilm, Olympus and Panasonic.
    (4, b"ftypcrx "),
    (0, b"FUJIFILM"),
    (0, b"IIRO"),
    (0, b"IIU\0"),
    // Compiled Python, gettext catalogues, git packs, and the attributes that macOS leaves beside files.
    (2, b"\r\n\0\0\0\0"),
    (0, b"\xde\x12\x04\x95"),
    (0, b"PACK\0"),
    (0, b"\0\x05\x16\x07"),
    // Portable cpio archives.
    (0, b"07070"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guess {
    /// It starts like a container, whose headers may need more than the head of the file.
    Media,
    Unknown,
    Other,
}

pub fn guess(page: &[u8]) -> Guess {
    let has_magic = ffprobe::knows_magic(page);
    // Y4M and AMR have headers of text, and a dull picture or silence can look like more of it.
    if is_text(page) && !page.starts_with(b"YUV4MPEG2 ") && !page.starts_with(b"#!AMR") {
        return Guess::Other;
    }
    if has_magic {
        return Guess::Media;
    }
    if OTHERS.iter().any(|&(at, magic)| page.get(at..).is_some_and(|rest| rest.starts_with(magic))) {
        return Guess::Other;
    }
    match infer::get(page) {
        None => Guess::Unknown,
        Some(kind) => match (kind.matcher_type(), kind.extension()) {
            (_, "midi") => Guess::Other,
            // These go by two or three bytes, which other files, raw streams among them, may start with.
            (_, "mp3" | "aac" | "mpg" | "ttf" | "ico") => Guess::Unknown,
            // A server's error page before a stream is junk.
            (_, "html" | "xml") => Guess::Unknown,
            (MatcherType::Audio | MatcherType::Video, _) => Guess::Media,
            _ => Guess::Other,
        },
    }
}

/// In any encoding that extends ASCII, or in UTF-16 with a byte order mark.
fn is_text(page: &[u8]) -> bool {
    let is_control = |byte: &u8| matches!(byte, 0..=6 | 14..=26 | 28..=31);
    let is_utf16 = || page.chunks(2).take(64).filter(|pair| pair.contains(&0)).count() > 32;
    !page.iter().any(is_control) || matches!(page, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) && is_utf16()
}
