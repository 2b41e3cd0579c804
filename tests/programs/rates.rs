//! Files that are awkward, unfinished or unknown get their rates in a mounted pool.

use crate::common::*;
use crate::stage::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

#[track_caller]
fn assert_near(what: &str, value: &Value, truth: f64, part: f64) {
    assert!(
        value.as_f64().is_some_and(|value| (value / truth - 1.0).abs() <= part),
        "{what}: {value}, not {truth}"
    );
}

fn await_indexing(pool: &Pool) {
    eventually("indexing ends", || {
        pool.status()["indexing"] == serde_json::json!({"waiting": 0, "again": null})
    });
}

fn holds_reservation(pool: &Pool, file: &str) -> bool {
    reservations(pool).iter().any(|stream| is_of(stream, file) && stream["direction"] == "read")
}

#[test]
fn awkward_files_get_their_playing_times_in_a_pool_and_outside() {
    let mut pool = Pool::mounted_with_room(GIB, "");
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/media/awkward.sh");
    let list = succeeds(Command::new("bash").arg(script).arg(pool.scratch("made")));
    succeeds(Command::new("cp").arg("-r").arg(pool.scratch("made")).arg(pool.path("copied")));
    succeeds(cmfs().arg("import").arg(pool.scratch("made/.")).arg(pool.path("imported")));
    await_indexing(&pool);
    pool.remount("");
    assert_eq!(list.lines().count(), 68);
    for (name, seconds) in list.lines().map(|line| line.split_once(' ').unwrap()) {
        let source = if name.starts_with("whole.") { "ffprobe" } else { "container" };
        for folder in ["copied", "imported"] {
            let file = stat(&pool.path(folder).join(name));
            assert_near(name, &file["duration_s"], seconds.parse().unwrap(), 0.04);
            assert_eq!(file["rate_source"], source, "{name}");
        }
    }
    let probe = |name: &str| succeeds(cmfs().arg("probe").arg(pool.scratch("made").join(name)));
    assert_mentions(&probe("bad-sync.ts"), &["skipped    188 B of damage at offset 376000", "its container"]);
    assert_mentions(&probe("junk-first.ts"), &["500 B before the first packet"]);
    assert_mentions(&probe("zerotail-b.flv"), &["64 KiB after the last whole packet"]);
    assert_mentions(&probe("cut-fast.mp4"), &["cut off"]);
    assert_mentions(&probe("whole.wmv"), &["asf", "rate from  ffprobe"]);
    assert!(!probe("split.flac").contains("cut off"));
    assert_mentions(&succeeds(cmfs().arg("stat").arg(pool.path("copied/whole.ac3"))), &["from ffprobe"]);

    pool.unmount();
    succeeds(cmfs().arg("fsck").args(&pool.disks));
    succeeds(cmfs().arg("export").args(&pool.disks).arg(pool.scratch("out")));
    succeeds(Command::new("diff").arg("-r").args(["made", "out/imported"].map(|name| pool.scratch(name))));
}

#[test]
fn recordings_have_a_rate_while_they_grow_and_after_ffmpeg_is_killed() {
    let pool = Pool::mounted("");
    encode(&pool.scratch("camera.mkv"), 30);
    let input = format!("-readrate 10 -stream_loop -1 -i {}", pool.scratch("camera.mkv").display());
    let rate = fs::metadata(pool.scratch("camera.mkv")).unwrap().len() as f64 / 30.0;
    let names = ["live.ts", "live.mkv", "live.flv", "live.mp4"];
    let outputs = names.map(|name| format!("-c copy -movflags frag_keyframe+empty_moov {name}")).join(" ");
    let mut recorder = Running::spawn(&mut ffmpeg(&pool.path(""), &format!("{input} {outputs}")));
    for name in names {
        let path = pool.path(name);
        eventually("it is long enough", || path.exists() && stat(&path)["duration_s"].as_f64() > Some(12.0));
        assert_eq!(stat(&path)["growing"], true);
        assert_near(name, &stat(&path)["mean_rate"], rate, 0.25);
        let viewer = Viewer::start(&path, rate as u64).unwrap();
        assert!(holds_reservation(&pool, name), "{name}");
        viewer.stop();
    }
    recorder.signal(Signal::SIGKILL);
    recorder.wait();
    for name in names {
        eventually("it is closed", || stat(&pool.path(name))["growing"] == false);
        let count = "ffprobe -v quiet -select_streams v -count_packets -show_entries stream=nb_read_packets";
        let frames = shell(&pool.path(""), &format!("{count} -of default=nw=1:nk=1 {name}"));
        assert_near(
            name,
            &stat(&pool.path(name))["duration_s"],
            frames.lines().next().unwrap().parse::<f64>().unwrap() / 10.0,
            0.1,
        );
    }
}

/// Writes `seconds` of a WAV of open length from another process, which keeps the file open.
fn record(pool: &Pool, name: &str, seconds: u64) -> (Running, File) {
    let fifo = pool.scratch(format!("{name}.fifo"));
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let script = r#"exec cat "$0" >"$1""#;
    let recorder = Running::spawn(Command::new("sh").args(["-c", script]).arg(&fifo).arg(pool.path(name)));
    let (mut pipe, mut bytes) = (File::options().write(true).open(fifo).unwrap(), wav(FILM_RATE, seconds));
    bytes[40..44].fill(0xff);
    pipe.write_all(&bytes).unwrap();
    eventually("it is written", || fs::metadata(pool.path(name)).unwrap().len() == bytes.len() as u64);
    (recorder, pipe)
}

#[test]
fn a_viewer_of_a_growing_file_is_admitted_or_refused_like_any_other() {
    let mut stage = Stage::new(|_| {});
    let (_early_recorder, mut early) = record(&stage.pool, "early.wav", 1);
    let (_recorder, _pipe) = record(&stage.pool, "live.wav", 12);
    let open = File::open(stage.pool.path("early.wav")).unwrap();
    assert!(!holds_reservation(&stage.pool, "early.wav"));
    early.write_all(&noise(1, 20 * FILM_RATE)).unwrap();
    eventually("the viewer who came early gets its place", || holds_reservation(&stage.pool, "early.wav"));
    stage.fill();
    assert_eq!(File::open(stage.pool.path("live.wav")).unwrap_err().kind(), ErrorKind::WouldBlock);
    drop(open);
    stage.finish();
}

#[test]
fn a_recording_that_a_power_cut_left_open_gets_its_rate_at_the_next_mount() {
    let mut pool = Pool::mounted("");
    encode(&pool.scratch("camera.mkv"), 30);
    let bytes = fs::read(pool.scratch("camera.mkv")).unwrap();
    let mut file = File::create(pool.path("open.mkv")).unwrap();
    file.write_all(&bytes[..bytes.len() / 3 * 2]).unwrap();
    file.sync_all().unwrap();
    pool.stop(Signal::SIGKILL);
    drop(file);
    pool.remount("");
    assert_near("open.mkv", &stat(&pool.path("open.mkv"))["duration_s"], 20.0, 0.1);
}

#[test]
fn files_get_their_rates_once_ffprobe_is_installed() {
    let mut pool = Pool::with_room(256 * MIB, &[]);
    let programs = pool.scratch("bin");
    let install = |name: &str| {
        let path = succeeds(Command::new("sh").args(["-c", r#"command -v "$0""#, name]));
        symlink(path.trim(), programs.join(name)).unwrap();
    };
    fs::create_dir(&programs).unwrap();
    install("fusermount3");
    pool.programs = Some(programs.clone());
    pool.mount("");
    succeeds(&mut ffmpeg(&pool.path(""), "-f lavfi -i anoisesrc=d=20 sound.ac3"));
    assert_eq!(stat(&pool.path("sound.ac3"))["mean_rate"], Value::Null);
    let message = fails(cmfs().env("PATH", &programs).arg("probe").arg(pool.path("sound.ac3")));
    assert_mentions(&message, &["Install ffprobe"]);

    // One that does not work is as good as none, and is not tried for ever.
    symlink("/bin/false", programs.join("ffprobe")).unwrap();
    eventually("it is given up", || {
        stat(&pool.path("sound.ac3"))["mean_rate"].is_null() && pool.log().contains("ffprobe")
    });
    await_indexing(&pool);
    succeeds(
        cmfs().env("PATH", &programs).arg("import").arg(pool.path("sound.ac3")).arg(pool.path("copy.ac3")),
    );

    fs::remove_file(programs.join("ffprobe")).unwrap();
    install("ffprobe");
    for name in ["sound.ac3", "copy.ac3"] {
        eventually("it has a rate", || stat(&pool.path(name))["rate_source"] == "ffprobe");
        assert_near(name, &stat(&pool.path(name))["duration_s"], 20.0, 0.02);
    }
}

#[test]
fn a_file_that_nothing_can_parse_gets_the_rate_at_which_it_is_played() {
    let mut stage = Stage::new(|pool| fs::write(pool.path("secret"), noise(7, 60 * FILM_RATE)).unwrap());
    let path = stage.pool.path("secret");
    succeeds(Command::new("sh").args(["-c", r#"cat "$0" >/dev/null"#]).arg(&path));
    assert_eq!(stat(&path)["mean_rate"], Value::Null);
    let viewer = Viewer::start(&path, FILM_RATE).unwrap();
    eventually("a rate is learned", || stat(&path)["rate_source"] == "viewers");
    viewer.stop();
    slow_down(&mut stage.pool, "");
    assert_near("secret", &stat(&path)["mean_rate"], FILM_RATE as f64, 0.2);
    assert_mentions(&succeeds(cmfs().arg("stat").arg(&path)), &["from those who played it"]);
    let first = Viewer::start(&path, FILM_RATE).unwrap();
    assert!(holds_reservation(&stage.pool, "secret"));
    stage.top_up();
    succeeds(Command::new("head").args(["-c", "1"]).arg(&path).stdout(std::process::Stdio::null()));
    first.stop();
    stage.finish();
}
