//! Readings of the lead's clock, and the playing time that they add up to.

use super::{Packets, Seam, TrackId};
use crate::media::reader::Reader;
use crate::media::resync::SLOWEST_LOST;
use crate::media::tally::Tally;
use crate::media::{ProbeError, Result};
use std::ops::Range;

pub const MAX_STAMPS: usize = 1 << 18;
/// A longer step is a jump even if no packet is missing.
const LONGEST_PAUSE: f64 = 600.0;

#[derive(Clone, Copy)]
pub struct Stamp {
    pub track: TrackId,
    /// Where its packet starts.
    pub packet: u64,
    pub offset: u64,
    pub time: f64,
    pub since: Since,
}

/// What is known of the packets since the stamp before.
#[derive(Clone, Copy, Default)]
pub struct Since {
    /// Each of them was seen.
    pub walked: bool,
    /// The worst of their seams.
    pub seam: Seam,
    /// Their uncounted bytes.
    pub framing: u32,
    /// The seconds for which a track that is stored behind the lead played among them, if that was long.
    pub caught_up: f32,
}

impl Since {
    pub const NOTHING: Since = Since { walked: true, seam: Seam::None, framing: 0, caught_up: 0.0 };

    pub fn then(self, later: Since) -> Since {
        Since {
            walked: self.walked && later.walked,
            seam: self.seam.max(later.seam),
            framing: self.framing.saturating_add(later.framing),
            caught_up: self.caught_up + later.caught_up,
        }
    }
}

/// The seconds that playback lasts before the first stamp and after the last.
#[derive(Clone, Copy, Default)]
pub struct Margins {
    pub early: f64,
    pub late: f64,
}

/// The shortest way from one reading of a clock that wraps to another.
pub fn elapsed<P: Packets>(from: f64, to: f64) -> f64 {
    let step = to - from;
    if step.abs() > P::WRAP / 2.0 { step - P::WRAP.copysign(step) } else { step }
}

/// The playing time between two stamps, unless the clock is known to have jumped.
pub fn played<P: Packets>(a: &Stamp, b: &Stamp) -> Option<f64> {
    let step = elapsed::<P>(a.time, b.time);
    let longest = match b.since.seam {
        Seam::None if a.track == b.track => LONGEST_PAUSE,
        Seam::Restart => return None,
        _ => P::LONGEST_STEP,
    };
    (step >= 0.0 && (!b.since.walked || step <= longest)).then_some(step)
}

/// Appends `stamp`, keeping only the first and last of each second, and no lone one that is out of order.
pub fn push<P: Packets>(stamps: &mut Vec<Stamp>, stamp: Stamp) -> Result<()> {
    let origin = stamps.first().map_or(0.0, |first| first.time);
    let second = |stamp: &Stamp| (stamp.time - origin + 1e-6).floor();
    if let [.., a, b] = &mut stamps[..] {
        let (to_b, to_c) = (elapsed::<P>(a.time, b.time), elapsed::<P>(a.time, stamp.time));
        let is_stray = (0.0..2.0).contains(&to_c) && !(0.0..=to_c).contains(&to_b);
        let is_inside = second(a) == second(b) && second(b) == second(&stamp);
        if (is_stray || is_inside) && b.since.seam.max(stamp.since.seam) != Seam::Restart {
            *b = Stamp { since: b.since.then(stamp.since), ..stamp };
            return Ok(());
        }
    }
    if stamps.len() == MAX_STAMPS {
        return Err(ProbeError::TooCostly);
    }
    stamps.push(stamp);
    Ok(())
}

pub fn add_up<P: Packets>(
    reader: &Reader, stamps: &[Stamp], body: Range<u64>, margins: Margins,
) -> Result<Tally> {
    let (Some(first), Some(last)) = (stamps.first(), stamps.last()) else {
        return Err(ProbeError::NotMedia);
    };
    let kept = |range: Range<u64>| range.end.saturating_sub(range.start) - reader.skipped_in(range);
    let bytes = |a: &Stamp, b: &Stamp| kept(a.offset..b.offset).saturating_sub(b.since.framing.into()) as f64;
    let lost = |a: &Stamp, b: &Stamp| reader.skipped_in(a.offset..b.offset) as f64;
    let whole = stamps.array_windows().filter(|[a, b]| lost(a, b) <= bytes(a, b));
    let known = whole.filter_map(|[a, b]| Some((played::<P>(a, b)?, bytes(a, b))));
    let (seconds, total) = known.fold((0.0, 0.0), |sum, gap| (sum.0 + gap.0, sum.1 + gap.1));
    let pace = seconds / total.max(1.0);
    // Bytes of tracks that are stored behind the lead play at other times than their place suggests, and are no peak.
    let (mut tally, mut now, mut misplaced) = (Tally::new(reader.size()), 0.0, 0);
    for [a, b] in stamps.array_windows() {
        let (bytes, lost) = (bytes(a, b), lost(a, b));
        let longest = P::LONGEST_STEP + SLOWEST_LOST * lost * pace;
        let across_hole = Some(elapsed::<P>(a.time, b.time))
            .filter(|step| b.since.seam != Seam::Restart && (0.0..longest).contains(step));
        let step = played::<P>(a, b).or(across_hole).unwrap_or(bytes * pace);
        // Skipped bytes count as far as the clock shows that they stand in for packets.
        let bytes = (step / pace).max(bytes).min(bytes + lost);
        let in_place = bytes * (step / f64::from(b.since.caught_up)).min(1.0);
        tally.spread(now, now + step, in_place as u64)?;
        misplaced += (bytes - in_place) as u64;
        now += step;
    }
    let rest = kept(last.offset..body.end);
    // A long run without timestamps, as when a channel becomes scrambled, plays at the pace of the rest.
    let late = Some(rest as f64 * pace).filter(|&seconds| seconds > P::LONGEST_STEP).unwrap_or(margins.late);
    let excess = rest.saturating_sub((2.0 * late.max(0.25) / pace) as u64);
    tally.spread(now, now + late, rest - excess)?;
    tally.spread(0.0, now + late, misplaced + excess)?;
    tally.reach(now + late + margins.early)?;
    if !P::STAMPS_THE_END {
        tally.add(0.0, kept(body.start..first.offset).saturating_sub(first.since.framing.into()))?;
    }
    Ok(tally)
}
