//! The base URL and the timing that a representation inherits from the elements around it.

use super::xml::{children, number};
use crate::media::playlist::resolve;
use roxmltree::Node;
use std::time::Duration;

const NANOS: u128 = 1_000_000_000;

#[derive(Clone, Copy)]
pub(super) struct Period {
    pub(super) length: Option<Duration>,
    /// How long it had run when the manifest was published.
    pub(super) age: Duration,
}

/// What an element inherits from those around it.
#[derive(Clone, Default)]
pub(super) struct Scope<'a> {
    pub(super) base: Vec<u8>,
    /// The SegmentTemplate, SegmentList or SegmentBase of each level, outermost first.
    levels: Vec<Node<'a, 'a>>,
}

impl<'a> Scope<'a> {
    pub(super) fn enter(&self, node: Node<'a, 'a>) -> Option<Scope<'a>> {
        // Further BaseURLs are mirrors of the first.
        let url = children(node, "BaseURL").next().and_then(|url| url.text()).unwrap_or_default();
        let mut levels = self.levels.clone();
        if !node.has_tag_name("MPD") {
            let kinds = ["SegmentTemplate", "SegmentList", "SegmentBase"];
            levels.extend(kinds.into_iter().find_map(|kind| children(node, kind).next()));
        }
        Some(Scope { base: resolve(&self.base, url.as_bytes())?, levels })
    }

    /// The name of the innermost level, which decides how segments are addressed.
    pub(super) fn kind(&self) -> Option<&'a str> {
        self.levels.last().map(|level| level.tag_name().name())
    }

    /// How many bytes of the manifest the levels span.
    pub(super) fn size(&self) -> usize {
        self.levels.iter().map(|level| level.range().len()).sum()
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&'a str> {
        self.levels.iter().rev().find_map(|level| level.attribute(name))
    }

    pub(super) fn number(&self, name: &str) -> Option<u64> {
        self.levels.iter().rev().find_map(|&level| number(level, name))
    }

    pub(super) fn child(&self, name: &'static str) -> Option<Node<'a, 'a>> {
        self.levels.iter().rev().find_map(|&level| children(level, name).next())
    }

    pub(super) fn timescale(&self) -> u128 {
        self.number("timescale").unwrap_or(1).max(1).into()
    }

    /// The media time at `offset` into the period, rounded up.
    pub(super) fn time_at(&self, offset: Duration) -> u64 {
        let ticks = offset.as_nanos().saturating_mul(self.timescale()).div_ceil(NANOS);
        saturate(ticks).saturating_add(self.number("presentationTimeOffset").unwrap_or(0))
    }

    pub(super) fn has_timeline(&self) -> bool {
        self.child("SegmentTimeline").is_some()
    }

    /// The media time at which the last segment is cut short. A fixed duration overstates that segment, while
    /// a timeline gives its true duration.
    pub(super) fn cut_off(&self, period: Period) -> Option<u64> {
        period.length.filter(|_| !self.has_timeline()).map(|length| self.time_at(length))
    }

    /// The timeline, or else the one run that a fixed duration makes. Empty if there is neither.
    pub(super) fn runs(&self, period: Period) -> Option<Vec<Run>> {
        let end = period.length.map(|length| self.time_at(length));
        let mut next =
            Run { number: self.number("startNumber").unwrap_or(1), time: 0, ticks: 0, count: None };
        let Some(timeline) = self.child("SegmentTimeline") else {
            let Some(ticks) = self.number("duration").filter(|&ticks| ticks > 0) else { return Some(vec![]) };
            let run = Run { time: self.time_at(Duration::ZERO), ticks, ..next };
            let numbered =
                self.number("endNumber").map(|last| last.saturating_add(1).saturating_sub(run.number));
            return Some(vec![Run { count: run.count_until(end).into_iter().chain(numbered).min(), ..run }]);
        };
        let mut runs = Vec::new();
        let mut entries = children(timeline, "S").peekable();
        while let Some(entry) = entries.next() {
            let mut run = Run {
                number: number(entry, "n").unwrap_or(next.number),
                time: number(entry, "t").unwrap_or(next.time),
                ticks: number(entry, "d").filter(|&ticks| ticks > 0)?,
                count: None,
            };
            run.count = match u64::try_from(number::<i64>(entry, "r").unwrap_or(0)) {
                Ok(repeats) => Some(repeats + 1),
                Err(_) => match entries.peek() {
                    // Only the last run may be open, as each open run has to be probed for.
                    Some(&next) => run.count_until(number(next, "t")).or(Some(1)),
                    None => run.count_until(end),
                },
            };
            (next.number, next.time) = run.at(run.count.unwrap_or(1))?;
            runs.push(run);
        }
        Some(runs)
    }
}

/// Consecutive segments of equal duration. Times are in ticks of the timescale.
#[derive(Clone, Copy)]
pub(super) struct Run {
    number: u64,
    pub(super) time: u64,
    /// Of each segment. Not zero.
    pub(super) ticks: u64,
    /// `None` if the manifest gives no end.
    pub(super) count: Option<u64>,
}

impl Run {
    /// The number and time of a segment.
    pub(super) fn at(&self, index: u64) -> Option<(u64, u64)> {
        Some((self.number.checked_add(index)?, self.time.checked_add(self.ticks.checked_mul(index)?)?))
    }

    fn count_until(&self, end: Option<u64>) -> Option<u64> {
        Some(end?.saturating_sub(self.time).div_ceil(self.ticks))
    }

    /// A segment that spans `end` is cut short there.
    pub(super) fn duration(&self, index: u64, end: Option<u64>, timescale: u128) -> Duration {
        let left = end.zip(self.at(index)).map(|(end, (_, time))| end.saturating_sub(time));
        let ticks = left.filter(|&left| left > 0).map_or(self.ticks, |left| left.min(self.ticks));
        Duration::from_nanos(saturate(u128::from(ticks) * NANOS / timescale))
    }
}

fn saturate(value: u128) -> u64 {
    value.try_into().unwrap_or(u64::MAX)
}
