//! Indexes a stream of packets that carry timestamps and have no table: MPEG-TS and -PS, FLV, Ogg, FLAC.
//!
//! One track, the lead, serves as the clock. A small file is read whole. A large one is sampled, and
//! timestamp discontinuities (jumps) are located by bisection so that they add no playing time.

use super::reader::{CELL, PAGE, Reader};
use super::survey::{self, Pace};
use super::tally::Tally;
use super::{ProbeError, Result, ensure};
use std::ops::Range;

/// How far to search for a packet, and then for a timestamp of the lead.
const LONGEST_SEARCH: u64 = 16 << 20;
const MAX_STAMPS: usize = 1 << 18;
/// The number of jumps that can be located within the smallest read allowance.
const FEW_JUMPS: usize = 3;
const MAX_TRACKS: usize = 64;
/// Tracks that start or end within this many seconds of each other are taken to share a clock.
const SAME_CLOCK: f64 = 3.0;
/// A gap is searched for a jump if it seems to play this many times slower than the median gap.
const SUSPICIOUSLY_SLOW: f64 = 2.5;

/// Which track makes the better clock, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Reference,
    Audio,
    Video,
}

#[derive(Clone, Copy)]
pub struct Tick {
    pub track: (Kind, u32),
    /// Seconds. Rises from packet to packet, unlike `present`.
    pub decode: f64,
    pub present: f64,
}

pub struct Packet {
    /// Not zero.
    pub len: u64,
    /// Bytes of it that are not to be counted.
    pub framing: u64,
    pub tick: Option<Tick>,
}

pub trait Packets {
    /// The seconds after which the clock starts again from zero.
    const WRAP: f64 = f64::INFINITY;
    /// A longer step from one timestamp to the next is a jump.
    const LONGEST_STEP: f64;
    /// Whether a timestamp tells when its packet ends, and not when it starts.
    const STAMPS_THE_END: bool = false;

    fn packet(&mut self, reader: &mut Reader, at: u64) -> Result<Packet>;

    /// The first packet that starts in `range`.
    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>>;
}

/// A reading of the lead's clock.
#[derive(Clone, Copy)]
struct Stamp {
    /// Where its packet starts.
    packet: u64,
    offset: u64,
    time: f64,
    /// The uncounted bytes since the stamp before, if every packet since then was seen.
    framing: Option<u64>,
}

/// What the packets walked so far show of one track.
#[derive(Clone, Copy)]
struct Track {
    id: (Kind, u32),
    ticks: u64,
    first: f64,
    last: Tick,
    /// The latest presentation time since the last jump.
    latest: f64,
    step: f64,
    offset: u64,
}

struct Walker<'w, 'r, P> {
    reader: &'w mut Reader<'r>,
    packets: &'w mut P,
    body: Range<u64>,
    tracks: Vec<Track>,
    lead: (Kind, u32),
    origin: f64,
}

/// Tallies the packets that fill `body`.
pub fn tally<P: Packets>(reader: &mut Reader, packets: &mut P, body: Range<u64>) -> Result<Tally> {
    let mut walker =
        Walker { reader, packets, body, tracks: Vec::new(), lead: (Kind::Video, 0), origin: 0.0 };
    let head_end = walker.choose_lead()?;
    if walker.reader.is_small() {
        let stamps = walker.walk(walker.body.clone())?;
        return walker.add_up(&stamps);
    }
    let mut stamps = walker.walk(walker.body.start..head_end)?;
    let tail = walker.walk_tail(head_end)?;
    let ends = walker.tracks.clone();
    let unseen = head_end..tail.first().map_or(walker.body.end, |stamp| stamp.packet);
    stamps.extend(walker.sample(unseen)?);
    stamps.extend(tail);
    let backwards = stamps.array_windows().filter(|[a, b]| elapsed::<P>(a.time, b.time) < 0.0).count();
    if backwards > FEW_JUMPS && walker.reader.raise_allowance() {
        return tally(walker.reader, walker.packets, walker.body);
    }
    if backwards as u64 > walker.reader.allowance() / 24 + 4 {
        return walker.add_up_by_pace(&stamps);
    }
    walker.find_jumps(&mut stamps)?;
    walker.tracks = ends;
    walker.add_up(&stamps)
}

/// The shortest way from one reading of a clock that wraps to another.
fn elapsed<P: Packets>(from: f64, to: f64) -> f64 {
    let step = to - from;
    if step.abs() > P::WRAP / 2.0 { step - P::WRAP.copysign(step) } else { step }
}

/// The playing time between two stamps, unless the clock is known to have jumped.
fn played<P: Packets>(a: &Stamp, b: &Stamp) -> Option<f64> {
    let step = elapsed::<P>(a.time, b.time);
    (step >= 0.0 && (b.framing.is_none() || step <= P::LONGEST_STEP)).then_some(step)
}

impl<P: Packets> Walker<'_, '_, P> {
    fn packet(&mut self, at: u64) -> Result<Packet> {
        let packet = self.packets.packet(self.reader, at)?;
        if packet.len > self.body.end - at { Err(ProbeError::CutOff) } else { Ok(packet) }
    }

    fn note(&mut self, tick: Tick, offset: u64) {
        let room = self.tracks.len() < MAX_TRACKS;
        let Tick { track: id, present, .. } = tick;
        match self.tracks.iter_mut().find(|track| track.id == id) {
            Some(track) => {
                let step = elapsed::<P>(track.last.decode, tick.decode);
                let jumped = step.abs() > SAME_CLOCK;
                if jumped || elapsed::<P>(track.latest, present) > 0.0 {
                    track.latest = present;
                }
                if !jumped && step > 0.0 {
                    track.step = step;
                }
                (track.ticks, track.last, track.offset) = (track.ticks + 1, tick, offset);
            }
            None if room => self.tracks.push(Track {
                id,
                ticks: 1,
                first: present,
                last: tick,
                latest: present,
                step: 0.0,
                offset,
            }),
            None => {}
        }
    }

    /// Walks until some track has shown itself a fit clock, and returns how far that was.
    fn choose_lead(&mut self) -> Result<u64> {
        let mut at = self.body.start;
        while at < self.body.end.min(self.body.start + 2 * LONGEST_SEARCH) {
            let packet = self.packet(at)?;
            packet.tick.inspect(|&tick| self.note(tick, at));
            at += packet.len;
            let far = at - self.body.start > 4 * CELL;
            let enough = |track: &Track| track.ticks >= 32 || (far && track.ticks >= 3);
            if packet.tick.is_some() && self.tracks.iter().any(enough) {
                break;
            }
        }
        let best = self.tracks.iter().max_by_key(|track| (track.ticks > 1, track.id.0, track.ticks));
        self.lead = best.ok_or(ProbeError::NotMedia)?.id;
        self.tracks.clear();
        Ok(at)
    }

    /// Walks the packets that start in `range`, which starts at one. Keeps the first and last stamp of each second.
    fn walk(&mut self, range: Range<u64>) -> Result<Vec<Stamp>> {
        let (mut at, mut framing) = (range.start, None::<u64>);
        let mut stamps: Vec<Stamp> = Vec::new();
        while at < range.end {
            let packet = self.packet(at)?;
            packet.tick.inspect(|&tick| self.note(tick, at));
            let (before, after) = if P::STAMPS_THE_END { (packet.framing, 0) } else { (0, packet.framing) };
            framing = framing.map(|sum| sum + before);
            if let Some(mut stamp) = self.stamp(at, &packet) {
                if stamps.is_empty() && range.start == self.body.start {
                    self.origin = stamp.time;
                }
                stamp.framing = framing.replace(0);
                let second = |stamp: &Stamp| (stamp.time - self.origin + 1e-6).floor();
                match &mut stamps[..] {
                    [.., a, b] if second(a) == second(b) && second(b) == second(&stamp) => {
                        *b = Stamp { framing: b.framing.zip(stamp.framing).map(|(b, c)| b + c), ..stamp };
                    }
                    all if all.len() == MAX_STAMPS => return Err(ProbeError::TooCostly),
                    _ => stamps.push(stamp),
                }
            }
            framing = framing.map(|sum| sum + after);
            at += packet.len;
        }
        Ok(stamps)
    }

    fn stamp(&self, at: u64, packet: &Packet) -> Option<Stamp> {
        let tick = packet.tick.filter(|tick| tick.track == self.lead)?;
        let offset = if P::STAMPS_THE_END { at + packet.len } else { at };
        Some(Stamp { packet: at, offset, time: tick.decode, framing: None })
    }

    /// Walks enough of the file's end, after `from`, to see when it stops playing.
    fn walk_tail(&mut self, from: u64) -> Result<Vec<Stamp>> {
        let mut width = CELL;
        loop {
            let start = self.body.end.saturating_sub(width).max(from);
            let first = self.packets.find(self.reader, start..self.body.end)?;
            let stamps = first.map(|at| self.walk(at..self.body.end)).transpose()?;
            if width >= LONGEST_SEARCH || stamps.as_ref().is_some_and(|stamps| stamps.len() > 1) {
                return stamps.ok_or(ProbeError::Damaged("there are no frames near its end"));
            }
            width *= 2;
        }
    }

    /// The first stamp in `range`, if there is one near its start.
    fn look(&mut self, range: Range<u64>) -> Result<Option<Stamp>> {
        let limit = range.end.min(range.start + LONGEST_SEARCH);
        let Some(mut at) = self.packets.find(self.reader, range.start..limit)? else {
            return ensure(limit == range.end, "a long part of it holds no frames").map(|()| None);
        };
        while at < limit {
            let packet = self.packet(at)?;
            if let Some(stamp) = self.stamp(at, &packet) {
                return Ok(Some(stamp));
            }
            at += packet.len;
        }
        Ok(None)
    }

    /// Spends two thirds of the allowance. The rest is for finding jumps.
    fn sample(&mut self, range: Range<u64>) -> Result<Vec<Stamp>> {
        let mut stamps = Vec::new();
        let budget = self.reader.allowance() * 2 / 3;
        survey::explore(self.reader, range, budget, |reader, gap| {
            let (packets, body) = (&mut *self.packets, self.body.clone());
            let mut walker =
                Walker { reader, packets, body, tracks: Vec::new(), lead: self.lead, origin: 0.0 };
            let stamp = walker.look(gap.clone())?;
            stamps.extend(stamp);
            Ok(stamp.map_or(gap.start + LONGEST_SEARCH, |stamp| stamp.packet + 1))
        })?;
        stamps.sort_by_key(|stamp| stamp.packet);
        Ok(stamps)
    }

    /// Repeatedly bisects the gap most likely to hold a jump, until it is short enough to walk.
    fn find_jumps(&mut self, stamps: &mut Vec<Stamp>) -> Result<()> {
        let bytes = |a: &Stamp, b: &Stamp| b.offset.saturating_sub(a.offset).max(1) as f64;
        let pace = |[a, b]: &[Stamp; 2]| played::<P>(a, b).map(|seconds| seconds / bytes(a, b));
        let mut paces: Vec<f64> =
            stamps.array_windows().filter(|[_, b]| b.framing.is_none()).filter_map(pace).collect();
        paces.sort_by(f64::total_cmp);
        let Some(&usual) = paces.get(paces.len() / 2) else { return Ok(()) };
        // Scores a gap by its excess playing time, or by its estimated length if the clock stepped back.
        let doubt = |a: &Stamp, b: &Stamp| match played::<P>(a, b) {
            Some(seconds) if seconds < P::LONGEST_STEP => 0.0,
            Some(seconds) => seconds - SUSPICIOUSLY_SLOW * usual * bytes(a, b),
            None => usual * bytes(a, b),
        };
        for _ in 0..self.reader.allowance() {
            let gaps = stamps.array_windows().enumerate().filter(|(_, [_, b])| b.framing.is_none());
            let worst = gaps.map(|(i, [a, b])| (doubt(a, b), i)).max_by(|a, b| a.0.total_cmp(&b.0));
            let affordable = self.reader.spent() < self.reader.allowance();
            let Some((_, i)) = worst.filter(|&(doubt, _)| doubt > 0.0 && affordable) else { break };
            let gap = stamps[i].packet + 1..stamps[i + 1].packet;
            let wide = gap.end.saturating_sub(gap.start) > 2 * CELL;
            let between = if wide { self.look(survey::middle(&gap)..gap.end)? } else { None };
            if let Some(stamp) = between {
                stamps.insert(i + 1, stamp);
            } else if gap.end.saturating_sub(gap.start) <= 2 * LONGEST_SEARCH {
                let walked = self.walk(stamps[i].packet..gap.end + 1)?;
                if stamps.len() + walked.len() > MAX_STAMPS {
                    return Err(ProbeError::TooCostly);
                }
                stamps.splice(i + 1..=i + 1, walked.into_iter().skip(1));
            } else {
                // The lead is absent here, so its clock says nothing about these bytes.
                stamps[i + 1].framing = Some(0);
            }
        }
        Ok(())
    }

    fn add_up(&self, stamps: &[Stamp]) -> Result<Tally> {
        let (Some(first), Some(last)) = (stamps.first(), stamps.last()) else {
            return Err(ProbeError::NotMedia);
        };
        let bytes = |a: &Stamp, b: &Stamp| b.offset.saturating_sub(a.offset + b.framing.unwrap_or(0));
        let known =
            stamps.array_windows().filter_map(|[a, b]| Some((played::<P>(a, b)?, bytes(a, b) as f64)));
        let (seconds, total) = known.fold((0.0, 0.0), |sum, gap| (sum.0 + gap.0, sum.1 + gap.1));
        let pace = seconds / total.max(1.0);
        let mut tally = Tally::new(self.reader.size());
        // Long runs before the first stamp or after the last belong to a programme with another lead.
        let unclocked = |bytes: u64| Some(bytes as f64 * pace).filter(|&seconds| seconds > P::LONGEST_STEP);
        let mut now = 0.0;
        for [a, b] in stamps.array_windows() {
            let guess = bytes(a, b) as f64 * pace;
            let step = played::<P>(a, b).unwrap_or(guess);
            tally.spread(now, now + step, bytes(a, b))?;
            now += step;
        }
        let rest = self.body.end.saturating_sub(last.offset);
        let (early, late) = self.margins();
        let late = if late > SAME_CLOCK { late } else { unclocked(rest).unwrap_or(late) };
        tally.spread(now, now + late, rest)?;
        tally.reach(now + late + early)?;
        if !P::STAMPS_THE_END {
            tally.add(0.0, first.offset - self.body.start)?;
        }
        Ok(tally)
    }

    /// The seconds that playback lasts before the lead's first packet starts, and after its last one does.
    fn margins(&self) -> (f64, f64) {
        let lead = self.tracks.iter().find(|track| track.id == self.lead);
        let Some(lead) = lead.filter(|_| !P::STAMPS_THE_END) else { return (0.0, 0.0) };
        let (mut early, mut late) = (0.0, lead.step);
        for track in self.tracks.iter().filter(|track| track.id.0 != Kind::Reference) {
            let ahead = elapsed::<P>(track.first, lead.first);
            // Cap the last packet's length: audio packets hold many frames, but the last is often short.
            let behind = elapsed::<P>(lead.latest, track.latest) + track.step.min(0.05);
            if ahead.abs() < SAME_CLOCK {
                early = ahead.max(early);
                if behind < SAME_CLOCK || (track.offset > lead.offset && track.ticks as f64 > behind) {
                    late = behind.max(late);
                }
            }
        }
        (early, late)
    }

    /// For a file with too many jumps to locate: estimates the rate from a short run at each sample.
    fn add_up_by_pace(&mut self, stamps: &[Stamp]) -> Result<Tally> {
        let mut paces = Vec::new();
        let mut samples: Vec<_> = stamps.iter().filter(|stamp| stamp.framing.is_none()).collect();
        // Shuffled so that the samples still cover the whole file if the allowance runs out.
        fastrand::Rng::with_seed(0).shuffle(&mut samples);
        for stamp in samples {
            if self.reader.spent() >= self.reader.allowance() && !paces.is_empty() {
                break;
            }
            let mut run = Vec::new();
            for cells in 1..=8 {
                if run.len() < 2 {
                    let end = (stamp.packet / CELL + cells) * CELL - PAGE;
                    run = self.walk(stamp.packet..self.body.end.min(end))?;
                }
            }
            let timed =
                |[a, b]: &[Stamp; 2]| Some(Pace { bytes: a.offset..b.offset, seconds: played::<P>(a, b)? });
            paces.extend(
                run.array_windows().filter_map(timed).reduce(|a, b| Pace {
                    bytes: a.bytes.start..b.bytes.end,
                    seconds: a.seconds + b.seconds,
                }),
            );
        }
        let mut tally = Tally::new(self.reader.size());
        tally.spread_between(&survey::marks_by_pace(self.body.clone(), paces)?)?;
        Ok(tally)
    }
}
