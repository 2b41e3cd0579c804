//! Lists the segments of a representation, from a template, a list or a single file.

use super::probe::Prober;
use super::scope::{Period, Scope};
use super::template::Template;
use super::xml::{byte_range, children};
use crate::media::playlist::{Budget, Location, MAX_BYTES, Segment, resolve};
use roxmltree::Node;

/// In bytes. Shared elements are read again for each representation and a template for each segment, so the
/// manifest's size alone is a poor bound on time.
const MAX_REREAD: usize = 4 * MAX_BYTES as usize;

pub(super) struct Lister<'a> {
    prober: Prober<'a>,
    budget: Budget,
    reread: usize,
    live: bool,
}

impl<'a> Lister<'a> {
    pub(super) fn new(exists: &'a mut dyn FnMut(&Location) -> bool, live: bool) -> Self {
        Lister { prober: Prober::new(exists), budget: Budget::default(), reread: 0, live }
    }

    /// The segments of one representation in one period.
    pub(super) fn list(
        &mut self, scope: &Scope, representation: Node, period: Period,
    ) -> Option<Vec<Segment>> {
        self.charge(scope.size())?;
        match scope.kind() {
            Some("SegmentTemplate") => self.templated(scope, representation, period),
            Some("SegmentList") => self.listed(scope, period),
            _ if is_file(&scope.base) => {
                Some(vec![self.budget.segment(&scope.base, None, period.length.unwrap_or_default())?])
            }
            _ => Some(Vec::new()),
        }
    }

    fn templated(&mut self, scope: &Scope, representation: Node, period: Period) -> Option<Vec<Segment>> {
        let template = Template::new(&scope.base, scope.attribute("media")?, representation)?;
        let (runs, has_timeline) = (scope.runs(period)?, scope.has_timeline());
        if runs.is_empty() && !has_timeline {
            let path = template.path((scope.number("startNumber").unwrap_or(1), 0))?;
            return Some(vec![self.budget.segment(&path, None, period.length.unwrap_or_default())?]);
        }
        let (now, end, timescale) = (scope.time_at(period.age), scope.cut_off(period), scope.timescale());
        let mut segments = Vec::new();
        for run in runs {
            let indices = match run.count {
                Some(count) if has_timeline || !self.live => 0..count,
                _ => self.prober.find(&template, run, now),
            };
            for index in indices {
                self.charge(template.size())?;
                let path = template.path(run.at(index)?)?;
                segments.push(self.budget.segment(&path, None, run.duration(index, end, timescale))?);
            }
        }
        Some(segments)
    }

    fn listed(&mut self, scope: &Scope, period: Period) -> Option<Vec<Segment>> {
        let mut segments = Vec::new();
        let Some(list) = scope.child("SegmentURL").and_then(|url| url.parent()) else {
            return Some(segments);
        };
        let share = period.length.unwrap_or_default() / children(list, "SegmentURL").count() as u32;
        let (has_timeline, end, timescale) = (scope.has_timeline(), scope.cut_off(period), scope.timescale());
        let mut durations = scope.runs(period)?.into_iter().flat_map(|run| {
            let count = run.count.filter(|_| has_timeline).unwrap_or(u64::MAX);
            (0..count).map(move |index| run.duration(index, end, timescale))
        });
        for url in children(list, "SegmentURL") {
            let path = resolve(&scope.base, url.attribute("media").unwrap_or_default().as_bytes())?;
            let range = url.attribute("mediaRange").map(byte_range);
            let damaged = range == Some(None) || !is_file(&path);
            let segment = self.budget.segment(&path, range.flatten(), durations.next().unwrap_or(share))?;
            segments.extend((!damaged).then_some(segment));
        }
        Some(segments)
    }

    fn charge(&mut self, bytes: usize) -> Option<()> {
        self.reread += bytes;
        (self.reread <= MAX_REREAD).then_some(())
    }
}

fn is_file(path: &[u8]) -> bool {
    path.last().is_some_and(|&byte| byte != b'/')
}
