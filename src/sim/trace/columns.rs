//! Decides which column holds the values and in what unit, and which holds the time.

use super::cells::{Splitter, cell};
use super::error::{Problem, Remark, Warnings};
use super::heading::Name;
use super::lines::Line;
use super::unit::Unit;
use super::{ffprobe, number, time};

const UNNAMED: Problem = "does not show which column is which; put a heading like time,bytes above it, \
                          with a name for each column";
const PER_FRAME: Problem = "is for frames or packets, but has no times; add a column of times in seconds";

pub struct Columns {
    pub value: usize,
    pub unit: Option<Unit>,
    /// The column of the time or the row number, and the seconds in its unit.
    pub time: Option<(usize, f64)>,
    /// How many columns have names; zero without a heading.
    pub named: usize,
    /// How many cells a typical row has.
    pub width: usize,
}

/// The names of the columns, and the line that has them.
struct Heading<'a> {
    line: Line<'a>,
    names: Vec<String>,
}

/// `above` are the lines of text before the values, `first` is the first line of values, and `rows` are
/// the cells of the first few.
pub fn find(
    above: &[Line], first: Line, rows: &[Vec<String>], splitter: &mut Splitter, warnings: &mut Warnings,
) -> Result<Columns, Remark> {
    let mut widths: Vec<_> = rows.iter().map(Vec::len).collect();
    widths.sort_unstable();
    let width = widths.get(widths.len() / 2).copied().unwrap_or(1);
    let is_numeric = |text: &str| number::starts(text) || number::is_missing(text);
    let numeric: Vec<_> = (0..width).filter(|&i| mostly(rows, i, is_numeric)).collect();
    let heading = heading(above, width, &numeric, splitter);
    let (value, time) = match &heading {
        Some(Heading { line, names }) => by_name(names, &numeric, rows).map_err(|why| line.remark(why))?,
        None => by_content(&numeric, rows).map_err(|why| first.remark(why))?,
    };
    let name = if width > 1 { Name::of_column } else { Name::new };
    let own = heading.as_ref().map(|heading| (heading.line, name(cell(&heading.names, value))));
    if let Some((line, name)) = &own
        && time.is_none()
        && name.is_per_frame()
    {
        return Err(line.remark(PER_FRAME));
    }
    let own = own.filter(|(_, name)| width > 1 || !name.is_title());
    let unit = unit(own, above, rows, warnings)?;
    Ok(Columns { value, unit, time, named: heading.map_or(0, |heading| heading.names.len()), width })
}

fn mostly(rows: &[Vec<String>], column: usize, test: impl Fn(&str) -> bool) -> bool {
    2 * rows.iter().filter(|row| test(cell(row, column))).count() >= rows.len()
}

/// The last line of text, joined to the one before if it has only units. Failing that, a comment.
fn heading<'a>(
    above: &[Line<'a>], width: usize, numeric: &[usize], splitter: &mut Splitter,
) -> Option<Heading<'a>> {
    let spaced = matches!(splitter, Splitter::Spaces);
    let needed = numeric.last().map_or(1, |last| last + 1);
    let fits = |names: &[String]| if spaced { names.len() == width } else { names.len() >= needed };
    let mut texts = above.iter().rev().filter(|line| !line.content().is_empty());
    if let Some(&line) = texts.next() {
        let mut names = splitter.split(line.text);
        let upper = texts.next().map(|line| splitter.split(line.text)).unwrap_or_default();
        if upper.len() > 1 && fits(&upper) && names.iter().all(|name| Name::new(name).is_only_a_unit()) {
            names = upper.iter().enumerate().map(|(i, name)| format!("{name} {}", cell(&names, i))).collect();
        }
        if fits(&names) {
            return Some(Heading { line, names });
        }
    }
    above.iter().rev().find_map(|&line| {
        let names = splitter.split(line.comment);
        let known = names.iter().filter(|name| Name::new(name).is_plain()).count();
        let is_heading = width > 1 && names.len() == width && 2 * known > width;
        is_heading.then_some(Heading { line, names })
    })
}

type Choice = (usize, Option<(usize, f64)>);

fn by_name(texts: &[String], numeric: &[usize], rows: &[Vec<String>]) -> Result<Choice, Problem> {
    let names: Vec<_> = texts.iter().map(|text| Name::of_column(text)).collect();
    if let [name] = &names[..] {
        let is_time = name.is_plain() && name.is_position() && rows.len() > 1 && counts(rows, 0);
        return if is_time { Err("names no column of values; add one, like bytes") } else { Ok((0, None)) };
    }
    let all = |test: &dyn Fn(usize) -> bool| (0..names.len()).filter(|&i| test(i)).collect::<Vec<_>>();
    let mut values = all(&|i| names[i].is_value());
    if values.len() > 1 {
        values.retain(|i| numeric.contains(i));
    }
    if values.is_empty() {
        values = all(&|i| numeric.contains(&i) && !names[i].is_position() && !names[i].is_count());
    }
    let times = all(&|i| names[i].time_scale().is_some() && !names[i].is_ticks());
    let value = match (&values[..], numeric) {
        (&[value], _) | ([], &[value]) if !times.contains(&value) => value,
        ([], _) => return Err("names no column of values; call it bytes, or by a unit like kbit/s"),
        // Names in another language, or of the user's own.
        (_, [_, _]) if values.iter().all(|&i| !names[i].has_unit()) => return by_content(numeric, rows),
        _ => return Err("has several columns that could be the values; keep one, named like bytes"),
    };
    let is_readable = |&i: &usize| mostly(rows, i, |text| time::parse(text, 1.0).is_some());
    if let Some(time) = times.iter().copied().find(is_readable).or(times.first().copied()) {
        return Ok((value, names[time].time_scale().map(|scale| (time, scale))));
    }
    let others = all(&|i| i != value && numeric.contains(&i));
    if others.iter().any(|&i| names[i].is_per_frame() || names[i].is_ticks()) {
        return Err(PER_FRAME);
    }
    let index = others.iter().find(|&&i| names[i].is_index()).or(others.iter().find(|&&i| counts(rows, i)));
    if index.is_none() && rows.len() > 2 && others.iter().any(|&i| advances(rows, i)) {
        return Err("has a rising column that may be the time; name it like time (s), or remove it");
    }
    Ok((value, index.map(|&index| (index, 1.0))))
}

fn by_content(numeric: &[usize], rows: &[Vec<String>]) -> Result<Choice, Problem> {
    let joined = |row: &Vec<String>| row.len() > 1 && number::is_grouped(&row.join(","), |c| c == ',');
    match *numeric {
        [_] if rows.iter().flatten().any(|text| ffprobe::is_frame_flag(text)) => Err(PER_FRAME),
        [value] => Ok((value, None)),
        [] => Ok((0, None)),
        _ if rows.iter().all(joined) => Err("may be one number or two columns; write numbers like 1500, \
                                             or put a heading like time,bytes above it"),
        [value, time] if counts(rows, time) && !counts(rows, value) => Ok((value, Some((time, 1.0)))),
        [time, value] if advances(rows, time) || mostly(rows, time, ffprobe::is_time) => {
            Ok((value, Some((time, 1.0))))
        }
        _ => Err(UNNAMED),
    }
}

fn times(rows: &[Vec<String>], column: usize) -> Vec<f64> {
    rows.iter().filter_map(|row| time::parse(cell(row, column), 1.0)).collect()
}

/// Whether a column mostly goes up by one.
fn counts(rows: &[Vec<String>], column: usize) -> bool {
    let times = times(rows, column);
    2 * times.windows(2).filter(|pair| pair[1] - pair[0] == 1.0).count() >= times.len().max(1)
}

fn advances(rows: &[Vec<String>], column: usize) -> bool {
    let times = times(rows, column);
    counts(rows, column) || (times.is_sorted() && times.first() < times.last())
}

/// The unit in the values' own name, or else in a line above that says nothing else.
fn unit(
    own: Option<(Line, Name)>, above: &[Line], rows: &[Vec<String>], warnings: &mut Warnings,
) -> Result<Option<Unit>, Remark> {
    let heading = own.as_ref().map(|(line, _)| line.number);
    let others = above.iter().rev().filter(|line| Some(line.number) != heading);
    let others = others.map(|&line| (line, Name::new(&format!("{} {}", line.text, line.comment))));
    let (plain, prose): (Vec<_>, Vec<_>) = others.partition(|(_, name)| name.is_plain());
    let mut declared = own.iter().chain(&plain);
    let mention = "mentions another unit, but the values are read as bytes; \
                   if they are in that unit, put it alone on the line above them";
    for (line, name) in declared.clone() {
        if let Some(unit) = name.unit().map_err(|problem| line.remark(problem))? {
            if unit.bytes == 1.0 && name.has_other_unit_than_bytes() {
                warnings.add(line.remark(mention));
            }
            return Ok(Some(unit));
        }
    }
    if rows.iter().flatten().any(|text| Name::new(number::split(text).1).has_unit()) {
        return Ok(None);
    }
    if let Some((line, _)) = declared.find(|(line, name)| name.needs_unit() && !line.text.is_empty()) {
        return Err(line.remark("does not give its unit; add one, like bitrate (kbit/s) or bytes"));
    }
    if let Some((line, _)) = prose.iter().find(|(_, name)| name.has_other_unit_than_bytes()) {
        warnings.add(line.remark(mention));
    }
    Ok(None)
}
