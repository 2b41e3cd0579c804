//! Both formats, the upgrade from one to the other, and what a later cmfs may put in format 2.

use super::model::Model;
use super::pool::{Pool, degraded, formatted, formatted_as, some, stocked};
use super::specimen::log_payloads;
use super::workload::Workload;
use super::{noise, seeds};
use crate::disk::memory::Shelf;
use crate::disk::profile::Profile;
use crate::disk::{Disk, PAGE};
use crate::layout::extent::Place;
use crate::meta::assemble::Assembly;
use crate::meta::page::Shape;
use crate::meta::record::{KINDS, Record};
use crate::meta::segment::Segment;
use crate::meta::superblock::{self, Class, Superblock};
use crate::meta::version::{Feature, Format, IfUnknown};
use crate::units::{DiskId, KIB, MIB};
use crate::volume::format::write_superblocks;
use crate::volume::{Error, Options, PoolError, ROOT, Task};
use std::io::IoSlice;
use std::sync::Arc;
use std::time::Duration;

fn formats(shelf: &Shelf) -> Vec<Format> {
    shelf.disks().iter().map(|disk| Superblock::read(&**disk).unwrap().0.pool.format).collect()
}

fn edit_superblocks(shelf: &Shelf, edit: impl FnOnce(&mut superblock::Pool)) {
    let mut pool = Assembly::of(shelf.disks()).unwrap().pool;
    edit(&mut pool);
    (0..).zip(shelf.disks()).for_each(|(slot, disk)| write_superblocks(&pool, DiskId(slot), &*disk).unwrap());
}

fn with_feature(shelf: &Shelf, if_unknown: IfUnknown) -> Feature {
    let feature = Feature { name: "tapes\n".into(), if_unknown, data: vec![1, 2, 3] };
    edit_superblocks(shelf, |pool| pool.features.push(feature.clone()));
    feature
}

fn upgrade(pool: &mut Pool) -> Result<(), Error> {
    pool.wait(|e, reply| e.jobs().upgrade(reply))
}

#[test]
fn a_pool_of_format_1_stays_in_it_whatever_is_done_until_it_is_upgraded() {
    for seed in seeds(4) {
        let shelf = formatted_as(Format::V1, 2, 64 * MIB, 2);
        let mut workload = Workload::new(Pool::mount(&shelf), seed, MIB);
        (0..150).for_each(|_| _ = workload.step());
        workload.pool.add_disk(Arc::new(shelf.add(64 * MIB)), Profile::hard_disk(), None).unwrap();
        workload.pool.run(Task::Scrub);
        workload = workload.remount(|| Pool::mount(&shelf));
        assert_eq!((formats(&shelf), workload.pool.status().format), (vec![Format::V1; 3], 1));
        let log = log_payloads(&shelf).concat();
        let rest = std::iter::successors(Some(&log[..]), |rest| {
            Some(postcard::take_from_bytes::<Record>(rest).ok()?.1)
        });
        assert_eq!(
            rest.last(),
            Some(&[][..]),
            "the log is records and nothing else, as the first release reads it"
        );

        (0..50).for_each(|_| _ = workload.step());
        upgrade(&mut workload.pool).unwrap();
        assert_eq!(formats(&shelf.crashed(seed)), [Format::V2; 3]);
        (0..50).for_each(|_| _ = workload.step());
        workload = workload.remount(|| Pool::mount(&shelf));
        workload.model.assert_matches(&mut workload.pool);
        assert!(
            Assembly::of(shelf.disks())
                .unwrap()
                .pool
                .log
                .iter()
                .all(|segment| segment.first_commit.is_some())
        );
    }
}

#[test]
fn an_upgrade_survives_a_crash_at_any_write_and_reaches_a_disk_that_was_away() {
    let start = formatted_as(Format::V1, 3, 32 * MIB, 2);
    let mut pool = Pool::mount(&start);
    pool.put("film", &noise(1, 600 * KIB)).unwrap();
    let (model, mut outcomes) = (Model::of(&mut pool).unwrap(), Vec::new());
    for nth in 1.. {
        let shelf = start.snapshot();
        let mut pool = Pool::mount(&shelf);
        shelf.cut_at_write(nth);
        let is_done = upgrade(&mut pool).is_ok() && !shelf.is_cut();
        pool.idle(Duration::from_secs(1));
        for bays in [&[0, 1, 2][..], &[0, 1], &[1, 2]] {
            let shelf = shelf.crashed(nth);
            let mut pool = Pool::open(some(&shelf, bays), Options::default()).unwrap();
            model.assert_matches(&mut pool);
            outcomes.push(pool.status().format);
            assert!(!is_done || pool.status().format == 2);
            upgrade(&mut pool).and_then(|()| pool.close()).unwrap();
            model.assert_matches(&mut Pool::mount(&shelf));
            assert_eq!(formats(&shelf), [Format::V2; 3], "write {nth}");
        }
        if !shelf.is_cut() {
            break;
        }
    }
    assert!(outcomes.contains(&1) && outcomes.contains(&2));
}

#[test]
fn a_read_only_mount_cannot_be_upgraded() {
    let shelf = formatted_as(Format::V1, 1, 32 * MIB, 1);
    let mut pool = Pool::open(shelf.disks(), Options { read_only: true, ..Options::default() }).unwrap();
    assert_eq!((upgrade(&mut pool), formats(&shelf)), (Err(Error::ReadOnly), vec![Format::V1]));
}

#[test]
fn an_unknown_feature_allows_what_it_says_and_is_named() {
    let (start, model) = stocked(2, 2);
    let limits = [
        (IfUnknown::MayWrite, [true, true]),
        (IfUnknown::MayRead, [true, false]),
        (IfUnknown::MustRefuse, [false, false]),
    ];
    for (limit, allowed) in limits {
        for (read_only, is_allowed) in [true, false].into_iter().zip(allowed) {
            let shelf = start.snapshot();
            let (feature, writes) = (with_feature(&shelf, limit), shelf.writes());
            match Pool::open(shelf.disks(), Options { read_only, salvage: true, ..degraded() }) {
                Ok(mut pool) => {
                    assert!(is_allowed && pool.status().features == ["tapes\\n"], "{limit:?}");
                    model.assert_matches(&mut pool);
                    pool.close().unwrap();
                    assert_eq!(Assembly::of(shelf.disks()).unwrap().pool.features, [feature]);
                }
                Err(error) => assert!(
                    !is_allowed && error.to_string().contains(r#""tapes\n""#) && shelf.writes() == writes,
                    "{error}"
                ),
            }
        }
    }
}

/// Adds a commit to the log of an unmounted pool of two disks. Its number is `skipped` too high.
fn append_commit(shelf: &Shelf, records: &[u8], skipped: u64) {
    let number =
        crate::meta::replay::Replay::of(&Assembly::of(shelf.disks()).unwrap()).unwrap().log.next_commit
            + skipped;
    let payload = [records, &number.to_le_bytes()].concat();
    let places = [0, 1].map(|slot| Place::new(DiskId(slot), 30 * MIB)).into();
    let segment = Segment { nonce: 1, places, pages: 1, sealed: true, first_commit: Some(number) };
    let mut page = Shape::of(payload.len(), false).lay_out(&payload, 0..1);
    segment.stamp(0, &mut page);
    (0..2).for_each(|bay| shelf.disk(bay).write(30 * MIB, &[IoSlice::new(&page[..PAGE as usize])]).unwrap());
    edit_superblocks(shelf, |pool| pool.log.push(segment));
}

#[test]
fn records_and_fields_of_an_unknown_feature_are_passed_over() {
    let (shelf, _) = stocked(2, 2);
    let mut unlink = Vec::new();
    Record::Unlink { ino: ROOT, name: b"note"[..].into() }.encode(Format::V2, &mut unlink);
    unlink[0] += 2;
    append_commit(&shelf, &[&[3, KINDS, 9, 9], &unlink[..], &[5, 5]].concat(), 0);
    assert!(
        matches!(Pool::open(shelf.disks(), Options::default()), Err(PoolError::Damaged(_))),
        "no feature explains them"
    );
    with_feature(&shelf, IfUnknown::MayWrite);
    assert_eq!(
        Vec::from_iter(Pool::mount(&shelf).names(ROOT).unwrap().into_keys()),
        [&b"empty"[..], b"film", b"song"]
    );
}

#[test]
fn commits_that_are_missing_between_sound_pages_are_named_and_salvaged() {
    let (shelf, model) = stocked(2, 2);
    let mut record = Vec::new();
    Record::Unlink { ino: ROOT, name: b"absent"[..].into() }.encode(Format::V2, &mut record);
    let next =
        crate::meta::replay::Replay::of(&Assembly::of(shelf.disks()).unwrap()).unwrap().log.next_commit;
    append_commit(&shelf, &record, 3);
    let error = Pool::open(shelf.disks(), Options::default()).err().unwrap().to_string();
    assert!(error.contains(&format!("commits {next} to {} are missing", next + 2)), "{error}");
    let mut pool = Pool::open(shelf.disks(), Options { salvage: true, ..Options::default() }).unwrap();
    pool.wait(|e, reply| e.jobs().checkpoint(reply)).and_then(|()| pool.close()).unwrap();
    model.assert_matches(&mut Pool::mount(&shelf));
}

#[test]
fn each_disk_keeps_its_class() {
    let shelf = formatted(2, 32 * MIB, 2);
    let mut pool = Pool::mount(&shelf);
    let flash = Profile { revolution: Duration::ZERO, ..Profile::hard_disk() };
    pool.add_disk(Arc::new(shelf.add(32 * MIB)), flash, None).and_then(|_| pool.close()).unwrap();
    edit_superblocks(&shelf, |pool| pool.members[0].as_mut().unwrap().class = Class::SolidState);
    let classes = Vec::from_iter(Pool::mount(&shelf).status().disks.into_iter().map(|disk| disk.class));
    assert_eq!(classes, [Class::SolidState, Class::HardDisk, Class::SolidState]);
}
