//! The units of values, as headings and cells spell them.

use super::error::Problem;
use crate::units::Rate;

const BITS_OR_BYTES: Problem = "may mean bits or bytes; write the unit like kbit/s, kB/s or KiB";

#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    pub bytes: f64,
    /// A rate, rather than the amount in one row.
    pub per_second: bool,
}

impl Unit {
    pub const BYTE: Unit = Unit { bytes: 1.0, per_second: false };

    /// None if the word is not meant as a unit.
    pub fn parse(word: &str) -> Option<Result<Unit, Problem>> {
        let lower = word.to_ascii_lowercase();
        let ends = ["/seconds", "/second", "/sec", "/s", "ps"];
        let rate = ends.iter().find_map(|end| lower.strip_suffix(end));
        let stem = rate.unwrap_or(&lower);
        let prefixes = ["kilo", "mega", "giga", "kibi", "mebi", "gibi", "ki", "mi", "gi", "k", "m", "g", ""];
        let (prefix, base) =
            prefixes.iter().find_map(|&prefix| Some((prefix, stem.strip_prefix(prefix)?)))?;
        let short =
            format!("{}{}", &word[..prefix.len().min(1)], if prefix.ends_with('i') { "i" } else { "" });
        let spelled = match base {
            "bit" | "bits" => format!("{short}bit"),
            "byte" | "bytes" | "octet" | "octets" => format!("{short}byte"),
            "o" if !prefix.is_empty() && (rate.is_some() || word == "ko") => format!("{short}byte"),
            "b" if word == "b" => return None,
            "b" if word == "b/s" => "bit".into(),
            // People write kb for kilobytes, and kb/s for kilobits.
            "b" if rate.is_none() && word.ends_with('b') => return Some(Err(BITS_OR_BYTES)),
            "b" => word.replace("/seconds", "/s").replace("/second", "/s"),
            _ => return None,
        };
        // Eight, because a rate is a whole number of bytes.
        let eight = format!("8{spelled}").parse::<Rate>().map_err(|_| BITS_OR_BYTES);
        Some(eight.map(|eight| Unit { bytes: eight.as_f64() / 8.0, per_second: rate.is_some() }))
    }
}
