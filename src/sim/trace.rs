//! Trace files: the bytes in each second of a stream, one number a line.

use crate::text::printable;
use crate::units::{GIB, MIB};
use std::io::Read;

const LARGEST_FILE: u64 = 32 * MIB;
const LARGEST_SECOND: u64 = 64 * GIB;

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it is over 32 MiB; a trace is text with one number a line (for a media file use --media)")]
    TooLarge,
    #[error("it has no bytes to play; write the bytes of each second, one number a line")]
    Empty,
    #[error("line {line}: \"{text}\" {problem}")]
    Line { line: usize, text: String, problem: &'static str },
}

/// Passes over blank lines, `#` comments and any heading above the first number.
pub fn read(source: impl Read) -> Result<Vec<u64>, TraceError> {
    let mut bytes = Vec::new();
    if source.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(TraceError::TooLarge);
    }
    let text = decode(&bytes).replace("\r\n", "\n");
    let mut rounds = Vec::new();
    for (i, line) in text.split(['\n', '\r']).enumerate() {
        let padding = |c: char| c.is_whitespace() || "\u{feff}\u{200b}\u{1a}\"'".contains(c);
        let field = line.split('#').next().unwrap_or_default();
        let field =
            field.trim_end_matches(|c| padding(c) || c == ',' || c == ';').trim_start_matches(padding);
        if field.is_empty() || (rounds.is_empty() && field.starts_with(char::is_alphabetic)) {
            continue;
        }
        let text = || printable(field.chars().take(40).collect::<String>());
        rounds.push(number(field).map_err(|problem| TraceError::Line {
            line: i + 1,
            text: text(),
            problem,
        })?);
    }
    if rounds.iter().all(|&bytes| bytes == 0) { Err(TraceError::Empty) } else { Ok(rounds) }
}

/// Decodes UTF-16 or UTF-8. Lossy decoding is safe, because the numbers are ASCII in any code page.
fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
}

fn number(field: &str) -> Result<u64, &'static str> {
    if field.contains(|c: char| c.is_whitespace() || ",;'".contains(c)) {
        return Err("is not one plain number; keep a single column, without thousands separators");
    }
    let digits = |part: &str| part.len() == 3 && part.bytes().all(|byte| byte.is_ascii_digit());
    if field.split_once('.').is_some_and(|(whole, rest)| whole.len() <= 3 && rest.split('.').all(digits)) {
        return Err("is ambiguous: the point may mark thousands; write whole bytes, without separators");
    }
    match field.parse::<f64>() {
        Ok(bytes) if !(0.0..=LARGEST_SECOND as f64).contains(&bytes) => Err("is not between 0 and 64 GiB"),
        Ok(bytes) if bytes.fract() == 0.0 => Ok(bytes as u64),
        _ => Err("is not a whole number of bytes; write the bytes of each second, like 176677"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_editors_and_spreadsheets_save() {
        let wide: Vec<_> = "\u{feff}1500\r\n0\r\n20\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let narrow = ["1500\n0\n20", "\u{feff}bytes\r\"1500\";\r\r0,\r 20 # last", "1.5e3\n0.0\n+20\n\n"];
        for text in narrow.map(str::as_bytes).into_iter().chain([&wide[..]]) {
            assert_eq!(read(text).unwrap(), [1500, 0, 20], "{text:?}");
        }
    }

    #[test]
    fn names_the_line_that_it_cannot_trust() {
        for bad in ["1,500", "1.500", "1 500", "0;1500", "-3", "2.5", "NaN", "1e99", "total"] {
            let message = read(format!("7\n{bad}\n").as_bytes()).unwrap_err().to_string();
            assert!(message.starts_with(&format!("line 2: \"{bad}\"")), "{message}");
        }
        assert!(matches!(read(&b"bytes\n0\n"[..]), Err(TraceError::Empty)));
    }
}
