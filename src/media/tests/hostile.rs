//! Files that are not media, are damaged, or were made to hurt.

use super::corpus::{self, RECIPES};
use super::films::{self, Sparse, atom, element, words};
use super::{Watched, noise, seeded};
use crate::media::reader::PAGE;
use crate::media::{ProbeError, Source, walk};
use fastrand::Rng;
use std::panic::{AssertUnwindSafe, catch_unwind};

#[test]
fn other_files_are_rejected_after_two_cells() {
    let mut random = seeded();
    let (sound, stream) = (corpus::short("adts.aac"), corpus::short("plain.ts"));
    let zip_header = [&b"PK\x03\x04"[..], &[0; 34]].concat();
    let tar_header = [&[b'a'; 257][..], b"ustar", &[0; 250]].concat();
    let mut files = vec![
        Vec::new(),
        b"RIFF".to_vec(),
        vec![0; 1 << 20],
        vec![0xff; 1 << 20],
        vec![b'G'; 1 << 20],
        [0xff, 0xfb, 0x90, 0].repeat(50_000),
        [0xff, 0xf1].repeat(50_000),
        [0x47, 0x70, 0x4c, 0].repeat(50_000),
        [0x47, 0, 0, 0xff].repeat(50_000),
        b"The free software movement\n".repeat(9000),
        (0..999).flat_map(|line| format!("G{line:03}{:183}\n", "").into_bytes()).collect(),
        [&b"\xff\xfe"[..], &b"1\0\r\0\n\0".repeat(9000)].concat(),
        [&b"\xff\xd8\xff\xe0\0\x10JFIF\0"[..], &noise(&mut random, 99_000)].concat(),
        [&b"SQLite format 3\0\x10\0\x01\x01"[..], &[0; 99_000]].concat(),
        [&b"RIFF\0\0\x01\0WEBPVP8 "[..], &noise(&mut random, 99_000)].concat(),
        [atom(b"ftyp", &[b"heic\0\0\0\0"]), noise(&mut random, 99_000)].concat(),
        [&zip_header[..], sound].concat(),
        [&zip_header[..], stream].concat(),
        [&tar_header[..], sound].concat(),
        [&b"%PDF-1.4\n"[..], stream].concat(),
        [&b"wvpk\x84\x52\0\0"[..], &[7; 32], corpus::short("sound.wav")].concat(),
        [&[0; 32_768][..], b"\x01CD001", &[0; 9000], sound].concat(),
        // A photo with a clip inside.
        [&noise(&mut random, 300_000)[..], corpus::short("end.mp4"), &noise(&mut random, 200_000)].concat(),
    ];
    // Machine code and its tables, entered at many places.
    let program = std::fs::read(std::env::current_exe().unwrap()).unwrap();
    files.extend(program.chunks(100_003).take(300).map(<[u8]>::to_vec));
    files.extend((0..1000).map(|i| noise(&mut random, 40 * i)));
    for (i, bytes) in files.iter().enumerate() {
        let file = Watched::new(bytes);
        let outcome = file.probe();
        assert!(matches!(outcome, Err(ProbeError::NotMedia)), "file {i}: {outcome:?}");
        assert!(file.cells() <= 2, "file {i}");
    }
}

/// Changes a few bytes near `places`, or cuts the file, and checks that whatever comes out is fit to use.
fn mutate_and_probe(name: &str, source: &dyn Source, places: &[u64], random: &mut Rng) {
    const EDGES: [u8; 8] = [0, 0, 1, 0x7f, 0x80, 0xfe, 0xff, 0xff];
    let mut file = Watched::new(source);
    for _ in 0..1 << random.u32(..5) {
        let (at, edge) = (places[random.usize(..places.len())] + random.u64(..32), EDGES[random.usize(..8)]);
        match random.u8(..16) {
            0 => file.size = file.size.min(at),
            1..=2 => {
                let from = places[random.usize(..places.len())].min(source.size() - 128);
                let mut part = vec![0; random.usize(1..128)];
                source.read_at(from, &mut part).unwrap();
                file.patches.extend((at..).zip(part));
            }
            3..=8 => file.patches.push((at, random.u8(..))),
            _ => file.patches.extend((0..1 << random.u32(..4)).map(|i| (at + i, edge))),
        }
    }
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let Ok(found) = file.probe() else { return };
        let index = found.index(file.size);
        assert!(index.is_sane() && !found.rounds.is_empty() && found.peak() >= found.mean());
        assert!(index.offset_at(index.time_at(file.size / 2)) <= file.size);
    }));
    assert!(outcome.is_ok(), "{name} cut to {} bytes and patched with {:?}", file.size, file.patches);
}

fn fuzz_small(rounds: usize) {
    let mut random = seeded();
    let mut files: Vec<_> =
        RECIPES.iter().map(|(name, ..)| (name.to_string(), corpus::short(name).clone())).collect();
    files.extend(
        corpus::samples().iter().map(|path| (path.display().to_string(), std::fs::read(path).unwrap())),
    );
    for (name, bytes) in &files {
        let len = bytes.len() as u64;
        // Headers and tables lie at the ends.
        let mut place = |i: usize| {
            let near = random.u64(..len.min([256, 2048, 16_384, len][i % 4]));
            if i.is_multiple_of(3) { len - 1 - near } else { near }
        };
        let places: Vec<u64> = (0..4096).map(&mut place).collect();
        (0..rounds).for_each(|_| mutate_and_probe(name, bytes, &places, &mut random));
    }
}

fn fuzz_large(rounds: usize) {
    let makers: [fn() -> Sparse; 12] = [
        films::mp4,
        || films::fragmented_mp4(true),
        || films::fragmented_mp4(false),
        || films::matroska(true),
        || films::matroska(false),
        || films::transport_stream(0, |frame| frame % 70_000),
        films::program_stream,
        films::flv,
        || films::avi(Some(3600)),
        || films::avi(Some(100)),
        || films::avi(None),
        films::mxf,
    ];
    let mut random = seeded();
    for (i, make) in makers.iter().enumerate() {
        let film = make();
        let file = Watched::new(&film);
        file.probe().unwrap();
        let pages: std::collections::BTreeSet<u64> =
            file.reads.take().iter().map(|read| read.0 / PAGE).collect();
        let read: Vec<_> = film.pieces().filter(|(at, _)| pages.contains(&(at / PAGE))).collect();
        let mut place = |i: usize| {
            let (at, len) = read[[0, read.len() - 1, random.usize(..read.len())][i % 3]];
            (at + random.u64(..len.min(if i.is_multiple_of(2) { 256 } else { len }))).saturating_sub(16)
        };
        let places: Vec<u64> = (0..4096).map(&mut place).collect();
        (0..rounds).for_each(|_| mutate_and_probe(&format!("film {i}"), &film, &places, &mut random));
    }
}

#[test]
fn fuzz_small_files() {
    fuzz_small(400);
}

#[test]
fn fuzz_large_films() {
    fuzz_large(6);
}

#[test]
#[ignore = "takes minutes"]
fn fuzz_small_files_at_length() {
    fuzz_small(15_000);
}

#[test]
#[ignore = "takes minutes"]
fn fuzz_large_films_at_length() {
    fuzz_large(300);
}

fn mp4_with(tables: &[&[u8]]) -> Vec<u8> {
    let chunks =
        [atom(b"stco", &[&words([0, 1, 0])]), atom(b"stsc", &[&words([0, 1, 1, u32::MAX.into(), 1])])]
            .concat();
    [
        atom(b"ftyp", &[b"isom\0\0\0\0"]),
        films::movie(&[&tables.concat(), &chunks], &[]),
        atom(b"mdat", &[&[0; 999]]),
    ]
    .concat()
}

#[test]
fn claims_beyond_the_file_are_not_believed() {
    let most = u64::from(u32::MAX);
    let table = |name, fields: &[u64]| atom(name, &[&words(fields.iter().copied())]);
    let honest = mp4_with(&[&table(b"stts", &[0, 1, 50, 1]), &table(b"stsz", &[0, 10, 50])]);
    assert_eq!(walk(&honest).unwrap().rounds, [250, 250]);
    let block = |time: u64| {
        element(films::CLUSTER, &[&element(b"\xe7", &[&films::be(time, 8)]), b"\xa3\x85\x81\0\0\0\0"])
    };
    for bytes in [
        mp4_with(&[&table(b"stts", &[0, 1, most, 1]), &table(b"stsz", &[0, 1, most])]),
        mp4_with(&[&table(b"stts", &[0, 1, 50, 1]), &table(b"stsz", &[0, most, 50])]),
        mp4_with(&[&table(b"stts", &[0, most, 50, 1]), &table(b"stsz", &[0, 0, most])]),
        [films::MATROSKA, &block(0), &block(u64::MAX)].concat(),
    ] {
        let believed =
            walk(&bytes).map_or(0, |probe| probe.rounds.iter().sum::<u64>().max(probe.duration.as_secs()));
        assert!(believed <= bytes.len() as u64);
    }
}

#[test]
fn a_file_of_endless_small_parts_is_given_up() {
    let mut file = Sparse::default();
    file.put(&[films::MATROSKA]);
    for _ in 0..5000 {
        file.put(&[b"\xec\x10\x10\0\0"]);
        file.skip(1 << 20);
    }
    let file = Watched::new(&file);
    assert!(matches!(file.probe(), Err(ProbeError::TooCostly)));
    assert!(file.cells() < 2000);
}
