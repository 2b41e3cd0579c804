//! `cmfs import`, `restripe` and `stat`, and the index of files that arrive by other means, through a real mount.

use crate::common::{
    BALLAST, GIB, KIB, MIB, Pool, Running, cmfs, eventually, fails, noise, seed, stat, succeeds, wav,
};
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant, UNIX_EPOCH};

const FPS: u64 = 25;

/// A film whose rate swings between 200 and 900 kB/s.
struct Film {
    bytes: Vec<u8>,
    /// Where each frame starts.
    frames: Vec<u64>,
}

impl Film {
    fn new(seconds: u64) -> Film {
        let mut film = Film { bytes: b"FLV\x01\x01\0\0\0\x09\0\0\0\0".to_vec(), frames: Vec::new() };
        for frame in 0..seconds * FPS {
            let len = [8000u32, 36_000, 20_000][(frame / FPS / 14 % 3) as usize];
            let time = (frame * 1000 / FPS) as u32;
            film.frames.push(film.bytes.len() as u64);
            let header =
                [&[9], &len.to_be_bytes()[1..], &time.to_be_bytes()[1..], &[0, 0, 0, 0, 0x22]].concat();
            film.bytes
                .extend([header, noise(frame, u64::from(len) - 1), (len + 11).to_be_bytes().into()].concat());
        }
        film
    }

    /// Judged by the film's own frames, and not by what the pool says of them.
    #[track_caller]
    fn assert_cut_by_time(&self, path: &Path) {
        let (file, blocks) = (stat(path), blocks(path));
        assert_eq!((&file["layout"], &file["format"]), (&"ctl".into(), &"flv".into()));
        let time_at = |offset| self.frames.partition_point(|&start| start < offset) as f64 / FPS as f64;
        let whole = &blocks[..blocks.len() - 1];
        let mut times: Vec<f64> = whole.iter().map(|&(at, len)| time_at(at + len) - time_at(at)).collect();
        let mut lengths: Vec<u64> = whole.iter().map(|block| block.1).collect();
        times.sort_by(f64::total_cmp);
        lengths.sort();
        assert!(whole.len() >= 5 && lengths[whole.len() - 1] > 3 * lengths[0], "{lengths:?}");
        assert!(times[whole.len() - 1] < 1.15 * times[0], "{times:?}");
        assert!(fs::read(path).unwrap() == self.bytes);
    }
}

fn pool() -> Pool {
    let mut pool = Pool::with_room(128 * MIB, &["--block-size", "4MiB"]);
    pool.mount("");
    pool
}

/// Each block's offset and length.
fn blocks(path: &Path) -> Vec<(u64, u64)> {
    let block = |block: &Value| (block["offset"].as_u64().unwrap(), block["length"].as_u64().unwrap());
    stat(path)["blocks"].as_array().unwrap().iter().map(block).collect()
}

#[track_caller]
fn assert_cut_by_size(path: &Path) {
    let blocks = blocks(path);
    assert_eq!(stat(path)["layout"], "fixed");
    // A block that was flushed before it was full is stored in parts.
    let count = path.metadata().unwrap().len().div_ceil(4 * MIB);
    let starts_a_block = |nth| blocks.iter().any(|block| block.0 == nth * 4 * MIB);
    assert!(count > 2 && (0..count).all(starts_a_block), "{blocks:?}");
}

fn await_jobs(pool: &Pool) {
    let finished = |job: &Value| job["finished"] == true;
    eventually("the recutting ends", || pool.status()["jobs"].as_array().unwrap().iter().all(finished));
}

fn import(flags: &[&str], source: &Path, dest: &Path) -> Command {
    let mut command = cmfs();
    command.arg("import").args(flags).arg(source).arg(dest);
    command
}

fn names(directory: &Path) -> Vec<String> {
    let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = fs::read_dir(directory).into_iter().flatten().map(name).collect();
    names.retain(|name| name != BALLAST);
    names.sort();
    names
}

#[test]
fn import_cuts_blocks_of_equal_playing_time() {
    let (mut pool, film) = (pool(), Film::new(84));
    let source = pool.scratch("film");
    fs::write(&source, &film.bytes).unwrap();
    succeeds(&mut import(&[], &source, &pool.mountpoint));
    await_jobs(&pool);
    film.assert_cut_by_time(&pool.path("film"));
    let written = |disk: &Value| disk["written_bytes"].as_u64().unwrap();
    let written: u64 = pool.status()["disks"].as_array().unwrap().iter().map(written).sum();
    assert!(written < 3 * film.bytes.len() as u64, "two copies, each written once, and not {written} bytes");
    succeeds(&mut import(&["--layout", "fixed"], &source, &pool.path("plain")));
    assert_cut_by_size(&pool.path("plain"));
    assert_eq!(stat(&pool.path("plain"))["duration_s"].as_f64().unwrap().round(), 84.0);

    pool.remount("");
    film.assert_cut_by_time(&pool.path("film"));
    let text = succeeds(cmfs().arg("stat").arg(pool.path("film")));
    assert!(
        text.contains("layout     ctl") && text.contains("0:01:24.0") && text.contains("disk1.img@"),
        "{text}"
    );
}

#[test]
fn import_keeps_what_a_tree_is_made_of() {
    let pool = pool();
    let (source, copy) = (pool.scratch("library"), pool.path("new/library"));
    fs::create_dir_all(source.join("a/empty")).unwrap();
    fs::write(source.join("a/song"), wav(100_000, 12)).unwrap();
    fs::write(source.join("nothing"), "").unwrap();
    File::create(source.join("holes")).unwrap().write_all_at(b"end", 64 * MIB).unwrap();
    fs::hard_link(source.join("a/song"), source.join("same song")).unwrap();
    symlink("a/absent", source.join("link")).unwrap();
    nix::unistd::mkfifo(&source.join("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let has_attributes = xattr::set(source.join("a/song"), "user.artist", b"nobody").is_ok();
    for (name, mode) in [("a/song", 0o440), ("a", 0o750)] {
        File::open(source.join(name))
            .unwrap()
            .set_modified(UNIX_EPOCH + Duration::new(1 << 30, 123))
            .unwrap();
        fs::set_permissions(source.join(name), Permissions::from_mode(mode)).unwrap();
    }

    assert!(succeeds(&mut import(&[], &source, &pool.path("new"))).contains("Imported 3 files"));
    let inode = |name| copy.join(name).metadata().unwrap().ino();
    let first = inode("a/song");
    assert!(succeeds(&mut import(&[], &source, &pool.path("new"))).contains("4 already there"));
    assert_eq!((inode("a/song"), inode("same song")), (first, first));
    assert_eq!(names(&copy), ["a", "holes", "link", "nothing", "same song"]);
    for name in ["", "a", "a/empty", "a/song", "holes", "link", "nothing"] {
        let facts = |root: &Path| {
            let found = root.join(name).symlink_metadata().unwrap();
            (found.mode(), found.modified().unwrap(), fs::read(root.join(name)).ok())
        };
        assert!(facts(&copy) == facts(&source), "{name}");
    }
    assert!(copy.join("holes").metadata().unwrap().blocks() * 512 < 16 * MIB);
    assert_eq!(xattr::get(copy.join("a/song"), "user.artist").unwrap().is_some(), has_attributes);

    fs::write(source.join("nothing"), "something").unwrap();
    assert!(succeeds(&mut import(&[], &source.join("."), &copy)).contains("Imported 1 file "));
    assert_eq!(fs::read(copy.join("nothing")).unwrap(), b"something");
}

#[test]
fn an_interrupted_import_is_finished_by_running_it_again() {
    let pool = pool();
    let (source, copy) = (pool.scratch("films"), pool.path("films"));
    fs::create_dir(&source).unwrap();
    fs::write(source.join("first"), wav(100_000, 12)).unwrap();
    fs::write(source.join("second"), noise(1, 8 * MIB)).unwrap();
    // Reading this hole outlasts the test, so the import is always caught in the middle.
    let second = File::options().write(true).open(source.join("second")).unwrap();
    second.set_len(1024 * GIB).unwrap();
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut running = Running::spawn(&mut import(&[], &source, &pool.mountpoint));
        let written = |name: &String| copy.join(name).metadata().is_ok_and(|found| found.len() == 8 * MIB);
        eventually("the second file is under way", || names(&copy).iter().any(written));
        assert!(fails(&mut import(&[], &source, &pool.mountpoint)).contains("another import"));
        running.signal(signal);
        assert!(!running.wait().success());
        assert_eq!(names(&copy).len(), if signal == Signal::SIGINT { 1 } else { 2 });
        assert!(!copy.join("second").exists());
    }
    second.set_len(8 * MIB).unwrap();
    assert!(succeeds(&mut import(&[], &source, &pool.mountpoint)).contains("1 already there"));
    assert_eq!(names(&copy), ["first", "second"]);
    assert!(fs::read(copy.join("second")).unwrap() == noise(1, 8 * MIB));
}

#[test]
fn a_file_that_does_not_play_is_stored_without_a_rate_unless_given_one() {
    let (pool, whole) = (pool(), Film::new(30).bytes);
    // A recording whose table of samples was never written.
    let cut = &[&b"\0\0\0\x10ftypisom\0\0\0\0\0\0\0\0mdat"[..], &noise(1, MIB)].concat()[..];
    let source = pool.scratch("cut");
    fs::write(&source, cut).unwrap();
    let output = import(&[], &source, &pool.path("imported")).output().unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains("no table of samples")
    );
    fs::write(pool.path("copied"), cut).unwrap();
    fs::write(pool.path("whole"), &whole).unwrap();
    eventually("the last file is indexed", || stat(&pool.path("whole"))["format"] == "flv");
    for name in ["imported", "copied"] {
        assert_eq!(stat(&pool.path(name))["mean_rate"], Value::Null);
        assert!(fs::read(pool.path(name)).unwrap() == cut);
    }

    succeeds(&mut import(&["--rate", "2Mbit"], &source, &pool.path("rated")));
    let rated = stat(&pool.path("rated"));
    assert_eq!(
        (&rated["mean_rate"], &rated["declared"], &rated["layout"]),
        (&250_000.into(), &true.into(), &"ctl".into())
    );
    assert!(fs::read(pool.path("rated")).unwrap() == cut);
}

#[test]
fn a_directory_under_ctl_recuts_what_arrives() {
    let (pool, film) = (pool(), Film::new(84));
    let (source, copy) = (pool.scratch("film"), pool.path("films/deeper/film"));
    fs::write(&source, &film.bytes).unwrap();
    fs::create_dir(pool.path("films")).unwrap();
    xattr::set(pool.path("films"), "user.cmfs.layout", b"ctl").unwrap();
    fs::create_dir(pool.path("films/deeper")).unwrap();
    succeeds(Command::new("cp").arg("-p").arg(&source).arg(&copy));
    eventually("the film is indexed", || stat(&copy)["format"] == "flv");
    File::open(&copy).unwrap().sync_all().unwrap();
    await_jobs(&pool);
    film.assert_cut_by_time(&copy);
    assert_eq!(copy.metadata().unwrap().modified().unwrap(), source.metadata().unwrap().modified().unwrap());
}

#[test]
fn a_file_reads_the_same_while_it_is_recut() {
    let (mut pool, film) = (pool(), Film::new(84));
    let path = pool.path("films/film");
    fs::create_dir(pool.path("films")).unwrap();
    fs::write(&path, &film.bytes).unwrap();
    File::open(&path).unwrap().sync_all().unwrap();
    assert_cut_by_size(&path);
    eventually("the film is indexed", || stat(&path)["format"] == "flv");
    pool.remount("emulate=hdd-7200,cache=32M");
    let (file, mut random) = (File::open(&path).unwrap(), fastrand::Rng::with_seed(seed(1)));
    let mut restripe = |arguments: &[&str], target: &str| {
        let mut running = Running::spawn(cmfs().arg("restripe").args(arguments).arg(pool.path(target)));
        eventually("the recutting ends", || {
            let mut part = vec![0; random.usize(1..MIB as usize)];
            let at = random.usize(..film.bytes.len() - part.len());
            file.read_exact_at(&mut part, at as u64).unwrap();
            assert!(part == film.bytes[at..at + part.len()], "at {at}");
            running.exit_status().is_some()
        });
        assert!(running.wait().success());
    };
    restripe(&[], "films/film");
    film.assert_cut_by_time(&path);
    restripe(&["--layout", "fixed"], "films");
    assert_cut_by_size(&path);
    drop(file);
    pool.remount("");
    assert!(fs::read(&path).unwrap() == film.bytes);
}

#[test]
fn close_does_not_wait_for_the_index() {
    let mut pool = pool();
    let path = pool.path("film");
    fs::write(&path, Film::new(42).bytes).unwrap();
    // On this slow disk, with nothing cached, indexing takes seconds.
    pool.remount("emulate=quantum-viking");
    let file = File::options().append(true).open(&path).unwrap();
    let last_frame = [9, 0, 0, 2, 0, 0xc3, 0x50, 0, 0, 0, 0, 0x22, 0, 0, 0, 0, 13];
    std::io::Write::write_all(&mut &file, &last_frame).unwrap();
    let start = Instant::now();
    drop(file);
    let closing = start.elapsed();
    eventually("the film is indexed", || {
        stat(&path)["duration_s"].as_f64().is_some_and(|seconds| seconds > 49.0)
    });
    println!("closed in {closing:?}, indexed in {:?}", start.elapsed());
    assert!(closing < start.elapsed() / 2);
}

#[test]
fn mistakes_are_named_before_anything_is_written() {
    let pool = pool();
    let (file, other) = (pool.scratch("a/file"), pool.scratch("b/file"));
    for path in [&file, &other, &pool.path("dir/file")] {
        fs::create_dir(path.parent().unwrap()).unwrap();
        fs::write(path, noise(1, KIB)).unwrap();
    }
    let dest = pool.path("dest");
    let expect = |command: &mut Command, reason: &str| {
        let message = fails(command);
        assert!(message.contains(reason), "{message}");
    };
    expect(&mut import(&[], &file, &pool.scratch("outside/x")), "not in a mounted cmfs pool");
    expect(import(&[], &file, &pool.scratch("absent")).arg(&dest), "absent: No such file");
    expect(import(&[], &file, &other).arg(&dest), "have the same name");
    expect(&mut import(&[], &pool.path("dir"), &pool.path("dir/inside")), "into itself");
    expect(&mut import(&[], &pool.path("dir"), &pool.mountpoint), "already at its destination");
    expect(&mut import(&[], &pool.scratch("a"), &pool.path("dir/file")), "is not a directory");
    expect(&mut import(&["--rate", "25M"], &file, &dest), "ambiguous");
    expect(cmfs().arg("stat").arg(&file), "not in a mounted cmfs pool");
    expect(cmfs().arg("restripe").arg(&dest), "No such file");
    assert_eq!(
        (names(&pool.mountpoint), names(&pool.path("dir"))),
        (vec!["dir".into()], vec!["file".into()])
    );
    assert!(!pool.scratch("outside").exists());
}

#[test]
fn a_full_pool_stops_the_import_and_keeps_no_part() {
    let mut pool = Pool::format(&[64 * MIB], &["--block-size", "1MiB"]);
    pool.mount("");
    let source = pool.scratch("films");
    fs::create_dir(&source).unwrap();
    for (name, seconds) in [("a", 1), ("b", 80), ("c", 1)] {
        fs::write(source.join(name), wav(1_000_000, seconds)).unwrap();
    }
    let message = fails(&mut import(&[], &source, &pool.mountpoint));
    assert!(message.contains("films/b") && message.contains("No space left"), "{message}");
    assert_eq!(names(&pool.path("films")), ["a"]);
}

#[test]
fn import_goes_ahead_where_a_recorder_is_refused() {
    let pool = Pool::mounted("cache=256M");
    let (source, cameras) = (pool.scratch("song"), pool.path("cameras"));
    fs::write(&source, wav(100_000, 12)).unwrap();
    fs::create_dir(&cameras).unwrap();
    xattr::set(&cameras, "user.cmfs.rate", b"100Mbit").unwrap();
    let record = |nth: usize| File::create(cameras.join(nth.to_string()));
    let recorders: Vec<_> = (0..100).map(record).collect();
    assert_eq!(recorders[99].as_ref().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    succeeds(&mut import(&[], &source, &cameras));
    assert_eq!(cameras.join("song").metadata().unwrap().len(), source.metadata().unwrap().len());
}
