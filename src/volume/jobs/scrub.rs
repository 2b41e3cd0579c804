//! Reads every copy of everything. A bad one is mended by the same path as in an ordinary read.

use super::{Goal, Next, Notice, Phase};
use crate::layout::extent::{Extent, Place};
use crate::meta::record::{Ledger, Record};
use crate::scheduler::request::{Flow, Urgency};
use crate::units::Ino;
use crate::volume::Engine;
use crate::volume::io::Fetch;

/// Progress is recorded each time this many bytes have been checked, or a sixteenth of all if that is less.
const BOOKMARK_EVERY: u64 = 16 << 30;

impl Engine {
    /// Joins the scrub that is running, if there is one.
    pub(super) fn begin_scrub(&mut self, from: Ino) -> u64 {
        if let Some(running) =
            self.jobs.list.iter().find(|job| matches!(job.goal, Goal::Scrub) && job.phase != Phase::Finished)
        {
            return running.id;
        }
        self.bookmark(Some(from));
        let id = self.begin_job("scrub", Goal::Scrub, Notice::Always);
        self.job_mut(id).at = (from, 0, 0);
        id
    }

    pub(in crate::volume) fn resume_scrub(&mut self) {
        if let Some(from) = self.tree.ledger.scrub {
            self.begin_scrub(from);
        }
    }

    pub(in crate::volume) fn recheck_soon(&mut self) {
        if !self.jobs.list.iter().any(|job| matches!(job.goal, Goal::Recheck) && job.phase == Phase::Queued) {
            self.begin_job("recheck", Goal::Recheck, Notice::IfItFails);
        }
    }

    pub(super) fn recheck_next(&mut self, id: u64, ino: Ino, offset: u64) -> Next {
        match self.damage.first_lost_within(ino, &(offset..u64::MAX)) {
            Some(lost) => self.check_extent(id, ino, lost),
            None => Next::File,
        }
    }

    fn bookmark(&mut self, scrub: Option<Ino>) {
        self.record(Record::Ledger(Ledger { scrub, ..self.tree.ledger }));
    }

    pub(super) fn scrub_next(&mut self, id: u64, ino: Ino, offset: u64) -> Next {
        let job = self.job_mut(id);
        // A bookmark must not pass a read that is under way, nor a damaged file that a resumed scrub would omit.
        if offset == 0 && job.lost == 0 && job.done - job.bookmarked > BOOKMARK_EVERY.min(job.total / 16) {
            if job.busy.0 > 0 {
                return Next::Wait;
            }
            job.bookmarked = job.done;
            self.bookmark(Some(ino));
        }
        self.check_extent(id, ino, offset)
    }

    /// Checks every copy of the first extent that ends after `offset`.
    fn check_extent(&mut self, id: u64, ino: Ino, offset: u64) -> Next {
        let Some(extent) = self.tree.extents(ino).and_then(|extents| extents.from(offset).next()).cloned()
        else {
            return Next::File;
        };
        self.check_copies(id, ino, &extent, &extent.places);
        Next::At(extent.end())
    }

    pub(super) fn check_copies(&mut self, id: u64, ino: Ino, extent: &Extent, places: &[Place]) {
        let fetch = Fetch { scrub: Some(id), ..Fetch::background(ino) };
        let readable: Vec<Place> =
            places.iter().copied().filter(|place| self.drives.is_online(place.disk())).collect();
        if readable.is_empty() {
            self.give_up(&fetch, &extent.range());
        }
        for place in readable {
            self.fetch_from(place, fetch.clone(), extent.stored_range(), Urgency::bulk(Flow::Pool));
        }
    }

    /// The metadata is not read back but written afresh from memory, which mends every copy of it.
    pub(super) fn end_scrub(&mut self, id: u64) {
        let job = self.job_mut(id);
        if job.skipped > 0 {
            job.error = Some("a disk failed while it was being checked; see `cmfs status`".into());
        }
        self.bookmark(None);
        // Copies that found no room earlier get another try.
        self.catch_up();
        self.after_checkpoint(Box::new(move |engine, outcome| engine.finish_job(id, outcome)));
    }
}
