//! Times sequential transfers, made as a mount makes them: two requests in the disk at once.

use super::fit;
use crate::disk::{Disk, PAGE, buffer};
use crate::units::MIB;
use memmap2::MmapMut;
use parking_lot::Mutex;
use std::io::{IoSlice, IoSliceMut, Result};
use std::ops::Range;
use std::time::{Duration, Instant};

pub const REQUEST: u64 = 2 * MIB;
pub const MIN_REQUESTS: u64 = 4;

pub fn test_data(len: u64) -> MmapMut {
    let mut data = buffer::aligned(len as usize);
    data.as_chunks_mut().0.fill(*b"cmfs disk timing");
    data
}

pub struct Run {
    /// What it has covered.
    pub area: Range<u64>,
    /// Seconds in all.
    total: f64,
    /// Seconds for one request, where the disk served them in order.
    intervals: Vec<f64>,
}

/// A stretch of a run that began with the head in place.
#[derive(Default)]
struct Burst {
    issued: u64,
    completions: Vec<f64>,
    disordered: bool,
}

impl Run {
    /// Covers `room` or stops at `limit`. It also uses the page before `room`.
    pub fn read(disk: &dyn Disk, room: Range<u64>, limit: Duration) -> Result<Run> {
        Run::time(room, limit, &|address, data| disk.read(address, &mut [IoSliceMut::new(data)]))
    }

    pub fn write(disk: &dyn Disk, room: Range<u64>, limit: Duration) -> Result<Run> {
        let mut run = Run::time(room, limit, &|address, data| disk.write(address, &[IoSlice::new(data)]))?;
        let began = Instant::now();
        disk.flush()?;
        let flush = began.elapsed().as_secs_f64();
        run.total += flush;
        // A long flush means the writes went to a cache, so only the total time reflects the disk.
        if flush > 0.25 * run.total {
            run.intervals.clear();
        }
        Ok(run)
    }

    /// Bytes a second over the whole run, including seeks and the flush.
    pub fn overall_rate(&self) -> f64 {
        (self.area.end - self.area.start) as f64 / self.total
    }

    /// The sustained transfer rate in bytes a second, excluding pauses.
    pub fn steady_rate(&self) -> f64 {
        if self.intervals.len() < 2 {
            return self.overall_rate();
        }
        REQUEST as f64 / fit::median(self.intervals.iter().copied()).max(1e-6)
    }

    /// The kernel splits large requests, and a drive that must seek serves the pieces out of order. That
    /// leaves the head in the wrong place for the next request, so the seeking never stops. To avoid this, a
    /// one-page transfer positions the head at the start and after any out-of-order completion.
    fn time(
        room: Range<u64>, limit: Duration, transfer: &(dyn Fn(u64, &mut [u8]) -> Result<()> + Sync),
    ) -> Result<Run> {
        let (mut first, mut second) = (test_data(REQUEST), test_data(REQUEST));
        let (mut end, mut intervals, began) = (room.start, Vec::new(), Instant::now());
        let is_wanted = |address| {
            address < room.end && (address < room.start + MIN_REQUESTS * REQUEST || began.elapsed() < limit)
        };
        while is_wanted(end) {
            transfer(end - PAGE, &mut first[..PAGE as usize])?;
            let shared = Mutex::new(Burst::default());
            let work = |data: &mut [u8]| -> Result<()> {
                let mut burst = shared.lock();
                while !burst.disordered && is_wanted(end + burst.issued * REQUEST) {
                    let number = burst.issued;
                    burst.issued += 1;
                    drop(burst);
                    transfer(end + number * REQUEST, data)?;
                    burst = shared.lock();
                    burst.disordered |= number != burst.completions.len() as u64;
                    if !burst.disordered {
                        burst.completions.push(began.elapsed().as_secs_f64());
                    }
                }
                Ok(())
            };
            std::thread::scope(|scope| {
                let other = scope.spawn(|| {
                    // Sent together, the first two requests might arrive in the wrong order.
                    std::thread::sleep(Duration::from_millis(1));
                    work(&mut second)
                });
                work(&mut first).and(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            })?;
            let burst = shared.into_inner();
            end += burst.issued * REQUEST;
            intervals.extend(fit::intervals(&burst.completions));
        }
        Ok(Run { area: room.start..end, total: began.elapsed().as_secs_f64(), intervals })
    }
}
