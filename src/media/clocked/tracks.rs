//! Follows the tracks of a run of packets, and passes the lead on when the one that has it falls silent.

use super::stamps::{Margins, Stamp, elapsed};
use super::{Kind, Packets, TrackId};
use std::marker::PhantomData;

const MAX_TRACKS: usize = 64;
/// Tracks that start or end within this many seconds of each other are taken to share a clock.
const SAME_CLOCK: f64 = 3.0;
/// A track takes the lead once it has played this long, in this many packets, without it.
const ALONE_SECONDS: f64 = 1.0;
const ALONE_TICKS: u32 = 4;
/// In a badly interleaved file, a track may be stored this many seconds behind the lead.
const LONGEST_LAG: f64 = 60.0;

struct Track {
    ticks: u64,
    /// Presentation times: the first, and the latest since the last jump.
    first: f64,
    latest: f64,
    last: Stamp,
    step: f64,
    /// Its clock has not stepped back since the lead last ticked.
    in_step: bool,
    /// Its first stamp since then, and how many it has had.
    alone: Option<(Stamp, u32)>,
    /// The same while it was behind the lead, with the time alone.
    lagging: Option<(f64, u32)>,
}

pub struct Tracks<P> {
    all: Vec<Track>,
    lead: TrackId,
    clock: PhantomData<P>,
}

impl<P: Packets> Tracks<P> {
    pub fn new(lead: TrackId) -> Tracks<P> {
        Tracks { all: Vec::new(), lead, clock: PhantomData }
    }

    fn get(&self, id: TrackId) -> Option<&Track> {
        self.all.iter().find(|track| track.last.track == id)
    }

    /// The fittest clock so far, and the most ticks that any track has had.
    pub fn best(&self) -> Option<(TrackId, u64)> {
        let best = self.all.iter().max_by_key(|track| (track.ticks > 1, track.last.track.0, track.ticks))?;
        Some((best.last.track, self.all.iter().map(|track| track.ticks).max()?))
    }

    /// Takes in a packet's stamp and returns those that now count: none, this one if it is the lead's, or, when
    /// its track takes the lead, also the one from which it played alone.
    pub fn note(&mut self, mut stamp: Stamp, present: f64) -> [Option<Stamp>; 2] {
        let (lead, lead_time) = (self.lead, self.get(self.lead).map(|lead| lead.last.time));
        let Some(track) = self.advance(stamp, present) else { return [None; 2] };
        let mut since = None;
        if stamp.track != lead {
            let lags = |lead: f64| (0.0..LONGEST_LAG).contains(&elapsed::<P>(stamp.time, lead));
            if track.in_step && lead_time.is_some_and(lags) {
                track.lagging.get_or_insert((stamp.time, 0)).1 += 1;
                return [None; 2];
            }
            let (first, ticks) = track.alone.get_or_insert((stamp, 0));
            *ticks += 1;
            if *ticks < ALONE_TICKS || elapsed::<P>(first.time, stamp.time) < ALONE_SECONDS {
                return [None; 2];
            }
            since = Some(*first);
        }
        self.lead = stamp.track;
        for track in &mut self.all {
            let lagging = track.lagging.take().filter(|&(_, ticks)| ticks >= ALONE_TICKS);
            let caught_up = lagging.map_or(0.0, |(from, _)| elapsed::<P>(from, track.last.time));
            if caught_up > ALONE_SECONDS {
                stamp.since.caught_up = stamp.since.caught_up.max(caught_up as f32);
            }
            (track.in_step, track.alone) = (true, None);
        }
        [since, Some(stamp)]
    }

    fn advance(&mut self, stamp: Stamp, present: f64) -> Option<&mut Track> {
        let Some(i) = self.all.iter().position(|track| track.last.track == stamp.track) else {
            if self.all.len() == MAX_TRACKS {
                let longest_silent = (0..MAX_TRACKS).min_by_key(|&i| self.all[i].last.packet)?;
                self.all.remove(longest_silent);
            }
            let (first, latest) = (present, present);
            self.all.push(Track {
                ticks: 1,
                first,
                latest,
                last: stamp,
                step: 0.0,
                in_step: false,
                alone: None,
                lagging: None,
            });
            return self.all.last_mut();
        };
        let track = &mut self.all[i];
        let step = elapsed::<P>(track.last.time, stamp.time);
        let jumped = step.abs() > SAME_CLOCK;
        if jumped || elapsed::<P>(track.latest, present) > 0.0 {
            track.latest = present;
        }
        if !jumped && step > 0.0 {
            track.step = step;
        }
        if !(0.0..P::LONGEST_STEP).contains(&step) {
            (track.in_step, track.alone) = (track.in_step && step > 0.0, None);
        }
        (track.ticks, track.last) = (track.ticks + 1, stamp);
        Some(track)
    }

    /// How long playback lasts before the first packet of `opener` starts, and after the lead's last one does.
    pub fn margins(&self, opener: TrackId) -> Margins {
        let (Some(opener), Some(lead), false) = (self.get(opener), self.get(self.lead), P::STAMPS_THE_END)
        else {
            return Margins::default();
        };
        let mut margins = Margins { early: 0.0, late: lead.step };
        for track in self.all.iter().filter(|track| track.last.track.0 != Kind::Reference) {
            let ahead = elapsed::<P>(track.first, opener.first);
            // Cap the last packet's length: audio packets hold many frames, but the last is often short.
            let behind = elapsed::<P>(lead.latest, track.latest) + track.step.min(0.05);
            if ahead.abs() < SAME_CLOCK {
                margins.early = ahead.max(margins.early);
                if behind < SAME_CLOCK {
                    margins.late = behind.max(margins.late);
                }
            }
        }
        margins
    }
}
