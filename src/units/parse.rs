//! Sizes and rates as people type them.

use super::{Bytes, Rate};
use crate::text::printable;
use std::str::FromStr;

#[derive(Debug, thiserror::Error)]
#[error("\"{text}\" {problem}")]
pub struct ParseError {
    text: String,
    problem: &'static str,
}

/// A number, its prefix (k = 1, M = 2, ...), whether that was marked binary, and the rest of the unit.
struct Typed {
    number: f64,
    power: i32,
    binary: bool,
    capital: bool,
    unit: String,
}

impl Typed {
    fn split(text: &str) -> Result<Typed, &'static str> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}');
        let (digits, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        if unit.starts_with(',') {
            return Err("is ambiguous: a comma may mark decimals or thousands; write 1.5 or 1500");
        }
        let number = digits
            .parse()
            .map_err(|_| "does not start with a positive number; write it like 2G or 25Mbit")?;
        let mut unit: String = unit.split_whitespace().collect();
        let first = unit.chars().next().unwrap_or(' ');
        let power = "kmgtp".find(first.to_ascii_lowercase()).map_or(0, |at| at as i32 + 1);
        unit.drain(..usize::from(power > 0));
        let binary = power > 0 && unit.starts_with(['i', 'I']);
        unit.drain(..usize::from(binary));
        Ok(Typed { number, power, binary, capital: first.is_uppercase() || first == 'k', unit })
    }

    fn value(&self, binary: bool, bytes_per_unit: f64) -> Result<u64, &'static str> {
        if self.power == 0 && bytes_per_unit == 1.0 && self.number.fract() != 0.0 {
            return Err("is not a whole number of bytes; add a unit");
        }
        let value =
            self.number * f64::powi(if binary { 1024.0 } else { 1000.0 }, self.power) * bytes_per_unit;
        if value < i64::MAX as f64 { Ok(value.round() as u64) } else { Err("is too large; check the unit") }
    }

    fn size(self) -> Result<Bytes, &'static str> {
        match self.unit.to_lowercase().as_str() {
            "" => self.value(true, 1.0),
            "b" | "byte" | "bytes" => self.value(self.binary, 1.0),
            _ => Err("is not a size; write it like 512M, 2GiB or 4TB"),
        }
        .map(Bytes)
    }

    fn rate(self) -> Result<Rate, &'static str> {
        const AMBIGUOUS: &str = "is ambiguous: it may mean bits or bytes; write it like 25Mbit or 3MB/s";
        let lower = self.unit.to_lowercase();
        let stem = ["/sec", "/s", "ps"].iter().find_map(|end| lower.strip_suffix(end)).unwrap_or(&lower);
        let bytes_per_unit = match stem {
            "" if self.power == 0 => 1.0,
            "" => return Err(AMBIGUOUS),
            "bit" | "bits" => 0.125,
            "byte" | "bytes" => 1.0,
            "b" if self.unit.ends_with("BPS") => return Err(AMBIGUOUS),
            "b" if self.unit.starts_with('B') => 1.0,
            "b" if self.capital || lower == "bps" => 0.125,
            "b" => return Err(AMBIGUOUS),
            _ => return Err("is not a rate; write it like 25Mbit, 3MB/s or a number of bytes a second"),
        };
        match self.value(self.binary, bytes_per_unit)? {
            0 => Err("is no rate at all; give at least one byte a second"),
            rate => Ok(Rate(rate)),
        }
    }
}

fn parse<T>(text: &str, read: fn(Typed) -> Result<T, &'static str>) -> Result<T, ParseError> {
    Typed::split(text).and_then(read).map_err(|problem| ParseError { text: printable(text), problem })
}

/// `2G` and `2GiB` are powers of 1024; `2GB` is a power of 1000.
impl FromStr for Bytes {
    type Err = ParseError;
    fn from_str(text: &str) -> Result<Self, ParseError> {
        parse(text, Typed::size)
    }
}

/// A bare number is bytes a second.
impl FromStr for Rate {
    type Err = ParseError;
    fn from_str(text: &str) -> Result<Self, ParseError> {
        parse(text, Typed::rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_type() {
        for (text, size) in
            [("2G", 2 << 30), ("2GiB", 2 << 30), ("2 gb", 2_000_000_000), ("1.5k", 1536), ("7", 7)]
        {
            assert_eq!(text.parse::<Bytes>().unwrap(), Bytes(size), "{text}");
        }
        for text in ["25Mbit", "25Mb/s", "25 mbps", "3.125MB/s", "25000 kb/s", "3125000\n"] {
            assert_eq!(text.parse::<Rate>().unwrap(), Rate(3_125_000), "{text}");
        }
    }

    #[test]
    fn refuses_the_ambiguous_by_name() {
        for text in ["25M", "25mb/s", "1,5Mbit", "25MBPS"] {
            let message = text.parse::<Rate>().unwrap_err().to_string();
            assert!(message.contains(text) && message.contains("ambiguous"), "{message}");
        }
        for text in ["", "-1G", "2Gbit", "1.5", "99999999P", "G"] {
            assert!(text.parse::<Bytes>().is_err(), "{text}");
        }
    }
}
