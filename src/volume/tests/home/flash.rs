//! What flash holds, what it hides, and that nothing depends on it.

use super::house::{House, RATE};
use super::{PARITY, arranged};
use crate::disk::memory::Fault;
use crate::layout::protection::Protection;
use crate::units::{Bytes, DiskId, GIB, KIB, MIB};
use crate::volume::status::Health;
use crate::volume::tests::model::Model;
use crate::volume::tests::noise;
use crate::volume::tests::parity::{assert_survives, without};
use crate::volume::tests::pool::{Pool, rot};
use crate::volume::{Options, ROOT, Task};
use std::time::Duration;

const AT_ONCE: Duration = Duration::from_millis(50);

fn house(flash: u64) -> House {
    House::new(PARITY, "1", Some(flash), Options::default())
}

#[test]
fn a_title_starts_at_once_from_a_sleeping_pool_and_wakes_one_disk() {
    let mut house = house(8 * GIB);
    for title in house.stock(6) {
        house.sleep();
        let mut viewer = house.open(title, 0);
        let showing = house.play(&mut [&mut viewer], 60);
        assert!(showing.start < AT_ONCE && showing.stalled.is_zero(), "{showing:?}");
        house.close(viewer);
        house.pool.settle();
        assert_eq!(house.spin_ups(), 1);
    }
}

#[test]
fn a_scan_wakes_no_disk() {
    let mut house = house(8 * GIB);
    let poster = house.put("poster.jpg", 900 * KIB);
    let titles = house.stock(10);
    house.sleep();
    for title in titles {
        let mut probe = house.open(title, 0);
        for (offset, len) in [(0, 64 * KIB), (RATE.0 * 300 - 700 * KIB, 700 * KIB), (0, 5 * RATE.0)] {
            probe.offset = offset;
            house.read(&mut probe, len);
        }
        house.close(probe);
    }
    let mut browser = house.open(poster, 0);
    house.read(&mut browser, 900 * KIB);
    house.pool.settle();
    assert_eq!(house.spin_ups(), 0);
}

#[test]
fn a_viewer_resumes_at_once_on_another_day() {
    let mut house = house(8 * GIB);
    let title = house.stock(5)[0];
    let mut viewer = house.open(title, 0);
    house.play(&mut [&mut viewer], 100);
    house.close(viewer);
    house.pool.idle(Duration::from_secs(24 * 3600));
    house.sleep();
    let mut viewer = house.open(title, RATE.0 * 96);
    let showing = house.play(&mut [&mut viewer], 60);
    assert!(showing.start < AT_ONCE && showing.stalled.is_zero(), "{showing:?}");
    assert_eq!(house.spin_ups(), 1);
}

#[test]
fn small_flash_holds_small_files_first_and_then_the_openings_that_are_wanted_most() {
    let mut house = house(GIB / 2);
    let titles = house.stock(12);
    let held =
        |house: &mut House| Vec::from_iter(titles.iter().map(|&it| house.pool.on_flash(it) > 20 * RATE.0));
    let newest = held(&mut house);
    assert!(newest.is_sorted() && newest[11] && !newest[0], "{newest:?}");
    let mut viewer = house.open(titles[0], 0);
    house.play(&mut [&mut viewer], 300);
    house.close(viewer);
    let posters = Vec::from_iter((0..30).map(|nth| house.put(&format!("{nth}.jpg"), 3 * MIB)));
    house.pool.settle();
    assert!(posters.into_iter().all(|poster| house.pool.on_flash(poster) == 3 * MIB));
    let after = held(&mut house);
    assert!(after[0] && after[11] && after[1..].is_sorted() && after[1..] < newest[1..], "{after:?}");
}

#[test]
fn a_title_that_many_watch_is_served_by_flash_alone() {
    let mut house =
        House::new(PARITY, "1", Some(4 * GIB), Options { cache: Bytes(128 * MIB), ..Options::default() });
    let titles = house.stock(5);
    let mut viewers = [0, 70, 140].map(|second| house.open(titles[0], RATE.0 * second));
    assert!(house.play(&mut viewers.each_mut(), 40).stalled.is_zero());
    assert_eq!(house.pool.on_flash(titles[0]), RATE.0 * 300);
    assert!(house.pool.on_flash(titles[1]) < RATE.0 * 30);
    house.sleep();
    assert!(house.play(&mut viewers.each_mut(), 40).stalled.is_zero());
    assert_eq!(house.spin_ups(), 0);
}

#[test]
fn writes_go_past_full_flash_and_it_drains_unasked() {
    let layouts = [(PARITY, "1", 1), (PARITY, "1", 2), (PARITY, "all", 1), (Protection::copies(2), "all", 2)];
    for (protection, width, devices) in layouts.into_iter().chain([(Protection::NONE, "1", 1)]) {
        let shelf = arranged(&[256 * MIB; 4], &vec![32 * MIB; devices], protection, width);
        let mut pool = Pool::mount(&shelf);
        let (small, bytes) = (pool.put("small", &noise(2, 100 * KIB)).unwrap(), noise(1, 100 * MIB));
        let copies = Vec::from_iter(pool.extents_of(small)[0].disks().filter(|disk| disk.index() >= 4));
        assert!(copies.len() == devices && copies.windows(2).all(|pair| pair[0] != pair[1]), "{copies:?}");

        let film = pool.put("film", &bytes).unwrap();
        pool.with(|e| e.files().link(film, ROOT, b"link")).unwrap();
        let handle = pool.open_file(film, false).unwrap();
        assert_eq!(pool.unprotected(), 0);
        pool.settle();
        assert_eq!((pool.flash().undrained.0, pool.flash().small_files.0), (0, 100 * KIB));
        assert!(pool.extents().iter().flat_map(|extent| extent.disks()).all(|disk| disk.index() < 4));
        assert!(pool.read(handle, 0..100 * MIB).unwrap() == bytes && pool.ino("link") == film);
        assert!(width != "1" || pool.homes(&[film]).len() == 1);
        let writes = shelf.writes();
        pool.idle(Duration::from_secs(24 * 3600));
        assert_eq!(shelf.writes(), writes);
    }
}

#[test]
fn flash_that_dies_loses_nothing_and_its_copies_are_made_again() {
    for width in ["1", "all"] {
        let shelf = arranged(&[64 * MIB; 4], &[64 * MIB], PARITY, width);
        let mut pool = Pool::mount(&shelf);
        pool.put("poster", &noise(1, MIB)).unwrap();
        pool.settle();
        let ((ino, handle), bytes) = (pool.create("recording").unwrap(), noise(2, 6 * MIB));
        for (nth, piece) in (0..).zip(bytes.chunks(100_000)) {
            pool.write(handle, nth * 100_000, piece).unwrap();
            pool.idle(Duration::from_millis(200));
            if nth == 40 {
                assert!(pool.flash().undrained.0 > 0);
                shelf.disk(4).set_fault(Fault::Dead);
            }
        }
        pool.sync(ino).unwrap();
        pool.idle(Duration::from_secs(5));
        assert_eq!((pool.unprotected(), pool.status().health), (0, Health::Degraded));
        pool.with(|e| e.files().release(handle));
        assert!(pool.contents(ino).unwrap() == bytes);
        let model = Model::of(&mut pool).unwrap();
        pool.close().unwrap();
        assert_survives(&shelf, &[4], 1, &model);

        let mut pool = Pool::open(without(&shelf, &[4]), Options::default()).unwrap();
        assert_eq!(pool.run(Task::Remove(DiskId(4))).error, None);
        assert!(pool.status().flash.is_none() && pool.status().health == Health::Healthy);
    }
}

#[test]
fn spares_outlast_a_remount_and_are_never_believed_when_stale_or_rotten() {
    let shelf = arranged(&[64 * MIB; 3], &[64 * MIB], PARITY, "1");
    let (mut pool, mut bytes) = (Pool::mount(&shelf), noise(1, 2 * MIB + 5));
    let poster = pool.put("poster", &bytes).unwrap();
    pool.settle();
    let written = pool.flash().written_today;
    pool.close().unwrap();

    let mut pool = Pool::mount(&shelf);
    assert!(pool.on_flash(poster) == 2 * MIB + 5 && pool.flash().written_today >= written);
    let spare =
        pool.with(|e| e.files().catalog.tree().spares().extents(poster).unwrap().at(0).unwrap().places[0]);
    rot(&shelf, spare);
    assert!(pool.contents(poster).unwrap() == bytes && pool.on_flash(poster) < 2 * MIB);
    pool.close().unwrap();

    let mut pool = Pool::open(without(&shelf, &[3]), Options::default()).unwrap();
    let handle = pool.open_file(poster, true).unwrap();
    bytes[MIB as usize..][..3].copy_from_slice(b"new");
    pool.write(handle, MIB, b"new").unwrap();
    pool.close().unwrap();

    let mut pool = Pool::mount(&shelf);
    assert!(pool.contents(poster).unwrap() == bytes);
    pool.settle();
    assert_eq!(pool.on_flash(poster), 2 * MIB + 5);
    let model = Model::of(&mut pool).unwrap();
    assert_eq!(pool.run(Task::Remove(DiskId(3))).error, None);
    model.assert_matches(&mut pool);
    pool.assert_no_leak(&model);
}

#[test]
fn no_more_is_written_to_flash_in_a_day_than_its_limit() {
    let shelf = arranged(&[256 * MIB; 3], &[256 * MIB], PARITY, "1");
    let options = Options { flash_writes: Some(Bytes(20 * MIB)), ..Options::default() };
    let mut pool = Pool::open(shelf.disks(), options).unwrap();
    (0..24).for_each(|nth| _ = pool.put(&nth.to_string(), &noise(nth, MIB)).unwrap());
    pool.settle();
    let flash = pool.flash();
    assert!((15 * MIB..22 * MIB).contains(&flash.written_today.0), "{flash:?}");
    assert!(flash.small_files.0 < 24 * MIB && pool.status().disks[3].written_bytes == flash.written_today.0);
    pool.idle(Duration::from_secs(25 * 3600));
    assert_eq!(pool.flash().small_files.0, 24 * MIB);
}
