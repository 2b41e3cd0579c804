//! What a real mount makes of playlists, viewers' names and recorders that come and go.

use crate::common::*;
use crate::stage::*;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

fn is_refused<T>(outcome: std::io::Result<T>) -> bool {
    outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Segments of 2 s. cmfs does not look into them, since the playlist gives their times.
fn playlist(names: impl Iterator<Item = String>, end: &str) -> String {
    let entries: String = names.map(|name| format!("#EXTINF:2.0,\n{name}\n")).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{entries}{end}")
}

fn store_segment(path: impl AsRef<Path>) {
    fs::write(path, noise(1, 2 * TITLE_RATE)).unwrap();
}

fn rates_of(pool: &Pool, file: &str) -> Vec<u64> {
    reservations(pool).iter().filter(|it| is_of(it, file)).map(|it| it["rate"].as_u64().unwrap()).collect()
}

#[test]
fn a_playlist_may_come_before_its_segments_and_name_them_in_any_way() {
    let pool = Pool::mounted("");
    fs::create_dir_all(pool.path("show/parts")).unwrap();
    let forms = ["parts/", "../show/parts/", "/videos/show/parts/", "https://cdn.example/show/parts/"];
    let names = (0..8).map(|n| format!("{}a%20{n}.bin?token=1", forms[n % 4]));
    fs::write(pool.path("show/index.m3u8"), playlist(names, "#EXT-X-ENDLIST\n")).unwrap();
    (0..8).for_each(|n| store_segment(pool.path(format!("show/parts/a {n}.bin"))));
    sleep(Duration::from_millis(1100));
    fs::read(pool.path("show/index.m3u8")).unwrap();
    for n in 0..7 {
        fs::read(pool.path(format!("show/parts/a {n}.bin"))).unwrap();
        eventually("the viewer has one place", || rates_of(&pool, "/show/index.m3u8") == [TITLE_RATE]);
    }
    assert_eq!(counter(&pool, "admitted"), 1);
}

#[test]
fn byte_ranges_make_a_title_and_a_list_of_songs_does_not() {
    let pool = Pool::mounted("");
    let size = 2 * TITLE_RATE;
    fs::write(pool.path("all.bin"), noise(1, 8 * size)).unwrap();
    let ranges = (0..8).map(|n| format!("#EXT-X-BYTERANGE:{size}@{}\nall.bin", n * size));
    fs::write(pool.path("ranges.m3u8"), playlist(ranges, "#EXT-X-ENDLIST\n")).unwrap();
    fs::write(pool.path("songs.m3u8"), "#EXTM3U\n#EXTINF:200,Song\nall.bin\n").unwrap();
    fs::write(pool.path("broken.mpd"), noise(2, 5000)).unwrap();
    ["songs.m3u8", "broken.mpd", "ranges.m3u8"]
        .iter()
        .for_each(|name| drop(fs::read(pool.path(name)).unwrap()));
    let mut file = File::open(pool.path("all.bin")).unwrap();
    file.read_exact(&mut vec![0; size as usize]).unwrap();
    assert_eq!((rates_of(&pool, "/ranges.m3u8"), counter(&pool, "admitted")), (vec![TITLE_RATE], 1));
}

#[test]
fn a_live_viewer_keeps_one_place_while_the_playlist_moves_on() {
    let mut stage = Stage::new(|pool| fs::create_dir(pool.path("live")).unwrap());
    let live = stage.pool.path("live");
    let publish = |n: usize| {
        store_segment(live.join(format!("{n}.bin")));
        let window = (n.saturating_sub(3)..=n).map(|n| format!("{n}.bin"));
        fs::write(live.join("index.tmp"), playlist(window, "")).unwrap();
        fs::rename(live.join("index.tmp"), live.join("index.m3u8")).unwrap();
    };
    for n in 0..6 {
        publish(n);
        fs::read(live.join("index.m3u8")).unwrap();
        fs::read(live.join(format!("{n}.bin"))).unwrap();
        if n == 1 {
            stage.top_up();
        }
    }
    eventually("the viewer has one place", || rates_of(&stage.pool, "/live/index.m3u8") == [TITLE_RATE]);
    stage.finish();
}

#[test]
fn a_name_in_the_path_tells_viewers_apart_and_is_not_listed() {
    let mut stage = Stage::new(|pool| write_wav(pool.path("film.wav"), FILM_RATE, 60));
    let root = stage.pool.mountpoint.clone();
    let open_as = |name: &str| File::open(root.join(format!(".cmfs-viewer={name}/film.wav")));
    let mut film = open_as("den \x1b[2J").unwrap();
    std::io::copy(&mut (&mut film).take(30 * FILM_RATE), &mut std::io::sink()).unwrap();
    drop(film);
    await_lingering(&stage.pool, "/film.wav");
    stage.top_up();
    assert!(is_refused(open_as("kitchen")) && is_refused(File::open(root.join("film.wav"))));
    open_as("den \x1b[2J").unwrap();
    let names = Vec::from_iter(
        streams(&stage.pool).into_iter().filter_map(|it| it["viewer"].as_str().map(String::from)),
    );
    assert!(
        !names.is_empty() && names.iter().all(|name| name.starts_with("den ") && !name.contains('\x1b')),
        "{names:?}"
    );
    assert!(!shell(&root, "ls -a").contains("cmfs-viewer"));
    stage.finish();
}

#[test]
fn a_refusal_does_not_wait() {
    let mut stage = Stage::new(|pool| write_wav(pool.path("film.wav"), FILM_RATE, 12));
    stage.fill();
    let refusal = |_| {
        let asked = Instant::now();
        assert!(is_refused(File::open(stage.pool.path("film.wav"))));
        asked.elapsed()
    };
    // The wait for a `release` takes 40 ms.
    assert!((0..20).map(refusal).min().unwrap() < Duration::from_millis(20));
    stage.finish();
}

#[test]
fn a_refused_overwrite_leaves_the_recording_whole() {
    let mut stage = Stage::new(|pool| {
        fs::create_dir(pool.path("door")).unwrap();
        fs::write(pool.path("door/a.ts"), "footage").unwrap();
        declare_rate(&pool.path("door"), FILM_RATE);
    });
    stage.fill();
    let path = stage.pool.path("door/a.ts");
    assert!(is_refused(File::create(&path)));
    assert_eq!(fs::read(&path).unwrap(), b"footage");
    File::options().write(true).open(&path).unwrap().set_len(0).unwrap();
    stage.finish();
}

#[test]
fn a_camera_s_place_is_held_across_a_crash() {
    let mut pool = Pool::mounted("");
    fs::create_dir(pool.path("door")).unwrap();
    let (mut file, piece, began) =
        (File::create(pool.path("door/a.ts")).unwrap(), noise(1, 10_000), Instant::now());
    let mut written = 0;
    while pool.status()["recording_folders"].as_array().unwrap().is_empty() {
        assert!(began.elapsed() < Duration::from_secs(120), "the camera is never recognised");
        while written < began.elapsed().as_millis() / 50 {
            file.write_all(&piece).unwrap();
            written += 1;
        }
        sleep(Duration::from_millis(50));
    }
    file.sync_all().unwrap();
    drop(file);
    pool.stop(nix::sys::signal::Signal::SIGKILL);
    pool.mount("");
    let held = &pool.status()["recording_folders"][0];
    assert_eq!((&held["folder"], &held["absent"]), (&"/door".into(), &1.into()));
    assert!((100_000..400_000).contains(&held["rate"].as_u64().unwrap()), "{held}");
    assert_mentions(&succeeds(cmfs().arg("status").arg(&pool.mountpoint)), &["/door", "1 camera", "15 min"]);
    assert_eq!(xattr::list(pool.path("door")).unwrap().count(), 0);
}
