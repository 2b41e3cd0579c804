//! Makes records durable, a group at a time.
//!
//! Usually a commit appends pages to the open segment and flushes them. A *roll* is the other kind: it seals
//! that segment, writes to new ones, and takes effect when the superblocks name them. Every change to the
//! set of disks, and every failure, leads to a roll.

use super::census::Affected;
use super::checkpoint::Checkpoint;
use crate::disk::PAGE;
use crate::layout::extent::Place;
use crate::meta::page::Shape;
use crate::meta::record::Record;
use crate::meta::segment::Segment;
use crate::meta::tree::Flaw;
use crate::scheduler::request::{Flow, Haste, RequestId, Urgency};
use crate::units::{DiskId, Ino, Time};
use crate::volume::engine::Then;
use crate::volume::events::EventKind;
use crate::volume::io::transfer::Purpose;
use crate::volume::limits::LONGEST_WAIT;
use crate::volume::{Engine, Error, Result};
use smallvec::SmallVec;
use std::time::Duration;

/// A change to names or attributes is committed within this time.
const COMMIT_AFTER: Duration = Duration::from_secs(3);
/// Commits that nobody waits for keep this far apart.
const SPACING: Duration = Duration::from_millis(200);
/// The log waits this long for an access in progress, rather than cut it in two.
const END_OF_ACCESS: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(1);
/// Records are committed once there are this many bytes of them, and refused at the second bound.
pub const GROUP: usize = 2 << 20;
const MAX_PENDING: usize = 256 << 20;
/// A page that is lost on every disk costs no more files than this: a commit about more of them has parity.
const FILES_AT_RISK: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    WriteLog,
    FlushLog,
    /// The two ends are written in turn, so that a power cut can tear only one.
    WriteSuperblock {
        end: usize,
    },
    FlushSuperblock {
        end: usize,
    },
}

/// Records, with what waits for them to be durable.
#[derive(Default)]
struct Group {
    payload: Vec<u8>,
    freed: Vec<(Place, u64)>,
    waiters: Vec<(Time, Then<()>)>,
    /// The files that depend on it, until there are enough of them to need parity.
    files: SmallVec<[Ino; FILES_AT_RISK]>,
    needs_parity: bool,
}

impl Group {
    fn note_file(&mut self, ino: Ino) {
        if !self.files.contains(&ino) {
            self.needs_parity |= self.files.len() == FILES_AT_RISK;
            self.files.extend((!self.needs_parity).then_some(ino));
        }
    }

    fn shape(&self) -> Shape {
        Shape::of(&self.payload, self.needs_parity)
    }

    fn append(&mut self, newer: Group) {
        self.payload.extend(newer.payload);
        self.freed.extend(newer.freed);
        self.waiters.extend(newer.waiters);
        self.needs_parity |= newer.needs_parity;
        newer.files.into_iter().for_each(|ino| self.note_file(ino));
    }
}

struct Commit {
    group: Group,
    /// The segments that a roll writes to; None for an append.
    fresh: Option<Vec<Segment>>,
    /// The roll ends a checkpoint, which makes this many old segments needless.
    obsolete: Option<usize>,
    stage: Stage,
    disks: Vec<DiskId>,
    outstanding: Vec<RequestId>,
    urgency: Urgency,
}

pub struct Journal {
    pending: Group,
    due: Time,
    not_before: Time,
    active: Option<Commit>,
    /// Pages used in the open segment.
    used: u32,
    must_roll: bool,
    /// How often the present commit has been begun again.
    restarts: u32,
    /// Why the tree rejected a record. Part of an operation is missing, so nothing more may be committed.
    rejected: Option<Flaw>,
    /// No new change is taken.
    pub shutting_down: bool,
    /// When to look again whether the log has all its copies.
    pub review_at: Time,
    /// Seal the log, so that the next mount can tell damage from a torn end.
    pub closing: bool,
    pub checkpoint: Option<Checkpoint>,
    pub last_checkpoint: Option<Time>,
}

impl Journal {
    pub fn new(used: u32) -> Journal {
        Journal {
            pending: Group::default(),
            due: Time::NEVER,
            not_before: Time(0),
            active: None,
            used,
            must_roll: false,
            restarts: 0,
            rejected: None,
            shutting_down: false,
            review_at: Time::NEVER,
            closing: false,
            checkpoint: None,
            last_checkpoint: None,
        }
    }

    pub fn next_timer(&self) -> Time {
        let commit = if self.active.is_some() { Time::NEVER } else { self.due.max(self.not_before) };
        let imaging = self
            .checkpoint
            .as_ref()
            .filter(|_| self.pending.payload.len() < GROUP)
            .and_then(Checkpoint::next_step);
        commit.min(imaging.unwrap_or(Time::NEVER)).min(self.review_at)
    }

    pub fn pending_bytes(&self) -> &[u8] {
        &self.pending.payload
    }

    /// Where a checkpoint writes its images of inodes.
    pub fn room_for_images(&mut self) -> &mut Vec<u8> {
        self.pending.needs_parity = true;
        &mut self.pending.payload
    }

    fn is_behind(&self) -> bool {
        !self.pending.payload.is_empty() || self.must_roll || self.rejected.is_some()
    }
}

impl Engine {
    /// Applies a change to the tree, and puts it in the next commit.
    pub(in crate::volume) fn record(&mut self, record: Record) {
        let Engine { journal, drives, tree, census, options, .. } = self;
        let is_logged = !options.read_only && journal.rejected.is_none();
        if is_logged {
            record.encode(&mut journal.pending.payload);
            record.vital_to().into_iter().for_each(|ino| journal.pending.note_file(ino));
        }
        let replaced = match record {
            Record::Clear { ino, start, end } => Some((ino, start..end)),
            _ => None,
        };
        let affected = Affected::by(&record, tree);
        census.subtract(&affected, tree);
        let outcome = tree.apply(record, &mut |place, len| {
            drives[place.disk()].freeing += len;
            journal.pending.freed.push((place, len));
        });
        census.add(&affected, tree);
        replaced.into_iter().for_each(|(ino, range)| self.note_replaced(ino, &range));
        if is_logged {
            self.journal.rejected = outcome.err();
            self.commit_by(self.now + COMMIT_AFTER);
            if let Err(error) = self.check_recorded() {
                self.announce(EventKind::PoolFailed, error.to_string());
            }
        }
    }

    /// Every call that makes records ends with this, so that none succeeds without them.
    pub(in crate::volume) fn check_recorded(&self) -> Result<()> {
        let Some(flaw) = self.journal.rejected else { return Ok(()) };
        Err(Error::Io(format!(
            "the pool has stopped storing changes, because one of them had {flaw}; mount it again to go on \
             from the last commit, and please report this"
        )))
    }

    pub(in crate::volume) fn commit_by(&mut self, time: Time) {
        self.journal.due = self.journal.due.min(time);
    }

    pub(in crate::volume) fn roll_soon(&mut self) {
        if !self.options.read_only {
            self.journal.must_roll = true;
            self.commit_by(self.now);
        }
    }

    /// A superblock must reach half of the disks, so that any majority of them includes the newest.
    fn quorum(&self) -> usize {
        if self.options.degraded { 1 } else { self.pool.each_member().count().div_ceil(2) }
    }

    pub(in crate::volume) fn can_commit(&self) -> bool {
        self.journal.rejected.is_none()
            && self.drives.each().filter(|(_, drive)| drive.is_online()).count() >= self.quorum()
    }

    pub(in crate::volume) fn check_writable(&self) -> Result<()> {
        if self.options.read_only || self.journal.shutting_down {
            Err(Error::ReadOnly)
        } else if !self.can_commit() {
            self.check_recorded().and(Err(Error::halted()))
        } else if self.journal.pending.payload.len() > MAX_PENDING {
            Err(Error::timed_out())
        } else {
            Ok(())
        }
    }

    /// Goes on once everything recorded so far is durable.
    pub(in crate::volume) fn after_commit(&mut self, then: Then<()>) {
        let waiter = (self.now, then);
        if self.journal.is_behind() {
            self.journal.pending.waiters.push(waiter);
        } else if let Some(commit) = &mut self.journal.active {
            commit.group.waiters.push(waiter);
        } else {
            self.resume(waiter.1, Ok(()));
        }
    }

    pub(in crate::volume) fn commit_if_due(&mut self) {
        let journal = &self.journal;
        let pressing = !journal.pending.waiters.is_empty() || journal.pending.payload.len() >= GROUP;
        if journal.active.is_some() || !(pressing || journal.due.max(journal.not_before) <= self.now) {
            return;
        }
        if !self.can_commit() {
            self.journal.due = Time::NEVER;
            return self
                .fail_commit_waiters(Time::NEVER, &self.check_recorded().err().unwrap_or(Error::halted()));
        }
        if !journal.is_behind() {
            self.journal.due = Time::NEVER;
            let waiters = std::mem::take(&mut self.journal.pending.waiters);
            return waiters.into_iter().for_each(|(_, then)| self.resume(then, Ok(())));
        }
        self.begin_commit();
    }

    fn fail_commit_waiters(&mut self, begun_by: Time, error: &Error) {
        let failed: Vec<_> =
            self.journal.pending.waiters.extract_if(.., |(since, _)| *since <= begun_by).collect();
        failed.into_iter().for_each(|(_, then)| self.resume(then, Err(error.clone())));
        self.fail_checkpoint_waiters(begun_by, error);
    }

    fn retry_commit(&mut self) {
        (self.journal.due, self.journal.not_before, self.journal.must_roll) =
            (self.now, self.now + RETRY, true);
    }

    fn begin_commit(&mut self) {
        let obsolete = self.steer_checkpoint(self.sealed_log().0.len());
        let journal = &self.journal;
        let pages = journal.pending.shape().pages();
        let open = self
            .pool
            .log
            .last()
            .filter(|open| !open.sealed && !journal.must_roll && open.pages - journal.used >= pages);
        let open =
            open.filter(|open| open.places.iter().all(|place| self.drives[place.disk()].answers())).cloned();
        if open.is_none() && self.drives.each().filter(|(_, drive)| drive.answers()).count() < self.quorum() {
            self.retry_commit();
            let cutoff = self.now - LONGEST_WAIT;
            return if cutoff > Time(0) {
                self.fail_commit_waiters(cutoff, &Error::timed_out())
            };
        }
        let fresh = match open.is_none().then(|| self.allocate_segments(u64::from(pages))) {
            Some(None) => {
                log::error!("there is no room left for the log; delete files or add a disk");
                self.retry_commit();
                return self.fail_commit_waiters(Time::NEVER, &Error::NoSpace);
            }
            fresh => fresh.flatten(),
        };
        // Programs that sync all the time go first only while that is safe for the streams.
        let haste = if self.journal.due <= self.now { Haste::None } else { Haste::Prompt };
        let due = Some(self.journal.due.clamp(self.now, self.now + COMMIT_AFTER) + END_OF_ACCESS);
        let urgency = Urgency { due, haste, ..Urgency::bulk(Flow::Pool) };
        let group = std::mem::take(&mut self.journal.pending);
        let mut laid_out = group.shape().lay_out(&group.payload);
        let (first, mut rest) = (if open.is_some() { self.journal.used } else { 0 }, &mut laid_out[..]);
        let (mut disks, mut outstanding) = (Vec::new(), Vec::new());
        for segment in open.iter().chain(fresh.iter().flatten()) {
            let part;
            (part, rest) =
                rest.split_at_mut(rest.len().min((segment.pages - first) as usize * PAGE as usize));
            segment.stamp(first, part);
            let data = self.own_data(part);
            for place in &segment.places {
                outstanding.push(self.submit_write(
                    place.after(u64::from(first) * PAGE),
                    data.clone(),
                    urgency,
                    Purpose::Commit,
                ));
                disks.extend((!disks.contains(&place.disk())).then_some(place.disk()));
            }
        }
        (self.journal.due, self.journal.must_roll) = (Time::NEVER, false);
        self.journal.active =
            Some(Commit { group, fresh, obsolete, stage: Stage::WriteLog, disks, outstanding, urgency });
        self.advance_commit();
    }

    pub(in crate::volume) fn commit_io_ended(&mut self, id: RequestId) {
        if let Some(commit) = &mut self.journal.active {
            commit.outstanding.retain(|&other| other != id);
            self.advance_commit();
        }
    }

    fn advance_commit(&mut self) {
        while let Some(mut commit) = self.journal.active.take_if(|commit| commit.outstanding.is_empty()) {
            commit.stage = match commit.stage {
                Stage::WriteLog => Stage::FlushLog,
                Stage::FlushLog if commit.fresh.is_none() => {
                    self.journal.used += commit.group.shape().pages();
                    return self.end_commit(commit, Ok(()));
                }
                Stage::FlushLog => {
                    self.adopt_roll(&mut commit);
                    Stage::WriteSuperblock { end: 0 }
                }
                Stage::WriteSuperblock { end } => Stage::FlushSuperblock { end },
                Stage::FlushSuperblock { end: 0 } => Stage::WriteSuperblock { end: 1 },
                Stage::FlushSuperblock { .. } => {
                    let outcome =
                        if commit.disks.len() >= self.quorum() { Ok(()) } else { Err(Error::halted()) };
                    return self.end_commit(commit, outcome);
                }
            };
            for disk in commit.disks.clone() {
                let Stage::WriteSuperblock { end } = commit.stage else {
                    // A flush does not move the arm, so a timed one may go between any two pieces.
                    let haste =
                        if commit.urgency.haste == Haste::None { Haste::Start } else { Haste::Prompt };
                    commit.outstanding.push(self.submit_flush(
                        disk,
                        Urgency { haste, ..commit.urgency },
                        Purpose::Commit,
                    ));
                    continue;
                };
                match self.pool.member(disk).zip(self.pool.encode_for(disk)) {
                    Some((member, bytes)) => {
                        let (place, data) =
                            (Place::new(disk, member.superblock_addresses()[end]), self.own_data(&bytes));
                        commit.outstanding.push(self.submit_write(
                            place,
                            data,
                            commit.urgency,
                            Purpose::Commit,
                        ));
                    }
                    None => commit.disks.retain(|&other| other != disk),
                }
            }
            self.journal.active = Some(commit);
        }
    }

    /// The log with its open segment cut down to the pages in use, and the space that this leaves over.
    fn sealed_log(&self) -> (Vec<Segment>, Vec<(Place, u64)>) {
        let (mut log, used) = (self.pool.log.clone(), self.journal.used);
        let Some(open) = log.pop_if(|last| !last.sealed) else { return (log, Vec::new()) };
        let kept = u64::from(used) * PAGE;
        let unused = open
            .places
            .iter()
            .map(|place| (place.after(kept), open.bytes() - kept))
            .filter(|&(_, len)| len > 0)
            .collect();
        log.extend((used > 0).then_some(Segment { pages: used, sealed: true, ..open }));
        (log, unused)
    }

    /// The new segments are durable, so from here on every superblock names them.
    fn adopt_roll(&mut self, commit: &mut Commit) {
        let (mut log, mut freed) = self.sealed_log();
        for old in log.drain(..commit.obsolete.unwrap_or(0)) {
            freed.extend(old.places.iter().map(|&place| (place, old.bytes())));
        }
        self.note_roll(commit.obsolete.is_some(), &mut commit.group.waiters);
        let fresh = commit.fresh.replace(Vec::new()).unwrap_or_default();
        let filled: u32 = fresh.iter().filter(|segment| segment.sealed).map(|segment| segment.pages).sum();
        self.journal.used = commit.group.shape().pages() - filled;
        commit.group.payload = Vec::new();
        log.extend(fresh);
        self.pool.log = log;
        if self.journal.closing {
            let (sealed, unused) = self.sealed_log();
            self.pool.log = sealed;
            freed.extend(unused);
        }
        freed.iter().for_each(|(place, len)| self.drives[place.disk()].freeing += len);
        commit.group.freed.extend(freed);
        self.pool.generation += 1;
        self.update_appendix();
        let can_choose = self.drives.each().filter(|(_, drive)| drive.answers()).count() >= self.quorum();
        let usable =
            self.drives.each().filter(|(_, drive)| drive.answers() || (drive.is_online() && !can_choose));
        commit.disks = usable.map(|(disk, _)| disk).collect();
        commit.disks.retain(|&disk| self.pool.member(disk).is_some());
        for disk in &commit.disks {
            self.pool.members[disk.index()]
                .iter_mut()
                .for_each(|member| member.generation = self.pool.generation);
        }
    }

    fn end_commit(&mut self, commit: Commit, outcome: Result<()>) {
        let Group { freed, waiters, .. } = commit.group;
        (self.journal.not_before, self.journal.restarts) = (self.now + SPACING, 0);
        if outcome.is_ok() {
            self.counters.commits += 1;
            for (place, len) in freed {
                let drive = &mut self.drives[place.disk()];
                drive.freeing -= len;
                drive.give_back(place.address(), len);
            }
            self.checkpoint_if_due();
        } else {
            self.journal.pending.freed.extend(freed);
            self.retry_commit();
        }
        waiters.into_iter().for_each(|(_, then)| self.resume(then, outcome.clone()));
    }

    /// Stops waiting for a disk that has failed (`gone`) or hangs, as long as enough others answer.
    pub(super) fn commit_without(&mut self, disk: DiskId, gone: bool) {
        let others = self.drives.each().filter(|(other, drive)| *other != disk && drive.answers()).count();
        let affected = |commit: &mut Commit| commit.disks.contains(&disk);
        // Where every disk is slow to flush, starting again and again would never commit anything.
        let patience = RETRY * ((1 << self.journal.restarts.min(6)) - 1) * 2;
        let hangs = self.drives[disk].timing.stuck_for(self.now).is_some_and(|waited| waited > patience);
        if !gone && (others < self.quorum() || !hangs) {
            return;
        }
        let Some(mut commit) = self.journal.active.take_if(affected) else { return };
        let restart = matches!(commit.stage, Stage::WriteLog | Stage::FlushLog);
        let dropped = |id: &mut RequestId| {
            restart || self.transfers.get(id).is_none_or(|transfer| transfer.disk == disk)
        };
        commit
            .outstanding
            .extract_if(.., dropped)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| drop(self.abandon(id)));
        if !restart {
            commit.disks.retain(|&other| other != disk);
            self.journal.active = Some(commit);
            return self.advance_commit();
        }
        commit.fresh.iter().flatten().for_each(|segment| self.return_segment(segment));
        let newer = std::mem::replace(&mut self.journal.pending, commit.group);
        self.journal.pending.append(newer);
        (self.journal.not_before, self.journal.restarts) = (self.now, self.journal.restarts + 1);
        self.roll_soon();
    }
}
