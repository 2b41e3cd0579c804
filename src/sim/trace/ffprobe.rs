//! The packets or frames that `ffprobe -of csv` and `-of compact` list. They come without a heading.

use super::cells::{Splitter, cell};
use super::error::{Remark, Warnings};
use super::lines::{self, Line};
use super::seconds::{self, Kind, Sample};
use super::{SAMPLED_ROWS, number, time};

const SECTIONS: [&str; 2] = ["packet", "frame"];
const OTHER_SECTIONS: [&str; 7] = ["side_data", "stream", "format", "program", "chapter", "subtitle", "tag"];
const STREAM_TYPES: [&str; 5] = ["video", "audio", "subtitle", "data", "attachment"];
const TIME_KEYS: [&str; 5] =
    ["pts_time", "pkt_pts_time", "best_effort_timestamp_time", "dts_time", "pkt_dts_time"];

macro_rules! with_remedy {
    ($cause:literal) => {
        concat!(
            $cause,
            "; list the file with ffprobe -v error -of csv -show_entries packet=pts_time,dts_time,size, or use --media"
        )
    };
}

/// ffprobe prints every time with six decimals.
pub fn is_time(text: &str) -> bool {
    let decimals =
        text.trim_end_matches(" s").rsplit_once(['.', ',']).map_or(0, |(_, decimals)| decimals.len());
    decimals == 6 && time::parse(text, 1.0).is_some()
}

/// A packet's flags, or the type of a picture.
pub fn is_frame_flag(text: &str) -> bool {
    is_packet_flags(text) || text == "I" || text == "P"
}

fn is_packet_flags(text: &str) -> bool {
    (2..=3).contains(&text.len()) && text.chars().all(|c| "KDC_".contains(c))
}

fn size(text: &str) -> Option<u64> {
    let bytes = number::parse(text.trim_end_matches(" byte"), None).ok()?;
    (bytes >= 0.0 && bytes.fract() == 0.0 && !is_time(text)).then_some(bytes as u64)
}

/// None if the text is not from ffprobe.
pub fn read(text: &str, warnings: &mut Warnings) -> Result<Option<Vec<u64>>, Remark> {
    let filled = lines::of(text).filter(|line| !line.content().is_empty());
    let Some((first, mut splitter)) = first_record(text)? else { return Ok(None) };
    let section = SECTIONS.into_iter().find(|section| cell(&splitter.split(first.text), 0) == *section);
    let records = filled.skip_while(|line| line.number < first.number);
    let mut fields = |line: Line| {
        let mut cells = splitter.split(line.text);
        let is_other = OTHER_SECTIONS.contains(&cell(&cells, 0)) && !is_complete(&cells);
        if is_other {
            return Ok(None);
        } else if section.is_some_and(|section| cells.drain(..1).next().is_some_and(|own| own != section)) {
            return Err(line.remark(with_remedy!("is not of the same kind as the lines above")));
        }
        cells.truncate(cells.iter().position(|cell| cell.starts_with("side_data")).unwrap_or(cells.len()));
        Ok(Some(cells))
    };
    let rows: Vec<_> = records.clone().take(SAMPLED_ROWS).filter_map(|line| fields(line).ok()?).collect();
    let chosen = chosen_columns(&rows).or_else(|| resaved_columns(&rows));
    let mut samples = Vec::new();
    for line in records {
        let Some(cells) = fields(line)? else { continue };
        let found = keyed(&cells).or_else(|| complete(&cells));
        let (times, bytes) = found
            .or_else(|| chosen.map(|(time, size)| (vec![cell(&cells, time)], cell(&cells, size))))
            .ok_or_else(|| line.remark(with_remedy!("does not show one time and one size")))?;
        let time = times.into_iter().find_map(|text| time::parse(text, 1.0));
        let time = time.ok_or_else(|| line.remark(with_remedy!("has no time")))?;
        let bytes = size(bytes).ok_or_else(|| line.remark(with_remedy!("has no size")))?;
        let bytes = seconds::in_range(bytes as f64).map_err(|problem| line.remark(problem))?;
        samples.push(Sample { line: line.number, time, bytes });
    }
    // Two bare columns may as well be another program's seconds.
    let is_bare = section.is_none() && rows.iter().all(|row| row.len() == 2);
    seconds::rounds(text, samples, if is_bare { Kind::Amounts } else { Kind::Packets }, warnings).map(Some)
}

fn first_record(text: &str) -> Result<Option<(Line<'_>, Splitter)>, Remark> {
    let has_bare_numbers = lines::of(text).any(|line| number::is_number(line.content()));
    let mut splitters = [b',', b'|', b';', b'\t'].map(|separator| Some(Splitter::at(separator)));
    let written = lines::of(text).filter(|line| !line.content().is_empty() || !line.comment.is_empty());
    for (i, line) in written.take(SAMPLED_ROWS).enumerate() {
        let is_other_format = ["[PACKET]", "[FRAME]", "{"].contains(&line.text)
            || ["<?xml", "packets.packet.", "frames.frame.", "pts_time="]
                .iter()
                .any(|start| line.text.starts_with(start));
        for slot in &mut splitters {
            let cells = slot.as_mut().map(|splitter| splitter.split(line.text)).unwrap_or_default();
            let is_field = |cell: &String| number::starts(cell) || cell == "N/A" || cell.contains('=');
            let is_named = SECTIONS.contains(&cell(&cells, 0)) && cells.iter().any(is_field);
            // Any text above bare columns may be their heading, which decides instead.
            let is_bare = i == 0
                && cells.iter().take(3).any(|cell| is_time(cell) || cell == "N/A")
                && cells.iter().skip(1).any(|cell| size(cell).is_some())
                && size(cell(&cells, 0)).is_none_or(|_| cells.len() > 2);
            let is_keyed = cells.len() > 1 && keyed(&cells).is_some();
            if is_bare || (!has_bare_numbers && (is_named || is_keyed || is_complete(&cells))) {
                return Ok(slot.take().map(|splitter| (line, splitter)));
            }
        }
        if is_other_format && !has_bare_numbers {
            return Err(line.remark(with_remedy!("begins a format that is not read")));
        } else if number::starts(line.content()) {
            break;
        }
    }
    Ok(None)
}

/// The times of a record, best first, and its size.
type Fields<'a> = (Vec<&'a str>, &'a str);

fn keyed(cells: &[String]) -> Option<Fields<'_>> {
    let value = |key: &str| cells.iter().find_map(|cell| cell.strip_prefix(key)?.strip_prefix('='));
    let size = value("size").or(value("pkt_size"))?;
    Some((TIME_KEYS.into_iter().filter_map(value).collect(), size))
}

fn is_complete(cells: &[String]) -> bool {
    cells.len() >= 11 && STREAM_TYPES.contains(&cell(cells, 0)) && size(cell(cells, 1)).is_some()
}

/// A line of `-show_packets` or `-show_frames`. Their fields vary by version, so the size is checked
/// against its neighbours.
fn complete(cells: &[String]) -> Option<Fields<'_>> {
    if !is_complete(cells) {
        return None;
    }
    if let Some(flags) = cells.iter().skip(10).position(|cell| is_packet_flags(cell)) {
        return Some((vec![&cells[3], &cells[5]], &cells[10 + flags - 2]));
    }
    let at = if is_time(cell(cells, 12)) { 14 } else { 12 };
    // Between the size and the sample or pixel format are nothing, the picture's size, or that and its crop.
    let between = cells.iter().skip(at + 1).position(|cell| !number::starts(cell))?;
    let fits = if cells[0] == "video" { between == 2 || between == 6 } else { between == 0 };
    fits.then(|| (vec![&*cells[4], &cells[8], &cells[6]], cell(cells, at)))
}

/// A time and a size after a spreadsheet has dropped the time's zeros.
fn resaved_columns(rows: &[Vec<String>]) -> Option<(usize, usize)> {
    let times = || rows.iter().filter_map(|row| time::parse(cell(row, 0), 1.0));
    let has_two = rows.iter().all(|row| row.iter().skip(2).all(|cell| !number::starts(cell)));
    let advances = times().next() < times().next_back();
    (has_two && advances && times().any(|time| time.fract() != 0.0)).then_some((0, 1))
}

/// For `-show_entries`: the first column of times that advance, and the only whole number after it.
fn chosen_columns(rows: &[Vec<String>]) -> Option<(usize, usize)> {
    let width = rows.iter().map(Vec::len).max()?;
    let count = |column, test: fn(&str) -> bool| rows.iter().filter(|row| test(cell(row, column))).count();
    // Durations look like times, but take few values.
    let advances = |&column: &usize| {
        let mut times: Vec<_> =
            rows.iter().map(|row| cell(row, column)).filter(|text| is_time(text)).collect();
        times.sort_unstable();
        times.dedup();
        times.len() >= (rows.len() / 20).max(rows.len().div_ceil(2).min(5))
    };
    let time = (0..width).rev().filter(advances).max_by_key(|&column| count(column, is_time))?;
    let mut sizes = (time + 1..width).filter(|&column| count(column, |text| size(text).is_some()) > 0);
    sizes.next().filter(|_| sizes.next().is_none()).map(|size| (time, size))
}
