//! A call that cannot be carried out fails, and one that can does not.

use super::model::assert_same;
use super::noise;
use super::pool::{Pool, formatted, node, rot, stocked};
use crate::units::{Bytes, KIB, MIB};
use crate::volume::limits::MIN_CACHE;
use crate::volume::status::Health;
use crate::volume::{Error, EventKind, Kind, MIN_DISK_SIZE, Options, ROOT, Rename, Source};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// A pool with about `room` bytes free.
fn tight(room: u64) -> Pool {
    let mut pool = Pool::mount(&formatted(2, MIN_DISK_SIZE, 2));
    let available = pool.status().space.available.0;
    pool.put("ballast", &noise(1, available - room)).unwrap();
    pool
}

#[test]
fn write_back_that_does_not_fit_fails_whole_and_is_announced() {
    let (mut pool, bytes) = (tight(600 * KIB), noise(2, MIB));
    let (ino, handle) = pool.create("mapped").unwrap();
    for _ in 0..2 {
        assert_eq!(
            pool.wait(|e, reply| e.files().write_mapped(handle, Source::new(0, &bytes), reply)),
            Err(Error::NoSpace)
        );
    }
    assert_eq!(
        (pool.with(|e| e.files().stat(ino)).unwrap().size, pool.events()),
        (0, vec![EventKind::Damage])
    );
    let taken = pool.wait(|e, reply| e.files().write(handle, Source::new(0, &bytes), reply)).unwrap();
    assert!((500 * KIB..MIB).contains(&taken.into()), "write(2) is told of a short count");
}

#[test]
fn write_back_is_taken_whole_however_short_memory_is() {
    let shelf = formatted(1, 256 * MIB, 1);
    let mut pool =
        Pool::open(shelf.disks(), Options { cache: Bytes(MIN_CACHE), ..Options::default() }).unwrap();
    let ((ino, handle), bytes, answers) =
        (pool.create("mapped").unwrap(), noise(1, 64 * MIB), Arc::new(Mutex::new(Vec::new())));
    for (offset, piece) in (0..).step_by(MIB as usize).zip(bytes.chunks(MIB as usize)) {
        let answers = answers.clone();
        pool.with(|e| {
            e.files().write_mapped(
                handle,
                Source::new(offset, piece),
                Box::new(move |answer| answers.lock().push(answer)),
            )
        });
    }
    pool.sync(ino).unwrap();
    assert_eq!(*answers.lock(), vec![Ok(MIB as u32); 64]);
    assert_same(&Pool::mount(&shelf.crashed(1)).contents(ino).unwrap(), &bytes, "the file");
}

#[test]
fn a_record_that_the_tree_rejects_fails_its_call_and_nothing_is_committed_after_it() {
    let (shelf, model) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    // No call can bring this about, so it stands for a bug.
    pool.with(|e| e.files().catalog.misnumber_next_inode());
    assert!(matches!(pool.with(|e| e.files().make(ROOT, b"new", node(Kind::File))), Err(Error::Io(_))));
    assert!(matches!(pool.with(|e| e.files().unlink(ROOT, b"film")), Err(Error::Io(_))));
    assert!(matches!(pool.sync(ROOT), Err(Error::Io(_))));
    assert_eq!((pool.status().health, pool.events()), (Health::Failed, vec![EventKind::PoolFailed]));
    assert!(pool.status().problems[0].contains("mount it again"));
    model.assert_matches(&mut pool);
    pool.idle(Duration::from_secs(60));
    assert!(pool.close().is_err());
    model.assert_matches(&mut Pool::mount(&shelf));
}

#[test]
fn a_file_that_was_looked_up_opens_whole_after_a_rename_has_replaced_it() {
    let mut pool = Pool::mount(&formatted(1, MIN_DISK_SIZE, 1));
    let old = pool.put("playlist", b"old").unwrap();
    pool.put("next", b"new").unwrap();
    pool.with(|e| e.files().pin(old));
    pool.wait(|e, reply| e.files().rename(ROOT, b"next", ROOT, b"playlist", Rename::Replace, reply)).unwrap();
    for _ in 0..2 {
        assert_eq!(pool.contents(old).unwrap(), b"old");
    }
    pool.with(|e| e.files().unpin(old, 1));
    assert_eq!(pool.contents(old), Err(Error::NotFound));
}

#[test]
fn a_deleted_file_that_the_kernel_still_knows_gives_way_before_a_write_fails() {
    let mut pool = tight(100 * KIB);
    let ballast = pool.ino("ballast");
    pool.with(|e| e.files().pin(ballast));
    pool.with(|e| e.files().unlink(ROOT, b"ballast")).unwrap();
    pool.put("new", &noise(2, 4 * MIB)).unwrap();
    assert_eq!(pool.contents(ballast), Err(Error::Stale), "it must not read as zeros");
}

#[test]
fn sync_makes_every_file_durable() {
    let shelf = formatted(3, 32 * MIB, 2);
    let mut pool = Pool::mount(&shelf);
    let write = |number: u64| {
        let (ino, handle) = pool.create(&number.to_string()).unwrap();
        pool.write(handle, 0, &noise(number, 5000)).unwrap();
        (number, ino)
    };
    let files: Vec<_> = (0..100).map(write).collect();
    let began = pool.now();
    pool.wait(|e, reply| e.files().sync(reply)).unwrap();
    assert!(pool.now().since(began) < Duration::from_secs(2));
    let mut pool = Pool::mount(&shelf.crashed(1));
    assert!(files.into_iter().all(|(number, ino)| pool.contents(ino).unwrap() == noise(number, 5000)));
}

#[test]
fn a_write_that_was_lost_fails_its_fsync_even_after_a_sync_has_failed_for_it() {
    let (shelf, _) = stocked(2, 2);
    let mut pool = Pool::mount(&shelf);
    let song = pool.ino("song");
    let places = pool.extents_of(song)[0].places.clone();
    places.iter().for_each(|&place| rot(&shelf, place));
    let handle = pool.open_file(song, true).unwrap();
    pool.write(handle, 8 * KIB, &noise(1, 8 * KIB)).unwrap();
    assert!(matches!(pool.wait(|e, reply| e.files().sync(reply)), Err(Error::Io(_))));
    assert!(matches!(pool.sync(song), Err(Error::Io(_))));
    pool.sync(song).unwrap();
}
