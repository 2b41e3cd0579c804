//! Moves stored bytes while the file stays in use: read, write elsewhere, flush, and only then switch over.
//! A write to the same bytes meanwhile invalidates the move, and a later pass tries again.

use super::store::{Batch, Part, Store};
use super::{BlockEvent, Blocks, BlocksCtx, JobId, Shortage, Target};
use crate::cache::span::Data;
use crate::disk::PAGE;
use crate::layout::extent::{Extent, Places};
use crate::layout::{length, overlap, whole_pages, with_neighbouring_cells};
use crate::meta::record::Record;
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{DiskId, Ino};
use crate::volume::env::Ticket;
use crate::volume::error::{Error, Result};
use std::ops::Range;
use std::time::Duration;

const COMMIT_AFTER: Duration = Duration::from_secs(2);

/// What is to become of a stretch of a file.
pub struct Plan {
    pub(super) range: Range<u64>,
    pub(super) action: Action,
}

pub(super) enum Action {
    /// The same extent on other disks. An `optional` move is only for balance.
    Recopy { extent: Extent, keep: Places, add: usize, prefer: Option<DiskId>, optional: bool },
    /// The same bytes as these new extents.
    Recut(Vec<Range<u64>>),
}

pub(super) struct Move {
    job: JobId,
    ino: Ino,
    range: Range<u64>,
    /// Until the bytes have been read.
    action: Option<Action>,
    is_invalid: bool,
}

impl Plan {
    /// `blocks` follow one another, and there is at least one.
    pub fn recut(blocks: Vec<Range<u64>>) -> Plan {
        Plan { range: blocks[0].start..blocks[blocks.len() - 1].end, action: Action::Recut(blocks) }
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }
}

impl Blocks {
    pub(super) fn is_moving(&self, ino: Ino) -> bool {
        self.moves.values().any(|found| found.ino == ino)
    }

    pub(super) fn invalidate_within(&mut self, ino: Ino, range: &Range<u64>) {
        self.moves
            .values_mut()
            .for_each(|found| found.is_invalid |= found.ino == ino && overlap(&found.range, range));
    }

    pub fn invalidate_all_moves(&mut self) {
        self.moves.values_mut().for_each(|found| found.is_invalid = true);
    }

    /// The caller reads the plan's range under `ticket`, and passes the outcome to [`BlocksCtx::write_move`].
    pub fn begin_move(&mut self, ticket: Ticket, job: JobId, ino: Ino, Plan { range, action }: Plan) {
        self.began(Some(job), length(&range));
        self.moves.insert(ticket, Move { job, ino, range, action: Some(action), is_invalid: false });
    }

    /// Leaves a plan to the job's next pass.
    pub fn skip_move(&mut self, job: JobId) {
        self.began(Some(job), 0);
        self.ended(Some(job), 0, true);
    }
}

impl BlocksCtx<'_> {
    /// `range` is being changed, and with it the chunks that it touches.
    pub fn invalidate_moves(&mut self, ino: Ino, range: &Range<u64>) {
        self.blocks.invalidate_within(ino, &with_neighbouring_cells(range));
    }

    /// Does nothing if `ticket` is no move's.
    pub fn write_move(&mut self, ticket: Ticket, read: Result<Data>) {
        let Some(found) = self.blocks.moves.get_mut(&ticket) else { return };
        let (job, ino, range) = (Some(found.job), found.ino, found.range.clone());
        let Some(action) = found.action.take().filter(|_| !found.is_invalid) else {
            return self.end_move(ticket, false);
        };
        let is_optional = matches!(action, Action::Recopy { optional: true, .. });
        let data = match read {
            Ok(data) => data,
            Err(error) => {
                let is_lost = error != Error::timed_out();
                self.blocks.count(job, |tally| tally.progress.lost += u64::from(is_lost && !is_optional));
                return self.end_move(ticket, is_lost);
            }
        };
        let placed = match action {
            Action::Recopy { extent, keep, add, prefer, .. } => {
                match self.place_copies(&data, &extent, keep, add, prefer) {
                    Some(part) => Ok(vec![part]),
                    None if is_optional => return self.end_move(ticket, true),
                    None => self.place_afresh(ino, std::slice::from_ref(&range)),
                }
            }
            Action::Recut(blocks) => self.place_afresh(ino, &blocks),
        };
        match placed {
            Ok(parts) => {
                let (urgency, commit_by) = (Urgency::bulk(Flow::Pool), self.env.now + COMMIT_AFTER);
                self.begin_store(
                    Batch { ino, range, data, urgency, commit_by, overwrites: true },
                    parts,
                    Some(ticket),
                );
            }
            Err(shortage) => {
                self.blocks
                    .count(job, |tally| tally.progress.out_of_space |= shortage != Shortage::UntilCommit);
                self.end_move(ticket, false);
            }
        }
    }

    /// New copies beside the kept ones. None if they would differ from those, or find no room in one piece.
    fn place_copies(
        &mut self, data: &Data, extent: &Extent, keep: Places, add: usize, prefer: Option<DiskId>,
    ) -> Option<Part> {
        // The old copies may hold bytes past the end that a truncation cut off, and the new ones will hold zeros.
        let last = extent.chunks_around(&(extent.end() - 1..extent.end()));
        let is_same = extent.len == extent.stored
            || (extent.stored_range() == whole_pages(&extent.range())
                && extent.sums.last() == Some(&data.part(&last).checksum()));
        let (mut holders, mut places) = (Vec::from_iter(extent.disks()), Places::new());
        while is_same
            && places.len() < add
            && let Some(place) = self.place_copy(extent.stored.into(), &holders, prefer)
        {
            holders.push(place.disk());
            places.push(place);
        }
        let mut part = Part::new(extent.range(), places);
        part.kept = keep;
        if part.new_places().count() < add {
            self.return_parts(&[part]);
            return None;
        }
        Some(part)
    }

    /// A job never takes space that writes were promised.
    fn place_afresh(&mut self, ino: Ino, ranges: &[Range<u64>]) -> std::result::Result<Vec<Part>, Shortage> {
        if self.available_to(ino) < ranges.iter().map(|range| length(range) + PAGE).sum() {
            return Err(Shortage::NoSpace);
        }
        self.place(Target::moved(ino), ranges).map(|placement| placement.0)
    }

    /// The moved bytes are durable in their new places.
    pub(super) fn record_move(&mut self, ticket: Ticket, Store { batch, parts, .. }: &Store) {
        if self.blocks.moves[&ticket].is_invalid {
            self.return_parts(parts);
            return self.end_move(ticket, false);
        }
        let ino = batch.ino;
        match &parts[..] {
            [part] if !part.kept.is_empty() => self.catalog().record(Record::Relocate {
                ino,
                offset: part.range.start,
                places: part.extent().places,
            }),
            _ => {
                self.clear(ino, &batch.range);
                self.record_parts(ino, parts, None);
                self.emit(BlockEvent::Rewritten(ino));
            }
        }
        self.blocks.invalidate_within(ino, &batch.range);
        self.end_move(ticket, true);
    }

    pub(super) fn end_move(&mut self, ticket: Ticket, is_dealt_with: bool) {
        if let Some(Move { job, range, .. }) = self.blocks.moves.remove(&ticket) {
            self.blocks.ended(Some(job), length(&range), !is_dealt_with);
        }
    }
}
