//! What cmfs promises its users. Each promise is stated here once, with the values that follow from it.

use crate::units::KIB;
use std::time::Duration;

const fn before(deadline: Duration, millis: u64) -> Duration {
    deadline.saturating_sub(Duration::from_millis(millis))
}

/// The part of every disk's time that background work keeps, however many streams there are.
pub const BACKGROUND_FLOOR: f64 = 0.05;

/// The part of every disk's time that newcomers leave to the rebuild of a dead disk, on top of that floor.
pub const REBUILD_SHARE: f64 = 0.2;

/// Streams keep this much lead before memory is spent on followers.
pub const GOOD_LEAD: Duration = Duration::from_millis(2500);

/// A sleeping disk may take this long to answer without being taken for a failed one.
pub const LONGEST_SPIN_UP: Duration = Duration::from_secs(30);

/// Read-ahead and flash keep a viewer playing for this long while a disk spins up. Most take 6 to 10 s.
pub const SPIN_UP_COVER: Duration = Duration::from_secs(14);

/// A program that reads less than this much playing time is taken for a probe, which wakes no disk behind flash.
pub const LONGEST_PROBE: Duration = Duration::from_secs(7);

/// Work that can wait does so for this long at most, for its disks to wake for another reason.
pub const LONGEST_WAIT_FOR_SLEEPERS: Duration = Duration::from_secs(3600);

/// Checksums cover a file in cells of this size, counted from its first byte. To return one byte, a pool reads
/// and checks its whole cell.
pub const CELL: u64 = 512 * KIB;

/// A change that nobody syncs survives a crash after this long. The times below count from the change too.
pub const DURABLE_WITHIN: Duration = Duration::from_secs(5);
/// The commit of written data begins, which leaves time to write and flush the log.
pub const COMMIT_DUE: Duration = before(DURABLE_WITHIN, 500);
/// The commit of a change to names or attributes begins. It is early, since waiting would save no data access.
pub const METADATA_DUE: Duration = before(DURABLE_WITHIN, 2000);
/// Timed flushes keep this far apart, since each brings a commit, and that costs every disk some 30 ms.
pub const FLUSH_SPACING: Duration = Duration::from_millis(700);
/// Data is flushed this long before the commit that will point at it.
pub const FLUSH_LEAD: Duration = Duration::from_millis(80);
/// The data is due on disk, early enough to wait for the next timed flush.
pub const WRITE_DUE: Duration = COMMIT_DUE.saturating_sub(FLUSH_SPACING);
/// A write that is later than this misses its flush.
pub const WRITE_GRACE: Duration = before(FLUSH_SPACING, 100);
/// Dirty bytes are written back at this age.
pub const WRITE_BACK_AGE: Duration = before(WRITE_DUE, 400);
/// A block that is nearly full may take until this age to fill, which saves an access.
pub const LATEST_WRITE_BACK: Duration = before(WRITE_DUE, 200);
/// How long bytes stay in memory after write-back begins, which the memory plan must allow for.
pub const HELD_AFTER_WRITE_BACK: Duration = before(DURABLE_WITHIN.saturating_sub(WRITE_BACK_AGE), 100);

const _: () = assert!(WRITE_BACK_AGE.as_secs() >= 1, "recordings need time to gather a worthwhile access");
const _: () = assert!(FLUSH_LEAD.as_millis() + WRITE_GRACE.as_millis() <= FLUSH_SPACING.as_millis());
