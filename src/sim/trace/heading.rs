//! What the words of a heading, a title or a comment say about the values below.

use super::error::Problem;
use super::time;
use super::unit::Unit;

const TIME: &str = "time timestamp datetime t ts pts dts elapsed epoch start clock zeit sekunde temps tiempo";
const INDEX: &str = "index idx i n no nr row id round sample seq unnamed";
const FRAME: &str = "frame frames packet packets pkt picture segment gop";
const VALUE: &str = "size length len rate bitrate bandwidth throughput datarate";
const FILLER: &str = "all are in of the each per unit units value values data video audio number num";
const SCALES: &str = "thousand thousands million millions x1000 x1024 1000 1024";
const SUMMARY: &str = "total totals sum subtotal average avg mean median min minimum max maximum peak count \
                       summe gesamt";

/// A piece of text, as words.
pub struct Name(Vec<String>);

impl Name {
    pub fn new(text: &str) -> Name {
        const MOST_WORDS: usize = 100;
        let mut spaced = String::new();
        // Parts `sizeKB` and `timeMs`, but not `kBit` or `KiB`.
        for c in text.chars() {
            let tail = spaced.chars().rev().take(4);
            let after_word = tail.filter(char::is_ascii_lowercase).count() == 4;
            if c.is_ascii_uppercase()
                && after_word
                && !["kilo", "mega"].iter().any(|end| spaced.ends_with(end))
            {
                spaced.push(' ');
            }
            spaced.push(c);
        }
        let spaced = spaced.replace('/', " per ").replace(['(', '['], " in ");
        let words = spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        Name(words.take(MOST_WORDS).map(String::from).collect())
    }

    /// For one of several columns, where the numbers of `camera 2 kbps` and `kbps2` only tell them apart.
    pub fn of_column(text: &str) -> Name {
        let Name(mut words) = Name::new(text);
        for i in 0..words.len() {
            let stem = words[i].trim_end_matches(|c: char| c.is_ascii_digit()).len();
            if !is_in(&words[i], SCALES) && (i == 0 || !is_in(&words[i - 1], "per")) {
                words[i].truncate(stem);
            }
        }
        words.retain(|word| !word.is_empty());
        Name(words)
    }

    fn has(&self, list: &str) -> bool {
        self.0.iter().any(|word| is_in(word, list))
    }

    /// The units that it names, without those of quantities like `25 Mbit/s`.
    fn units(&self) -> impl Iterator<Item = Result<Unit, Problem>> {
        let word = |i: usize| self.0.get(i).map_or("", String::as_str);
        (0..self.0.len()).filter_map(move |i| {
            let before = word(i.wrapping_sub(1));
            let quantity = before.parse::<u64>().is_ok()
                && !(is_in(before, SCALES) && is_in(word(i.wrapping_sub(2)), " in x"));
            if quantity || is_in(before, "from") {
                return None;
            }
            let per = if is_in(word(i + 1), "per pro") { word(i + 2) } else { "" };
            let is_rate = time::unit(per) == Some(1.0);
            let rate = is_rate.then(|| Unit::parse(&format!("{}/s", word(i)))).flatten();
            let unit = rate.or_else(|| Unit::parse(word(i)))?;
            let other_span = per.starts_with(|c: char| c.is_ascii_digit()) && !is_in(per, "1 1s");
            if other_span || (!is_rate && time::unit(per).is_some()) {
                return Some(Err("is not for one second; convert the values to a rate like bytes/s"));
            }
            if self.has("thousand thousands million millions x1000 x1024")
                || is_in(before, "1000 1024 k m kilo mega")
            {
                return Some(Err("scales its unit; write the unit as one word, like kB or Mbit/s"));
            }
            Some(unit)
        })
    }

    pub fn has_unit(&self) -> bool {
        self.units().next().is_some()
    }

    pub fn has_other_unit_than_bytes(&self) -> bool {
        self.units().any(|unit| !unit.is_ok_and(|unit| unit.bytes == 1.0))
    }

    /// The unit of the column that this heads. Bytes win over another unit, because they are the default.
    pub fn unit(&self) -> Result<Option<Unit>, Problem> {
        if self.has("cumulative cumul cum accumulated offset") && self.0.len() <= 3 {
            return Err("is a running total; give the bytes of each row instead");
        }
        if matches!(&self.0[..], [.., within, prefix] if within == "in" && is_in(prefix, "k m")) {
            return Err("gives a prefix without a unit; write one like kB or Mbit/s");
        }
        let units: Vec<_> = self.units().collect();
        if units.iter().any(|unit| *unit != units[0]) {
            let bytes = units.into_iter().flatten().find(|unit| unit.bytes == 1.0);
            return bytes
                .filter(|_| !self.has("B"))
                .map(Some)
                .ok_or("names two units; keep that of the values");
        }
        units.first().copied().transpose()
    }

    /// Whether it is made only of the words of headings, unlike a title or a sentence.
    pub fn is_plain(&self) -> bool {
        let is_known = |word: &String| {
            [TIME, INDEX, FRAME, VALUE, FILLER].iter().any(|list| is_in(word, list))
                || Unit::parse(word).is_some()
                || time::unit(word).is_some()
        };
        self.0.iter().all(is_known)
    }

    /// Whether it is like `GB v France`, whose first word only looks like a unit.
    pub fn is_title(&self) -> bool {
        self.0.len() > 2 && self.0[0].len() == 2 && !self.has("per") && !self.is_plain()
    }

    /// Whether it fits in a row of units below the names.
    pub fn is_only_a_unit(&self) -> bool {
        self.0
            .iter()
            .all(|word| is_in(word, "in per") || Unit::parse(word).is_some() || time::unit(word).is_some())
    }

    /// Whether it names a rate that is not usually given in bytes.
    pub fn needs_unit(&self) -> bool {
        self.is_plain() && self.has("bitrate bandwidth")
    }

    pub fn is_value(&self) -> bool {
        self.has_unit() || (self.has(VALUE) && !self.has("fps sample"))
    }

    /// Whether it counts something other than bytes.
    pub fn is_count(&self) -> bool {
        self.has("fps frames packets") && !self.is_value()
    }

    /// For a time column, the seconds in its unit.
    pub fn time_scale(&self) -> Option<f64> {
        let unit = self.0.iter().find_map(|word| time::unit(word));
        let is_time = self.has(TIME) || (unit.is_some() && self.is_plain());
        let is_span = self.has("duration delta interval per");
        (is_time && !is_span && !self.is_value()).then_some(unit.unwrap_or(1.0))
    }

    /// Whether it counts in the ticks of a time base, as ffprobe's `pts` does.
    pub fn is_ticks(&self) -> bool {
        self.0.len() == 1 && self.has("pts dts")
    }

    pub fn is_index(&self) -> bool {
        (self.0.is_empty() || self.has(INDEX)) && !self.is_value() && !self.has("stream track")
    }

    /// Whether it makes each row a frame or a packet.
    pub fn is_per_frame(&self) -> bool {
        self.is_plain() && self.has(FRAME) && !self.has("frames packets second sec s")
    }

    /// Whether it says where a row is, in time or in order.
    pub fn is_position(&self) -> bool {
        self.time_scale().is_some() || self.is_index() || (self.is_per_frame() && !self.is_value())
    }

    pub fn is_summary(&self) -> bool {
        self.0.iter().take(2).any(|word| is_in(word, SUMMARY)) && !self.0[0].starts_with(char::is_numeric)
    }
}

fn is_in(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known.eq_ignore_ascii_case(word))
}
