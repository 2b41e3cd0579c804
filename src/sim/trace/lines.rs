//! From bytes to numbered lines, with their comments set apart.

use super::error::{Problem, Remark, TraceError};
use super::number;

#[derive(Clone, Copy, Default)]
pub struct Line<'a> {
    /// From 1.
    pub number: usize,
    pub text: &'a str,
    /// What follows `#`.
    pub comment: &'a str,
}

impl<'a> Line<'a> {
    fn new(number: usize, whole: &'a str) -> Line<'a> {
        // Leading tabs stay, because they are empty cells.
        let whole = whole.trim_start_matches(|c| is_invisible(c) && c != '\t').trim_end_matches(is_invisible);
        if whole.starts_with("```") {
            return Line { number, ..Line::default() };
        }
        let Some((before, comment)) = whole.split_once('#') else {
            return Line { number, text: whole, comment: "" };
        };
        if number::is_spreadsheet_error(&whole[before.len()..]) {
            Line { number, text: whole, comment: "" }
        } else if trim(before).is_empty() {
            Line { number, text: "", comment }
        } else if number::starts(trim(before)) || trim(before).chars().all(|c| c == ',' || c == ';') {
            Line { number, text: before.trim_end(), comment }
        } else {
            // In a heading such as `frame #,bytes` it is part of a name.
            Line { number, text: whole, comment: "" }
        }
    }

    /// Without the quotes and empty cells at its ends.
    pub fn content(&self) -> &'a str {
        self.text.trim_matches(|c| is_padding(c) || ",;|".contains(c))
    }

    pub fn remark(&self, problem: Problem) -> Remark {
        Remark::new(self.number, if self.text.is_empty() { self.comment.trim() } else { self.text }, problem)
    }
}

/// Decodes UTF-16 or UTF-8. Lossy decoding is safe, because the numbers are ASCII in any code page.
pub fn decode(bytes: &[u8]) -> Result<String, TraceError> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        return Err(TraceError::NotText);
    }
    Ok(text.replace("\r\n", "\n"))
}

pub fn of(text: &str) -> impl Iterator<Item = Line<'_>> + Clone {
    text.split(['\n', '\r']).zip(1..).map(|(line, number)| Line::new(number, line))
}

/// A remark on a line of which only the number was kept.
pub fn remark_at(text: &str, number: usize, problem: Problem) -> Remark {
    of(text).nth(number - 1).unwrap_or_default().remark(problem)
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_padding)
}

pub fn is_padding(c: char) -> bool {
    is_invisible(c) || "\"'“”".contains(c)
}

fn is_invisible(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
}
