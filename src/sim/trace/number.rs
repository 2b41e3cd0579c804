//! Numbers with decimal commas and thousands marks, and the words that stand for a missing one.

use super::error::Problem;

const NOT_A_NUMBER: Problem = "is not a number; write one like 176677, or put # before a line of text";
const AMBIGUOUS: Problem = "is ambiguous: its mark may be for thousands, decimals or a second column; \
                            write numbers like 1500 or 1.5, and put a heading like time,bytes over columns";
const MIXED: Problem = "marks its decimals or thousands unlike the other values; write them all one way";

/// Marks that only ever group thousands. U+FFFD is a no-break space from a legacy code page.
const GROUPING: [char; 7] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’', '\u{fffd}'];

#[derive(Clone, Copy, PartialEq)]
pub enum Decimal {
    Point,
    Comma,
}

pub fn starts(text: &str) -> bool {
    text.trim_start_matches(['+', '-', '−', '.']).starts_with(char::is_numeric)
}

/// Splits `1.5e3 kbit/s` into its number and whatever follows.
pub fn split(text: &str) -> (&str, &str) {
    let exponent = |at: usize| text[at..].starts_with(['e', 'E']) && starts(&text[at + 1..]);
    let belongs =
        |at, c: char| c.is_ascii_digit() || "+-.,".contains(c) || GROUPING.contains(&c) || exponent(at);
    let end = text.char_indices().find(|&(at, c)| !belongs(at, c)).map_or(text.len(), |(at, _)| at);
    (text[..end].trim_end_matches(GROUPING), text[end..].trim())
}

/// `decimal` is the mark that the column is known to use.
pub fn parse(text: &str, decimal: Option<Decimal>) -> Result<f64, Problem> {
    match (parse_with(text, Decimal::Point), parse_with(text, Decimal::Comma), decimal) {
        (None, None, _) => Err(NOT_A_NUMBER),
        (value, _, Some(Decimal::Point)) | (_, value, Some(Decimal::Comma)) => value.ok_or(MIXED),
        (Some(one), Some(other), None) if one != other => Err(AMBIGUOUS),
        (Some(value), _, None) | (_, Some(value), None) => Ok(value),
    }
}

/// The decimal mark, if the number can be read with only one.
pub fn decimal_of(text: &str) -> Option<Decimal> {
    match (parse_with(text, Decimal::Point), parse_with(text, Decimal::Comma)) {
        (Some(_), None) => Some(Decimal::Point),
        (None, Some(_)) => Some(Decimal::Comma),
        _ => None,
    }
}

pub fn is_number(text: &str) -> bool {
    parse(text, None) != Err(NOT_A_NUMBER)
}

pub fn parse_with(text: &str, decimal: Decimal) -> Option<f64> {
    let (point, thousands) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let is_mark = |c| c == thousands || GROUPING.contains(&c);
    let (whole, fraction) = text.split_once(point).unwrap_or((text, ""));
    if !starts(text) || fraction.contains(is_mark) {
        return None;
    }
    if !whole.contains(is_mark) && (point == '.' || whole == text) {
        return text.parse().ok();
    }
    if whole.contains(is_mark) && !is_grouped(whole.trim_start_matches(['+', '-']), is_mark) {
        return None;
    }
    format!("{}.{fraction}", whole.replace(is_mark, "")).parse().ok()
}

/// Whether it is like 1,234,567, with one kind of mark.
pub fn is_grouped(text: &str, is_mark: impl Fn(char) -> bool) -> bool {
    let Some(mark) = text.chars().find(|&c| is_mark(c)) else { return false };
    let fits = |(i, group): (usize, &str)| {
        let length = if i == 0 { (1..=3).contains(&group.len()) } else { group.len() == 3 };
        length && group.bytes().all(|byte| byte.is_ascii_digit())
    };
    !text.starts_with('0') && text.split(mark).enumerate().all(fits)
}

/// What programs and people write for a value that they lack.
pub fn is_missing(text: &str) -> bool {
    const WORDS: &str = "nan na n/a n.a. <na> nat null \\n none nil inf infinity ∞ missing unknown undefined \
                         error err tbd";
    let word = text.trim_start_matches(['+', '-', '–', '—', '?']);
    (word.is_empty() && !text.is_empty())
        || WORDS.split(' ').any(|known| known.eq_ignore_ascii_case(word))
        || text.starts_with("Err:")
        || is_spreadsheet_error(text)
}

/// Whether it begins with `#N/A`, `#DIV/0!` or the like, in any language, rather than with a comment.
pub fn is_spreadsheet_error(text: &str) -> bool {
    let Some(rest) = text.strip_prefix('#') else { return false };
    let word = rest.split(|c: char| c.is_whitespace() || ",;|\"'".contains(c)).next().unwrap_or_default();
    let shouted = word.contains(char::is_uppercase) && !word.contains(char::is_lowercase);
    (shouted && word.ends_with(['!', '?']))
        || ["N/A", "NA", "NV", "N/D", "N/B", "I/T", "SAKNAS", "Н/Д"].contains(&word.to_uppercase().as_str())
}
