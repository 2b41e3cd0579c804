//! Names such as `chunk-00042.m4s`, which suggest that a file is one of a run of media segments.

const OF_SEGMENTS: &[&str] = &["ts", "m4s", "cmfv", "cmfa", "aac"];
/// These are more often whole titles.
const OF_OTHER_MEDIA: &[&str] = &["m2ts", "mts", "mp4", "m4v", "m4a", "ac3", "mp3", "webm", "mkv"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Numbered<'a> {
    /// What comes before and after the number, which all files of the run share.
    pub series: (&'a [u8], &'a [u8]),
    pub number: u64,
    digits: usize,
}

impl<'a> Numbered<'a> {
    /// The number is the last in the name before its extension.
    pub fn parse(name: &'a [u8]) -> Option<Numbered<'a>> {
        Self::with_extension(name, OF_SEGMENTS).or_else(|| Self::with_extension(name, OF_OTHER_MEDIA))
    }

    /// Only for the extensions of media segments, but also under the names that ffmpeg and rsync write to first.
    pub fn parse_segment(name: &'a [u8]) -> Option<Numbered<'a>> {
        let rsyncs =
            name.strip_prefix(b".").and_then(|name| name.get(..name.len().checked_sub(".XXXXXX".len())?));
        Self::with_extension(name.strip_suffix(b".tmp").or(rsyncs).unwrap_or(name), OF_SEGMENTS)
    }

    fn with_extension(name: &'a [u8], extensions: &[&str]) -> Option<Numbered<'a>> {
        let dot = name.iter().rposition(|&byte| byte == b'.')?;
        extensions.iter().find(|known| known.as_bytes().eq_ignore_ascii_case(&name[dot + 1..]))?;
        let end = name[..dot].iter().rposition(u8::is_ascii_digit)? + 1;
        let start = name[..end].iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |at| at + 1);
        let number = str::from_utf8(&name[start..end]).ok()?.parse().ok()?;
        Some(Numbered { series: (&name[..start], &name[end..]), number, digits: end - start })
    }

    /// The names that the file `number` of the run may have: padded as this one is, or not at all.
    pub fn names_of(&self, number: u64) -> impl Iterator<Item = Vec<u8>> {
        [self.digits, 0]
            .into_iter()
            .map(move |width| [self.series.0, format!("{number:0width$}").as_bytes(), self.series.1].concat())
    }
}

/// Whether a folder is named as packagers name those of a title's renditions, such as `720p` or `stream_0`.
pub fn is_rendition_folder(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    let is_number = |text: &[u8]| !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    let after = |prefix: &str| name.strip_prefix(prefix.as_bytes()).is_some_and(is_number);
    name.strip_suffix(b"p").is_some_and(is_number) || ["v", "stream_", "stream"].into_iter().any(after)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renditions_are_told_from_other_folders() {
        assert!(["1080p", "stream_0", "V2"].iter().all(|name| is_rendition_folder(name.as_bytes())));
        assert!(
            !["Up", "1917", "video", "Season 1", "p"].iter().any(|name| is_rendition_folder(name.as_bytes()))
        );
    }

    #[test]
    fn neighbours_are_named_with_and_without_padding() {
        let names = |name: &str, number| {
            let names = Vec::from_iter(Numbered::parse(name.as_bytes())?.names_of(number));
            Some(String::from_utf8(names.join(&b' ')).unwrap())
        };
        assert_eq!(names("v2-010-hd.M4S", 9).unwrap(), "v2-009-hd.M4S v2-9-hd.M4S");
        assert_eq!(names("9.ts", 10).unwrap(), "10.ts 10.ts");
        for passing in ["s7.ts.tmp", ".s7.ts.Ab12Cd"] {
            assert_eq!(Numbered::parse_segment(passing.as_bytes()), Numbered::parse(b"s7.ts"));
        }
        for other in ["film.mp4", "img-001.jpg", "7", "99999999999999999999999.ts"] {
            assert_eq!(names(other, 1), None);
        }
    }
}
