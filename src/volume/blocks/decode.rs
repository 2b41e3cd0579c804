//! Fetches rows of one run of a parity group: from the run itself if it can, or else as a sum of the other runs.
//! Every row that is read or rebuilt is checked against the group's checksums, and a bad one is mended.

use super::read::{Aim, Read};
use super::{BlockEvent, BlocksCtx, Delivery, JobId};
use crate::cache::span::Data;
use crate::layout::extent::{Place, cells_in};
use crate::layout::group::{Group, GroupId};
use crate::layout::{CELL, common, length, split};
use crate::parity::factors;
use crate::scheduler::request::{Flow, RequestId, Urgency};
use crate::volume::disks::{Coding, Purpose, ReadPiece, Sum};
use crate::volume::env::Ticket;
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};
use std::ops::Range;
use std::sync::Arc;

/// Runs of one group, a bit for each.
pub(super) type RunSet = u32;
type Route = SmallVec<[usize; 12]>;

/// What is wanted of a group, and by whom.
#[derive(Clone)]
pub(super) struct Order {
    pub group: GroupId,
    pub run: usize,
    /// Whole rows, counted from the beginning of the run.
    pub rows: Range<u64>,
    /// The runs that have turned out bad in these rows.
    pub bad: RunSet,
    pub urgency: Urgency,
    pub client: Client,
}

#[derive(Clone)]
pub(super) enum Client {
    /// It wants `range` of a file, which begins `at` that offset of the run.
    File {
        read: Read,
        range: Range<u64>,
        at: u64,
    },
    /// It only wants the rows checked.
    Check(Option<JobId>),
    /// The same for a row that is known to be bad.
    Mend(Option<JobId>),
    Move(Ticket),
}

struct Source {
    request: RequestId,
    run: usize,
    place: Place,
}

pub(super) struct Fetch {
    order: Order,
    sources: SmallVec<[Source; 4]>,
    /// None if the run itself is read.
    sum: Option<Arc<Sum>>,
    /// For each row, the sources that have yet to bring it. Zero once it has been dealt with.
    missing: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Fetches {
    all: FxHashMap<RequestId, Fetch>,
    by_source: FxHashMap<RequestId, RequestId>,
}

enum Outcome {
    Sound(Data),
    /// Worth another try, without these runs.
    Again(RunSet),
    Lost,
    /// The group is no more.
    Gone,
}

impl Order {
    fn job(&self) -> Option<JobId> {
        match &self.client {
            Client::File { read, .. } => read.job(),
            Client::Check(job) | Client::Mend(job) => *job,
            Client::Move(_) => None,
        }
    }

    /// The same for some of its rows.
    fn part(&self, rows: Range<u64>) -> Order {
        let mut part = Order { rows, ..self.clone() };
        if let Client::File { range, at, .. } = &mut part.client {
            let held = common(&(*at..*at + length(range)), &part.rows);
            (*range, *at) = (range.start + (held.start - *at)..range.start + (held.end - *at), held.start);
        }
        part
    }
}

impl Fetch {
    /// The stretches of rows that have not been dealt with.
    fn left(&self) -> Vec<Range<u64>> {
        let mut left: Vec<Range<u64>> = Vec::new();
        for (row, _) in split(self.order.rows.clone(), CELL).zip(&self.missing).filter(|(_, n)| **n > 0) {
            match left.last_mut() {
                Some(last) if last.end == row.start => last.end = row.end,
                _ => left.push(row),
            }
        }
        left
    }
}

impl Fetches {
    /// For a fetch that serves a read of a file: what it was asked for, and how soon.
    pub fn request(&self, id: RequestId) -> Option<(Range<u64>, Urgency)> {
        let Order { client: Client::File { range, .. }, urgency, .. } = &self.all.get(&id)?.order else {
            return None;
        };
        Some((range.clone(), *urgency))
    }
}

impl BlocksCtx<'_> {
    /// The runs to read for `rows` of `target`: that alone, or as many others as the group has runs of data.
    pub(super) fn route(
        &self, group: &Group, target: usize, rows: &Range<u64>, bad: RunSet,
    ) -> Option<Route> {
        let cost = |index: usize| {
            let run = &group.runs[index];
            let slot = self.disks.get(run.place.disk())?;
            match run.range().contains(&rows.start) {
                true if bad >> index & 1 == 1 => None,
                true => Some((!slot.is_well(), slot.wait_for(run.place.address(), length(rows))?)),
                // It is known to be zeros there.
                false => Some((false, 0.0)),
            }
        };
        let own = cost(target);
        if own.is_some_and(|(is_unwell, _)| !is_unwell) {
            return Some(smallvec![target]);
        }
        let others = (0..group.runs.len()).filter(|&index| index != target);
        let mut others = Vec::from_iter(others.filter_map(|index| Some((cost(index)?, index))));
        others.sort_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let best = others.get(..group.data().len()).filter(|best| {
            let (worst, _) = best[best.len() - 1];
            own.is_none_or(|own| !worst.0 || worst.1 * 2.0 < own.1)
        });
        best.map(|best| best.iter().map(|&(_, index)| index).collect()).or(own.map(|_| smallvec![target]))
    }

    fn route_for(&self, group: &Group, order: &Order) -> Option<Route> {
        // A check is of the run itself, however slow its disk is.
        let is_check = matches!(order.client, Client::Check(_)) && order.bad == 0;
        match is_check && self.disks.is_online(group.runs[order.run].place.disk()) {
            true => Some(smallvec![order.run]),
            false => self.route(group, order.run, &order.rows, order.bad),
        }
    }

    pub(super) fn fetch(&mut self, order: Order) {
        self.blocks.began(order.job(), length(&order.rows));
        let Some(group) = self.catalog.tree().groups().get(order.group) else {
            return self.conclude(RequestId(0), order, Outcome::Gone);
        };
        let Some(route) = self.route_for(group, &order) else {
            return self.conclude(RequestId(0), order, Outcome::Lost);
        };
        let summands = |row: Range<u64>| {
            route.iter().filter(|&&index| group.runs[index].range().contains(&row.start)).count()
        };
        let missing = Vec::from_iter(split(order.rows.clone(), CELL).map(summands));
        let sum = (route[..] != [order.run])
            .then(|| Arc::new(Sum::new(&self.env.memory, order.rows.clone(), missing.iter().copied())));
        let factors = sum.as_ref().map(|_| factors(route.len(), &route, order.run)).unwrap_or_default();
        let (id, mut sources) = (self.disks.new_id(), SmallVec::new());
        for (nth, &index) in route.iter().enumerate() {
            let (place, rows) = (group.runs[index].place, group.runs[index].rows_around(&order.rows));
            let at = place.after(rows.start);
            let request = match &sum {
                _ if rows.is_empty() => continue,
                Some(sum) => {
                    self.disks.code(at, &rows, order.urgency, Coding::Fold(sum.clone(), factors[nth]))
                }
                None => self.disks.read(at, &rows, order.urgency, Purpose::Read),
            };
            self.blocks.fetches.by_source.insert(request, id);
            sources.push(Source { request, run: index, place });
        }
        if let Client::File { read, range, .. } = &order.client {
            self.blocks.reads.enter(id, read.clone(), range.clone(), order.urgency);
        }
        self.blocks.fetches.all.insert(id, Fetch { order, sources, sum, missing });
    }

    /// Takes the fetch out, with whatever it still has on the disks.
    pub(super) fn end_fetch(&mut self, id: RequestId) -> Option<Fetch> {
        let fetch = self.blocks.fetches.all.remove(&id)?;
        for source in &fetch.sources {
            self.blocks.fetches.by_source.remove(&source.request);
            self.disks.abandon(source.request);
        }
        self.blocks.reads.forget(id);
        Some(fetch)
    }

    /// Does nothing if `id` is no fetch's.
    pub(super) fn adjust_fetch(&mut self, id: RequestId, urgency: Urgency) {
        if let Some(fetch) = self.blocks.fetches.all.get_mut(&id) {
            fetch.order.urgency = urgency;
            fetch.sources.iter().for_each(|source| self.disks.adjust(source.request, |old| *old = urgency));
        }
    }

    /// Begins a fetch anew if `request`, one of its reads, is on a disk that is `gone` or can be done without.
    pub(super) fn reroute_fetch(&mut self, request: RequestId, gone: bool) {
        let Some(&id) = self.blocks.fetches.by_source.get(&request) else { return };
        let Fetch { order, sources, .. } = &self.blocks.fetches.all[&id];
        let group = self.catalog.tree().groups().get(order.group);
        let route = group.and_then(|group| self.route_for(group, order));
        let is_needed = |source: &Source| {
            source.request == request && route.iter().flatten().any(|&run| run == source.run)
        };
        if (gone || !sources.iter().any(is_needed))
            && let Some(fetch) = self.end_fetch(id)
        {
            for rows in fetch.left() {
                self.conclude(id, fetch.order.part(rows), Outcome::Again(0));
            }
        }
    }

    /// Does nothing if the piece is no fetch's.
    pub(super) fn rows_read(&mut self, ReadPiece { piece, data, sums, .. }: &ReadPiece) {
        let Some(&id) = self.blocks.fetches.by_source.get(&piece.id) else { return };
        let Some(Fetch { order, sources, sum, missing }) = self.blocks.fetches.all.get_mut(&id) else {
            return;
        };
        let Some(source) = sources.iter().find(|source| source.request == piece.id) else { return };
        let (group, mut outcomes) = (self.catalog.tree().groups().get(order.group), Vec::new());
        for (nth, read) in split(piece.part.range(), CELL).enumerate() {
            let row = read.start..order.rows.end.min(read.start + CELL);
            let missing = &mut missing[((row.start - order.rows.start) / CELL) as usize];
            let found = sums.as_ref().map(|sums| sums[nth]);
            let outcome = match group.map(|group| (&group.runs[source.run], &group.runs[order.run])) {
                _ if *missing == 0 => continue,
                None => Outcome::Gone,
                Some((run, target)) if found == Some(run.sum_at(row.start)) => {
                    *missing -= 1;
                    match sum {
                        _ if *missing > 0 => continue,
                        None => Outcome::Sound(data.part(&row)),
                        Some(sum) => match sum.take(row.start) {
                            (data, checksum) if checksum == target.sum_at(row.start) => Outcome::Sound(data),
                            _ => Outcome::Lost,
                        },
                    }
                }
                // The run has moved since, or the sector that failed may lie in another row.
                Some((run, _))
                    if run.place != source.place || (found.is_none() && cells_in(&order.rows) > 1) =>
                {
                    Outcome::Again(0)
                }
                Some(_) => {
                    found
                        .into_iter()
                        .for_each(|_| self.disks.count_checksum_error(self.env, source.place.disk()));
                    Outcome::Again(1 << source.run)
                }
            };
            *missing = 0;
            outcomes.push((Order { urgency: piece.part.urgency, ..order.part(row) }, outcome));
        }
        if missing.iter().all(|&missing| missing == 0) {
            self.end_fetch(id);
        }
        outcomes.into_iter().for_each(|(order, outcome)| self.conclude(id, order, outcome));
    }

    /// The fetch `id` is through with the rows of `order`.
    fn conclude(&mut self, id: RequestId, order: Order, outcome: Outcome) {
        let (job, len) = (order.job(), length(&order.rows));
        if let Client::File { read, range, .. } = &order.client {
            self.blocks.reads.stop_expecting(read.requester.ino, id, range);
        }
        match outcome {
            Outcome::Again(bad) => self.fetch(Order { bad: order.bad | bad, ..order }),
            Outcome::Sound(data) => {
                self.mend_row(&order, &data);
                self.hand_over(id, order, Some(data));
            }
            Outcome::Lost => self.lose_rows(order),
            Outcome::Gone => self.hand_over(id, order, None),
        }
        job.into_iter().for_each(|job| self.blocks.ended(Some(job), len, false));
    }

    fn hand_over(&mut self, id: RequestId, order: Order, data: Option<Data>) {
        let (read, range, at) = match order.client {
            Client::File { read, range, at } => (read, range, at),
            Client::Move(ticket) => return self.rows_fetched(ticket, order.rows, data),
            Client::Check(_) | Client::Mend(_) => return,
        };
        let (ino, tree, mut sound) = (read.requester.ino, self.catalog.tree(), SmallVec::<[Data; 1]>::new());
        if let Some(data) = data.map(|data| data.part(&(at..at + length(&range))).moved_to(range.start)) {
            // The file may have changed since. What has left the group means nothing, and is asked for again.
            let is_in_group =
                |extent: &&_| tree.groups().cover_of(extent).is_some_and(|cover| cover.id == order.group);
            let extents = tree.extents_within(ino, &range).filter(is_in_group);
            sound.extend(extents.map(|extent| data.part(&common(&extent.range(), &range))));
        }
        let (wanted, got) = (tree.extents_within(ino, &range).count(), sound.len());
        self.blocks
            .events
            .extend((got < wanted).then_some(BlockEvent::Cancelled { ino, offset: range.start }));
        if got == wanted {
            self.catalog().forget_damage(ino, &range);
        }
        if read.aim == Aim::Deliver {
            let (requester, overdue) = (read.requester, order.urgency.is_overdue(self.env.now));
            self.emit(BlockEvent::Delivered(Delivery { requester, id, range, sound, overdue }));
        }
    }

    fn lose_rows(&mut self, order: Order) {
        if self.catalog.tree().groups().get(order.group).is_some_and(|group| self.is_whole(group)) {
            self.note_broken(order.group);
        }
        match order.client {
            // The run's own disk is tried as a last resort, however unwell it is.
            Client::File { read, range, .. } => self.read_without_parity(read, range, order.urgency),
            Client::Move(ticket) => self.rows_lost(ticket, order.rows),
            Client::Check(_) | Client::Mend(_) => {}
        }
    }

    /// `data` is the row of `order`. It is written back if it was bad, and the other bad runs are rebuilt in turn.
    fn mend_row(&mut self, order: &Order, data: &Data) {
        let Some(group) = self.catalog.tree().groups().get(order.group).filter(|_| order.bad != 0) else {
            return;
        };
        let runs = group.runs.iter().map(|run| (run.place, run.rows_around(&order.rows))).enumerate();
        let bad = runs
            .filter(|(index, (place, _))| order.bad >> index & 1 == 1 && self.disks.is_online(place.disk()));
        for (run, (place, rows)) in Vec::from_iter(bad) {
            if run == order.run {
                let what = match &order.client {
                    Client::File { read, range, .. } => {
                        format!("{}: byte {}", self.catalog.name_of(read.requester.ino), range.start)
                    }
                    _ => format!("a row of parity group {}", order.group.0),
                };
                self.write_over(order.job(), place.after(rows.start), data.clone(), &what, "parity");
            } else if !matches!(order.client, Client::Mend(_)) {
                let (urgency, client) = (Urgency::bulk(Flow::Pool), Client::Mend(order.job()));
                self.fetch(Order { run, rows, urgency, client, ..*order });
            }
        }
    }
}
