//! A two-hour film of 50 GB in each large container. Only the headers exist; the rest is made up when read.

use crate::media::Source;
use std::io;

pub const SECONDS: u64 = 7200;
const FPS: u64 = 25;
const FRAMES: u64 = SECONDS * FPS;

/// Swells and ebbs over ten minutes or so. A multiple of four.
pub fn frame_size(frame: u64) -> u64 {
    let second = (frame / FPS) as f64;
    (70_000.0 * (1.0 + 0.5 * (second / 100.0).sin() + 0.2 * (second / 37.0).sin())) as u64 * 4
}

pub fn rounds() -> Vec<u64> {
    (0..SECONDS).map(|second| FPS * frame_size(second * FPS)).collect()
}

#[derive(Default)]
pub struct Sparse {
    size: u64,
    pieces: Vec<(u64, Vec<u8>)>,
    /// Repeats wherever there is no piece. Zeros if empty.
    pattern: Vec<u8>,
}

impl Sparse {
    /// Appends, and returns a handle for changing the bytes later.
    pub fn put(&mut self, parts: &[&[u8]]) -> usize {
        let bytes = parts.concat();
        self.size += bytes.len() as u64;
        self.pieces.push((self.size - bytes.len() as u64, bytes));
        self.pieces.len() - 1
    }

    pub fn skip(&mut self, len: u64) {
        self.size += len;
    }

    fn patch(&mut self, piece: usize, at: usize, bytes: &[u8]) {
        self.pieces[piece].1[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// Where the headers are.
    pub fn pieces(&self) -> impl Iterator<Item = (u64, u64)> {
        self.pieces.iter().map(|(at, bytes)| (*at, bytes.len() as u64))
    }
}

impl Source for Sparse {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        into.fill(0);
        if !self.pattern.is_empty() {
            let from = (offset % self.pattern.len() as u64) as usize;
            into.iter_mut().zip(self.pattern.iter().cycle().skip(from)).for_each(|(to, byte)| *to = *byte);
        }
        let end = offset + into.len() as u64;
        let first = self.pieces.partition_point(|(at, bytes)| at + bytes.len() as u64 <= offset);
        for (at, bytes) in self.pieces[first..].iter().take_while(|(at, _)| *at < end) {
            let (from, to) = (offset.max(*at), end.min(at + bytes.len() as u64));
            into[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&bytes[(from - at) as usize..(to - at) as usize]);
        }
        Ok(())
    }
}

pub fn be(number: u64, len: usize) -> Vec<u8> {
    number.to_be_bytes()[8 - len..].to_vec()
}

pub fn le(number: u64, len: usize) -> Vec<u8> {
    number.to_le_bytes()[..len].to_vec()
}

pub fn words(numbers: impl IntoIterator<Item = u64>) -> Vec<u8> {
    numbers.into_iter().flat_map(|number| (number as u32).to_be_bytes()).collect()
}

pub fn atom(name: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&be(body.len() as u64 + 8, 4), &name[..], &body].concat()
}

/// A `moov` box with one video track, of 25 ticks a second.
pub fn movie(tables: &[&[u8]], extra: &[u8]) -> Vec<u8> {
    let header = |name, field| atom(name, &[&words([0, 0, 0, field, 0])]);
    let handler = atom(b"hdlr", &[&[0; 8], b"vide"]);
    let media = atom(b"mdia", &[&header(b"mdhd", FPS), &handler, &atom(b"minf", &[&atom(b"stbl", tables)])]);
    atom(b"moov", &[&header(b"mvhd", 1000), &atom(b"trak", &[&header(b"tkhd", 1), &media]), extra])
}

pub fn mp4() -> Sparse {
    let (mut file, total) = (Sparse::default(), rounds().iter().sum::<u64>());
    file.put(&[&atom(b"ftyp", &[b"isom\0\0\0\0"]), &be(1, 4), b"mdat", &be(total + 16, 8)]);
    file.skip(total);
    let times = atom(b"stts", &[&words([0, 1, FRAMES, 1])]);
    let sizes = atom(b"stsz", &[&words([0, 0, FRAMES]), &words((0..FRAMES).map(frame_size))]);
    let chunks = atom(b"stsc", &[&words([0, 1, 1, FRAMES, 1])]);
    file.put(&[&movie(&[&times, &sizes, &chunks, &atom(b"co64", &[&words([0, 1, 0, 32])])], &[])]);
    file
}

pub fn fragmented_mp4(with_table: bool) -> Sparse {
    let (mut file, mut table) = (Sparse { pattern: vec![0x55], ..Sparse::default() }, Vec::new());
    let defaults = atom(b"mvex", &[&atom(b"trex", &[&words([0, 1, 1, 1, 0, 0])])]);
    file.put(&[&atom(b"ftyp", &[b"iso5\0\0\0\0"]), &movie(&[], &defaults)]);
    for first in (0..FRAMES).step_by(50) {
        let sizes = || (first..first + 50).map(frame_size);
        let run = atom(b"trun", &[&words([0x200, 50]), &words(sizes())]);
        let track =
            atom(b"traf", &[&atom(b"tfhd", &[&words([0, 1])]), &atom(b"tfdt", &[&words([0, first])]), &run]);
        table.extend([be(first, 8), be(file.size, 8), vec![1; 3]].concat());
        file.put(&[
            &atom(b"moof", &[&atom(b"mfhd", &[&[0; 8]]), &track]),
            &be(sizes().sum::<u64>() + 8, 4),
            b"mdat",
        ]);
        file.skip(sizes().sum());
    }
    if with_table {
        let table = atom(b"tfra", &[&words([1 << 24, 1, 0, FRAMES / 50]), &table]);
        file.put(&[&atom(b"mfra", &[&table, &atom(b"mfro", &[&words([0, table.len() as u64 + 24])])])]);
    }
    file
}

fn element_head(id: &[u8], len: u64) -> Vec<u8> {
    [id, &[1], &be(len, 7)].concat()
}

pub fn element(id: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [element_head(id, body.len() as u64), body].concat()
}

pub const CLUSTER: &[u8] = b"\x1f\x43\xb6\x75";
/// An EBML header and a segment of open size.
pub const MATROSKA: &[u8] = b"\x1a\x45\xdf\xa3\x80\x18\x53\x80\x67\xff";

pub fn matroska(with_cues: bool) -> Sparse {
    const CUES: &[u8] = b"\x1c\x53\xbb\x6b";
    let (mut file, mut cues) = (Sparse::default(), Vec::new());
    file.put(&[MATROSKA]);
    let seek = element(b"\x4d\xbb", &[&element(b"\x53\xab", &[CUES]), &element(b"\x53\xac", &[&[0; 8]])]);
    let seek_head = element(if with_cues { b"\x11\x4d\x9b\x74" } else { b"\xec" }, &[&seek]);
    let piece = file.put(&[&seek_head]);
    let position = |file: &Sparse| be(file.size - MATROSKA.len() as u64, 8);
    for first in (0..FRAMES).step_by(50) {
        let (time, frames) = (be(first * 40, 4), first..first + 50);
        let place = element(b"\xb7", &[&element(b"\xf1", &[&position(&file)])]);
        cues.extend(element(b"\xbb", &[&element(b"\xb3", &[&time]), &place]));
        let len = 13 + frames.clone().map(|frame| 13 + frame_size(frame)).sum::<u64>();
        file.put(&[&element_head(CLUSTER, len), &element(b"\xe7", &[&time])]);
        for frame in frames {
            file.put(&[
                &element_head(b"\xa3", 4 + frame_size(frame)),
                &[0x81],
                &be((frame - first) * 40, 2),
                &[0],
            ]);
            file.skip(frame_size(frame));
        }
    }
    if with_cues {
        file.patch(piece, seek_head.len() - 8, &position(&file));
        file.put(&[&element(CUES, &[&cues])]);
    }
    file
}

fn pes(len: u64, ticks: u64) -> Vec<u8> {
    let stamp =
        0x21_0001_0001 | (ticks >> 30 & 7) << 33 | (ticks >> 15 & 0x7fff) << 17 | (ticks & 0x7fff) << 1;
    [&[0, 0, 1, 0xe0][..], &be(len, 2), &[0x80, 0x80, 5], &be(stamp, 5)].concat()
}

/// `clock` turns a frame's number into the number that its timestamp shows.
pub fn transport_stream(prefix: usize, clock: impl Fn(u64) -> u64) -> Sparse {
    let packet = |head: [u8; 4], payload: &[u8]| {
        [&vec![0; prefix], &head[..], payload, &vec![0; 184 - payload.len()]].concat()
    };
    let pattern = (0..16).flat_map(|count| packet([0x47, 1, 0, 0x10 | count], &[])).collect();
    let (mut file, stride) = (Sparse { pattern, ..Sparse::default() }, 188 + prefix as u64);
    for frame in 0..FRAMES {
        file.put(&[&packet([0x47, 0x41, 0, 0x10], &pes(0, clock(frame) * 3600))[..prefix + 18]]);
        file.skip(frame_size(frame) / stride * stride - prefix as u64 - 18);
    }
    file
}

pub fn program_stream() -> Sparse {
    const PACK: &[u8] = b"\0\0\x01\xba\x44\0\x04\0\x04\x01\x01\x89\xc3\xf8";
    let pattern = [PACK, b"\0\0\x01\xe0\x07\xec\x80\0\0", &[0x55; 2025]].concat();
    let mut file = Sparse { pattern, ..Sparse::default() };
    for frame in 0..FRAMES {
        file.put(&[PACK, &pes(2028, frame * 3600)]);
        file.skip(frame_size(frame) / 2048 * 2048 - 28);
    }
    file
}

pub fn flv() -> Sparse {
    let mut file = Sparse::default();
    file.put(&[b"FLV\x01\x01\0\0\0\x09\0\0\0\0"]);
    for frame in 0..FRAMES {
        let len = frame_size(frame) + 5;
        file.put(&[&[9], &be(len, 3), &be(frame * 40, 3), &[0, 0, 0, 0, 0x27, 1, 0, 0, 0]]);
        file.skip(len - 5);
        file.put(&[&be(len + 11, 4)]);
    }
    file
}

/// With an OpenDML index after every `indexed` frames, or none at all.
pub fn avi(indexed: Option<u64>) -> Sparse {
    let chunk = |name: &[u8], body: &[u8]| [name, &le(body.len() as u64, 4), body].concat();
    let count = indexed.map_or(0, |frames| FRAMES / frames);
    let header = chunk(
        b"strh",
        &[&b"vids"[..], &[0; 16], &le(1, 4), &le(FPS, 4), &le(FRAMES << 32, 8), &[0; 20]].concat(),
    );
    let list = chunk(b"indx", &[le(4, 4), le(count, 4), vec![0; 16 + 16 * count as usize]].concat());
    let streams =
        chunk(b"LIST", &[b"hdrl", &chunk(b"LIST", &[b"strl", &header[..], &list].concat())[..]].concat());
    let mut file = Sparse::default();
    let piece = file.put(&[b"RIFF\0\0\0\0AVI ", &streams]);
    let mut entry = 12 + streams.len() - 16 * count as usize;
    file.put(&[b"LIST\0\0\0\0movi"]);
    for frame in 0..FRAMES {
        file.put(&[b"00dc", &le(frame_size(frame), 4)]);
        file.skip(frame_size(frame));
        if let Some(frames) = indexed.filter(|frames| (frame + 1) % frames == 0) {
            let entries =
                (frame + 1 - frames..=frame).flat_map(|frame| le(frame_size(frame) << 32, 8)).collect();
            let index = chunk(b"ix00", &[le(0x0100_0002, 4), le(frames, 4), vec![0; 16], entries].concat());
            file.patch(piece, entry, &[le(file.size, 8), le(index.len() as u64, 4), le(frames, 4)].concat());
            file.put(&[&index]);
            entry += 16;
        }
    }
    file
}

/// A partition every ten seconds, each with the index of the one before.
pub fn mxf() -> Sparse {
    let head = |key: &[u8], len: u64| [b"\x06\x0e\x2b\x34", key, &[0x84], &be(len, 4)].concat();
    let pack = |kind: u8| [&b"\x02\x05\x01\x01\x0d\x01\x02\x01\x01"[..], &[kind, 1, 0]].concat();
    let item = |tag: u64, value: &[u8]| [&be(tag, 2), &be(value.len() as u64, 2), value].concat();
    let (mut file, mut list, mut essence) = (Sparse::default(), Vec::new(), 0);
    let mut partition = |file: &mut Sparse, kind| {
        list.extend([be(1, 4), be(file.size, 8)].concat());
        file.put(&[&head(&pack(kind), 88), &[0; 88]]);
    };
    partition(&mut file, 2);
    let track = [item(0x4803, &[1; 16]), item(0x4b01, &words([FPS, 1]))].concat();
    file.put(&[&head(b"\x02\x53\x01\x01\x0d\x01\x01\x01\x01\x01\x3b\0", track.len() as u64), &track]);
    for first in (0..FRAMES).step_by(250) {
        let mut entries = words([250, 11]);
        for frame in first..first + 250 {
            entries.extend([vec![0; 3], be(essence, 8)].concat());
            file.put(&[&head(b"\x01\x02\x01\x01\x0d\x01\x03\x01\x15\x01\x05\0", frame_size(frame))]);
            file.skip(frame_size(frame));
            essence += 21 + frame_size(frame);
        }
        partition(&mut file, if first + 250 == FRAMES { 4 } else { 3 });
        let index = [
            item(0x3f0b, &words([FPS, 1])),
            item(0x3f0c, &be(first, 8)),
            item(0x3f0d, &be(250, 8)),
            item(0x3f0a, &entries),
        ]
        .concat();
        file.put(&[&head(b"\x02\x53\x01\x01\x0d\x01\x02\x01\x01\x10\x01\0", index.len() as u64), &index]);
    }
    file.put(&[&head(&pack(0x11), list.len() as u64 + 4), &list, &be(list.len() as u64 + 25, 4)]);
    file
}

pub fn wav(channels: u64, rate: u64, stated: u64, present: u64) -> Sparse {
    let mut file = Sparse::default();
    let format =
        [le(1, 2), le(channels, 2), le(rate / channels / 4, 4), le(rate, 4), le(channels * 4, 2), le(32, 2)];
    file.put(&[
        b"RIFF",
        &le(stated + 36, 4),
        b"WAVEfmt \x10\0\0\0",
        &format.concat(),
        b"data",
        &le(stated, 4),
    ]);
    file.skip(present);
    file
}
