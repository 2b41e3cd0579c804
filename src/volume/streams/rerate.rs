//! Gives a reader a rate after it has opened its file.

use super::StreamsCtx;
use super::review::PACE_DRIFT;
use crate::media::RateIndex;
use crate::stream::state::{Standing, Stream};
use crate::units::{Direction, Ino, StreamId};
use std::sync::Arc;

impl StreamsCtx<'_> {
    /// The readers of `file` go by `index` from now on.
    pub fn change_index(&mut self, file: Ino, index: &Arc<RateIndex>) {
        let is_viewer = |stream: &&Stream| {
            stream.direction == Direction::Read
                && stream.standing != Standing::Background
                && (stream.index.is_some() || !self.streams.writes(file, &stream.opener, true))
        };
        for id in Vec::from_iter(self.streams.of_file(file).filter(is_viewer).map(|stream| stream.id)) {
            self.rerate(id, index.clone());
        }
    }

    /// A reader that needs much more than it was let in for is tested again.
    fn rerate(&mut self, id: StreamId, index: Arc<RateIndex>) {
        let Some(mut stream) = self.streams.all.remove(&id) else { return };
        let needs_more = stream.rate().is_none_or(|old| index.mean().as_f64() > old.as_f64() * PACE_DRIFT);
        (stream.index, stream.paced, stream.viewing.is_presumed) = (Some(index), false, false);
        let is_tested = needs_more && stream.standing != Standing::Idle;
        if needs_more {
            // At the lower rate it seemed to hold more than it does.
            stream.cursors.iter_mut().for_each(|cursor| cursor.runs_out = cursor.runs_out.min(self.env.now));
        }
        if is_tested {
            stream.owed = stream.was_let_in();
            stream.standing = Standing::Postponed;
            if !self.fits_alone(&mut stream) {
                (stream.standing, stream.index, stream.owed) = (Standing::Background, None, false);
            }
        }
        let (is_waiting, owed) = (is_tested && stream.is_running(), stream.owed);
        self.streams.all.insert(id, stream);
        if is_waiting {
            self.try_promote(id, owed);
            self.streams.keep_reviewing(self.env.now);
        }
    }

    /// Promotes a new reader at once, if there is room, at the pace that earlier readers of its file have shown. A
    /// slow copy of any file shows one too, so it is refused nothing, and keeps the place only by reading like them.
    pub fn presume_pace(&mut self, id: StreamId, index: Arc<RateIndex>) {
        let is_unrated = |stream: &Stream| stream.standing == Standing::Unrated && stream.index.is_none();
        if self.streams.get(id).is_some_and(is_unrated) {
            self.streams.edit(id, |stream| {
                (stream.index, stream.paced, stream.viewing.is_presumed) = (Some(index), true, true)
            });
            if !self.try_promote(id, false) {
                self.streams.edit(id, Stream::forget_pace);
            }
            self.streams.keep_reviewing(self.env.now);
        }
    }
}
