//! The cells of a time column.

use super::number::{self, Decimal};
use jiff::Timestamp;
use jiff::civil::DateTime;

/// The seconds in a unit of time.
pub fn unit(word: &str) -> Option<f64> {
    match word.to_lowercase().as_str() {
        "ns" | "nanoseconds" => Some(1e-9),
        "us" | "µs" | "usec" | "microseconds" => Some(1e-6),
        "ms" | "msec" | "millis" | "millisecond" | "milliseconds" => Some(1e-3),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1.0),
        "min" | "minute" | "minutes" => Some(60.0),
        "h" | "hour" | "hours" => Some(3600.0),
        "day" | "days" => Some(86_400.0),
        _ => None,
    }
}

/// Seconds, from a number, `1:02:03.5`, `02:03` or an ISO 8601 date and time. `scale` is the seconds in
/// the unit of a bare number.
pub fn parse(text: &str, scale: f64) -> Option<f64> {
    let seconds = if text.contains(':') {
        clock(text).or_else(|| date(text))?
    } else {
        let (digits, rest) = number::split(text);
        decimal(digits)? * if rest.is_empty() { scale } else { unit(rest)? }
    };
    seconds.is_finite().then_some(seconds)
}

/// Times often have three decimals, so a lone mark is decimal. One that marked thousands would send the
/// time backwards, which is refused.
fn decimal(text: &str) -> Option<f64> {
    let mark = number::decimal_of(text);
    number::parse_with(text, mark.unwrap_or(if text.contains(',') { Decimal::Comma } else { Decimal::Point }))
}

fn clock(text: &str) -> Option<f64> {
    let (sign, text) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
    let add = |sum: f64, (i, part)| (i < 3).then_some(sum * 60.0 + decimal(part)?.abs());
    Some(sign * text.split(':').enumerate().try_fold(0.0, add)?)
}

fn date(text: &str) -> Option<f64> {
    let zoned = text.parse::<Timestamp>().map(|time| time.duration_since(Timestamp::UNIX_EPOCH));
    let since = zoned.or_else(|_| text.parse::<DateTime>().map(|time| time.duration_since(DateTime::ZERO)));
    Some(since.ok()?.as_secs_f64())
}
