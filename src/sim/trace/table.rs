//! Lists and tables: titles, a heading, rows of values, and perhaps totals.

use super::cells::{self, Splitter, cell};
use super::columns::{self, Columns};
use super::error::{Problem, Remark, Warnings};
use super::heading::Name;
use super::lines::{self, Line};
use super::number::{self, Decimal};
use super::seconds::{self, Kind, Sample};
use super::unit::Unit;
use super::{SAMPLED_ROWS, time};

/// Lines of text further above the values than this are not looked at.
const MOST_HEADINGS: usize = 100;
/// A fraction below this many bytes suggests a unit that was left out.
const LEAST_FRACTIONAL: f64 = 1000.0;

const NO_VALUE: Problem = "has no value; fill it in, or write 0 if nothing was sent";

pub fn read(text: &str, warnings: &mut Warnings) -> Result<Vec<u64>, Remark> {
    let Some(mut table) = Table::find(text, warnings)? else { return Ok(Vec::new()) };
    let mut samples = Vec::new();
    let (mut summary, mut gap): (Option<Line>, Option<Line>) = (None, None);
    let mut first_unit = None;
    for line in lines::of(text).skip(table.skipped) {
        if line.content().is_empty() {
            // A spreadsheet shows #### for a number that is too wide. An empty cell outranks a blank line.
            let is_comment = line.comment.contains(|c| c != '#');
            if (!is_comment || !line.text.is_empty()) && gap.is_none_or(|gap| gap.text.is_empty()) {
                gap = Some(line);
            }
            continue;
        }
        if is_summary(line) && !table.labelled {
            summary = summary.or(Some(line));
            continue;
        }
        if let Some(summary) = summary {
            return Err(summary.remark("is a total with values below it; remove it"));
        }
        // With times, a lost row shows as a gap in them.
        match gap.take().filter(|_| table.columns.time.is_none()) {
            Some(gap) if !gap.text.is_empty() && (!samples.is_empty() || table.begins_at_once(gap)) => {
                return Err(gap.remark(NO_VALUE));
            }
            Some(gap) => warnings.add(gap.remark(
                "is empty and is passed over, as are any later blank lines; if it is a second, fill it in",
            )),
            None => {}
        }
        let (sample, unit) = table.row(line)?;
        let first = *first_unit.get_or_insert(unit);
        let is_bytes = |unit: Option<Unit>| unit.is_none_or(|unit| unit.bytes == 1.0);
        let agree = first.zip(unit).map(|(first, unit)| first.per_second == unit.per_second);
        if !agree.unwrap_or(is_bytes(first) && is_bytes(unit)) {
            return Err(
                line.remark("differs from the first value in its kind of unit; give all the same one")
            );
        }
        samples.push(sample);
    }
    if let Some(gap) = gap.filter(|gap| gap.text == "\"\"" && table.columns.time.is_none()) {
        warnings
            .add(gap.remark("is an empty cell at the end and is passed over; if it is a second, fill it in"));
    }
    let kind = match (table.columns.time, first_unit.flatten()) {
        (None, _) => Kind::Untimed,
        (_, Some(Unit { per_second: true, .. })) => Kind::Rates,
        _ => Kind::Amounts,
    };
    seconds::rounds(text, samples, kind, warnings)
}

struct Table {
    /// How many lines come before the values.
    skipped: usize,
    splitter: Splitter,
    columns: Columns,
    decimal: Option<Decimal>,
    /// Every row begins with a word like `total`, so the word marks no summary.
    labelled: bool,
}

impl Table {
    /// None if there are no numbers.
    fn find(text: &str, warnings: &mut Warnings) -> Result<Option<Table>, Remark> {
        let filled = lines::of(text).filter(|line| !line.content().is_empty());
        let sample = |test: fn(&str) -> bool| -> Vec<_> {
            filled.clone().filter(|line| test(line.content())).take(SAMPLED_ROWS).collect()
        };
        let mut typical = sample(number::starts);
        if typical.is_empty() {
            typical = sample(|text| text.contains(|c: char| c.is_ascii_digit()));
        }
        let Some(&middle) = typical.get(typical.len() / 2) else { return Ok(None) };
        let before = lines::of(text).take(typical[0].number - 1);
        let texts = before.map(|line| if line.text.is_empty() { line.comment } else { line.text });
        let last_text = texts.filter(|text| text.contains(char::is_alphabetic)).last();
        let separator = cells::separator(&typical, last_text.unwrap_or_default());
        let mut splitter = separator.map_or(Splitter::OneColumn, Splitter::at);

        let key = splitter.split(middle.text).iter().position(|cell| number::starts(cell)).unwrap_or(0);
        let first = filled.clone().find(|line| is_data(&splitter.split(line.text), key)).unwrap_or(middle);
        let is_text = |line: &Line| !line.content().is_empty() || !line.comment.is_empty();
        let before = lines::of(text).take(first.number - 1).filter(is_text);
        let mut above: Vec<_> = before.clone().skip(before.count().saturating_sub(MOST_HEADINGS)).collect();
        let title = above.iter().rev().find(|line| !line.content().is_empty()).copied();
        // A remark beside the first value may mention its unit.
        above.insert(0, Line { text: "", ..first });

        let labelled = is_summary(middle);
        let body = filled.skip_while(|line| line.number < first.number);
        let body = body.filter(|&line| labelled || !is_summary(line));
        let rows: Vec<_> = body.clone().take(SAMPLED_ROWS).map(|line| splitter.split(line.text)).collect();
        let columns = columns::find(&above, first, &rows, &mut splitter, warnings)?;
        if let Some(title) = title.filter(|title| may_be_a_value(*title, &above, &columns, &mut splitter)) {
            warnings.add(title.remark("is taken for a heading; if it is a value, write only its number"));
        }

        let mut marked = body.filter(|line| line.text.contains(['.', ',']));
        let decimal = marked.find_map(|line| {
            number::decimal_of(number::split(cell(&splitter.split(line.text), columns.value)).0)
        });
        // Where commas part the columns, an unquoted 1.413 Mbit/s has a decimal point.
        let is_scaled = columns.unit.is_some_and(|unit| unit.bytes > 1.0);
        let by_separator = separator == Some(b',') && is_scaled && !middle.text.contains('"');
        let decimal = decimal.or(by_separator.then_some(Decimal::Point));
        // Empty cells just above the first number are values that are missing.
        let empty = lines::of(text).take(first.number).skip(title.map_or(0, |title| title.number));
        let mut empty =
            empty.filter(|line| !line.text.is_empty() || (columns.unit.is_some() && !is_text(line)));
        let skipped = empty.next().unwrap_or(first).number - 1;
        Ok(Some(Table { skipped, splitter, columns, decimal, labelled }))
    }

    /// Whether an empty row before the first number is a value, rather than space below a title.
    fn begins_at_once(&self, empty: Line) -> bool {
        self.columns.unit.is_some() || (self.columns.named == 0 && empty.text == "\"\"")
    }

    /// Also gives the unit, unless bytes were assumed.
    fn row(&mut self, line: Line) -> Result<(Sample, Option<Unit>), Remark> {
        let cells = self.splitter.split(line.text);
        let Columns { value, time, named, width, .. } = self.columns;
        let mut extra = cells.iter().skip(if named > 0 { named } else { width });
        if extra.any(|cell| number::starts(cell)) || (named > 1 && cells.len() > named.max(width)) {
            return Err(
                line.remark("has too many columns; remove any thousands separators, or name each column")
            );
        }
        let text = cell(&cells, value);
        if text.is_empty() || number::is_missing(text) {
            return Err(line.remark(NO_VALUE));
        }
        let (bytes, unit) = self.value(text, &cells).map_err(|why| Remark::new(line.number, text, why))?;
        let time = time.map_or(Some(0.0), |(column, scale)| time::parse(cell(&cells, column), scale));
        let problem = "has no time that can be read; write it like 12.5, 0:01:30 or 2025-01-31 20:00:05";
        Ok((Sample { line: line.number, time: time.ok_or_else(|| line.remark(problem))?, bytes }, unit))
    }

    fn value(&self, text: &str, cells: &[String]) -> Result<(f64, Option<Unit>), Problem> {
        let (digits, suffix) = number::split(text);
        let number = number::parse(digits, self.decimal)?;
        let unit = if suffix.is_empty() {
            // A lone B in a cell of its own is a kind of frame.
            let words = cells.iter().filter(|cell| cell.len() > 1 && cell.starts_with(char::is_alphabetic));
            self.columns.unit.map(Ok).or(words.into_iter().find_map(|cell| Unit::parse(cell))).transpose()?
        } else {
            let name = Name::new(suffix);
            let unit = name.unit()?.filter(|_| name.is_only_a_unit());
            Some(unit.ok_or("has no known unit; write one like bytes or kbit/s, or put # before a title")?)
        };
        let has_long_fraction = digits.rsplit_once(',').is_some_and(|(_, rest)| rest.len() > 3);
        if unit.is_none() && self.decimal == Some(Decimal::Comma) && has_long_fraction && cells.len() == 1 {
            return Err("may be one number or two columns; put a heading like bytes or time,bytes above it");
        }
        if unit.is_none() && number.fract() != 0.0 && (0.0..LEAST_FRACTIONAL).contains(&number) {
            return Err(
                "is a small fraction without a unit; put a heading like Mbit/s or bytes above the values",
            );
        }
        Ok((seconds::in_range(number * unit.unwrap_or(Unit::BYTE).bytes)?, unit))
    }
}

/// `key` is the first column that has numbers in a typical row.
fn is_data(cells: &[String], key: usize) -> bool {
    let is_units = cells.len() > 1 && !cells.iter().any(|cell| number::starts(cell));
    match cell(cells, key) {
        "" | "-" if is_units => false,
        "" => cells.iter().skip(key).any(|cell| number::starts(cell)),
        // Three or more make a rule under a title.
        text if text.len() > 2 && text.bytes().all(|byte| byte == b'-') => false,
        text => number::starts(text) || number::is_missing(text),
    }
}

fn is_summary(line: Line) -> bool {
    !number::starts(line.content()) && Name::new(line.content()).is_summary()
}

/// Whether the last line of text is like `about 1500`, or is a stray word below the real heading.
fn may_be_a_value(title: Line, above: &[Line], columns: &Columns, splitter: &mut Splitter) -> bool {
    let cells = splitter.split(title.text);
    let text = cell(&cells, columns.value);
    let is_heading = |line: &Line| line.number < title.number && Name::new(line.text).has_unit();
    let is_stray = columns.time.is_none() && !Name::new(text).is_plain() && above.iter().any(is_heading);
    let last_word =
        text.rsplit(|c: char| c.is_whitespace() || !(c.is_alphanumeric() || "-:/".contains(c))).next();
    is_stray || last_word.is_some_and(number::is_number)
}
