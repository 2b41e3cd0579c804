//! ffmpeg as a recorder.

use crate::common::*;
use crate::stage::*;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::thread::sleep;
use std::time::Duration;

#[test]
fn ffmpeg_records_to_mp4_with_faststart_and_to_matroska() {
    let store = |pool: &Pool| encode(&pool.scratch("camera.mkv"), 30);
    idle_then_full(store, |pool, directory| {
        let camera = format!("-i {}", pool.scratch("camera.mkv").display());
        for (output, flags) in [("out.mp4", "-movflags +faststart"), ("out.mkv", "")] {
            succeeds(&mut ffmpeg(directory, &format!("{camera} -c copy {flags} {output}")));
            succeeds(&mut ffmpeg(&pool.scratch(""), &format!("{camera} -c copy {flags} {output}")));
            shell(directory, &format!("cp {output} {}", pool.scratch(format!("copy-{output}")).display()));
            let [stored, reference] =
                ["copy-", ""].map(|copy| frames(&pool.scratch(""), &format!("-i {copy}{output}")));
            assert!(stored.len() >= 300 && stored == reference, "{output}");
        }
        let mp4 = fs::read(pool.scratch("copy-out.mp4")).unwrap();
        assert!(mp4[..64].windows(4).any(|name| name == b"moov"));
    });
}

#[test]
fn cameras_record_segments_while_old_ones_and_a_huge_file_are_deleted() {
    const CAMERAS: usize = 8;
    let store = |pool: &Pool| {
        encode(&pool.scratch("camera.mkv"), 50);
        for name in ["idle.huge", "full.huge"] {
            let mut huge = File::create(pool.path(name)).unwrap();
            let piece = noise(1, MIB);
            (0..256).for_each(|_| huge.write_all(&piece).unwrap());
        }
    };
    idle_then_full(store, |pool, directory| {
        let record = |camera| {
            let input = pool.scratch("camera.mkv");
            let arguments = format!(
                "-readrate 12 -i {} -c copy -f segment -segment_time 10 {camera}-%d.mp4",
                input.display()
            );
            Running::spawn(&mut ffmpeg(directory, &arguments))
        };
        let cameras: Vec<_> = (0..CAMERAS).map(record).collect();
        let segment = |camera, number| directory.join(format!("{camera}-{number}.mp4"));
        for (old, camera) in (0..3).flat_map(|old| (0..CAMERAS).map(move |camera| (old, camera))) {
            eventually("the next segment starts", || segment(camera, old + 1).exists());
            fs::remove_file(segment(camera, old)).unwrap();
            if (old, camera) == (0, 0) {
                fs::remove_file(directory.with_extension("huge")).unwrap();
            }
        }
        assert!(cameras.into_iter().all(|mut camera| camera.wait().success()));
        let count = "for f in *-3.mp4; do ffprobe -v error -select_streams v -count_packets \
            -show_entries stream=nb_read_packets -of csv=p=0 $f; done";
        assert_eq!(shell(directory, count), "100\n".repeat(CAMERAS));
    });
}

#[test]
fn a_declared_recording_is_admitted_once_and_its_next_segment_inherits() {
    let mut stage = Stage::new(|pool| {
        write_wav(pool.path("rival.wav"), RIVAL_RATE, 12);
        for (camera, rate) in [("first", FILM_RATE), ("second", RIVAL_RATE)] {
            fs::create_dir(pool.path(camera)).unwrap();
            declare_rate(&pool.path(camera), rate);
        }
    });
    stage.fill_but_for_one_film();
    let (pool, piece) = (&stage.pool, noise(1, FILM_RATE / 4));
    for number in 0..3 {
        let path = pool.path(format!("first/{number}.ts"));
        let mut segment = File::create(&path).unwrap();
        for _ in 0..8 {
            segment.write_all(&piece).unwrap();
            sleep(Duration::from_millis(250));
        }
        File::open(&path).expect("a process is never refused a file that it is writing");
        drop(segment);
        await_lingering(pool, &format!("first/{number}.ts"));
        assert_eq!(File::open(pool.path("rival.wav")).unwrap_err().kind(), ErrorKind::WouldBlock);
    }
    let _next = File::create(pool.path("first/3.ts")).unwrap();
    assert_eq!(File::create(pool.path("second/0.ts")).unwrap_err().kind(), ErrorKind::WouldBlock);
    assert!(!pool.path("second/0.ts").exists());
    stage.finish();
}
