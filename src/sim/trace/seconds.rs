//! From rows, with or without times, to the bytes of each second.

use super::error::{Problem, Remark, Warnings};
use super::lines;
use crate::units::GIB;

const LARGEST_SECOND: f64 = (64 * GIB) as f64;
const LONGEST_TRACE: f64 = 30.0 * 86_400.0;
/// Packets further apart than this many seconds belong to different timelines.
const LONGEST_JUMP: f64 = 60.0;
/// Keeps a time that was rounded down in its own second.
const ROUNDING: f64 = 5e-7;

const REPEATED: Problem = "repeats an earlier time; keep one row for each";

pub struct Sample {
    pub line: usize,
    /// In seconds.
    pub time: f64,
    pub bytes: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A second in each row.
    Untimed,
    /// Bytes a second, at even intervals.
    Rates,
    /// Bytes, of seconds or of packets as the times show.
    Amounts,
    Packets,
}

/// The number of a line, and what is wrong with it.
type Fault = (usize, Problem);

pub fn in_range(bytes: f64) -> Result<f64, Problem> {
    let fits = (0.0..=LARGEST_SECOND).contains(&bytes);
    fits.then_some(bytes).ok_or("is not between 0 and 64 GiB a second; check the value and its unit")
}

/// `text` is the file, for quoting its lines.
pub fn rounds(
    text: &str, samples: Vec<Sample>, kind: Kind, warnings: &mut Warnings,
) -> Result<Vec<u64>, Remark> {
    let remark = |(line, problem): Fault| lines::remark_at(text, line, problem);
    let mut doubts = Vec::from_iter(sums(&samples));
    let rounds = match kind {
        Kind::Untimed => samples.iter().map(|sample| sample.bytes).collect(),
        _ => timed(samples, kind, &mut doubts).map_err(remark)?,
    };
    doubts.into_iter().for_each(|doubt| warnings.add(remark(doubt)));
    Ok(rounds.into_iter().map(|bytes| bytes.round() as u64).collect())
}

/// Looks for totals that have no label.
fn sums(samples: &[Sample]) -> Option<Fault> {
    let (last, rest) = samples.split_last()?;
    let sum: f64 = rest.iter().map(|sample| sample.bytes).sum();
    if rest.len() >= 3 && sum > 0.0 && (sum - last.bytes).abs() < 1.0 {
        return Some((last.line, "equals the sum of the values above; if it is their total, remove it"));
    }
    let counts = rest.len() >= 3 && samples.is_sorted_by(|a, b| a.bytes + 1.0 == b.bytes);
    let rises = counts || (samples.len() >= 20 && samples.is_sorted_by(|a, b| a.bytes < b.bytes));
    rises.then_some((
        last.line,
        "ends values that only rise; if they are times or running totals, give each second's bytes",
    ))
}

fn timed(mut samples: Vec<Sample>, kind: Kind, doubts: &mut Vec<Fault>) -> Result<Vec<f64>, Fault> {
    if samples.len() < 2 {
        return Ok(samples.iter().map(|sample| sample.bytes).collect());
    }
    if samples.is_sorted_by(|a, b| a.time > b.time) {
        samples.reverse();
    }
    let line_after = |samples: &[Sample], test: &dyn Fn(f64) -> bool| {
        samples.windows(2).find(|pair| test(pair[1].time - pair[0].time)).map(|pair| pair[1].line)
    };
    // Frames are stored a little out of order, but rows of whole seconds are not.
    let whole = kind != Kind::Packets && samples.iter().all(|sample| sample.time.fract() == 0.0);
    let backwards = line_after(&samples, &|step| step < if whole { 0.0 } else { -LONGEST_JUMP });
    samples.sort_by(|a, b| a.time.total_cmp(&b.time));
    let (first, last) = (&samples[0], &samples[samples.len() - 1]);
    let mut steps: Vec<_> = samples.windows(2).map(|pair| pair[1].time - pair[0].time).collect();
    let middle = (steps.len() - 1) / 2;
    let step = *steps.select_nth_unstable_by(middle, f64::total_cmp).1;
    let is_seconds = (0.9..=1.1).contains(&step);
    let is_packets = kind == Kind::Packets || (kind == Kind::Amounts && step < 0.9);

    if let Some(line) = backwards.filter(|_| is_packets || step == 0.0) {
        return Err((line, "goes back in time; keep one recording in a file, in order"));
    }
    if last.time - first.time > LONGEST_TRACE {
        return Err((
            last.line,
            "is over 30 days after the start; give times in seconds, or name the unit like time (ms)",
        ));
    }
    if is_packets {
        if let Some(line) = line_after(&samples, &|step| step > LONGEST_JUMP) {
            return Err((line, "comes over a minute after the time before it; cut the trace there"));
        }
        return Ok(sum_packets(&samples, doubts));
    }
    if let Some(line) = line_after(&samples, &|each| each <= step / 2.0) {
        return Err((line, REPEATED));
    }
    if kind == Kind::Amounts && !is_seconds {
        return Err((
            samples[1].line,
            "is not one second after the row before; give a row for each second, \
                                      or name the units, like time (ms) or bytes/s",
        ));
    }
    if let Some(line) = line_after(&samples, &|each| each >= step * 1.5) {
        return Err((line, "follows a gap in the times; add the missing rows, with 0 if nothing was sent"));
    }
    if step > LONGEST_JUMP {
        return Err((
            samples[1].line,
            "is over a minute after the row before; name the unit, like time (ms)",
        ));
    }
    if step > 1.1 {
        doubts.push((
            samples[1].line,
            "is taken to be seconds after the row before, and each rate is held that \
                                       long; for another unit write a heading like time (ms)",
        ));
    }
    Ok(if is_seconds { samples.iter().map(|sample| sample.bytes).collect() } else { average(&samples, step) })
}

fn sum_packets(samples: &[Sample], doubts: &mut Vec<Fault>) -> Vec<f64> {
    // Audio often begins a few milliseconds before zero, which must not shift every second.
    let origin = if (-1.0..0.0).contains(&samples[0].time) { 0.0 } else { samples[0].time };
    let (mut rounds, mut gap) = (Vec::new(), None);
    for sample in samples {
        let second = (sample.time - origin + ROUNDING) as usize;
        if second > rounds.len() {
            gap.get_or_insert(sample.line);
        }
        rounds.resize(second + 1, 0.0);
        rounds[second] += sample.bytes;
    }
    doubts.extend(gap.map(|line| (line, "follows a second without packets, which is read as 0 bytes")));
    rounds
}

/// Each rate holds until the next, and the last for one `step`.
fn average(samples: &[Sample], step: f64) -> Vec<f64> {
    let origin = samples[0].time;
    let ends = samples[1..].iter().map(|sample| sample.time).chain([samples[samples.len() - 1].time + step]);
    // The bytes of each second, and how much of it is covered.
    let mut rounds: Vec<(f64, f64)> = Vec::new();
    for (sample, end) in samples.iter().zip(ends) {
        let (from, to) = (sample.time - origin, end - origin);
        let seconds = (from + ROUNDING) as usize..(to - ROUNDING).ceil() as usize;
        rounds.resize(seconds.end.max(rounds.len()), (0.0, 0.0));
        for second in seconds {
            let share = to.min(second as f64 + 1.0) - from.max(second as f64);
            rounds[second] = (rounds[second].0 + sample.bytes * share, rounds[second].1 + share);
        }
    }
    rounds.into_iter().map(|(bytes, covered)| bytes / covered).collect()
}
