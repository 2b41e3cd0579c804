//! Tells what is being watched, by how many, and where viewers leave off. That decides what flash holds.

use super::{StreamEvent, Streams, StreamsCtx};
use crate::promises::LONGEST_PROBE;
use crate::stream::cursor::playing_time;
use crate::stream::state::Stream;
use crate::units::{Direction, Ino, StreamId, Time};
use std::collections::BTreeMap;
use std::time::Duration;

/// So many viewers make a title popular, unless the cache lets them share their reads.
const MANY: usize = 3;
/// A viewer has left off once it has had nothing to play for this long.
const RUN_DRY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Viewed {
    Begun,
    ByMany,
    /// At this playing time.
    LeftOff(Duration),
}

/// Those who are playing, with their files and how far they have played.
pub type Playing = BTreeMap<StreamId, (Ino, Duration)>;

/// None unless the stream is playing. What its player has buffered is yet to be seen.
fn played(stream: &Stream, now: Time) -> Option<Duration> {
    let cursor = stream.cursors.iter().find(|cursor| cursor.position == stream.position())?;
    let index = stream.index.as_ref().filter(|_| stream.direction == Direction::Read && !stream.paced)?;
    let is_playing = stream.is_running()
        && !(stream.viewing.is_copying || stream.viewing.has_left)
        && now < cursor.runs_out + RUN_DRY
        && cursor.last_read.since(cursor.placed) >= RUN_DRY
        && playing_time(index, cursor.origin..cursor.position) >= LONGEST_PROBE;
    is_playing.then(|| index.time_at(cursor.position).saturating_sub(cursor.runs_out.since(cursor.last_read)))
}

impl Streams {
    pub fn is_watched(&self, file: Ino) -> bool {
        self.of_file(file).any(|stream| stream.is_running() && stream.direction == Direction::Read)
    }
}

impl StreamsCtx<'_> {
    /// False once nobody is playing.
    pub(super) fn review_viewers(&mut self) -> bool {
        let (now, streams) = (self.env.now, &mut *self.streams);
        let all = streams.all.values().filter(|_| self.disks.has_flash());
        let playing = Playing::from_iter(all.filter_map(|it| Some((it.id, (it.ino, played(it, now)?)))));
        let mut from_disks = BTreeMap::<Ino, usize>::new();
        for (id, &(ino, _)) in &playing {
            *from_disks.entry(ino).or_default() += usize::from(!streams.all[id].supply.from_memory);
            let is_new = streams.playing.remove(id).is_none();
            streams.events.extend(is_new.then_some(StreamEvent::Viewed(ino, Viewed::Begun)));
        }
        // One who only jumps, or leaves a title to others, has not left off.
        for (id, (ino, at)) in std::mem::take(&mut streams.playing) {
            let is_moving =
                streams.get(id).is_some_and(|it| it.closed.is_none() && now.since(it.last_io) < RUN_DRY);
            if is_moving {
                streams.playing.insert(id, (ino, at));
            } else if !from_disks.contains_key(&ino) {
                streams.events.push_back(StreamEvent::Viewed(ino, Viewed::LeftOff(at)));
            }
        }
        let popular = from_disks.into_iter().filter(|&(_, viewers)| viewers >= MANY);
        streams.events.extend(popular.map(|(ino, _)| StreamEvent::Viewed(ino, Viewed::ByMany)));
        streams.playing.extend(playing);
        !streams.playing.is_empty()
    }
}
