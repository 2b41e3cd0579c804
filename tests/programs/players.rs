//! ffmpeg, mpv, and the ways in which players read.

use crate::common::*;
use crate::stage::*;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

const FILMS: [&str; 3] = ["film.mp4", "film.mkv", "film.ts"];

/// Plays the start of a film, seeks, and plays to its end. Returns the times of the frames shown.
fn mpv(pool: &Pool, film: &Path) -> Vec<f64> {
    let script = "local sought = false
        mp.observe_property('time-pos', 'number', function(_, at) if at then print('at ' .. at) end end)
        mp.register_event('playback-restart', function()
            if not sought then sought = true; print('at ' .. mp.get_property('time-pos')); mp.commandv('seek', 25, 'absolute+exact')
            else print('at ' .. mp.get_property('time-pos')); mp.set_property_bool('pause', false) end
        end)";
    fs::write(pool.scratch("seek.lua"), script).unwrap();
    let mut mpv = Command::new("mpv");
    mpv.args(["--no-config", "--vo=null", "--no-audio", "--untimed", "--pause", "--quiet"]);
    let log = succeeds(mpv.arg(format!("--script={}", pool.scratch("seek.lua").display())).arg(film));
    log.lines().filter_map(|line| line.strip_prefix("[seek] at ")?.trim().parse().ok()).collect()
}

#[test]
fn copied_films_decode_the_same_and_play_and_seek() {
    let mut stage = Stage::new(|pool| {
        fs::create_dir(pool.scratch("films")).unwrap();
        FILMS.iter().for_each(|film| encode(&pool.scratch("films").join(film), 30));
        succeeds(Command::new("cp").arg("-a").arg(pool.scratch("films")).arg(&pool.mountpoint));
    });
    let inputs = FILMS.map(|film| [format!("-i {film}"), format!("-ss 20 -i {film}")]).concat();
    let decode = |directory: &Path| inputs.iter().map(|input| frames(directory, input)).collect::<Vec<_>>();
    let originals = decode(&stage.pool.scratch("films"));
    assert_eq!(originals[0].len(), 300);
    let play = |pool: &Pool| {
        let admitted = counter(pool, "admitted");
        assert!(decode(&pool.path("films")) == originals);
        for film in &FILMS[..2] {
            let times = mpv(pool, &pool.path("films").join(film));
            let skipped = times.iter().all(|at| !(1.0..24.0).contains(at));
            assert!(times[0] < 1.0 && skipped && times[times.len() - 1] >= 24.0, "{film}: {times:?}");
        }
        assert!(counter(pool, "admitted") > admitted);
    };
    play(&stage.pool);
    slow_down(&mut stage.pool, "");
    stage.fill_but_for_one_film();
    play(&stage.pool);
    stage.finish();
}

#[test]
fn a_player_that_reopens_every_two_seconds_keeps_its_place() {
    let mut stage = Stage::new(|pool| {
        write_wav(pool.path("film.wav"), FILM_RATE, 12);
        write_wav(pool.path("rival.wav"), RIVAL_RATE, 12);
    });
    stage.fill_but_for_one_film();
    let mut piece = vec![0; FILM_RATE as usize / 4];
    for visit in 0..4 {
        let film = File::open(stage.pool.path("film.wav")).unwrap();
        for step in visit * 8..visit * 8 + 8 {
            film.read_exact_at(&mut piece, step * FILM_RATE / 4).unwrap();
            sleep(Duration::from_millis(250));
        }
        drop(film);
        await_lingering(&stage.pool, "film.wav");
        assert_eq!(File::open(stage.pool.path("rival.wav")).unwrap_err().kind(), ErrorKind::WouldBlock);
    }
    let _film = File::open(stage.pool.path("film.wav")).unwrap();
    let refusal = fails(&mut ffmpeg(&stage.pool.mountpoint, "-i rival.wav -f null -"));
    assert!(refusal.contains("Resource temporarily unavailable"), "{refusal}");
    assert!(stage.pool.log().contains("rival.wav"), "the log says why");
    stage.finish();
}

/// The bytes that programs waited for and that the disks delivered, while `readers` each read at these
/// offsets of a film, in step and at its pace. Counts begin once read-ahead has had time to start.
fn cost_of(readers: usize, offsets: impl Iterator<Item = u64>) -> (u64, u64) {
    let mut pool = slow_pool();
    let film = wav(TITLE_RATE, 60);
    fs::write(pool.path("film.wav"), &film).unwrap();
    slow_down(&mut pool, "");
    let files: Vec<_> = (0..readers).map(|_| File::open(pool.path("film.wav")).unwrap()).collect();
    let (mut piece, mut missed_at_first) = (vec![0; PIECE as usize], 0);
    for (step, offset) in offsets.take(STEPS).enumerate() {
        for file in &files {
            file.read_exact_at(&mut piece, offset).unwrap();
            assert!(film[offset as usize..].starts_with(&piece));
        }
        if step == STEPS / 4 {
            missed_at_first = counter(&pool, "miss_bytes");
        }
        sleep(Duration::from_secs_f64(PIECE as f64 / TITLE_RATE as f64));
    }
    let status = pool.status();
    let read = status["disks"].as_array().unwrap().iter().map(|disk| disk["read_bytes"].as_u64().unwrap());
    (counter(&pool, "miss_bytes") - missed_at_first, read.sum())
}

const PIECE: u64 = 64 * KIB;
const STEPS: usize = 64;

#[test]
fn read_ahead_survives_the_ways_players_read() {
    let out_of_order = |step: u64| (step ^ 3) * PIECE;
    let far_apart = |step: u64| step / 2 * PIECE + step % 2 * 30 * MIB;
    let after_a_seek = |step: u64| step * PIECE + if step < 4 { 0 } else { 40 * MIB };
    let in_order = |step: u64| step * PIECE;
    let patterns = [
        ("out of order", 1, out_of_order as fn(u64) -> u64),
        ("far apart", 1, far_apart),
        ("a seek", 1, after_a_seek),
        ("viewers", 4, in_order),
    ];
    std::thread::scope(|scope| {
        for (name, readers, offset) in patterns {
            scope.spawn(move || {
                let (waited_for, from_disk) = cost_of(readers, (0..).map(offset));
                assert!(waited_for <= STEPS as u64 * PIECE / 4, "{name}: waited for {waited_for} bytes");
                assert!(from_disk <= 60 * TITLE_RATE + 4 * MIB, "{name}: read {from_disk} bytes");
            });
        }
    });
}
