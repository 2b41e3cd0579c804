//! The last resort for a file that nothing can parse: its rate is learned from those who play it.

use super::FilesCtx;
use super::rates::SHORTEST_STREAM;
use crate::media::{Origin, RateIndex};
use crate::meta::inode::{Media, Title};
use crate::stream::meter::Meter;
use crate::units::{Ino, Rate, StreamId, Time};
use std::ops::Range;
use std::time::Duration;

/// The one that was used longest ago makes room for another.
const MAX_METERS: usize = 64;
/// What earlier viewers showed weighs as much as this much new playing.
const EARLIER_VIEWINGS: Duration = Duration::from_secs(60);
/// A smaller change is not worth a record.
const NOTABLE_CHANGE: f64 = 0.03;

/// One program's reading of a file. It outlasts a handle, since servers open the file for every range.
struct Playing {
    ino: Ino,
    pid: u32,
    meter: Meter,
    last_read: Time,
    /// The file's rate when it began.
    earlier: Option<Rate>,
}

#[derive(Default)]
pub struct Meters(Vec<Playing>);

impl Meters {
    pub fn forget(&mut self, ino: Ino) {
        self.0.retain(|playing| playing.ino != ino);
    }

    fn position(&self, ino: Ino, pid: u32, offset: u64) -> Option<usize> {
        self.0.iter().position(|it| it.ino == ino && it.pid == pid && it.meter.continues_at(offset))
    }

    fn add(&mut self, playing: Playing) -> usize {
        if self.0.len() == MAX_METERS {
            // Readers that skip about begin meter after meter, and must not push out those that have a rate.
            let least = (0..MAX_METERS).min_by_key(|&i| {
                let is_lately = playing.last_read.since(self.0[i].last_read) < EARLIER_VIEWINGS;
                (is_lately && self.0[i].meter.has_spans(), self.0[i].last_read)
            });
            least.map(|i| self.0.swap_remove(i));
        }
        self.0.push(playing);
        self.0.len() - 1
    }
}

impl FilesCtx<'_> {
    /// Whether the file has been probed in vain, and is long enough to be a stream at some rate.
    pub(super) fn may_learn_rate(&self, ino: Ino) -> bool {
        let is_unparsed = match self.catalog.tree().get(ino).and_then(|inode| inode.media()) {
            Some(Media::Indexed(title)) => title.origin() == Origin::Viewers,
            media => media == Some(&Media::Other),
        };
        is_unparsed
            && self.size(ino) >= Meter::SLOWEST.bytes_in(SHORTEST_STREAM).0
            && !self.streams.is_segment(ino)
    }

    /// For a file that [`Self::may_learn_rate`].
    pub(super) fn meter(&mut self, ino: Ino, reader: StreamId, read: &Range<u64>) {
        let Some(stream) = self.streams.get(reader) else { return };
        let (pid, held_back, now) = (stream.opener.pid, stream.pace.was_held_back(), self.env.now);
        let i = self.files.meters.position(ino, pid, read.start).unwrap_or_else(|| {
            let earlier = self.stored_title(ino).map(|title| title.index.mean());
            self.files.meters.add(Playing {
                ino,
                pid,
                meter: Meter::new(read.start, now),
                last_read: now,
                earlier,
            })
        });
        let playing = &mut self.files.meters.0[i];
        playing.last_read = now;
        if playing.meter.note(read, now, held_back)
            && let Some((rate, seen)) = playing.meter.rate()
        {
            let earlier = playing.earlier.unwrap_or(rate).as_f64();
            let weight = seen.div_duration_f64(seen + EARLIER_VIEWINGS);
            self.learn_rate(ino, Rate((earlier + (rate.as_f64() - earlier) * weight) as u64));
        }
    }

    fn learn_rate(&mut self, ino: Ino, rate: Rate) {
        let is_known =
            |title: &Title| (rate.as_f64() / title.index.mean().as_f64() - 1.0).abs() < NOTABLE_CHANGE;
        if !self.stored_title(ino).is_some_and(is_known) && self.catalog().check_writable().is_ok() {
            let title =
                Title::new(Title::NO_FORMAT, Origin::Viewers, RateIndex::constant(self.size(ino), rate));
            self.store_media(ino, Media::Indexed(Box::new(title)));
        }
    }
}
