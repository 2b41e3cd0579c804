//! What `status` says about streams, refusals and the room for more.

use super::StreamsCtx;
use crate::layout::length;
use crate::stream::cursor::playing_time;
use crate::stream::state::{Standing, Stream};
use crate::text::printable;
use crate::units::Direction;
use crate::volume::status::{Class, HIDDEN, MAX_LISTED, RefusalStatus, StreamStatus};

fn shown(viewer: Option<u32>, uid: u32, name: String) -> String {
    if viewer.is_none_or(|viewer| viewer == uid) { name } else { HIDDEN.into() }
}

/// Leaves out the traces of probes, and handles that have neither a rate nor moved anything.
fn is_listed(stream: &&Stream) -> bool {
    stream.is_running() || (stream.closed.is_none() && (stream.index.is_some() || stream.moved > 0))
}

impl StreamsCtx<'_> {
    /// The part of the pool's capacity that is reserved.
    pub fn load(&mut self) -> f64 {
        let reserved = self.demands(|stream| stream.standing == Standing::Reserved);
        self.ask_gate(&reserved, |gate, situation| gate.load(situation)).min(1e6)
    }

    /// A `viewer` sees only the file names of their own streams; None sees all.
    pub fn statuses(&self, viewer: Option<u32>) -> Vec<StreamStatus> {
        let mut streams: Vec<&Stream> = self.streams.each().filter(is_listed).collect();
        streams.sort_unstable_by_key(|stream| (!stream.is_running(), stream.id));
        let file = |stream: &Stream| shown(viewer, stream.opener.uid, self.catalog.name_of(stream.ino));
        streams.into_iter().take(MAX_LISTED).map(|stream| self.stream_status(stream, file(stream))).collect()
    }

    pub fn refusals(&self, viewer: Option<u32>) -> Vec<RefusalStatus> {
        let statuses = self.streams.refusals.iter().map(|refused| RefusalStatus {
            seconds_ago: self.env.now.since(refused.at).as_secs_f64(),
            program: printable(&refused.opener.program),
            uid: refused.opener.uid,
            file: shown(viewer, refused.opener.uid, refused.file.clone()),
            needed: refused.needed,
            short: refused.refusal.short.into(),
            detail: refused.refusal.detail.clone(),
        });
        statuses.collect()
    }

    fn stream_status(&self, stream: &Stream, file: String) -> StreamStatus {
        let at = stream.position();
        let held = match stream.direction {
            Direction::Read => self.buffers.cached_until(stream.ino, at),
            Direction::Write => {
                self.buffers.unwritten_within(stream.ino, &(0..u64::MAX)).map(|part| length(&part)).sum()
            }
        };
        StreamStatus {
            program: printable(&stream.opener.program),
            pid: stream.opener.pid,
            uid: stream.opener.uid,
            file,
            direction: stream.direction,
            class: match stream.standing {
                Standing::Reserved if stream.closed.is_some() => Class::Lingering,
                Standing::Reserved if stream.is_guaranteed() => Class::Guaranteed,
                Standing::Reserved => Class::Stream,
                Standing::Postponed => Class::Postponed,
                Standing::Idle => Class::Idle,
                Standing::Unrated | Standing::Background => Class::Background,
            },
            rate: stream.rate().unwrap_or_else(|| stream.pace.recent()),
            buffered_s: stream
                .index
                .as_ref()
                .map_or(0.0, |index| playing_time(index, at..held).as_secs_f64()),
            from_cache: stream.supply.from_memory,
            late_reads: stream.late,
        }
    }
}
