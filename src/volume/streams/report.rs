//! What `status` says about streams, refusals and the room for more.

use super::StreamsCtx;
use crate::layout::length;
use crate::meta::inode::ROOT;
use crate::promises::DURABLE_WITHIN;
use crate::stream::cursor::playing_time;
use crate::stream::state::{Standing, Stream};
use crate::text::printable;
use crate::units::{Direction, Ino};
use crate::volume::status::{Class, FolderStatus, Forecast, HIDDEN, MAX_LISTED, RefusalStatus, StreamStatus};
use std::time::Duration;

/// A recording that keeps up has no more unwritten than what is promised to be durable, and one more write.
const BEHIND_FROM: Duration = DURABLE_WITHIN.saturating_add(Duration::from_secs(2));
const SEGMENTS_LOOKED_AT: usize = 16;

fn shown(asker: Option<u32>, uid: u32, name: String) -> String {
    if asker.is_none_or(|asker| asker == uid) { name } else { HIDDEN.into() }
}

/// Leaves out the traces of probes, and handles that have neither a rate nor moved anything.
fn is_listed(stream: &&Stream) -> bool {
    stream.is_running() || (stream.closed.is_none() && (stream.index.is_some() || stream.moved > 0))
}

impl StreamsCtx<'_> {
    /// The part of the pool's capacity that is reserved, for absent cameras and for jumps too.
    pub fn load(&mut self) -> f64 {
        let is_reserved = |stream: &Stream| stream.standing == Standing::Reserved;
        let mut reserved = self.demands(is_reserved);
        let absent = self.absent_cameras(is_reserved, None);
        if !absent.is_empty() {
            reserved.extend(absent);
            self.plan_memory(&mut reserved);
        }
        let reserved = self.with_jumps(&reserved);
        self.ask_gate(&reserved, |gate, situation| gate.load(situation)).min(1e6)
    }

    /// It asks what [`Self::shed_load`] would. None if the root's protection does not cover one more dead disk.
    pub fn if_a_disk_dies(&mut self) -> Option<Forecast> {
        let tolerance = usize::from(self.catalog.default_protection().tolerance());
        let reserved = self.demands(|stream| stream.standing == Standing::Reserved);
        let postponed = self.ask_gate(&reserved, |gate, situation| {
            (situation.lost.disks < tolerance).then(|| gate.postpone_if_a_disk_dies(situation))?
        })?;
        Some(Forecast { postponed: postponed.len() as u64 })
    }

    /// An `asker` sees only the file names of their own streams; None sees all.
    pub fn statuses(&self, asker: Option<u32>) -> Vec<StreamStatus> {
        let mut streams: Vec<&Stream> = self.streams.each().filter(is_listed).collect();
        streams.sort_unstable_by_key(|stream| (!stream.is_running(), stream.id));
        streams.into_iter().take(MAX_LISTED).map(|stream| self.stream_status(stream, asker)).collect()
    }

    /// Only an `asker` of None sees their names.
    pub fn folder_statuses(&self, asker: Option<u32>) -> Vec<FolderStatus> {
        let places = self.held_places(|stream| stream.is_running() && stream.closed.is_none());
        let statuses = places.into_iter().map(|(ino, folder, absent)| FolderStatus {
            folder: match asker {
                Some(_) => HIDDEN.into(),
                None if ino == ROOT => "/".into(),
                None => self.catalog.name_of(ino),
            },
            rate: folder.load.rate,
            cameras: folder.load.cameras,
            absent,
            held_s: folder.held_until.since(self.env.now).as_secs_f64(),
        });
        statuses.collect()
    }

    pub fn refusals(&self, asker: Option<u32>) -> Vec<RefusalStatus> {
        let statuses = self.streams.refusals.iter().map(|refused| RefusalStatus {
            seconds_ago: self.env.now.since(refused.at).as_secs_f64(),
            program: printable(&refused.opener.program),
            uid: refused.opener.uid,
            file: shown(asker, refused.opener.uid, refused.file.clone()),
            needed: refused.needed,
            short: refused.refusal.short.into(),
            detail: refused.refusal.detail.clone(),
        });
        statuses.collect()
    }

    /// How far the cache holds a file or rendition from `offset` on without a gap.
    fn cached_until(&self, ino: Ino, offset: u64) -> u64 {
        let mut reached = offset;
        for part in self.streams.titles.parts(ino, offset..u64::MAX).take(SEGMENTS_LOOKED_AT) {
            reached = part.base + self.buffers.cached_until(part.file, part.range.start);
            if reached < part.base + part.range.end {
                break;
            }
        }
        reached
    }

    fn stream_status(&self, stream: &Stream, asker: Option<u32>) -> StreamStatus {
        let at = stream.position();
        let held = match stream.direction {
            Direction::Read => self.cached_until(stream.ino, at),
            Direction::Write => {
                self.buffers.unwritten_within(stream.ino, &(0..u64::MAX)).map(|part| length(&part)).sum()
            }
        };
        let buffered = stream.index.as_ref().map_or(Duration::ZERO, |index| playing_time(index, at..held));
        let is_recording = stream.direction == Direction::Write && stream.is_running();
        StreamStatus {
            program: printable(&stream.opener.program),
            pid: stream.opener.pid,
            uid: stream.opener.uid,
            file: shown(asker, stream.opener.uid, self.name_of(stream)),
            viewer: stream
                .opener
                .viewer
                .as_ref()
                .map(|name| shown(asker, stream.opener.uid, printable(name))),
            direction: stream.direction,
            class: match stream.standing {
                Standing::Reserved
                    if stream.closed.is_some()
                        && (stream.preroll.is_none() || self.env.now >= stream.runs_out()) =>
                {
                    Class::Lingering
                }
                Standing::Reserved if stream.is_guaranteed() => Class::Guaranteed,
                Standing::Reserved => Class::Stream,
                Standing::Postponed => Class::Postponed,
                Standing::Idle if stream.viewing.is_copying => Class::Background,
                Standing::Idle => Class::Idle,
                Standing::Unrated | Standing::Background => Class::Background,
            },
            rate: stream.rate().unwrap_or_else(|| stream.pace.recent()),
            buffered_s: buffered.as_secs_f64(),
            behind: is_recording && (stream.pace.was_held_back() || buffered > BEHIND_FROM),
            from_cache: stream.supply.from_memory,
            late_reads: stream.late,
        }
    }
}
