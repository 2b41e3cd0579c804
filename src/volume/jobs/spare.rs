//! Fills flash with spare copies, the most wanted first: small files, then the openings of titles, then popular titles.

use super::chore::Chore;
use super::{Goal, JobsCtx, Then};
use crate::cache::span::Data;
use crate::layout::{CELL, common, length, round_down, whole_cells};
use crate::media::{RateIndex, landmarks};
use crate::meta::inode::ROOT;
use crate::meta::spares::{Interest, Tier, Worth};
use crate::promises::{LONGEST_PROBE, SPIN_UP_COVER};
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{Ino, MIB};
use crate::volume::blocks::{BlocksCtx, JobId, Requester, Sparing};
use crate::volume::buffers::Recipient;
use crate::volume::env::{PAUSE, WORK_A_TURN};
use crate::volume::error::Result;
use crate::volume::streams::Viewed;
use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

/// Enough for a poster or a subtitle.
const SMALL_FILE: u64 = 4 * MIB;
/// A probe may take all of its time before a viewer is told from it, and only then does the disk begin to spin up.
const OPENING: Duration = LONGEST_PROBE.saturating_add(SPIN_UP_COVER);
/// Players go back a little when they resume, if only to a key frame.
const RESUME_BEFORE: Duration = Duration::from_secs(6);
/// Seconds. Each play ranks a title as if it were played this much later, up to the limit.
const PLAY_BONUS: i64 = 24 * 3600;
const MOST_BONUS: i64 = 30 * PLAY_BONUS;
/// New files are often renamed or deleted at once.
const GATHER: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(50);
const MAX_WANTED: usize = 1 << 20;
const MAX_IN_FLIGHT: u64 = 64;

#[derive(Default)]
pub struct Wishes {
    pub chore: Chore,
    /// The next file to look at, while all are gone through.
    survey: Option<Ino>,
    wanted: BTreeSet<(Worth, Ino)>,
    put_off: BTreeSet<(Worth, Ino)>,
    /// The file in hand, and from where on it has yet to be looked at.
    current: Option<(Worth, Ino, u64)>,
    awaits_head: bool,
}

enum Step {
    To(u64),
    Wait,
    Poll,
    Done,
    PutOff,
}

/// The bytes from `start` on that play for `span`, and a little more for whoever reads ahead.
fn stretch(index: &RateIndex, start: u64, span: Duration) -> Range<u64> {
    start..index.offset_at(index.time_at(start) + span).max(start) + MIB
}

impl Wishes {
    fn add(&mut self, worth: Worth, ino: Ino) {
        self.put_off.remove(&(worth, ino));
        self.wanted.insert((worth, ino));
        if self.wanted.len() + self.put_off.len() > MAX_WANTED {
            self.put_off.pop_first().or_else(|| self.wanted.pop_first());
        }
    }
}

impl JobsCtx<'_> {
    fn may_use_flash(&self) -> bool {
        !self.env.options.read_only && self.disks.flash().any(|(_, slot)| slot.takes_flash_data())
    }

    /// There is flash that has not been offered every file.
    pub(super) fn survey_for_spares(&mut self) {
        if self.may_use_flash() {
            self.jobs.wishes.survey = Some(ROOT);
            self.jobs.wishes.chore.want(self.env.now, GATHER);
        }
    }

    pub(super) fn spare_what_was_put_off(&mut self) {
        if !self.jobs.wishes.put_off.is_empty() {
            self.jobs.wishes.chore.by(self.env.now + GATHER);
        }
    }

    /// What a spare of the file would be worth. None if it is to have none.
    fn worth_of(&mut self, ino: Ino) -> Option<Worth> {
        let files = self.files();
        let (tree, size) = (files.catalog.tree(), files.size(ino));
        let inode = tree.get(ino).filter(|inode| inode.links > 0 && size > 0)?;
        if inode.extents()?.stored() < size || files.files.has_writer(ino) || files.files.has_unwritten(ino) {
            return None;
        }
        let rank = tree.spares().interest(ino).map_or(inode.attributes.ctime.secs, |interest| interest.rank);
        match files.is_among_first_segments(ino, OPENING) {
            Some(false) => None,
            is_segment if inode.title().is_none() && (size <= SMALL_FILE || is_segment.is_some()) => {
                Some((Tier::Small, 0))
            }
            _ => files.rate_index(ino).map(|_| (Tier::Opening, rank)),
        }
    }

    fn wish_for(&mut self, ino: Ino) {
        if let Some(worth) = self.worth_of(ino) {
            self.jobs.wishes.add(worth, ino);
            self.jobs.wishes.chore.want(self.env.now, GATHER);
        }
    }

    /// The file has other bytes or another rate than before, so its opening is worked out anew.
    pub(super) fn spare_anew(&mut self, ino: Ino) {
        if self.disks.has_flash() {
            self.blocks().set_interest(ino, None);
            if self.worth_of(ino).is_none_or(|(tier, _)| tier != Tier::Small) {
                self.blocks().drop_spares(ino, &(0..u64::MAX));
            }
        }
        if self.may_use_flash() {
            self.wish_for(ino);
        }
    }

    pub(super) fn on_viewed(&mut self, ino: Ino, viewed: Viewed) {
        let Some((Tier::Opening, rank)) = self.worth_of(ino).filter(|_| self.may_use_flash()) else { return };
        let Some(index) = self.files().rate_index(ino).map(|rated| rated.index) else { return };
        let known = self.catalog.tree().spares().interest(ino).cloned();
        let (mut interest, now) =
            (known.unwrap_or(Interest { rank, ..Interest::default() }), self.env.wall.secs);
        match viewed {
            Viewed::Begun => interest.rank = rank.max(now).saturating_add(PLAY_BONUS).min(now + MOST_BONUS),
            Viewed::LeftOff(at) if at + OPENING >= index.duration() => interest.resume = 0..0,
            Viewed::LeftOff(at) => {
                let start = index.offset_at(at.saturating_sub(RESUME_BEFORE));
                interest.resume = stretch(&index, start, RESUME_BEFORE + OPENING);
            }
            Viewed::ByMany => {
                let evictable = self.catalog.tree().spares().bytes(Tier::Popular);
                let room = (self.blocks().flash_free() + evictable)
                    .saturating_sub(self.blocks().flash_kept_for_writes());
                if interest.is_popular || room < index.size() {
                    return;
                }
                interest.is_popular = true;
            }
        }
        self.blocks().set_interest(ino, Some(interest));
        self.wish_for(ino);
    }

    pub(super) fn spare_if_due(&mut self) {
        let (now, wishes) = (self.env.now, &mut self.jobs.wishes);
        if !wishes.chore.take_if_due(now, self.disks) || self.jobs.stopped {
            return;
        }
        if self.jobs.unfinished().any(|job| matches!(job.goal, Goal::Spare)) {
            return self.jobs.wishes.chore.by(now + GATHER);
        }
        let wishes = &mut self.jobs.wishes;
        wishes.wanted.append(&mut wishes.put_off);
        let is_patient = wishes.chore.is_patient(now);
        self.begin_chore("flash", Goal::Spare, is_patient);
    }

    /// One turn of the job.
    pub(super) fn fill_flash(&mut self, id: JobId) {
        self.streams.keep_reviewing(self.env.now);
        for _ in 0..WORK_A_TURN {
            let progress = self.blocks.progress(id);
            let is_full =
                progress.busy_bytes >= self.window().max(1) || progress.busy_requests >= MAX_IN_FLIGHT;
            if self.jobs.wishes.awaits_head || is_full {
                return;
            }
            if let Some(from) = self.jobs.wishes.survey {
                let next = self.catalog.tree().from(from).next().map(|(ino, _)| ino);
                self.jobs.wishes.survey = next.map(|ino| Ino(ino.0 + 1));
                if let Some((ino, worth)) = next.and_then(|ino| Some((ino, self.worth_of(ino)?))) {
                    self.jobs.wishes.add(worth, ino);
                }
                continue;
            }
            let (may_go_on, wishes) = (self.may_use_flash(), &mut self.jobs.wishes);
            let next = wishes
                .current
                .take()
                .or_else(|| wishes.wanted.pop_last().map(|(worth, ino)| (worth, ino, 0)));
            let Some((worth, ino, offset)) = next.filter(|_| may_go_on) else {
                return if progress.busy_requests == 0 {
                    self.end_sparing(id)
                };
            };
            let step = self.spare_next(id, ino, offset, worth.0);
            let wishes = &mut self.jobs.wishes;
            match step {
                Step::To(end) => wishes.current = Some((worth, ino, end)),
                Step::Wait => wishes.current = Some((worth, ino, offset)),
                Step::Poll => {
                    wishes.current = Some((worth, ino, offset));
                    return self.jobs.step_by(self.env.now + POLL);
                }
                Step::Done => {}
                Step::PutOff => _ = wishes.put_off.insert((worth, ino)),
            }
        }
        self.jobs.step_by(self.env.now + PAUSE);
    }

    /// Begins the next spare that the file lacks in `tier`, from `offset` on.
    fn spare_next(&mut self, id: JobId, ino: Ino, offset: u64, tier: Tier) -> Step {
        let Some(own) = self.worth_of(ino) else { return Step::Done };
        let (size, interest) = (self.files().size(ino), self.catalog.tree().spares().interest(ino).cloned());
        let is_popular = interest.as_ref().is_some_and(|interest| interest.is_popular);
        let (worth, parts) = match interest.filter(|interest| interest.head > 0) {
            _ if own.0 == Tier::Small => (own, Vec::from_iter(Some(0..size))),
            Some(_) if tier == Tier::Popular => {
                ((tier, own.1), Vec::from_iter(is_popular.then_some(0..size)))
            }
            Some(interest) => (own, interest.parts()),
            None if offset > 0 || tier == Tier::Popular => return Step::Done,
            None => return self.read_head(id, ino, own),
        };
        let gap = |part: &Range<u64>| {
            self.blocks().locator().first_gap_on_flash(ino, &common(part, &(offset..size)))
        };
        let Some(gap) = parts.iter().find_map(gap) else {
            (is_popular && worth.0 == Tier::Opening)
                .then(|| self.jobs.wishes.add((Tier::Popular, own.1), ino));
            return Step::Done;
        };
        let gap = round_down(gap.start, CELL)..gap.end;
        if self.must_wait_to_read(id, ino, &gap) {
            return Step::PutOff;
        }
        let (mut blocks, streams) = self.blocks_and_streams();
        match blocks.plan_spare(id, ino, &gap, worth, |other| other == ino || streams.is_watched(other)) {
            Sparing::Now(plan) => {
                let (end, job) = (plan.end(), self.jobs.get(id));
                (job.done, job.total) = (job.done + end - gap.start, job.total + end - gap.start);
                self.begin_move(id, plan);
                Step::To(end)
            }
            Sparing::Later => Step::Poll,
            Sparing::No => Step::PutOff,
        }
    }

    fn must_wait_to_read(&mut self, id: JobId, ino: Ino, range: &Range<u64>) -> bool {
        let JobsCtx { env, disks, space, catalog, blocks, buffers, .. } = self;
        let mut blocks = BlocksCtx { env, disks, space, catalog, blocks };
        blocks.must_wait_to_read(id, ino, range, |part| buffers.cached_until(ino, part.start) >= part.end)
    }

    /// A title's first cell says where its index lies.
    fn read_head(&mut self, id: JobId, ino: Ino, worth: Worth) -> Step {
        let head = 0..self.files().size(ino).min(CELL);
        if !self.blocks().may_spare(worth) || self.must_wait_to_read(id, ino, &head) {
            return Step::PutOff;
        }
        let (ticket, urgency) = (self.env.ticket(), Urgency::bulk(Flow::Pool));
        self.jobs.waiting.insert(ticket, Then::Head(ino));
        self.jobs.wishes.awaits_head = true;
        self.buffers().await_bytes(Requester::background(ino), head, urgency, Recipient::Engine(ticket));
        Step::Wait
    }

    pub(super) fn head_read(&mut self, ino: Ino, head: Result<Data>) {
        self.jobs.wishes.awaits_head = false;
        self.jobs.step_by(self.env.now);
        let (size, rated) = (self.files().size(ino), self.files().rate_index(ino));
        let (Ok(head), Some(rated), Some((_, rank))) = (head, rated, self.worth_of(ino)) else {
            self.jobs.wishes.current = None;
            return;
        };
        let found = landmarks(&head.contiguous(), size);
        let known = self.catalog.tree().spares().interest(ino).cloned().unwrap_or_default();
        let head = whole_cells(&stretch(&rated.index, found.payload_start, OPENING)).end;
        let index =
            found.index.into_iter().filter(|part| length(part) > 0).take(Interest::MAX_INDEX_PARTS).collect();
        self.blocks().set_interest(ino, Some(Interest { rank, head, index, ..known }));
    }

    fn end_sparing(&mut self, id: JobId) {
        let (progress, now) = (self.blocks.progress(id), self.env.now);
        self.jobs.wishes.chore.end_round(now, progress.has_put_off);
        self.finish_chore(id);
    }
}
