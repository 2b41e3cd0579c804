//! Writes good bytes over copies that are wrong or unreadable, and gives up where there are none.

use super::fetch::Fetch;
use super::transfer::{Io, Purpose};
use crate::layout::extent::Place;
use crate::layout::{CELL, length, overlap, split};
use crate::scheduler::request::{Flow, Urgency};
use crate::units::Ino;
use crate::volume::{Engine, Error};
use std::ops::Range;

/// Stands for the job in a check that no job asked for. Ids begin at 1.
const NO_JOB: u64 = 0;

impl Engine {
    /// Fetches `segment` only to mend the copies that `fetch` has found bad.
    pub(super) fn mend(&mut self, fetch: Fetch, segment: Range<u64>) {
        let is_worthwhile = |&place: &Place| {
            self.drives.is_online(place.disk()) && self.segment_at(fetch.ino, &segment, place).is_some()
        };
        if fetch.bad.iter().any(is_worthwhile) {
            let fetch = Fetch { scrub: Some(NO_JOB), owner: None, ..fetch };
            self.fetch(fetch, segment, Urgency::bulk(Flow::Pool));
        }
    }

    /// A disk takes seconds to give up on a sector. By then the read has usually been sent to another copy.
    pub(super) fn abandoned_read_failed(&mut self, ino: Ino, io: &Io) {
        self.read_failed(io.disk);
        let range = io.range();
        for segment in split(range.clone(), CELL) {
            let place = Place::new(io.disk, io.piece.part.address + segment.start - range.start);
            self.mend(Fetch::background(ino).without(place, segment != range), segment);
        }
    }

    /// `io` has read `segment`, and its checksum is right.
    pub(super) fn found_good_copy(&mut self, fetch: &Fetch, io: &mut Io, segment: &Range<u64>) {
        self.note_sound(fetch.ino, segment);
        if fetch.bad.is_empty() {
            return self
                .jobs
                .count(fetch.scrub, |job| job.note_sound(fetch.ino, segment.start, length(segment)));
        }
        for &place in &fetch.bad {
            if !self.drives.is_online(place.disk()) || self.segment_at(fetch.ino, segment, place).is_none() {
                continue;
            }
            let (file, disk) = (self.name_of(fetch.ino), &self.drives[place.disk()].name);
            let outcome =
                if self.options.read_only { "a good copy exists" } else { "mended from another copy" };
            log::warn!("{file}: the copy of byte {} on {disk} is bad; {outcome}", segment.start);
            self.jobs.count(fetch.scrub, |job| job.repaired += 1);
            if !self.options.read_only {
                self.counters.repairs += 1;
                self.submit_write(
                    place,
                    io.data().part(segment),
                    Urgency::prompt(Flow::Pool),
                    Purpose::Repair,
                );
            }
        }
    }

    pub(in crate::volume) fn give_up(&mut self, fetch: &Fetch, range: &Range<u64>) {
        let message = format!(
            "{}: no good copy of byte {}; bring back any missing disk, or restore the file",
            self.name_of(fetch.ino),
            range.start
        );
        self.note_damage(fetch.ino, range, message.clone());
        self.jobs.count(fetch.scrub, |job| job.note_lost(fetch.ino, range.start));
        self.fail_waiters(fetch.ino, |waiter| overlap(&waiter.range, range), &Error::Io(message));
    }
}
