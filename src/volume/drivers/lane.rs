//! Keeps two pieces in a disk at once, so that it never waits for us, without letting it reorder them.
//!
//! The kernel cuts a piece into several commands, and after a seek a drive starts with whichever comes round
//! first, then has to come back for the others. So the first command after a seek is small and goes alone;
//! whatever follows it is a continuation, which a drive always prefers.

use crate::disk::Disk;
use parking_lot::{Condvar, Mutex};
use std::io::{IoSlice, IoSliceMut, Result};
use std::time::{Duration, Instant};

/// The kernel never cuts a request this small.
const LANDING: usize = 64 << 10;
/// Time for one piece's commands to reach the drive before the next piece's follow.
const HEAD_START: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Lane {
    progress: Mutex<Progress>,
    moved: Condvar,
}

#[derive(Default)]
struct Progress {
    /// Tickets handed out, and the one whose turn it is.
    issued: u64,
    next: u64,
    /// When the piece before that one went to the device, until it is back.
    in_device: Option<Instant>,
}

/// One piece's way to the device.
pub struct Approach<'a> {
    pub lane: &'a Lane,
    pub ticket: u64,
    pub device: &'a dyn Disk,
    pub after_seek: bool,
}

impl Lane {
    /// Pieces go to the device in the order of their tickets.
    pub fn ticket(&self) -> u64 {
        let mut progress = self.progress.lock();
        progress.issued += 1;
        progress.issued - 1
    }
}

impl Approach<'_> {
    fn await_turn(&self) {
        let mut progress = self.lane.progress.lock();
        self.lane.moved.wait_while(&mut progress, |progress| progress.next != self.ticket);
        if let Some(since) = progress.in_device {
            self.lane.moved.wait_while_until(
                &mut progress,
                |progress| progress.in_device.is_some(),
                since + HEAD_START,
            );
        }
    }

    fn go<R>(&self, call: impl FnOnce() -> R) -> R {
        let mut progress = self.lane.progress.lock();
        (progress.next, progress.in_device) = (self.ticket + 1, Some(Instant::now()));
        drop(progress);
        self.lane.moved.notify_all();
        let outcome = call();
        let mut progress = self.lane.progress.lock();
        if progress.next == self.ticket + 1 {
            progress.in_device = None;
            self.lane.moved.notify_all();
        }
        outcome
    }

    /// How many bytes go first, alone.
    fn landing(&self, first: usize, total: usize) -> usize {
        if self.after_seek && total > 2 * LANDING { first.min(LANDING) } else { 0 }
    }
}

impl Disk for Approach<'_> {
    fn name(&self) -> &str {
        self.device.name()
    }

    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read(&self, address: u64, mut into: &mut [IoSliceMut<'_>]) -> Result<()> {
        self.await_turn();
        let landing = self.landing(into[0].len(), into.iter().map(|slice| slice.len()).sum());
        let landed = if landing > 0 {
            self.device.read(address, &mut [IoSliceMut::new(&mut into[0][..landing])])
        } else {
            Ok(())
        };
        IoSliceMut::advance_slices(&mut into, landing);
        self.go(|| landed.and_then(|()| self.device.read(address + landing as u64, into)))
    }

    fn write(&self, address: u64, from: &[IoSlice<'_>]) -> Result<()> {
        self.await_turn();
        let landing = self.landing(from[0].len(), from.iter().map(|slice| slice.len()).sum());
        let landed = if landing > 0 {
            self.device.write(address, &[IoSlice::new(&from[0][..landing])])
        } else {
            Ok(())
        };
        let mut rest = &mut from.to_vec()[..];
        IoSlice::advance_slices(&mut rest, landing);
        self.go(|| landed.and_then(|()| self.device.write(address + landing as u64, rest)))
    }

    fn flush(&self) -> Result<()> {
        self.await_turn();
        self.go(|| self.device.flush())
    }

    fn is_asleep(&self) -> Option<bool> {
        self.await_turn();
        self.go(|| self.device.is_asleep())
    }

    fn stand_by(&self) -> Result<()> {
        self.await_turn();
        self.go(|| self.device.stand_by())
    }

    fn take_service_time(&self) -> Option<Duration> {
        self.device.take_service_time()
    }
}
