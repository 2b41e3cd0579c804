//! Keeps the log short. A checkpoint writes every inode into the log anew, a few at a time between other
//! work, and then drops the segments from before it began.

use super::commit::GROUP;
use super::space::log_floor;
use crate::meta::inode::ROOT;
use crate::meta::record::{Record, encode_image};
use crate::units::{DiskId, Ino, Time};
use crate::volume::engine::Then;
use crate::volume::{Engine, Error};
use std::time::Duration;

/// Bytes of records for each turn, and the pause between turns.
const STEP: usize = 128 << 10;
const PAUSE: Duration = Duration::from_millis(2);
/// Each mount leaves a short segment, and the superblock must list them all.
const MAX_SEGMENTS: u64 = 48;
/// A disk that keeps stalling must not keep the log being rewritten.
const THIN_SPACING: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Checkpoint {
    progress: Progress,
    waiters: Vec<Then<()>>,
    /// These asked after it began, so they need another.
    latecomers: Vec<Then<()>>,
}

#[derive(Clone, Copy, Default)]
enum Progress {
    /// It begins with the next commit.
    #[default]
    Asked,
    /// `obsolete` segments come before it. Inodes from `end` on are newer than it, and need no image.
    Imaging {
        obsolete: usize,
        next: Ino,
        end: Ino,
        at: Time,
    },
    Written {
        obsolete: usize,
    },
}

impl Checkpoint {
    pub fn next_step(&self) -> Option<Time> {
        if let Progress::Imaging { at, .. } = self.progress { Some(at) } else { None }
    }
}

impl Engine {
    fn ask_for_checkpoint(&mut self) {
        if self.journal.checkpoint.is_none() && !self.options.read_only && !self.journal.closing {
            self.journal.checkpoint = Some(Checkpoint::default());
            self.roll_soon();
        }
    }

    /// Goes on once all metadata has been written afresh, to the disks that now take it.
    pub(in crate::volume) fn after_checkpoint(&mut self, then: Then<()>) {
        self.ask_for_checkpoint();
        match &mut self.journal.checkpoint {
            Some(Checkpoint { progress: Progress::Asked, waiters, .. }) => waiters.push(then),
            Some(checkpoint) => checkpoint.latecomers.push(then),
            None => return self.resume(then, Ok(())),
        }
        self.roll_soon();
    }

    pub(super) fn fail_checkpoint_waiters(&mut self, begun_by: Time, error: &Error) {
        let Some(checkpoint) = self.journal.checkpoint.as_mut().filter(|_| begun_by == Time::NEVER) else {
            return;
        };
        let waiters: Vec<_> = checkpoint.waiters.drain(..).chain(checkpoint.latecomers.drain(..)).collect();
        waiters.into_iter().for_each(|then| self.resume(then, Err(error.clone())));
    }

    pub(super) fn checkpoint_if_due(&mut self) {
        let image = self.tree.weight().in_checkpoint;
        let written = self.log_bytes()
            - self.pool.log.last().filter(|open| !open.sealed).map_or(0, |open| open.bytes());
        let long = written > image * 7 / 4 + log_floor(&self.pool) / 4;
        let segments = self.pool.log.len() as u64;
        if long || (segments > MAX_SEGMENTS + image / (1 << 20) && self.rested()) {
            self.ask_for_checkpoint();
        } else if self.rested() {
            self.checkpoint_if_thin();
        } else if self.log_is_thin() {
            self.journal.review_at = self.journal.review_at.min(self.now + THIN_SPACING);
        }
    }

    fn rested(&self) -> bool {
        self.journal.last_checkpoint.is_none_or(|last| self.now.since(last) > THIN_SPACING)
    }

    /// Rewrites the log if part of it has fewer working copies than it could have.
    pub(super) fn checkpoint_if_thin(&mut self) {
        if self.log_is_thin() {
            self.ask_for_checkpoint();
        }
    }

    fn log_is_thin(&self) -> bool {
        // The number of copies, and of the disks that they are on.
        let count = |mut disks: Vec<DiskId>| {
            let copies = disks.len();
            disks.dedup();
            (copies, disks.len())
        };
        let wanted = count(self.log_disks());
        self.pool.log.iter().any(|segment| {
            let disks = segment.places.iter().map(|place| place.disk());
            let working = count(disks.filter(|&disk| self.drives.is_online(disk)).collect());
            working.0 < wanted.0 || working.1 < wanted.1
        })
    }

    /// A commit is about to begin, and a roll would keep `sealed` segments. Returns how many it may drop.
    pub(super) fn steer_checkpoint(&mut self, sealed: usize) -> Option<usize> {
        let checkpoint = self.journal.checkpoint.as_mut()?;
        let obsolete = match checkpoint.progress {
            Progress::Imaging { .. } => return None,
            Progress::Written { obsolete } => Some(obsolete),
            Progress::Asked => {
                let ledger = self.tree.ledger;
                checkpoint.progress =
                    Progress::Imaging { obsolete: sealed, next: ROOT, end: ledger.next_ino, at: self.now };
                self.record(Record::Ledger(ledger));
                self.image_some()
            }
        };
        self.roll_soon();
        obsolete
    }

    pub(in crate::volume) fn continue_checkpoint(&mut self) {
        if self.journal.review_at <= self.now {
            self.journal.review_at = Time::NEVER;
            self.checkpoint_if_thin();
        }
        let due =
            self.journal.checkpoint.as_ref().and_then(Checkpoint::next_step).is_some_and(|at| at <= self.now);
        if due && self.journal.pending_bytes().len() < GROUP && self.image_some().is_some() {
            self.roll_soon();
        }
    }

    /// Some once every inode has its image.
    fn image_some(&mut self) -> Option<usize> {
        let Progress::Imaging { obsolete, next, end, .. } = self.journal.checkpoint.as_ref()?.progress else {
            return None;
        };
        let out = self.journal.room_for_images();
        let (limit, mut inodes) =
            (out.len() + STEP, self.tree.from(next).take_while(|&(ino, _)| ino < end).peekable());
        while let Some((ino, inode)) = inodes.next_if(|_| out.len() < limit) {
            encode_image(ino, inode, out);
        }
        let next = inodes.peek().map(|&(next, _)| next);
        let progress = next.map_or(Progress::Written { obsolete }, |next| Progress::Imaging {
            obsolete,
            next,
            end,
            at: self.now + PAUSE,
        });
        self.journal.checkpoint.as_mut()?.progress = progress;
        next.is_none().then_some(obsolete)
    }

    /// A roll is taking effect. If it `ends` the checkpoint, those who wait for that wait for the roll.
    pub(super) fn note_roll(&mut self, ends: bool, roll_waiters: &mut Vec<(Time, Then<()>)>) {
        let Some(Checkpoint { waiters, latecomers, .. }) = self.journal.checkpoint.take_if(|_| ends) else {
            return;
        };
        self.counters.checkpoints += 1;
        self.journal.last_checkpoint = Some(self.now);
        roll_waiters.extend(waiters.into_iter().map(|then| (self.now, then)));
        latecomers.into_iter().for_each(|then| self.after_checkpoint(then));
    }
}
