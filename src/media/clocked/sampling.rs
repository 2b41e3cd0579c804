//! Reads the clock at a few hundred places in a large file, and closes in on its jumps.

use super::stamps::{self, MAX_STAMPS, Margins, Since, Stamp, elapsed, played};
use super::walker::{LONGEST_SEARCH, Run, Walker};
use super::{Packets, TrackId};
use crate::media::reader::{CELL, PAGE, Reader};
use crate::media::survey::{self, Pace};
use crate::media::tally::Tally;
use crate::media::{ProbeError, Result, resync};
use std::ops::Range;

/// The number of jumps that can be located within the smallest read allowance.
const FEW_JUMPS: usize = 3;
/// A gap is searched for a jump if it seems to play this many times slower than the median gap.
const SUSPICIOUSLY_SLOW: f64 = 2.5;

struct Sampler<'w, 'p, P> {
    walker: &'w mut Walker<'p, P>,
    /// In the order of the file, and never empty.
    stamps: Vec<Stamp>,
}

pub fn tally<P: Packets>(
    reader: &mut Reader, walker: &mut Walker<P>, lead: TrackId, head_end: u64,
) -> Result<Tally> {
    let body = walker.body();
    let head = walker.walk(reader, body.start..head_end, lead)?;
    if head.stamps.is_empty() {
        return Err(ProbeError::NotMedia);
    }
    let early = head.margins().early;
    let mut sampler = Sampler { walker, stamps: head.stamps };
    sampler.sample(reader, head_end..body.end)?;
    let late = sampler.walk_tail(reader)?;
    let backwards =
        sampler.stamps.array_windows().filter(|[a, b]| elapsed::<P>(a.time, b.time) < 0.0).count();
    let is_hopeless = backwards as u64 > reader.allowance() / 24 + 4;
    let has_many_jumps = backwards > FEW_JUMPS || sampler.find_jumps(reader)?;
    if has_many_jumps && reader.raise_allowance() {
        return super::tally_by(reader, walker, lead, head_end);
    }
    if is_hopeless {
        return sampler.add_up_by_pace(reader);
    }
    if backwards > FEW_JUMPS {
        sampler.find_jumps(reader)?;
    }
    stamps::add_up::<P>(reader, &sampler.stamps, body, Margins { early, late })
}

impl<P: Packets> Sampler<'_, '_, P> {
    /// The position of the last stamp before `offset`.
    fn before(&self, offset: u64) -> usize {
        self.stamps.partition_point(|stamp| stamp.packet < offset).saturating_sub(1)
    }

    /// Adds the first stamp after the packet at the start of `range`, and returns where that is.
    fn look(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
        let (i, limit) = (self.before(range.start), range.end.min(range.start + LONGEST_SEARCH));
        let found = |run: &Run<P>| !run.stamps.is_empty();
        let run = self.walker.walk_until(reader, range.start..limit, self.stamps[i].track, found)?;
        let Some(&stamp) = run.stamps.first().filter(|stamp| stamp.packet > self.stamps[i].packet) else {
            return Ok(None);
        };
        self.stamps.insert(i + 1, stamp);
        Ok(Some(stamp.packet))
    }

    /// Spends two thirds of the allowance. The rest is for finding jumps.
    fn sample(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<()> {
        let mut barren = Vec::new();
        survey::explore(reader, range, reader.allowance() * 2 / 3, |reader, gap| {
            let Some(at) = self.walker.find_near(reader, gap.clone())? else {
                let end = gap.start + P::LONGEST_PACKET;
                barren.extend((end <= gap.end).then_some(gap.start..end));
                return Ok(end);
            };
            Ok(self.look(reader, at..gap.end)?.map_or(at + LONGEST_SEARCH, |packet| packet + 1))
        })?;
        barren.sort_by_key(|window| window.start);
        for hole in barren.chunk_by(|a, b| self.before(a.start) == self.before(b.start)) {
            reader.skip(hole[0].start..hole[hole.len() - 1].end);
        }
        Ok(())
    }

    /// Walks the last packets, and returns how long they play after the last stamp.
    fn walk_tail(&mut self, reader: &mut Reader) -> Result<f64> {
        let (known, end) = (self.stamps[self.stamps.len() - 1].packet, self.walker.body().end);
        let has_packet = |reader: &mut Reader, at| Ok(self.walker.find_near(reader, at..end)?.is_some());
        let last = resync::last_window(reader, known..end, P::LONGEST_PACKET, has_packet)?;
        let mut width = 0;
        loop {
            let start = last.saturating_sub(width).max(known);
            let first = self.walker.find_near(reader, start..end)?.unwrap_or(start);
            let lead = self.stamps[self.stamps.len() - 1].track;
            let run = self.walker.walk(reader, first..end, lead)?;
            if start == known || width >= LONGEST_SEARCH || run.stamps.len() > 1 {
                self.stamps.extend(run.stamps.iter().filter(|stamp| stamp.packet > known));
                return Ok(run.margins().late);
            }
            width = (2 * width).max(CELL);
        }
    }

    /// Repeatedly bisects the gap most likely to hold a jump, until it is short enough to walk. If the budget ends
    /// while it keeps finding jumps, it takes the gaps that are still in doubt for jumps too, and returns true.
    fn find_jumps(&mut self, reader: &mut Reader) -> Result<bool> {
        let bytes = |a: &Stamp, b: &Stamp| b.offset.saturating_sub(a.offset).max(1) as f64;
        let pace = |[a, b]: &[Stamp; 2]| played::<P>(a, b).map(|seconds| seconds / bytes(a, b));
        let paces = self.stamps.array_windows().filter(|[_, b]| !b.since.walked).filter_map(pace);
        let Some(usual) = survey::usual_pace(paces) else { return Ok(false) };
        // Scores a gap by its excess playing time, or by its estimated length if the clock stepped back.
        let doubt = |a: &Stamp, b: &Stamp| match played::<P>(a, b) {
            Some(seconds) if seconds < P::LONGEST_STEP => 0.0,
            Some(seconds) => seconds - SUSPICIOUSLY_SLOW * usual * bytes(a, b),
            None => usual * bytes(a, b),
        };
        for _ in 0..reader.allowance() {
            let gaps = self.stamps.array_windows().enumerate().filter(|(_, [_, b])| !b.since.walked);
            let worst = gaps.map(|(i, [a, b])| (doubt(a, b), i)).max_by(|a, b| a.0.total_cmp(&b.0));
            let affordable = reader.spent() < reader.allowance();
            let Some((_, i)) = worst.filter(|&(doubt, _)| doubt > 0.0 && affordable) else { break };
            let gap = self.stamps[i].packet + 1..self.stamps[i + 1].packet;
            let width = gap.end.saturating_sub(gap.start);
            if width > 2 * CELL
                && let Some(at) = self.walker.find_near(reader, survey::middle(&gap)..gap.end)?
                && self.look(reader, at..gap.end)?.is_some()
            {
                continue;
            }
            // Whether or not it is walked, the gap is held to the longest step from now on.
            self.stamps[i + 1].since = Since { walked: true, ..Since::default() };
            if width <= 2 * LONGEST_SEARCH {
                self.walk_gap(reader, i)?;
            }
        }
        let found = self
            .stamps
            .array_windows()
            .filter(|[a, b]| b.since.walked && played::<P>(a, b).is_none())
            .count();
        let in_doubt =
            |&i: &usize| !self.stamps[i].since.walked && doubt(&self.stamps[i - 1], &self.stamps[i]) > 0.0;
        let left = Vec::from_iter((1..self.stamps.len()).filter(in_doubt).filter(|_| found > FEW_JUMPS));
        left.iter().for_each(|&i| self.stamps[i].since.walked = true);
        Ok(!left.is_empty())
    }

    fn walk_gap(&mut self, reader: &mut Reader, i: usize) -> Result<()> {
        let (from, to) = (self.stamps[i], self.stamps[i + 1]);
        let mut walked = self.walker.walk(reader, from.packet..to.packet + 1, from.track)?.stamps;
        walked.retain(|stamp| stamp.packet > from.packet);
        if self.stamps.len() + walked.len() > MAX_STAMPS {
            return Err(ProbeError::TooCostly);
        }
        let replaces = walked.last().is_some_and(|last| last.packet == to.packet);
        self.stamps.splice(i + 1..i + 1 + usize::from(replaces), walked);
        Ok(())
    }

    /// For a file with too many jumps to locate: estimates the rate from a short run at each sample.
    fn add_up_by_pace(&mut self, reader: &mut Reader) -> Result<Tally> {
        let (mut paces, body) = (Vec::new(), self.walker.body());
        let mut samples: Vec<_> = self.stamps.iter().filter(|stamp| !stamp.since.walked).collect();
        // Shuffled so that the samples still cover the whole file if the allowance runs out.
        fastrand::Rng::with_seed(0).shuffle(&mut samples);
        for stamp in samples {
            if reader.spent() >= reader.allowance() && !paces.is_empty() {
                break;
            }
            let mut run = Vec::new();
            for cells in 1..=8 {
                if run.len() < 2 {
                    let end = (stamp.packet / CELL + cells) * CELL - PAGE;
                    run = self.walker.walk(reader, stamp.packet..body.end.min(end), stamp.track)?.stamps;
                }
            }
            let timed =
                |[a, b]: &[Stamp; 2]| Some(Pace { bytes: a.offset..b.offset, seconds: played::<P>(a, b)? });
            let join =
                |a: Pace, b: Pace| Pace { bytes: a.bytes.start..b.bytes.end, seconds: a.seconds + b.seconds };
            paces.extend(run.array_windows().filter_map(timed).reduce(join));
        }
        let played = self.stamps[0].packet..reader.end_of_media().min(body.end);
        let mut tally = Tally::new(reader.size());
        tally.spread_between(&survey::marks_by_pace(played, paces)?)?;
        Ok(tally)
    }
}
