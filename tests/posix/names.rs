//! Directories, links and renames.

use crate::common::*;
use crate::errno;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, RenameFlags, renameat2};
use nix::sys::stat::Mode;
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileTypeExt, MetadataExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;

fn names(directory: &Path) -> BTreeSet<OsString> {
    let all = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name());
    all.filter(|name| name != BALLAST).collect()
}

#[test]
fn links_special_files_and_inode_numbers_survive_a_remount() {
    let mut pool = Pool::mounted("");
    fs::write(pool.path("file"), "one").unwrap();
    fs::hard_link(pool.path("file"), pool.path("hard")).unwrap();
    symlink("file", pool.path("soft")).unwrap();
    nix::unistd::mkfifo(&pool.path("fifo"), Mode::S_IRWXU).unwrap();
    UnixListener::bind(pool.path("socket")).unwrap();
    fs::create_dir_all(pool.path("directory/inner")).unwrap();
    let inodes = |pool: &Pool| -> BTreeSet<_> {
        let entries = fs::read_dir(&pool.mountpoint).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name(), entry.ino(), entry.metadata().unwrap().ino())).collect()
    };
    let before = inodes(&pool);

    pool.remount("");
    assert_eq!(inodes(&pool), before);
    fs::write(pool.path("hard"), "two").unwrap();
    assert_eq!(fs::read_to_string(pool.path("soft")).unwrap(), "two");
    let stat = |name| pool.path(name).symlink_metadata().unwrap();
    assert_eq!((stat("file").nlink(), stat("directory").nlink()), (2, 3));
    assert!(stat("fifo").file_type().is_fifo() && stat("socket").file_type().is_socket());
    fs::remove_file(pool.path("hard")).unwrap();
    assert_eq!(stat("file").nlink(), 1);
}

#[test]
fn a_name_may_hold_any_bytes() {
    let mut pool = Pool::mounted("");
    let every_byte: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').collect();
    let wanted =
        [&every_byte[..], b"\xff\xfe", b"line\nbreak", b"...", "é".as_bytes(), "e\u{301}".as_bytes()];
    let wanted = BTreeSet::from(wanted.map(|name| OsStr::from_bytes(name).to_owned()));
    for name in &wanted {
        fs::write(pool.path(name), name.as_bytes()).unwrap();
    }
    pool.remount("");
    assert_eq!(names(&pool.mountpoint), wanted);
    assert!(wanted.iter().all(|name| fs::read(pool.path(name)).unwrap() == name.as_bytes()));
}

#[test]
fn every_rename_flag_works() {
    let mut pool = Pool::mounted("");
    fs::write(pool.path("file"), "text").unwrap();
    fs::create_dir_all(pool.path("deep/directory")).unwrap();
    let rename = |from, to, flags| renameat2(AT_FDCWD, &pool.path(from), AT_FDCWD, &pool.path(to), flags);
    assert_eq!(rename("file", "deep/directory", RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
    rename("file", "deep/directory", RenameFlags::RENAME_EXCHANGE).unwrap();
    rename("deep/directory", "moved", RenameFlags::RENAME_NOREPLACE).unwrap();
    rename("moved", "last", RenameFlags::RENAME_WHITEOUT).unwrap();
    for _ in 0..2 {
        let whiteout = pool.path("moved").metadata().unwrap();
        assert!(whiteout.file_type().is_char_device() && whiteout.rdev() == 0);
        assert_eq!(fs::read_to_string(pool.path("last")).unwrap(), "text");
        assert!(pool.path("file").is_dir());
        assert_eq!(pool.path("deep").metadata().unwrap().nlink(), 2);
        pool.remount("");
    }
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_others_come_and_go() {
    let pool = Pool::mounted("");
    let lasting: BTreeSet<OsString> = (0..1500).map(|number| format!("lasting-{number}").into()).collect();
    for (number, name) in lasting.iter().enumerate() {
        File::create(pool.path(name)).unwrap();
        File::create(pool.path(format!("doomed-{number}"))).unwrap();
    }
    let mut seen = Vec::new();
    for (step, entry) in fs::read_dir(&pool.mountpoint).unwrap().enumerate() {
        seen.push(entry.unwrap().file_name());
        if step < lasting.len() {
            fs::remove_file(pool.path(format!("doomed-{}", step * 7 % lasting.len()))).unwrap();
            File::create(pool.path(format!("new-{step}"))).unwrap();
        }
    }
    seen.retain(|name| lasting.contains(name));
    seen.sort();
    assert!(seen.iter().eq(&lasting));
    assert_eq!(names(&pool.mountpoint).len(), 2 * lasting.len());
}

#[test]
fn the_kernel_remembers_no_absence_or_listing_for_too_long() {
    let pool = Pool::mounted("");
    assert_eq!(errno(pool.path("late").metadata()), Errno::ENOENT);
    assert!(names(&pool.mountpoint).is_empty());
    fs::create_dir(pool.path("early")).unwrap();
    assert_eq!(names(&pool.mountpoint), ["early".into()].into());
    fs::rename(pool.path("early"), pool.path("late")).unwrap();
    assert_eq!(names(&pool.mountpoint), ["late".into()].into());

    let held = File::open(pool.path("late")).unwrap();
    fs::remove_dir(pool.path("late")).unwrap();
    assert_eq!(held.metadata().unwrap().nlink(), 0);
    assert!(names(&pool.mountpoint).is_empty());
}

#[test]
fn a_name_that_is_being_replaced_always_opens_and_is_whole() {
    let pool = Pool::mounted("");
    let playlist = |version: u32| format!("#EXTM3U {version:04}\n").repeat(100);
    fs::write(pool.path("live.m3u8"), playlist(0)).unwrap();
    std::thread::scope(|scope| {
        let publisher = scope.spawn(|| {
            for version in 1..150 {
                fs::write(pool.path("live.tmp"), playlist(version)).unwrap();
                fs::rename(pool.path("live.tmp"), pool.path("live.m3u8")).unwrap();
            }
        });
        while !publisher.is_finished() {
            let text = fs::read_to_string(pool.path("live.m3u8")).unwrap();
            assert_eq!(text, playlist(text[8..12].parse().unwrap()));
        }
    });
}

#[test]
fn a_moved_directory_lists_its_new_parent() {
    let pool = Pool::mounted("");
    ["old/moved", "new/other"].iter().for_each(|path| fs::create_dir_all(pool.path(path)).unwrap());
    let listed_parent = |path: &str| {
        let mut directory = nix::dir::Dir::open(&pool.path(path), OFlag::O_RDONLY, Mode::empty()).unwrap();
        let entries: Vec<_> = directory.iter().map(Result::unwrap).collect();
        entries.iter().find(|entry| entry.file_name() == c"..").unwrap().ino()
    };
    let [old, new] = ["old", "new"].map(|name| pool.path(name).metadata().unwrap().ino());
    assert_eq!(listed_parent("old/moved"), old);
    fs::rename(pool.path("old/moved"), pool.path("new/moved")).unwrap();
    assert_eq!(listed_parent("new/moved"), new);

    fs::create_dir(pool.path("old/third")).unwrap();
    assert_eq!(listed_parent("old/third"), old);
    let (third, moved) = (pool.path("old/third"), pool.path("new/moved"));
    renameat2(AT_FDCWD, &third, AT_FDCWD, &moved, RenameFlags::RENAME_EXCHANGE).unwrap();
    assert_eq!(["old/third", "new/moved"].map(listed_parent), [old, new]);
}
