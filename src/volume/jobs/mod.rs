//! Long work done from slack. Each job walks the files in inode order, a little at a time.

pub mod rewrite;
mod scrub;
mod surplus;
mod tidy;

use super::engine::Then;
use super::events::EventKind;
use super::pool::drive::Drive;
use super::status::JobStatus;
use super::{Engine, Error, Result};
use crate::layout::extents::Extents;
use crate::meta::inode::ROOT;
use crate::meta::superblock::Role;
use crate::units::{Bytes, DiskId, Ino, Time};
use std::collections::BTreeSet;
use std::time::Duration;
use surplus::Surplus;

/// Extents and inodes looked at in one turn, and the pause after it.
const STEPS_A_TURN: usize = 1000;
const PAUSE: Duration = Duration::from_millis(1);
const REPAIR_POLL: Duration = Duration::from_millis(50);
const MAX_IN_FLIGHT: u64 = 256;
const FINISHED_KEPT: usize = 32;
/// How long `status` lists a job that has ended well, and one that has not.
const SUCCESS_SHOWN: Duration = Duration::from_secs(10 * 60);
const FAILURE_SHOWN: Duration = Duration::from_secs(24 * 3600);
const MAX_LOSSES_REMEMBERED: usize = 10_000;

/// When a job's end is worth telling people about.
#[derive(Clone, Copy, PartialEq)]
pub enum Notice {
    Always,
    /// It is routine that the pool takes up by itself.
    IfItFails,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    Scrub,
    /// Makes every file's copies and layout match its settings.
    Tidy,
    /// Cuts a file, or all below a directory, anew.
    Restripe(Ino),
    Remove(DiskId),
}

enum Goal {
    Scrub,
    /// A scrub of only what is listed as damaged.
    Recheck,
    /// The roles that disks had when the pass began, and how often the pool had been marked untidy.
    Tidy {
        roles: Vec<(DiskId, Role)>,
        marks: u64,
    },
    Restripe(BTreeSet<Ino>),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Queued,
    Walking,
    Committing,
    Finished,
}

pub struct Job {
    id: u64,
    kind: &'static str,
    goal: Goal,
    notice: Notice,
    phase: Phase,
    /// Until when `status` lists it.
    shown_until: Time,
    /// The next file, the offset in it, and how many of its extents lie before that.
    at: (Ino, u64, u64),
    /// Bytes and steps under way.
    busy: (u64, u64),
    not_before: Time,
    passes: u32,
    done: u64,
    /// What was done when progress was last recorded.
    bookmarked: u64,
    total: u64,
    pub repaired: u64,
    lost: u64,
    /// A scrub sets out from every copy, and a loss must count once.
    losses: BTreeSet<(Ino, u64)>,
    /// Extents that this pass could not deal with, but another might.
    pub skipped: u64,
    error: Option<String>,
    surplus: Vec<Surplus>,
}

pub struct Jobs {
    /// Oldest first.
    list: Vec<Job>,
    pub next_step: Time,
    untidy_marks: u64,
    stopped: bool,
    /// Disks whose superblocks are being erased.
    pub dismissed: Vec<(DiskId, Then<()>)>,
}

impl Default for Jobs {
    fn default() -> Jobs {
        Jobs {
            list: Vec::new(),
            next_step: Time::NEVER,
            untidy_marks: 0,
            stopped: false,
            dismissed: Vec::new(),
        }
    }
}

impl Job {
    pub fn note_lost(&mut self, ino: Ino, offset: u64) {
        self.lost += u64::from(!self.losses.contains(&(ino, offset)));
        self.losses.extend((self.losses.len() < MAX_LOSSES_REMEMBERED).then_some((ino, offset)));
    }

    fn status(&self) -> JobStatus {
        let finished = self.phase == Phase::Finished;
        let done = if finished && self.error.is_none() {
            self.total
        } else {
            self.done.saturating_sub(self.busy.0).min(self.total)
        };
        let Job { id, repaired, lost, .. } = *self;
        JobStatus {
            id,
            kind: self.kind.into(),
            done: Bytes(done),
            total: Bytes(self.total),
            repaired,
            lost,
            finished,
            error: self.error.clone(),
        }
    }
}

impl Jobs {
    fn get(&mut self, id: u64) -> Option<&mut Job> {
        self.list.iter_mut().find(|job| job.id == id)
    }

    pub fn count(&mut self, id: Option<u64>, change: impl FnOnce(&mut Job)) {
        if let Some(job) = id.and_then(|id| self.get(id)) {
            change(job);
        }
    }

    pub fn began(&mut self, id: u64, bytes: u64) {
        self.count(Some(id), |job| job.busy = (job.busy.0 + bytes, job.busy.1 + 1));
    }

    pub fn ended(&mut self, id: u64, bytes: u64, now: Time) {
        self.count(Some(id), |job| {
            job.busy = (job.busy.0.saturating_sub(bytes), job.busy.1.saturating_sub(1))
        });
        self.next_step = self.next_step.min(now);
    }

    pub fn is_moving_data(&self) -> bool {
        self.list.iter().any(|job| job.busy.0 > 0 && !matches!(job.goal, Goal::Scrub | Goal::Recheck))
    }

    pub fn stop(&mut self) {
        (self.stopped, self.next_step) = (true, Time::NEVER);
    }

    pub fn is_tidying(&self) -> bool {
        self.list.iter().any(|job| job.phase != Phase::Finished && matches!(job.goal, Goal::Tidy { .. }))
    }

    pub fn statuses(&self, now: Time) -> Vec<JobStatus> {
        self.list.iter().filter(|job| job.shown_until > now).map(Job::status).collect()
    }
}

impl Engine {
    pub fn start(&mut self, task: Task) -> Result<u64> {
        if task != Task::Scrub {
            self.check_writable()?;
        }
        Ok(match task {
            Task::Scrub => self.begin_scrub(ROOT),
            Task::Tidy => self.begin_tidy("copies", Notice::Always),
            Task::Restripe(top) => {
                self.inode(top)?;
                let files = self.tree.descendants(top, |_| true).into_iter().collect();
                self.begin_job("restripe", Goal::Restripe(files), Notice::Always)
            }
            Task::Remove(disk) => {
                self.check_can_leave(disk, None)?;
                self.set_role(disk, Role::Leaving { successor: self.successor_of(disk) });
                self.begin_tidy("remove", Notice::Always)
            }
        })
    }

    pub fn job(&self, id: u64) -> Option<JobStatus> {
        self.jobs.list.iter().find(|job| job.id == id).map(Job::status)
    }

    fn begin_job(&mut self, kind: &'static str, goal: Goal, notice: Notice) -> u64 {
        let (id, list) = (self.fresh_id(), &mut self.jobs.list);
        // Routine jobs come by the hundred, and must not crowd out those that people want to see.
        let finished = || {
            let alike = |job: &Job| job.phase == Phase::Finished && job.notice == notice;
            (0..).zip(list.iter()).filter(move |(_, job)| alike(job))
        };
        if finished().count() >= FINISHED_KEPT
            && let Some((oldest, _)) = finished().next()
        {
            list.remove(oldest);
        }
        let (phase, at, not_before) = (Phase::Queued, (ROOT, 0, 0), self.now);
        list.push(Job {
            id,
            kind,
            goal,
            notice,
            phase,
            shown_until: Time::NEVER,
            at,
            busy: (0, 0),
            not_before,
            passes: 0,
            done: 0,
            bookmarked: 0,
            total: 0,
            repaired: 0,
            lost: 0,
            losses: BTreeSet::new(),
            skipped: 0,
            error: None,
            surplus: Vec::new(),
        });
        self.jobs.next_step = self.now;
        id
    }

    pub(in crate::volume) fn restripe_soon(&mut self, ino: Ino) {
        if self.options.read_only || self.next_recut(ino, 0, 1).is_none() {
            return;
        }
        let waiting = self
            .jobs
            .list
            .iter_mut()
            .rev()
            .find(|job| job.phase == Phase::Queued && matches!(job.goal, Goal::Restripe(_)));
        match waiting {
            Some(Job { goal: Goal::Restripe(files), .. }) => drop(files.insert(ino)),
            _ => drop(self.begin_job("restripe", Goal::Restripe([ino].into()), Notice::IfItFails)),
        }
    }

    fn job_mut(&mut self, id: u64) -> &mut Job {
        self.jobs.get(id).expect("only finished jobs are forgotten")
    }

    /// Runs the oldest job of each goal.
    pub(in crate::volume) fn advance_jobs(&mut self) {
        self.jobs.next_step = Time::NEVER;
        let mut seen = Vec::new();
        let unfinished =
            self.jobs.list.iter().filter(|job| job.phase != Phase::Finished && !self.jobs.stopped);
        let first_of_goal = |job: &&Job| {
            !seen.contains(&std::mem::discriminant(&job.goal)) && {
                seen.push(std::mem::discriminant(&job.goal));
                true
            }
        };
        for (id, phase, not_before) in unfinished
            .filter(first_of_goal)
            .map(|job| (job.id, job.phase, job.not_before))
            .collect::<Vec<_>>()
        {
            match phase {
                _ if not_before > self.now => self.jobs.next_step = self.jobs.next_step.min(not_before),
                Phase::Queued => self.begin_pass(id),
                Phase::Walking => self.walk(id),
                Phase::Committing | Phase::Finished => {}
            }
        }
    }

    fn begin_pass(&mut self, id: u64) {
        let (roles, marks) = (
            self.pool.each_member().map(|(disk, member)| (disk, member.role)).collect(),
            self.jobs.untidy_marks,
        );
        let Some(job) = self.jobs.get(id) else { return };
        let stored = |ino| self.tree.extents(ino).map_or(0, Extents::stored);
        let all =
            || self.tree.from(ROOT).map(|(ino, inode)| (ino, inode.extents().map_or(0, Extents::stored)));
        (job.done, job.total) = match &job.goal {
            Goal::Restripe(files) => (0, files.iter().map(|&ino| stored(ino)).sum()),
            Goal::Recheck => (0, self.damage.lost_bytes()),
            _ => all().fold((0, 0), |(done, total), (ino, bytes)| {
                (done + if ino < job.at.0 { bytes } else { 0 }, total + bytes)
            }),
        };
        if let Goal::Tidy { .. } = job.goal {
            job.goal = Goal::Tidy { roles, marks };
        }
        (job.phase, job.skipped, job.lost, job.passes) = (Phase::Walking, 0, 0, job.passes + 1);
        job.losses.clear();
        self.jobs.next_step = self.now;
    }

    /// What one job may have under way.
    fn job_window(&self) -> u64 {
        let enough = 4 * self.drives.slots() as u64 * self.pool.settings.block.0;
        (self.bulk_memory() / 2).min(enough)
    }

    fn walk(&mut self, id: u64) {
        self.keep_rounds_going();
        for _ in 0..STEPS_A_TURN {
            let window = self.job_window();
            let Some(job) = self.jobs.get(id) else { return };
            let (from, offset, _) = job.at;
            let next = match &job.goal {
                _ if job.error.is_some() => None,
                Goal::Restripe(files) => files.range(from..).next().copied(),
                Goal::Recheck => self.damage.first_lost_file(from),
                _ => self.tree.from(from).next().map(|(ino, _)| ino),
            };
            let idle = job.busy.0 == 0;
            if next.is_none() || job.surplus.len() >= MAX_IN_FLIGHT as usize {
                if !idle {
                    return;
                }
                // A mended copy must be durable before the one that it was mended from may go.
                let is_mending =
                    |drive: &Drive| drive.stray_writes > 0 || !drive.unflushed_repairs.is_empty();
                if self.drives.each().any(|(_, drive)| is_mending(drive) && drive.answers()) {
                    return self.jobs.next_step = self.jobs.next_step.min(self.now + REPAIR_POLL);
                }
                self.drop_copies(id);
            }
            let Some(ino) = next else { return self.end_pass(id) };
            let job = self.job_mut(id);
            if !idle && (job.busy.0 >= window || job.busy.1 >= MAX_IN_FLIGHT) {
                return;
            }
            if ino != from {
                job.at = (ino, 0, 0);
                continue;
            }
            let went_on = match job.goal {
                Goal::Scrub => self.scrub_next(id, ino, offset),
                Goal::Recheck => self.recheck_next(id, ino, offset),
                Goal::Tidy { .. } => self.tidy_next(id, ino, offset),
                Goal::Restripe(_) => self.recut_next(id, ino, offset),
            };
            let job = self.job_mut(id);
            match went_on {
                Next::Wait => return,
                Next::At(to) => {
                    (job.done, job.at) = (job.done + to.saturating_sub(offset), (ino, to, job.at.2 + 1))
                }
                Next::File => job.at = (Ino(ino.0 + 1), 0, 0),
            }
        }
        self.jobs.next_step = self.jobs.next_step.min(self.now + PAUSE);
    }

    fn end_pass(&mut self, id: u64) {
        let job = self.job_mut(id);
        job.phase = Phase::Committing;
        let skipped = job.skipped;
        match job.goal {
            Goal::Scrub => self.end_scrub(id),
            Goal::Recheck => self.finish_job(id, Ok(())),
            Goal::Tidy { .. } => self.end_tidy(id),
            Goal::Restripe(_) => {
                if skipped == 0 || !self.try_again(id) {
                    self.after_commit(Box::new(move |engine, outcome| engine.finish_job(id, outcome)));
                }
            }
        }
    }

    /// Queues another pass, unless there have been too many.
    fn try_again(&mut self, id: u64) -> bool {
        const MAX_PASSES: u32 = 12;
        let (now, job) = (self.now, self.job_mut(id));
        if job.error.is_none() && job.passes >= MAX_PASSES {
            job.error =
                Some("some blocks kept changing, or had no working disk to go to; run it again later".into());
        }
        if job.error.is_none() {
            (job.phase, job.at, job.not_before) =
                (Phase::Queued, (ROOT, 0, 0), now + Duration::from_millis(500) * job.passes);
            self.jobs.next_step = now;
            return true;
        }
        false
    }

    fn finish_job(&mut self, id: u64, outcome: Result<()>) {
        self.jobs.next_step = self.now;
        let (now, job) = (self.now, self.job_mut(id));
        job.error = job.error.take().or(outcome.as_ref().err().map(Error::to_string));
        (job.phase, job.losses) = (Phase::Finished, BTreeSet::new());
        let Job { kind, repaired, lost, .. } = *job;
        let summary = format!("{kind} has finished: {}, {repaired} repaired, {lost} lost", Bytes(job.total));
        let (shown, news) = match &job.error {
            Some(error) => {
                (FAILURE_SHOWN, Some((EventKind::JobFailed, format!("{kind} did not finish: {error}"))))
            }
            None if job.notice == Notice::IfItFails => (Duration::ZERO, None),
            None => (
                if lost > 0 { FAILURE_SHOWN } else { SUCCESS_SHOWN },
                Some((EventKind::JobFinished, summary)),
            ),
        };
        job.shown_until = now + shown;
        news.into_iter().for_each(|(kind, message)| self.announce(kind, message));
    }
}

/// Where a walk goes after one step.
enum Next {
    At(u64),
    File,
    /// Until a step under way has ended.
    Wait,
}
