//! Which disks count as a pool's own, and where on them the log lies.

use super::noise;
use super::pool::{Pool, degraded, formatted, some, stocked};
use crate::disk::memory::{MemoryDisk, Shelf};
use crate::disk::profile::Profile;
use crate::disk::{Disk, PAGE};
use crate::meta::assemble::Assembly;
use crate::meta::superblock::SLOT;
use crate::units::{DiskId, KIB, MIB};
use crate::volume::status::DiskState;
use crate::volume::{self, Error, Options, PoolError, ROOT, Task, Volume};
use parking_lot::RwLock;
use std::io::{IoSlice, IoSliceMut};
use std::sync::Arc;
use std::time::Duration;

fn patch(disk: &MemoryDisk, address: u64, bytes: &[u8]) {
    let (mut page, start) = ([0; PAGE as usize], address / PAGE * PAGE);
    disk.read(start, &mut [IoSliceMut::new(&mut page)]).unwrap();
    page[(address - start) as usize..][..bytes.len()].copy_from_slice(bytes);
    disk.write(start, &[IoSlice::new(&page)]).and_then(|()| disk.flush()).unwrap();
}

#[test]
fn a_member_that_bears_another_signature_is_never_written() {
    const RAID: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
    // The last three leave both superblocks sound.
    let marks: [(u64, &[u8]); 5] = [
        (1080, b"\x53\xef"),
        (510, b"\x55\xaa"),
        (65600, b"_BHRfS_M"),
        (132 * KIB, b"\x0c\xb1\xba\0\0\0\0\0"),
        (32 * MIB - 8192, RAID),
    ];
    let (start, model) = stocked(3, 2);
    for (address, mark) in marks {
        let shelf = start.snapshot();
        patch(&shelf.disk(1), address, mark);
        assert!(matches!(volume::identify(&shelf.disk(1)), Err(PoolError::Reformatted { .. })), "{address}");
        let (before, mut pool) = (shelf.snapshot(), Pool::mount(&shelf));
        assert_eq!(pool.states(), [DiskState::Online, DiskState::Missing, DiskState::Online]);
        model.assert_matches(&mut pool);
        pool.put("new", &noise(1, 4 * MIB)).unwrap();
        let added = pool.add_disk(Arc::new(shelf.disk(1)), Profile::hard_disk(), Some(DiskId(1)));
        assert!(matches!(added, Err(Error::Invalid(_))));
        pool.close().unwrap();
        let contents = |shelf: &Shelf| {
            let mut bytes = vec![0; 32 * MIB as usize];
            shelf.disk(1).read(0, &mut [IoSliceMut::new(&mut bytes)]).map(|()| bytes).unwrap()
        };
        assert!(contents(&shelf) == contents(&before), "{address}");
    }
}

#[test]
fn a_larger_disk_that_ends_with_a_member_is_not_that_member() {
    let (member, mut rear) = (formatted(1, 32 * MIB, 1).disk(0), vec![0; SLOT as usize]);
    member.read(32 * MIB - SLOT, &mut [IoSliceMut::new(&mut rear)]).unwrap();
    let whole = MemoryDisk::new(33 * MIB);
    whole.write(33 * MIB - SLOT, &[IoSlice::new(&rear)]).unwrap();
    assert!(matches!(volume::identify(&whole), Err(PoolError::NotFormatted { .. })));
}

/// The least distance between two copies of a segment on one disk. Every segment must have two.
fn log_spacing(disks: Vec<Arc<dyn Disk>>) -> u64 {
    let spacing = |segment: &crate::meta::segment::Segment| match segment.places[..] {
        [one, other] if one.disk() == other.disk() => one.address().abs_diff(other.address()),
        _ => panic!("{segment:?}"),
    };
    Assembly::of(disks).unwrap().pool.log.iter().map(spacing).min().unwrap()
}

#[test]
fn a_disk_that_is_alone_holds_the_log_twice_and_far_apart() {
    let (shelf, model) = stocked(1, 1);
    assert!(log_spacing(shelf.disks()) > 16 * MIB);
    let scratched = shelf.snapshot();
    scratched.disk(0).write(SLOT, &[IoSlice::new(&[0; 2 * PAGE as usize])]).unwrap();
    assert!(Pool::mount(&scratched).names(ROOT).unwrap().len() + 1 == model.below(ROOT).len());

    let mut pool = Pool::mount(&shelf);
    let job = pool.add_disk(Arc::new(shelf.add(32 * MIB)), Profile::hard_disk(), Some(DiskId(0))).unwrap();
    assert_eq!(pool.outcome(job).error, None);
    assert!(log_spacing(some(&shelf, &[1])) > 16 * MIB, "after it replaced the only disk");

    let (shelf, _) = stocked(2, 1);
    assert_eq!(Pool::mount(&shelf).run(Task::Remove(DiskId(0))).error, None);
    assert!(log_spacing(some(&shelf, &[1])) > 16 * MIB, "after the other was removed");

    let (shelf, _) = stocked(2, 2);
    let mut pool = Pool::open(some(&shelf, &[0]), degraded()).unwrap();
    pool.idle(Duration::from_secs(5));
    assert!(log_spacing(some(&shelf, &[0])) > 16 * MIB, "while the other is away");
}

/// A read at address `from` hangs for as long as the gate is held.
struct Hanging {
    disk: MemoryDisk,
    from: u64,
    gate: Arc<RwLock<()>>,
}

impl Disk for Hanging {
    fn name(&self) -> &str {
        self.disk.name()
    }

    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read(&self, address: u64, into: &mut [IoSliceMut<'_>]) -> std::io::Result<()> {
        drop((address == self.from).then(|| self.gate.read()));
        self.disk.read(address, into)
    }

    fn write(&self, address: u64, from: &[IoSlice<'_>]) -> std::io::Result<()> {
        self.disk.write(address, from)
    }

    fn flush(&self) -> std::io::Result<()> {
        self.disk.flush()
    }
}

#[test]
fn a_disk_that_hangs_at_mount_is_left_out() {
    for (from, state) in [(0, DiskState::Missing), (SLOT, DiskState::Failed)] {
        let ((shelf, model), gate) = (stocked(3, 2), Arc::new(RwLock::new(())));
        let (_held, mut disks) = (gate.write(), shelf.disks());
        disks[1] = Arc::new(Hanging { disk: shelf.disk(1), from, gate: gate.clone() });
        let volume = Volume::open_within(disks, Options::default(), Duration::from_secs(3)).unwrap();
        assert_eq!(volume.with(|e| e.report().status(None)).disks[1].state, state);
        volume.close().unwrap();
        model.assert_matches(&mut Pool::mount(&shelf));
    }
}

#[test]
fn a_log_that_only_a_slow_disk_has_is_waited_for_and_never_called_damaged() {
    let ((shelf, model), gate) = (stocked(1, 1), Arc::new(RwLock::new(())));
    let slow = || vec![Arc::new(Hanging { disk: shelf.disk(0), from: SLOT, gate: gate.clone() }) as _];
    let (held, writes) = (gate.write(), shelf.writes());
    let salvaging = Options { salvage: true, ..Options::default() };
    let outcome = Volume::open_within(slow(), salvaging.clone(), Duration::from_millis(500));
    assert!(matches!(outcome, Err(PoolError::Slow { .. })) && shelf.writes() == writes);

    let volume = std::thread::scope(|scope| {
        let opening = scope.spawn(|| Volume::open_within(slow(), salvaging, Duration::from_secs(2)));
        std::thread::sleep(Duration::from_secs(4));
        drop(held);
        opening.join().unwrap().unwrap()
    });
    assert!(volume.with(|e| e.report().salvage_report()).is_none());
    volume.close().unwrap();
    model.assert_matches(&mut Pool::mount(&shelf));
}
