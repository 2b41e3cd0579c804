//! Finds the separator of a table, and splits its lines.

use super::heading::Name;
use super::lines::{self, Line};
use super::number;
use super::unit::Unit;
use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

/// Further cells of a line are dropped.
const MOST_COLUMNS: usize = 1024;

pub enum Splitter {
    OneColumn,
    Spaces,
    Delimited(Box<Reader>),
}

impl Splitter {
    pub fn at(separator: u8) -> Splitter {
        match separator {
            b' ' => Splitter::Spaces,
            _ => Splitter::Delimited(Box::new(ReaderBuilder::new().delimiter(separator).build())),
        }
    }

    /// Each line is split alone, so that a stray quote cannot swallow the next. Empty cells at the end are
    /// dropped.
    pub fn split(&mut self, text: &str) -> Vec<String> {
        let mut cells: Vec<String> = Vec::new();
        match self {
            Splitter::OneColumn => cells.push(lines::trim(trim_end(text)).into()),
            Splitter::Spaces => {
                for word in text.split_ascii_whitespace().take(MOST_COLUMNS).map(lines::trim) {
                    // A unit belongs to the name or number before it.
                    let is_unit = |last: &str| {
                        word.starts_with(['(', '[']) || (number::starts(last) && Unit::parse(word).is_some())
                    };
                    match cells.last_mut() {
                        Some(last) if is_unit(last) => last.extend([" ", word]),
                        _ => cells.push(word.into()),
                    }
                }
            }
            Splitter::Delimited(reader) => {
                reader.reset();
                let (mut rest, mut field) = (text.as_bytes(), vec![0; text.len() + 1]);
                while cells.len() < MOST_COLUMNS {
                    let (result, read, written) = reader.read_field(rest, &mut field);
                    cells.push(lines::trim(&String::from_utf8_lossy(&field[..written])).into());
                    rest = &rest[read..];
                    if result != (ReadFieldResult::Field { record_end: false }) {
                        break;
                    }
                }
            }
        }
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
        cells
    }
}

/// Empty for a row that is too short.
pub fn cell(cells: &[String], column: usize) -> &str {
    cells.get(column).map_or("", String::as_str)
}

/// The separator of some rows of values, given the line of text above them. None for a single column.
pub fn separator(rows: &[Line], above: &str) -> Option<u8> {
    let texts: Vec<_> = rows.iter().map(|row| trim_end(row.text)).collect();
    let unquoted = |text: &str, c: char| text.split('"').step_by(2).any(|part| part.contains(c));
    let is_common = |&c: &u8| {
        let has = |text: &&&str| unquoted(if c == b'\t' { text.trim_start() } else { text }, c.into());
        2 * texts.iter().filter(has).count() > texts.len()
    };
    // With every value missing, only the heading shows that the numbers left are times.
    let parts_heading = |&c: &u8| {
        let names: Vec<_> = above.split(char::from(c)).map(Name::new).collect();
        names.len() > 1 && names[0].time_scale().is_some() && names[1].is_value()
    };
    let Some(separator) = b"\t;|, ".iter().copied().find(is_common) else {
        return b"\t;,".iter().copied().find(parts_heading);
    };
    (!b", ".contains(&separator) || !are_single_numbers(&texts, separator, above)).then_some(separator)
}

/// Tells `1,500` and `1 500` from two columns.
fn are_single_numbers(texts: &[&str], separator: u8, above: &str) -> bool {
    let is_number = |text: &&&str| {
        let (digits, rest) = number::split(lines::trim(text));
        number::is_number(digits) && !digits.ends_with(',') && !rest.contains(',')
    };
    if 2 * texts.iter().filter(is_number).count() <= texts.len() {
        return false;
    }
    let names = Splitter::at(separator).split(above);
    if names.len() > 1 && names.iter().any(|name| name.is_empty() || Name::new(name).is_position()) {
        // The words of a title can pass for names, so spaces need the evidence below too.
        if separator == b',' {
            return false;
        }
    } else if separator == b',' && names.len() == 1 && Name::new(above).has_unit() {
        return true;
    }
    let is_grouped = |text: &&str| number::is_grouped(text, |c| c == char::from(separator));
    let first = |text: &&str| {
        let (first, rest) = text.split_once(char::from(separator))?;
        first.trim().parse::<f64>().ok().filter(|_| number::starts(rest.trim()))
    };
    let firsts: Option<Vec<_>> = texts.iter().map(first).collect();
    let rises = firsts.is_some_and(|firsts| firsts.len() > 1 && firsts.is_sorted());
    let counts = texts.iter().map(first).is_sorted_by(|a, b| a.zip(*b).is_some_and(|(a, b)| b == a + 1.0));
    // Rows like `1 500`, `2 300` go to the columns, which refuse them unless they have names.
    !rises || (texts.iter().all(is_grouped) && !counts)
}

fn trim_end(text: &str) -> &str {
    text.trim_end_matches(|c| lines::is_padding(c) || ",;|".contains(c))
}
