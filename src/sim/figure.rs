//! One published number beside ours.

use serde::Serialize;
use std::fmt;

/// How far ours may lie from the paper's value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tolerance {
    Exact,
    Absolute(f64),
    /// A part of the paper's value: 0.1 is ±10%.
    Relative(f64),
    Factor(f64),
    /// Inclusive, whatever the paper's value.
    Between(f64, f64),
    AtMost(f64),
    /// More than the given value, which is usually our figure in the row above.
    Above(f64),
    /// Shown for comparison only.
    Guide,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Holds,
    Misses,
    Guide,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Figure {
    pub paper: &'static str,
    pub name: String,
    pub published: Option<Quoted>,
    /// From an independent reimplementation.
    pub reimplemented: Option<Quoted>,
    pub ours: f64,
    pub tolerance: Tolerance,
}

/// A value as its source gives it: one number, or a range.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Quoted {
    pub low: f64,
    pub high: f64,
}

impl From<f64> for Quoted {
    fn from(value: f64) -> Quoted {
        Quoted { low: value, high: value }
    }
}

impl From<(f64, f64)> for Quoted {
    fn from((low, high): (f64, f64)) -> Quoted {
        Quoted { low, high }
    }
}

impl Figure {
    pub fn new(paper: &'static str, name: impl Into<String>, ours: f64, tolerance: Tolerance) -> Figure {
        Figure { paper, name: name.into(), published: None, reimplemented: None, ours, tolerance }
    }

    pub fn published(self, value: impl Into<Quoted>) -> Figure {
        Figure { published: Some(value.into()), ..self }
    }

    pub fn reimplemented(self, value: impl Into<Quoted>) -> Figure {
        Figure { reimplemented: Some(value.into()), ..self }
    }

    /// Judges against the paper's value or, where it gives none, the reimplementation's.
    pub fn verdict(&self) -> Verdict {
        let unknown = Quoted::from(f64::NAN);
        let Quoted { low, high } = self.published.or(self.reimplemented).unwrap_or(unknown);
        let allowed = match self.tolerance {
            Tolerance::Exact => low..=high,
            Tolerance::Absolute(by) => low - by..=high + by,
            Tolerance::Relative(by) => low * (1.0 - by)..=high * (1.0 + by),
            Tolerance::Factor(by) => low / by..=high * by,
            Tolerance::Between(low, high) => low..=high,
            Tolerance::AtMost(most) => f64::NEG_INFINITY..=most,
            Tolerance::Above(floor) => floor.next_up()..=f64::INFINITY,
            Tolerance::Guide => return Verdict::Guide,
        };
        if allowed.contains(&self.ours) { Verdict::Holds } else { Verdict::Misses }
    }
}

/// Whole numbers in full, others to `digits` significant digits.
pub fn number(value: f64, digits: i32) -> String {
    if value.fract() == 0.0 || !value.is_finite() {
        return format!("{value}");
    }
    let decimals = (digits - 1 - value.abs().log10().floor() as i32).max(0) as usize;
    if decimals > 9 {
        return format!("{value:.1e}");
    }
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_string() }
}

impl fmt::Display for Quoted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (low, high) = (number(self.low, 5), number(self.high, 5));
        f.pad(&if low == high { low } else { format!("{low} to {high}") })
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short = |value| number(value, 3);
        f.pad(&match *self {
            Tolerance::Exact => "exact".to_string(),
            Tolerance::Absolute(by) => format!("±{}", short(by)),
            Tolerance::Relative(by) => format!("±{}%", short(by * 100.0)),
            Tolerance::Factor(by) => format!("factor {}", short(by)),
            Tolerance::Between(low, high) => format!("{} to {}", short(low), short(high)),
            Tolerance::AtMost(most) => format!("at most {}", short(most)),
            Tolerance::Above(floor) => format!("above {}", short(floor)),
            Tolerance::Guide => "none".to_string(),
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Verdict::Holds => "holds",
            Verdict::Misses => "MISSES",
            Verdict::Guide => "guide only",
        })
    }
}

#[cfg(test)]
pub fn assert_all_hold(figures: &[Figure]) {
    figures.iter().for_each(|figure| println!("{}: {}", figure.name, figure.ours));
    assert!(figures.iter().any(|figure| figure.verdict() == Verdict::Holds), "nothing was judged");
    let missed: Vec<_> = figures.iter().filter(|figure| figure.verdict() == Verdict::Misses).collect();
    assert!(missed.is_empty(), "{missed:#?}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tolerance_has_an_inside_and_an_outside() {
        for (tolerance, inside, outside) in [
            (Tolerance::Exact, 100.0, 101.0),
            (Tolerance::Absolute(1.0), 99.0, 98.0),
            (Tolerance::Relative(0.1), 109.0, 111.0),
            (Tolerance::Factor(2.5), 41.0, 39.0),
            (Tolerance::Between(1.0, 2.0), 2.0, 100.0),
            (Tolerance::AtMost(5.0), 5.0, f64::NAN),
            (Tolerance::Above(5.0), 5.1, 5.0),
        ] {
            let verdict = |ours| Figure::new("", "", ours, tolerance).published(100.0).verdict();
            assert_eq!((verdict(inside), verdict(outside)), (Verdict::Holds, Verdict::Misses), "{tolerance}");
        }
        assert_eq!(Figure::new("", "", 1.0, Tolerance::Exact).verdict(), Verdict::Misses);
    }
}
