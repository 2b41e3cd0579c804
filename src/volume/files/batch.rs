//! A batch is a stretch of dirty pages on its way to disk: made here, and entered in the file once durable.

use super::FilesCtx;
use super::writeback::{MAX_STORES, RETRY, RETRY_WHEN_STUCK};
use crate::disk::PAGE;
use crate::layout::{CELL, common, length, overlap, round_down, split, whole_pages};
use crate::meta::inode::Attributes;
use crate::promises::{COMMIT_DUE, DURABLE_WITHIN, WRITE_DUE};
use crate::scheduler::request::{Flow, Haste, Urgency};
use crate::stream::state::SMALL;
use crate::units::{Bytes, Ino, Time};
use crate::volume::blocks::{Batch, Placement, Requester, Shortage, StoreId, Target};
use crate::volume::buffers::Recipient;
use crate::volume::error::Error;
use crate::volume::events::EventKind;
use crate::volume::streams::Funding;
use std::ops::Range;
use std::time::Duration;

const MAX_BATCHES_A_FILE: usize = 512;
/// A smaller file gets exactly the space that it writes.
const CLAIMS_FROM: u64 = 128 << 10;
/// An appending file claims this many times what it writes, at most to the end of the block.
const CLAIM_GROWTH: u64 = 8;

/// Why write-back stopped short.
pub enum Held {
    /// Until one of the file's own batches or reads ends.
    ByItself,
    /// This cell cannot be written yet, but later ones can.
    JustHere,
    For(Duration),
}

impl FilesCtx<'_> {
    /// An overwrite replaces whole chunks, since a checksum cannot be cut. Says too whether `range` is one.
    fn widened(&self, ino: Ino, mut range: Range<u64>) -> (Range<u64>, bool) {
        let Some(extents) = self.catalog.tree().extents(ino) else { return (range, false) };
        if let Some(extent) = extents.at(range.start) {
            range.start = extent.chunks_around(&range).start;
        }
        if let Some(extent) = extents.at(range.end).filter(|_| !extents.can_cut_at(range.end)) {
            range.end = extent.chunks_around(&range).end.min(extent.end().next_multiple_of(PAGE));
        }
        let overwrites = extents.within(&range).next().is_some();
        (range, overwrites)
    }

    /// The beginning of `run`, if there is enough of it to be stored in its final form at once. The end of a file
    /// may be less, since no more of it is to come. A recording leaves by the clock, and would get short runs.
    fn stripe_of(&mut self, ino: Ino, run: &Range<u64>) -> Option<Range<u64>> {
        let span = self.blocks().stripe_span(ino)?;
        let least = match self.files.has_writer(ino) {
            _ if self.streams.is_recording(ino) => span,
            true => span / 2,
            false => span / 4,
        };
        let pages = run.start..run.end.min(round_down(run.start + span, CELL));
        let is_large = length(run) >= least && self.size(ino) >= Attributes::LEAST_ENCODED;
        (is_large && !self.widened(ino, pages.clone()).1).then_some(pages)
    }

    pub(super) fn begin_batch(&mut self, ino: Ino, run: Range<u64>) -> Result<(), Held> {
        let (block, stripe) = (self.cutter(ino, false).block_at(run.start), self.stripe_of(ino, &run));
        let (mut pages, mut overwrites) = self.widened(ino, stripe.clone().unwrap_or(common(&run, &block)));
        // The old bytes around an overwrite were promised no space, so a full pool borrows a cell at a time.
        if overwrites && self.room_for(ino).is_ok_and(|room| room < 2 * CELL) {
            let end = run.end.min(block.end).min(round_down(run.start, CELL) + CELL);
            (pages, overwrites) = self.widened(ino, run.start..end);
        }
        let (range, file) = (pages.start..pages.end.min(self.size(ino)), &self.files.active[&ino]);
        let most = if self.blocks.stores_under_way() < MAX_STORES { MAX_BATCHES_A_FILE } else { 2 };
        if file.batches.len() >= most || file.in_flight.overlaps(&pages) {
            return Err(Held::ByItself);
        }
        let Some(data) = self.buffers.gather(self.catalog.tree(), ino, &range) else {
            self.await_old_bytes(ino, range);
            return Err(if self.files.active[&ino].old_bytes_unreadable {
                Held::JustHere
            } else {
                Held::ByItself
            });
        };
        let whole = stripe.and_then(|_| self.blocks().place_stripe(ino, std::slice::from_ref(&range)));
        let placement = whole.map_or_else(|| self.place_batch(ino, &range, &block, overwrites), Ok);
        let placement = placement.map_err(|shortage| {
            let error = match shortage {
                Shortage::UntilCommit => return Held::For(RETRY),
                Shortage::NoSpace => Error::NoSpace,
                Shortage::NoDisk => Error::halted(),
            };
            self.files.edit(ino).fail_syncs(self.env, Time::NEVER, &error);
            Held::For(RETRY_WHEN_STUCK)
        })?;
        let (urgency, commit_by) =
            (self.write_urgency(ino, length(&range)), self.files.active[&ino].dirty_since + COMMIT_DUE);
        let store =
            self.blocks().store(Batch { ino, range, data, urgency, commit_by, overwrites }, placement);
        let file = self.files.edit(ino);
        file.dirty.remove(&pages);
        file.in_flight.add(pages);
        file.batches.push_back(store);
        Ok(())
    }

    pub(super) fn target(&self, ino: Ino) -> Target {
        let blocks = self.size(ino) as f64 / self.env.settings.block.as_f64();
        let target = Target::new(ino, blocks, self.streams.is_recording(ino));
        self.segment_group(ino).map_or(target, |group| target.in_group(group))
    }

    /// A file that is still being written claims the rest of each block that it begins, so pieces that arrive
    /// over time, or in any order, still end up side by side.
    fn place_batch(
        &mut self, ino: Ino, range: &Range<u64>, block: &Range<u64>, overwrites: bool,
    ) -> Result<Placement, Shortage> {
        let (size, target, file) = (self.size(ino), self.target(ino), &self.files.active[&ino]);
        let is_sparse =
            self.catalog.tree().extents(ino).map_or(0, |all| all.stored()) + file.unwritten_bytes() < size;
        let is_growing = file.writers > 0 && size >= CLAIMS_FROM;
        // A partial last page cannot be completed in place, so it goes elsewhere and leaves its place free.
        let body =
            range.start..if is_growing { round_down(range.end, PAGE).max(range.start) } else { range.end };
        let claims =
            (is_growing || is_sparse) && size >= CLAIMS_FROM && (!overwrites || body.end + PAGE > size);
        if claims
            && !body.is_empty()
            && let Some(gap) = self.gap_around(ino, &whole_pages(&body), size)
        {
            self.blocks().claim(target, &whole_pages(&body), &common(&gap, block));
        }
        self.blocks().place(target, &[body.clone(), body.end..range.end])
    }

    /// The stretch around `pages` that has no place yet, as far as the file is likely to be written.
    fn gap_around(&self, ino: Ino, pages: &Range<u64>, size: u64) -> Option<Range<u64>> {
        let (extents, file) = (self.catalog.tree().extents(ino)?, &self.files.active[&ino]);
        let rest = pages.end..size;
        let appends =
            size <= pages.end + PAGE || file.dirty.within(&rest).next().is_some_and(|(run, ())| run == rest);
        let reach = if appends { pages.end + (length(pages) * CLAIM_GROWTH).max(size) } else { size };
        let stored_before = extents.before(pages.start).map(|extent| extent.end().next_multiple_of(PAGE));
        let starts_after = [
            extents.from(pages.end).next().map(|extent| extent.offset),
            file.in_flight.from(pages.end).next().map(|(run, ())| run.start),
        ];
        let start = stored_before.max(file.in_flight.end_before(pages.start)).unwrap_or(0);
        Some(start..starts_after.into_iter().flatten().fold(reach.next_multiple_of(PAGE), u64::min))
    }

    fn await_old_bytes(&mut self, ino: Ino, range: Range<u64>) {
        if !std::mem::replace(&mut self.files.edit(ino).awaiting_old_bytes, true) {
            let (ticket, urgency) = (self.env.ticket(), Urgency::prompt(Flow::Pool));
            self.files.old_bytes.insert(ticket, (ino, range.clone()));
            self.streams.keep_reviewing(self.env.now);
            self.buffers().await_bytes(Requester::background(ino), range, urgency, Recipient::Engine(ticket));
        }
    }

    pub(super) fn old_bytes_read(&mut self, ino: Ino, range: &Range<u64>, error: Option<&Error>) {
        let file = self.files.edit(ino);
        (file.awaiting_old_bytes, file.old_bytes_unreadable) = (false, error.is_some());
        if let Some(error) = error {
            if !self.blocks().is_lost_for_good(ino, range) {
                return self.files.edit(ino).fail_syncs(self.env, Time::NEVER, error);
            }
            self.drop_unwritable(ino, range);
        }
        self.write_back(ino, 0..0);
    }

    /// Gives up the new bytes that only partly cover an unreadable chunk. The rest of `range` is still written.
    fn drop_unwritable(&mut self, ino: Ino, range: &Range<u64>) {
        let tree = self.catalog.tree();
        for chunk in
            tree.extents_within(ino, range).flat_map(|extent| split(common(range, &extent.range()), CELL))
        {
            if self.buffers.gather(tree, ino, &chunk).is_none()
                && self.blocks.incoming_bytes(ino, &chunk) == 0
            {
                self.buffers.discard(ino, &whole_pages(&chunk));
                let file = self.files.edit(ino);
                file.dirty.remove(&whole_pages(&chunk));
                file.lost_write = true;
            }
        }
        let name = self.catalog.name_of(ino);
        let message =
            format!("{name}: a write into a damaged part of the file is lost; restore the whole file");
        self.env.announce(EventKind::Damage, message);
    }

    fn write_urgency(&mut self, ino: Ino, len: u64) -> Urgency {
        let (now, file) = (self.env.now, &self.files.active[&ino]);
        let mut urgency =
            if len < SMALL { Urgency::prompt(Flow::Pool) } else { Urgency::bulk(Flow::File(ino)) };
        if let Some((flow, funding)) = self.streams.charge_write(ino, Bytes(len), now) {
            urgency.flow = flow;
            match funding {
                Funding::Reservation => {
                    urgency.due = Some((file.dirty_since + WRITE_DUE).max(now));
                    urgency.haste = if file.syncs.is_empty() { Haste::None } else { urgency.haste };
                }
                Funding::FirstOfSlack => urgency.haste = Haste::Prompt,
                Funding::Slack => {}
            }
        }
        urgency
    }

    /// Takes back the batches that touch `range`, and all later ones, and marks their bytes dirty again.
    pub(super) fn cancel_batches(&mut self, ino: Ino, range: &Range<u64>) {
        let Some(file) = self.files.active.get_mut(&ino).filter(|file| file.in_flight.overlaps(range)) else {
            return;
        };
        let touches = |id: &StoreId| overlap(&whole_pages(&self.blocks.batch(*id).range), range);
        file.restart_syncs();
        for id in file.batches.split_off(file.batches.iter().position(touches).unwrap_or(0)) {
            let batch = self.blocks().cancel_store(id);
            let (pages, since, file) =
                (whole_pages(&batch.range), batch.commit_by - COMMIT_DUE, self.files.edit(ino));
            file.dirty_since = if file.dirty.is_empty() { since } else { file.dirty_since.min(since) };
            file.tail_since = file.tail_since.min(since);
            file.in_flight.remove(&pages);
            self.buffers.unwritten_within(ino, &pages).for_each(|part| file.dirty.add(whole_pages(&part)));
            file.owed = 0..u64::MAX;
        }
        self.write_back_at(ino, Some(self.env.now + RETRY));
    }

    /// Enters the file's oldest batches in its extents, as far as they are durable.
    pub(super) fn record_batches(&mut self, ino: Ino) {
        while let Some(id) = self.files.edit(ino).batches.pop_front_if(|id| self.blocks.is_durable(*id)) {
            // Joining extents moves the edges of chunks, which a later overwrite relies on.
            let may_join =
                !self.files.active[&ino].batches.iter().any(|&id| self.blocks.batch(id).overwrites);
            let cutter = may_join.then(|| self.cutter(ino, false));
            let Batch { range, data, urgency, commit_by, .. } =
                self.blocks().record_store(id, cutter.as_ref());
            self.catalog().amend(ino, |attributes| attributes.size = attributes.size.max(range.end));
            self.catalog.commit_by(commit_by);
            let (file, now) = (self.files.edit(ino), self.env.now);
            file.in_flight.remove(&whole_pages(&range));
            self.buffers.note_stored(ino, &range, &data, &file.dirty, now);
            self.files.throttle.note_stored(length(&whole_pages(&range)));
            self.files.late_writes +=
                u64::from(urgency.due.is_some() && commit_by + (DURABLE_WITHIN - COMMIT_DUE) < now);
        }
        self.write_back_owed(ino);
    }
}
