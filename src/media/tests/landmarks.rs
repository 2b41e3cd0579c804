//! What the head of a file tells about the rest.

use super::corpus::{RECIPES, short};
use super::seeded;
use crate::media::landmarks::{Landmarks, landmarks};
use crate::units::MIB;
use memchr::memmem;
use std::ops::Range;

const GIB: u64 = 1 << 30;

fn tail(size: u64) -> Range<u64> {
    size - MIB..size
}

fn expect(head: &[u8], size: u64, payload_start: u64, index: &[Range<u64>]) {
    assert_eq!(landmarks(head, size), Landmarks { payload_start, index: index.to_vec() });
}

fn atom(name: &[u8; 4], len: u64) -> Vec<u8> {
    [&(len as u32).to_be_bytes(), &name[..]].concat()
}

fn element(id: u32, len: u64) -> Vec<u8> {
    let id = id.to_be_bytes().into_iter().skip_while(|&byte| byte == 0);
    id.chain((len | 1 << 56).to_be_bytes()).collect()
}

/// Up to the end of a SeekHead that names these elements at these offsets in the file.
fn matroska(named: &[(u32, u64)]) -> Vec<u8> {
    let start = [element(0x1a45_dfa3, 0), element(0x1853_8067, 0)].concat();
    let seek = |&(id, at): &(u32, u64)| {
        let position = (at - start.len() as u64).to_be_bytes();
        [
            element(0x4dbb, 32),
            element(0x53ab, 4),
            id.to_be_bytes().into(),
            element(0x53ac, 8),
            position.into(),
        ]
    };
    let seeks = named.iter().flat_map(seek).collect::<Vec<_>>().concat();
    [start.clone(), element(0x114d_9b74, seeks.len() as u64), seeks].concat()
}

#[test]
fn the_payload_of_real_files_is_found() {
    for (name, magic, skip) in [
        ("end.mp4", &b"mdat"[..], 4),
        ("front.mp4", b"mdat", 4),
        ("fragments.mp4", b"moof", -4),
        ("cues.mkv", b"\x1f\x43\xb6\x75", 0),
        ("sound.wav", b"data", 8),
        ("rf64.wav", b"data", 8),
        ("indexed.avi", b"movi", 0),
        ("lossless.flac", b"\0\xff\xf8", 1),
        ("plain.ts", b"G", 0),
    ] {
        let file = short(name);
        let start = memmem::find(file, magic).unwrap() as i64 + skip;
        assert_eq!(landmarks(file, file.len() as u64).payload_start, start as u64, "{name}");
    }
}

#[test]
fn an_mp4_index_is_found_at_either_end() {
    let head = [atom(b"ftyp", 8), atom(b"mdat", GIB)].concat();
    expect(&head, GIB + 9 * MIB, 16, std::slice::from_ref(&(GIB + 8..GIB + 9 * MIB)));
    expect(&head, 2 * GIB, 16, &[GIB + 8..GIB + 8 + 63 * MIB, tail(2 * GIB)]);
    expect(&[atom(b"ftyp", 8), atom(b"moov", 5 * MIB)].concat(), GIB, 5 * MIB + 8, &[tail(GIB)]);
    let fragmented = [atom(b"ftyp", 8), atom(b"moov", 16), atom(b"mvex", 8), atom(b"mdat", MIB)].concat();
    expect(&fragmented, GIB, 32, &[tail(GIB)]);
}

#[test]
fn a_seek_head_names_what_lies_out_of_sight() {
    let (tags, cues) = (9 * MIB, GIB - 3 * MIB);
    let mut head = matroska(&[(0x1254_c367, tags), (0x1c53_bb6b, cues), (0x1f43_b675, 99 * MIB)]);
    head.extend(element(0x1941_a469, tags - head.len() as u64 - 12));
    expect(&head, GIB, tags, &[tags..tags + MIB, cues..GIB]);

    let many = Vec::from_iter((1..20).map(|i| (0x1941_a469, i * GIB)));
    let index = landmarks(&matroska(&many), 20 * GIB).index;
    assert_eq!((index.len(), index[0].start, &index[7]), (8, GIB, &tail(20 * GIB)));
}

#[test]
fn what_follows_the_data_of_a_riff_file_is_found() {
    let len = |len: u64| (len as u32).to_le_bytes();
    let avi = [&b"RIFF"[..], &len(GIB - 8), b"AVI LIST", &len(GIB - 4 * MIB - 20), b"movi"].concat();
    expect(&avi, 3 * GIB, 20, &[GIB - 4 * MIB..GIB, tail(3 * GIB)]);
    let long = (5 * GIB - 44).to_le_bytes();
    let wav = [&b"RF64\0\0\0\0WAVEds64"[..], &len(16), &[0; 8], &long, b"data\xff\xff\xff\xff"].concat();
    expect(&wav, 5 * GIB + 2 * MIB, 44, std::slice::from_ref(&(5 * GIB..5 * GIB + 2 * MIB)));
    expect(b"RIFF\0\0\0\0WAVEdata\0\0\0\0", GIB, 20, &[tail(GIB)]);
}

#[test]
fn a_large_picture_comes_before_the_payload() {
    expect(b"ID3\x04\0\0\x01\0\0\0", GIB, 2 * MIB + 10, &[tail(GIB)]);
    let flac = [&b"fLaC\0\0\0\x22"[..], &[1; 34], b"\x06\x20\0\0"].concat();
    expect(&flac, GIB, 2 * MIB + 46, &[tail(GIB)]);
}

#[test]
fn any_head_gives_ranges_within_the_bounds() {
    let mut random = seeded();
    for (name, ..) in RECIPES {
        for _ in 0..300 {
            let mut head = short(name)[..random.usize(..short(name).len().min(6000))].to_vec();
            for _ in 0..random.usize(..6).min(head.len()) {
                let at = random.usize(..head.len().min(200));
                head[at] = [0, 1, 0xff, random.u8(..)][random.usize(..4)];
            }
            let size = (u64::MAX >> random.u32(..64)) - 1;
            let Landmarks { payload_start, index } = landmarks(&head, size);
            assert!(payload_start <= size && index.len() <= 8, "{name}");
            assert!(index.iter().all(|range| !range.is_empty() && range.end <= size), "{name}");
            assert!(index.windows(2).all(|pair| pair[0].end < pair[1].start), "{name}");
            assert!(index.iter().map(|range| range.end - range.start).sum::<u64>() <= 64 * MIB, "{name}");
        }
    }
}
