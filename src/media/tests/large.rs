//! What it costs to index a 50 GB film, counted in the whole cells that a pool reads.

use super::corpus::ffmpeg;
use super::films::{self, SECONDS, Sparse};
use super::spliced::{Piece, Spliced};
use super::{Watched, assert_lasts, seeded, worst_window};
use crate::media::reader::{CELL, SMALL};
use crate::media::{ProbeError, RateIndex, Source, walk};
use crate::units::Rate;
use std::fs::File;
use std::time::Duration;

/// Holds every window of `width` seconds to 10%.
fn check(name: &str, film: Sparse, width: usize) {
    let mut file = Watched::new(&film);
    let ours = file.probe().unwrap_or_else(|error| panic!("{name}: {error}"));
    let (cells, error) = (file.cells(), worst_window(&ours.rounds, &films::rounds(), width));
    let part = (cells * CELL) as f64 / file.size as f64;
    println!(
        "{name}: {:?}, {cells} cells ({:.2}%), worst window {:.1}%",
        ours.duration,
        part * 100.0,
        error * 100.0
    );
    assert!(file.size > 50_000_000_000);
    assert!(part < 0.01 && cells <= 520, "{name} touched {cells} cells");
    assert_lasts(name, &ours, SECONDS as f64, 0.02);
    assert!(error < 0.1, "{name}: a window is off by {error}");

    let reads = file.reads.take();
    file.bad_sector = Some(reads[reads.len() / 2].0);
    assert!(matches!(file.probe(), Err(ProbeError::Io(_))), "{name} with a bad sector");
    if name != "mp4" {
        check_flawed(name, &film);
    }
}

fn check_flawed(name: &str, film: &Sparse) {
    let (size, mut random) = (film.size(), seeded());
    let whole = RateIndex::from_rounds(size, Duration::from_secs(SECONDS), &films::rounds());
    let (cut, hole) = (random.u64(size / 8..size), random.u64(size / 8..size / 2));
    let (before, kept) = (whole.time_at(cut).as_secs_f64(), Piece::Of(film, 0..cut));
    let holed = |len: u64| Spliced::replacing(film, hole..hole + len, Piece::Zeros(len));
    for (what, file, seconds) in [
        ("cut off", Spliced(vec![kept.clone()]), before),
        ("with a tail of zeros", Spliced(vec![kept, Piece::Zeros(size - cut)]), before),
        ("with a small hole", holed(3 << 20), SECONDS as f64),
        ("with a large hole", holed(size / 16), SECONDS as f64),
        ("with lost bytes", Spliced::replacing(film, hole..hole + 100, Piece::Zeros(0)), SECONDS as f64),
        ("joined", Spliced(vec![Piece::all(film); 2]), 2.0 * SECONDS as f64),
    ] {
        let (name, file) = (format!("{name} {what} ({cut}, {hole})"), Watched::new(&file));
        let ours = file.probe().unwrap_or_else(|error| panic!("{name}: {error}"));
        assert_lasts(&name, &ours, seconds, 0.1);
        let mean = ours.index(file.size).mean().as_f64();
        assert!((0.6..1.4).contains(&(mean / whole.mean().as_f64())), "{name}: {mean} bytes a second");
        assert!(file.cells() < 1100, "{name} touched {} cells", file.cells());
    }
}

#[test]
fn films_with_tables() {
    check("mp4", films::mp4(), 10);
    check("fragmented mp4", films::fragmented_mp4(true), 10);
    check("matroska", films::matroska(true), 10);
    check("avi", films::avi(Some(3600)), 10);
    check("avi with many indexes", films::avi(Some(100)), 10);
    check("mxf", films::mxf(), 10);
}

#[test]
fn films_without_tables() {
    check("mpegts", films::transport_stream(0, |frame| frame), 120);
    check("m2ts", films::transport_stream(4, |frame| frame), 120);
    check("mpegps", films::program_stream(), 120);
    check("flv", films::flv(), 120);
    check("matroska without cues", films::matroska(false), 900);
    check("fragmented mp4 without a table", films::fragmented_mp4(false), 1800);
    check("avi without an index", films::avi(None), 1800);
}

#[test]
fn an_avi_with_neither_index_nor_length_is_estimated() {
    const STATED_LENGTH: std::ops::Range<u64> = 76..80;
    let film = films::avi(None);
    let file = Watched { patches: STATED_LENGTH.map(|at| (at, 0)).collect(), ..Watched::new(&film) };
    let ours = file.probe().unwrap();
    assert_ne!(ours.duration.as_secs_f64().round(), SECONDS as f64, "the length should have been erased");
    assert_lasts("avi", &ours, SECONDS as f64, 0.05);
}

#[test]
fn clocks_that_wrap_or_jump() {
    let wrap = (1 << 33) / 3600;
    check("wrapping", films::transport_stream(0, |frame| frame + wrap - 90_000), 120);
    let jumps = |frame: u64| frame + [500_000, 0, 3000, 900_000, 890_000][frame as usize / 40_003];
    check("jumping", films::transport_stream(0, jumps), 120);
    let triggered = films::transport_stream(0, |frame| frame + frame / 2999 * 5000);
    assert_lasts(
        "a camera that records only when something moves",
        &walk(&triggered).unwrap(),
        SECONDS as f64,
        0.05,
    );
    check("starting again every 20 s", films::transport_stream(0, |frame| frame % 500), 900);
    check("starting again every 5 min", films::transport_stream(0, |frame| frame % 7500), 900);
}

#[test]
fn a_disc_image_has_the_rate_of_the_film_in_it() {
    let descriptor = b"\0BEA01\x01".to_vec();
    for (format, film) in
        [("mpegps", films::program_stream()), ("m2ts", films::transport_stream(4, |frame| frame))]
    {
        let (middle, rest) = (film.size() / 6144 / 2 * 6144, Piece::Noise(3 << 30));
        let image = Spliced(vec![
            Piece::Zeros(32_768),
            Piece::all(&descriptor),
            Piece::Noise((90 << 20) - 7),
            Piece::Of(&film, 0..middle),
            Piece::Noise(5 << 20),
            Piece::Of(&film, middle..film.size()),
            rest,
        ]);
        let ours = walk(&image).unwrap();
        assert_eq!(ours.format, format);
        assert_lasts(format, &ours, SECONDS as f64, 0.01);
        assert!(ours.index(image.size()).mean().0.abs_diff(film.size() / SECONDS) < 100_000, "{format}");
    }
}

#[test]
fn a_large_recording_may_change_its_pids() {
    let dir = tempfile::tempdir().unwrap();
    let part = |noise: u32, options: &str, name: &str| {
        let source = format!("color=gray:s=256x144:r=25:d=2,noise=alls={noise}:allf=t");
        ffmpeg(dir.path(), &format!("-f lavfi -i {source} -preset ultrafast -qp 18"), "part.mp4");
        File::open(ffmpeg(dir.path(), &format!("{options} -f mpegts"), name)).unwrap()
    };
    let loud = part(90, "-stream_loop 29 -i part.mp4 -c copy", "loud.ts");
    let quiet = part(6, "-stream_loop 299 -i part.mp4 -c copy -mpegts_start_pid 900", "quiet.ts");
    let file = Spliced(vec![Piece::all(&loud), Piece::all(&quiet)]);
    assert!(file.size() > SMALL);
    assert_lasts("new PIDs", &walk(&file).unwrap(), 660.0, 0.02);
}

#[test]
fn a_wav_header_is_trusted_for_its_rate() {
    let present = 600_000_000;
    for stated in [present, 0, 0xffff_ffff, 0x7fff_ffff, 0x7fff_efe0, 0x8000_0000] {
        let film = films::wav(8, 5_000_000, stated, present);
        let file = Watched::new(&film);
        let ours = file.probe().unwrap();
        assert_eq!((ours.mean(), ours.peak(), ours.rounds.len()), (Rate(5_000_000), Rate(5_000_000), 120));
        let index = ours.index(file.size);
        assert_eq!((index.mean(), index.deviation(), index.heap_bytes()), (Rate(5_000_000), Rate(0), 0));
        assert_eq!(file.cells(), 1);
    }
    let overflowed = films::wav(64, 10_240_000, 51_200_000_000 % (1 << 32), 51_200_000_000);
    assert_lasts("over 4 GiB", &walk(&overflowed).unwrap(), 5000.0, 0.0);
    assert_lasts("cut off", &walk(&films::wav(2, 176_400, present, 1_764_000)).unwrap(), 10.0, 0.0);
    assert!(matches!(walk(&films::wav(2, 0, 100, 100)), Err(ProbeError::Damaged(_))));
}
