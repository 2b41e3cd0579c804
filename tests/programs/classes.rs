//! Who is a stream, and what becomes of one that does not fit.

use crate::common::*;
use crate::stage::*;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

const PLACES: usize = 40;

/// A pool with `film.wav`, and with files that take a reservation but no space. `epic` needs several places,
/// so a full pool refuses it even if its capacity has drifted.
fn pool_with(options: &str) -> Pool {
    let mut pool = slow_pool();
    write_wav(pool.path("film.wav"), TITLE_RATE, 12);
    fs::create_dir(pool.path("guests")).unwrap();
    for name in (0..PLACES).flat_map(|number| [format!("{number}"), format!("guests/{number}")]) {
        File::create(pool.path(&name)).unwrap().set_len(GIB).unwrap();
        declare_rate(&pool.path(&name), TITLE_RATE);
    }
    for (name, rate) in [("epic", FILM_RATE), ("too fast", GIB)] {
        File::create(pool.path(name)).unwrap().set_len(12 * rate).unwrap();
        declare_rate(&pool.path(name), rate);
    }
    slow_down(&mut pool, options);
    pool
}

/// Opens files until one is refused.
fn take_places(directory: &Path) -> Vec<File> {
    let open = |number: usize| match File::open(directory.join(number.to_string())) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        opened => Some(opened.unwrap()),
    };
    let places: Vec<_> = (0..PLACES).map_while(open).collect();
    assert!(places.len() < PLACES, "the pool refuses nobody");
    places
}

fn class_of(pool: &Pool, file: &str) -> String {
    let stream = streams(pool).into_iter().find(|stream| is_of(stream, file));
    stream.map_or(String::new(), |stream| stream["class"].as_str().unwrap().to_owned())
}

fn may_read(pool: &Pool, program: &str) -> bool {
    let mut command = Command::new("sh");
    let output =
        command.args(["-c", &format!("{program} epic")]).current_dir(&pool.mountpoint).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() || complaint.contains("Resource temporarily unavailable"), "{complaint}");
    output.status.success()
}

#[test]
fn only_players_are_refused() {
    let pool = pool_with("background=head:-sha1sum");
    write_wav(pool.path("jingle.wav"), TITLE_RATE, 2);
    fs::write(pool.path("notes"), noise(1, MIB)).unwrap();
    let _places = take_places(&pool.mountpoint);
    for player in ["cat", "tail -c 1", "sha1sum"] {
        assert!(!may_read(&pool, player), "{player}");
    }
    for background in ["ionice -c3 tail -c 1", "head -c 1", "md5sum"] {
        assert!(may_read(&pool, background), "{background}");
    }
    assert!(fs::read(pool.path("jingle.wav")).is_ok() && fs::read(pool.path("notes")).is_ok());
    let status = pool.status();
    let last = status["refusals"].as_array().unwrap().last().unwrap();
    assert!(last["program"] == "sha1sum" && is_of(last, "epic"), "{last}");
}

#[test]
fn real_time_priority_is_guaranteed() {
    if !is_root() {
        return eprintln!("skipped: real-time I/O priority needs root");
    }
    let pool = pool_with("");
    let mut player = Command::new("ionice");
    let _player =
        Running::spawn(player.args(["-c1", "sh", "-c", "exec sleep 600 <$0"]).arg(pool.path("film.wav")));
    eventually("the player is guaranteed", || class_of(&pool, "film.wav") == "guaranteed");
}

#[test]
fn a_probe_leaves_nothing_behind_and_a_player_lingers_briefly() {
    let pool = pool_with("");
    let mut places = take_places(&pool.mountpoint);
    places.truncate(places.len() - 3);
    eventually("the places are free", || reservations(&pool).len() <= places.len());
    File::open(pool.path("film.wav")).unwrap().read_exact(&mut [0; 4096]).unwrap();
    eventually("the probe has closed", || class_of(&pool, "film.wav") != "stream");
    assert_eq!(class_of(&pool, "film.wav"), "");

    let viewer = Viewer::start(pool.path("film.wav"), TITLE_RATE).unwrap();
    sleep(Duration::from_secs(3));
    viewer.stop();
    await_lingering(&pool, "film.wav");
    eventually("it ends", || class_of(&pool, "film.wav").is_empty());
}

#[test]
fn a_file_too_fast_for_the_idle_pool_is_still_served() {
    let pool = pool_with("");
    let mut file = File::open(pool.path("too fast")).unwrap();
    file.read_exact(&mut [0; 4096]).unwrap();
    assert_eq!(class_of(&pool, "too fast"), "background");
    eventually("the log warns", || pool.log().contains("too fast even for the idle pool"));
}

#[test]
fn a_paused_player_lapses_and_resumes_and_a_steady_reader_is_promoted() {
    let pool = pool_with("");
    fs::write(pool.path("unknown"), noise(1, 24 * MIB)).unwrap();
    let mut paused = File::open(pool.path("film.wav")).unwrap();
    let mut second = vec![0; TITLE_RATE as usize];
    paused.read_exact(&mut second).unwrap();
    assert_eq!(class_of(&pool, "film.wav"), "stream");

    let steady = Viewer::start(pool.path("unknown"), TITLE_RATE / 2).unwrap();
    eventually("the steady reader is a stream", || class_of(&pool, "unknown") == "stream");
    drop(steady);
    eventually("the pause has lapsed", || class_of(&pool, "film.wav") == "idle");

    let mut places = take_places(&pool.mountpoint);
    paused.read_exact(&mut second).expect("a read is never refused");
    places.truncate(places.len() - 3);
    eventually("the player has its place again", || {
        paused.read_exact(&mut second[..4096]).unwrap();
        class_of(&pool, "film.wav") == "stream"
    });
}

#[test]
fn admission_wait_waits_for_room_and_then_refuses() {
    let pool = pool_with("admission_wait=3");
    let began = Instant::now();
    let mut places = take_places(&pool.mountpoint);
    assert!(began.elapsed() >= Duration::from_secs(3));
    let epic = pool.path("epic");
    let waiting = std::thread::spawn(|| File::open(epic));
    sleep(Duration::from_millis(300));
    assert!(!waiting.is_finished());
    places.clear();
    waiting.join().unwrap().unwrap();
}

#[test]
fn overload_background_serves_the_extra_player_from_slack() {
    let pool = pool_with("overload=background");
    let _places: Vec<_> =
        (0..PLACES).map(|number| File::open(pool.path(number.to_string())).unwrap()).collect();
    let (mut extra, mut film) = (File::open(pool.path("film.wav")).unwrap(), Vec::new());
    assert_eq!(class_of(&pool, "film.wav"), "postponed");
    assert!(reservations(&pool).len() < PLACES);
    extra.read_to_end(&mut film).unwrap();
    assert!(film == wav(TITLE_RATE, 12));
}

#[test]
fn a_share_is_neither_exceeded_nor_taken_by_others() {
    let user = nix::unistd::geteuid();
    let whole = take_places(&pool_with("").mountpoint).len();
    let limited = take_places(&pool_with(&format!("share={user}:30%")).mountpoint).len();
    assert!((1..=whole / 2).contains(&limited), "{limited} of {whole}");

    let pool = pool_with("share=/guests:50%");
    let (others, guests) = (take_places(&pool.mountpoint), take_places(&pool.path("guests")));
    assert!(
        others.len() < whole && guests.len() >= whole / 4,
        "{} and {} of {whole}",
        others.len(),
        guests.len()
    );
}
