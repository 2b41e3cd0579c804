//! What it costs to index a 50 GB film, counted in the whole cells that a pool reads.

use super::films::{self, SECONDS, Sparse};
use super::{Watched, assert_lasts, worst_window};
use crate::media::reader::CELL;
use crate::media::{ProbeError, probe};
use crate::units::Rate;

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
    (file.bad_sector, file.size) = (None, file.size / 2 + 1001);
    assert!(matches!(file.probe(), Err(ProbeError::CutOff | ProbeError::Damaged(_))), "{name} cut off");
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
    check("starting again every 20 s", films::transport_stream(0, |frame| frame % 500), 900);
    check("starting again every 5 min", films::transport_stream(0, |frame| frame % 7500), 900);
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
    let overflowed = films::wav(64, 10_000_000, 50_000_000_000 % (1 << 32), 50_000_000_000);
    assert_lasts("over 4 GiB", &probe(&overflowed).unwrap(), 5000.0, 0.0);
    assert!(matches!(probe(&films::wav(2, 176_400, present, present - 1)), Err(ProbeError::CutOff)));
    assert!(matches!(probe(&films::wav(2, 0, 100, 100)), Err(ProbeError::Damaged(_))));
}
