//! Admission for titles that lie on one disk, or on flash.

use super::theatre::{RATE, Theatre, program};
use crate::disk::model::Model;
use crate::layout::protection::Protection;
use crate::media::RateIndex;
use crate::units::{Bytes, DiskId, GIB, Ino};
use crate::volume::status::Class;
use crate::volume::{Error, Options, ROOT};

fn narrow(disks: usize, protection: Protection) -> Theatre {
    let mut theatre = Theatre::on(disks, 1000 * GIB, protection, Options::default());
    theatre.pool.set_width(ROOT, "1".parse().unwrap()).unwrap();
    theatre
}

fn home(theatre: &mut Theatre, ino: Ino) -> DiskId {
    theatre.pool.with(|engine| engine.jobs().catalog.tree().extent_at(ino, 0).unwrap().places[0].disk())
}

/// A viewer of a new title that lies on `disk`.
fn view_on(theatre: &mut Theatre, disk: u16) -> Result<usize, Error> {
    let title =
        (0..100).find_map(|_| Some(theatre.title()).filter(|&ino| home(theatre, ino) == DiskId(disk)));
    let seat = theatre.watch(title.unwrap());
    theatre.play(0.3);
    seat
}

fn fill_disk(theatre: &mut Theatre, disk: u16) -> String {
    match (0..100).find_map(|_| view_on(theatre, disk).err()) {
        Some(Error::Refused(refusal)) => refusal.detail,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_full_disk_refuses_its_own_viewers_and_no_others() {
    let mut theatre = narrow(3, Protection::NONE);
    let empty = theatre.room();
    let detail = fill_disk(&mut theatre, 1);
    assert!(detail.contains("disk1 ") && detail.contains("has room on other disks"), "{detail}");
    assert!((26..38).contains(&theatre.clients.len()), "{}", theatre.clients.len());
    let left = theatre.room();
    assert!((58..72).contains(&(left * 100 / empty)), "{left} of {empty}");
    view_on(&mut theatre, 0).unwrap();
    theatre.play(30.0);
    assert_eq!(theatre.stalled(), [0; 0]);
}

#[test]
fn a_disk_that_slows_down_costs_only_its_own_viewers_their_places() {
    let mut theatre = narrow(3, Protection::NONE);
    for disk in [0, 1] {
        (0..25).for_each(|_| _ = view_on(&mut theatre, disk).unwrap());
    }
    theatre.slowdowns.lock()[0] = 2.0;
    theatre.play(60.0);
    let (stalled, postponed) = (theatre.stalled(), theatre.count(Class::Postponed));
    assert!((6..=14).contains(&postponed), "{postponed}");
    assert!(stalled.iter().all(|&client| client < 25), "{stalled:?}");
}

#[test]
fn cameras_of_one_folder_fill_its_disks_and_leave_the_others_free() {
    let mut theatre = narrow(4, Protection::copies(2));
    let dir = theatre.camera_directory();
    let mut cameras = 0;
    while theatre.record(dir, &format!("{cameras}.ts"), &program(5000 + cameras)).is_ok() {
        cameras += 1;
        theatre.play(0.3);
    }
    theatre.play(30.0);
    assert!((25..40).contains(&cameras), "{cameras}");
    assert_eq!(theatre.stalled(), [0; 0]);
    assert!(theatre.pool.with(|engine| engine.report().has_room_for(45, RATE)));
}

#[test]
fn viewers_of_a_title_on_flash_leave_the_disks_free_until_it_dies() {
    let mut theatre = narrow(3, Protection::NONE);
    theatre.pool.add_hollow_flash(Bytes(64 * GIB), Model::Ssd.profile()).unwrap();
    let title = theatre.pool.add_title("popular", RateIndex::constant(RATE.0 * 3200, RATE)).unwrap();
    // They are too far apart to follow one another through the cache.
    let join = |theatre: &mut Theatre, n: u64| {
        let seat = theatre.watch_from(title, (n * 37 % 50) * RATE.0 * 56);
        theatre.play(0.3);
        seat
    };
    (0..3).for_each(|n| _ = join(&mut theatre, n).unwrap());
    theatre.play(200.0);
    (3..50).for_each(|n| _ = join(&mut theatre, n).unwrap());
    let disk = home(&mut theatre, title);
    (0..25).for_each(|_| _ = view_on(&mut theatre, disk.0).unwrap());
    theatre.play(10.0);
    assert_eq!((theatre.stalled(), theatre.count(Class::Postponed)), (vec![], 0));

    theatre.pool.fail_disk(DiskId(3));
    assert!(theatre.count(Class::Postponed) >= 20, "{}", theatre.count(Class::Postponed));
}
