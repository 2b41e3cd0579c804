//! What wakes a disk, and that nobody stalls for it.

use super::PARITY;
use super::house::{DISKS, House, RATE, SPIN_UP};
use crate::disk::Disk;
use crate::disk::memory::MemoryDisk;
use crate::layout::protection::Protection;
use crate::promises::LONGEST_WAIT_FOR_SLEEPERS;
use crate::units::{DiskId, GIB, MIB, Time};
use crate::volume::status::{Health, Power};
use crate::volume::tests::pool::Pool;
use crate::volume::{Options, ROOT, Rename, Source};
use std::io::{IoSlice, IoSliceMut, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

fn narrow(protection: Protection) -> House {
    House::new(protection, "1", None, Options::default())
}

fn assert_no_fault(house: &mut House) {
    let status = house.pool.status();
    assert_eq!((status.health, status.counters.postponed), (Health::Healthy, 0), "{:?}", status.problems);
}

#[test]
fn one_viewer_wakes_one_disk_even_if_its_timer_is_shorter_than_a_block() {
    for protection in [PARITY, Protection::copies(2)] {
        let mut house = narrow(protection);
        let titles = house.stock(7);
        house.set_timers(Duration::from_secs(5));
        for title in titles {
            house.sleep();
            let mut viewer = house.open(title, 0);
            let showing = house.play(&mut [&mut viewer], 200);
            assert!(
                showing.start < SPIN_UP + Duration::from_millis(300) && showing.stalled.is_zero(),
                "{showing:?}"
            );
            assert_eq!(house.spin_ups(), 1, "with {protection}");
            house.close(viewer);
            house.pool.idle(Duration::from_secs(10));
        }
        assert_no_fault(&mut house);
    }
}

#[test]
fn the_disks_of_a_striped_title_wake_together() {
    let mut house = House::new(PARITY, "all", None, Options::default());
    let title = house.stock(1)[0];
    house.pool.idle(10 * MINUTE);
    house.sleep();
    let mut viewer = house.open(title, 0);
    let showing = house.play(&mut [&mut viewer], 120);
    assert!(showing.start < SPIN_UP + Duration::from_millis(300) && showing.stalled.is_zero(), "{showing:?}");
    assert_no_fault(&mut house);
}

#[test]
fn a_viewer_who_paused_goes_on_at_once() {
    for pause in [4, 20, 45, 3600].map(Duration::from_secs) {
        let mut house = narrow(PARITY);
        let title = house.stock(5)[0];
        let mut viewer = house.open(title, 0);
        house.play(&mut [&mut viewer], 21);
        house.pool.idle(pause);
        house.stop_disks();
        let showing = house.play(&mut [&mut viewer], 60);
        assert!(showing.start.is_zero() && showing.stalled.is_zero(), "{showing:?} after {pause:?}");
        assert_eq!(house.spin_ups(), 1, "after {pause:?}");
    }
}

#[test]
fn an_idle_pool_does_nothing_and_a_change_wakes_what_its_redundancy_needs() {
    let layouts = [(PARITY, "1", None, 2), (PARITY, "all", None, 2), (Protection::parity(2), "1", None, 3)];
    for (protection, width, flash, needed) in layouts.into_iter().chain([(PARITY, "1", Some(8 * GIB), 1)]) {
        let mut house = House::new(protection, width, flash, Options::default());
        house.stock(10);
        house.sleep();
        house.pool.idle(24 * 60 * MINUTE);
        house.pool.names(ROOT).unwrap();
        house.pool.status();
        assert_eq!((house.accesses(), house.pool.with(|e| e.next_timer())), (0, Time::NEVER));

        let renamed = house
            .pool
            .wait(|e, reply| e.files().rename(ROOT, b"title 1", ROOT, b"new", Rename::Replace, reply));
        renamed.unwrap();
        house.pool.idle(10 * MINUTE);
        assert_eq!(house.spin_ups(), needed, "a rename with {protection}, width {width}");

        house.sleep();
        let size = if width == "1" { 40 * MIB } else { 1000 };
        house.put("written", size);
        house.pool.idle(10 * MINUTE);
        assert_eq!(house.spin_ups(), needed, "a write with {protection}, width {width}");
        assert_no_fault(&mut house);
    }
}

#[test]
fn parity_waits_for_the_disks_to_wake_but_not_for_ever() {
    let mut house = narrow(PARITY);
    house.set_timers(MINUTE);
    for name in ["a", "b", "c", "d"] {
        house.pool.idle(5 * MINUTE);
        house.put(name, 32 * MIB);
    }
    house.pool.idle(5 * MINUTE);
    let (woken, status) = (house.spin_ups(), house.pool.status());
    assert!(
        status.unencoded_bytes.0 >= 64 * MIB && status.unprotected_bytes.0 == 0,
        "{}",
        status.unencoded_bytes
    );
    assert!(status.disks.iter().all(|disk| disk.power == Power::Asleep));
    house.pool.idle(LONGEST_WAIT_FOR_SLEEPERS + MINUTE);
    assert_eq!(house.pool.status().unencoded_bytes.0, 0);
    assert!(house.spin_ups() <= woken + DISKS as u32, "{} after {woken}", house.spin_ups());
}

#[test]
fn recorders_do_not_wait_for_the_disks_to_wake() {
    for flash in [None, Some(8 * GIB)] {
        let mut house = House::new(PARITY, "1", flash, Options::default());
        house.stock(5);
        house.sleep();
        let pool = &mut house.pool;
        let cameras = ["a", "b", "c", "d"].map(|name| {
            let dir = pool.folder(name);
            pool.create_in(dir, "recording").unwrap().1
        });
        let (began, bytes) = (pool.now(), RATE.0 / 10);
        for tick in 0..600 {
            let due = began + Duration::from_millis(100) * tick;
            pool.run_until(due);
            for handle in cameras {
                let source = Source::hollow(u64::from(tick) * bytes, bytes);
                pool.wait(|e, reply| e.files().write(handle, source, reply)).unwrap();
            }
            assert_eq!(pool.now(), due, "tick {tick}");
        }
        assert_no_fault(&mut house);
    }
}

/// A drive that takes the commands.
struct Drive(MemoryDisk, AtomicBool);

impl Disk for Drive {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&self, address: u64, into: &mut [IoSliceMut<'_>]) -> Result<()> {
        self.1.store(false, Ordering::Relaxed);
        self.0.read(address, into)
    }

    fn write(&self, address: u64, from: &[IoSlice<'_>]) -> Result<()> {
        self.1.store(false, Ordering::Relaxed);
        self.0.write(address, from)
    }

    fn flush(&self) -> Result<()> {
        self.0.flush()
    }

    fn is_asleep(&self) -> Option<bool> {
        Some(self.1.load(Ordering::Relaxed))
    }

    fn stand_by(&self) -> Result<()> {
        self.1.store(true, Ordering::Relaxed);
        Ok(())
    }
}

fn on_drives(standby: Option<Duration>) -> (Pool, Vec<Arc<Drive>>) {
    let shelf = super::arranged(&[32 * MIB; 4], &[32 * MIB], PARITY, "1");
    let drives = Vec::from_iter((0..5).map(|bay| Arc::new(Drive(shelf.disk(bay), AtomicBool::new(false)))));
    let disks = drives.iter().map(|drive| drive.clone() as _).collect();
    (Pool::open(disks, Options { standby, ..Options::default() }).unwrap(), drives)
}

fn asleep(pool: &mut Pool) -> Vec<DiskId> {
    pool.with(|e| e.ask_if_asleep());
    pool.idle(Duration::from_millis(1));
    pool.status().disks.iter().filter(|disk| disk.power == Power::Asleep).map(|disk| disk.id).collect()
}

#[test]
fn standby_stops_the_hard_disks_that_are_idle() {
    let (mut pool, drives) = on_drives(Some(10 * MINUTE));
    let stopped = || Vec::from_iter(drives.iter().map(|drive| drive.is_asleep() == Some(true)));
    pool.idle(9 * MINUTE);
    assert_eq!((stopped(), asleep(&mut pool)), (vec![false; 5], vec![]));
    pool.folder("new");
    pool.idle(2 * MINUTE);
    assert_eq!((stopped().iter().filter(|&&is| is).count(), asleep(&mut pool).len()), (3, 3));
    pool.idle(10 * MINUTE);
    assert_eq!(stopped(), [true, true, true, true, false]);
    pool.idle(10 * MINUTE);
    assert_eq!((pool.status().health, pool.with(|e| e.next_timer())), (Health::Healthy, Time::NEVER));
}

#[test]
fn a_drive_that_something_else_has_stopped_or_woken_is_asked() {
    let (mut pool, drives) = on_drives(None);
    for (is_stopped, expected) in [(true, vec![DiskId(2)]), (false, vec![])] {
        drives[2].1.store(is_stopped, Ordering::Relaxed);
        pool.idle(MINUTE);
        assert_eq!(asleep(&mut pool), expected);
    }
}
