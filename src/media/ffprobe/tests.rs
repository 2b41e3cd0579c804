use super::excerpt::Body;
use super::output::{MAX_STREAMS, Packet, Parser, Record};
use super::program::Ffprobe;
use super::sniff::sniff;
use super::timeline::Timeline;
use super::window::{Window, marks_by_clock, marks_by_count};
use super::{HEAD, is_installed, probe, probe_with};
use crate::media::reader::{CELL, MOST_SAMPLES, PAGE};
use crate::media::signature::Guess;
use crate::media::tests::{noise, seeded};
use crate::media::{Probe, ProbeError, Result, Source};
use crate::units::{GIB, MIB};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::process::Command;
use std::sync::LazyLock;
use std::{fs, io};

const SECONDS: f64 = 8.0;
/// A file's name, its format, and ffmpeg's options for it.
const RECIPES: &[(&str, &str, &str)] = &[
    ("a.aiff", "aiff", "-vn"),
    ("a.w64", "w64", "-vn"),
    ("a.caf", "caf", "-vn"),
    ("a.au", "au", "-vn"),
    ("a.tta", "tta", "-vn"),
    ("a.wv", "wavpack", "-vn -compression_level 0"),
    ("a.ac3", "ac3", "-vn"),
    ("a.eac3", "eac3", "-vn"),
    ("a.dts", "dts", "-vn -strict -2"),
    ("a.thd", "truehd", "-vn -strict -2"),
    ("a.wma", "asf", "-vn"),
    ("v.wmv", "asf", "-c:v wmv2"),
    ("v.rm", "rm", "-c:v rv20"),
    ("v.wtv", "wtv", "-c:v mpeg2video"),
    ("v.nut", "nut", "-c:v mpeg4 -c:a mp2"),
    ("v.ivf", "ivf", "-an -deadline realtime"),
    ("v.y4m", "y4m", "-an"),
    ("v.m2v", "mpegvideo", "-an"),
    ("v.h264", "h264", "-an -preset ultrafast -g 25 -slices 4"),
    ("v.hevc", "hevc", "-an -preset ultrafast -x265-params log-level=0"),
    ("v.vob", "mpegps", ""),
    ("late.mkv", "matroska", "-c:v mpeg4 -c:a mp2 -c:s srt -map 0 -map 1 -map 2"),
    ("frame.dv", "dv", "-an -s 720x576 -frames:v 1"),
    ("frame.png", "", "-an -frames:v 1"),
    ("frame.mov", "", "-an -c:v mjpeg -frames:v 1"),
];

/// Made by one run of ffmpeg.
fn file(name: &str) -> &'static [u8] {
    static FILES: LazyLock<BTreeMap<&str, Vec<u8>>> = LazyLock::new(|| {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("late.srt"), "1\n00:00:25,000 --> 00:00:29,000\nThe end\n").unwrap();
        let mut line = format!(
            "-nostdin -v error -f lavfi -i color=gray:s=64x64:r=25:d={SECONDS},noise=alls=40:allf=t \
             -f lavfi -i anoisesrc=r=48000:d={SECONDS}:seed=1 -i late.srt"
        );
        line.extend(RECIPES.iter().map(|(name, _, options)| format!(" {options} {name}")));
        let output = Command::new("ffmpeg").current_dir(&dir).args(line.split_whitespace()).output();
        let output = output.expect("these tests need ffmpeg");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        RECIPES.iter().map(|&(name, ..)| (name, fs::read(dir.path().join(name)).unwrap())).collect()
    });
    &FILES[name]
}

/// `head`, then `unit` over and over up to `size`. It remembers the cells that were read.
#[derive(Default)]
struct Looped {
    head: Vec<u8>,
    unit: Vec<u8>,
    size: u64,
    zeros: Range<u64>,
    bad_sector: Option<u64>,
    cells: RefCell<BTreeSet<u64>>,
}

impl Looped {
    fn new(head: &[u8], unit: &[u8], size: u64) -> Looped {
        Looped { head: head.to_vec(), unit: unit.to_vec(), size, ..Looped::default() }
    }

    fn once(bytes: &[u8]) -> Looped {
        Looped::new(bytes, &[], bytes.len() as u64)
    }

    fn cells(&self) -> u64 {
        self.cells.borrow().len() as u64
    }
}

impl Source for Looped {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let end = offset + into.len() as u64;
        assert!(end <= self.size, "read past the end");
        self.cells.borrow_mut().extend(offset / CELL..end.div_ceil(CELL));
        if self.bad_sector.is_some_and(|at| (offset..end).contains(&at)) {
            return Err(io::Error::other("bad sector"));
        }
        let mut done = 0;
        while done < into.len() {
            let at = offset as usize + done;
            let run = match at.checked_sub(self.head.len()) {
                None => &self.head[at..],
                Some(at) => &self.unit[at % self.unit.len()..],
            };
            let len = run.len().min(into.len() - done);
            into[done..][..len].copy_from_slice(&run[..len]);
            done += len;
        }
        let inside = |at: u64| (at.clamp(offset, end) - offset) as usize;
        into[inside(self.zeros.start)..inside(self.zeros.end)].fill(0);
        Ok(())
    }
}

#[track_caller]
fn assert_lasts(name: &str, source: &Looped, seconds: f64, tolerance: f64) -> Probe {
    let found = probe(source).unwrap_or_else(|error| panic!("{name}: {error}"));
    let ours = found.duration.as_secs_f64();
    assert!((ours / seconds - 1.0).abs() <= tolerance, "{name} lasts {ours} s, not {seconds} s");
    found
}

#[test]
fn whole_files_have_their_format_and_duration() {
    assert!(is_installed());
    for (name, format, _) in RECIPES.iter().filter(|(name, ..)| !name.starts_with("frame")) {
        let found = assert_lasts(name, &Looped::once(file(name)), SECONDS, 0.02);
        assert_eq!(found.format, *format);
        assert!(found.peak().0 < 3 * found.mean().0, "{name}: {:?}", found.rounds);
    }
}

#[test]
fn a_file_that_is_cut_off_plays_as_far_as_it_goes() {
    let mut random = seeded();
    for name in ["a.aiff", "a.wv", "a.dts", "a.wma", "v.h264"] {
        let part = 0.6 + 0.3 * random.f64();
        let bytes = &file(name)[..(file(name).len() as f64 * part) as usize];
        assert_lasts(name, &Looped::once(bytes), SECONDS * part, 0.1);
    }
}

#[test]
fn a_hole_or_a_tail_of_zeros_changes_nothing() {
    let mut random = seeded();
    for name in ["a.w64", "a.au", "a.wv", "v.ivf", "v.m2v"] {
        let len = file(name).len() as u64;
        assert_lasts(name, &Looped::new(file(name), &[0; 4096], 2 * len), SECONDS, 0.02);
        let at = random.u64(len / 4..len / 2);
        assert_lasts(name, &Looped { zeros: at..at + len / 50, ..Looped::once(file(name)) }, SECONDS, 0.1);
    }
}

#[test]
fn joined_files_add_up() {
    for name in ["a.aiff", "a.tta", "v.wmv", "v.ivf", "v.hevc"] {
        assert_lasts(name, &Looped::once(&file(name).repeat(2)), 2.0 * SECONDS, 0.02);
    }
    assert_lasts("twenty", &Looped::once(&file("a.tta").repeat(20)), 20.0 * SECONDS, 0.02);
}

#[test]
fn tags_and_junk_before_the_first_packet_are_skipped() {
    let tag = [b"ID3\x03\0\0\x01\0\0\0", &[7; 2 << 20][..]].concat();
    assert_lasts("tag", &Looped::once(&[&tag, file("a.tta")].concat()), SECONDS, 0.02);
    let junk = noise(&mut seeded(), 700);
    for name in ["a.ac3", "v.vob"] {
        assert_lasts(name, &Looped::once(&[&junk, file(name)].concat()), SECONDS, 0.02);
    }
}

#[test]
fn large_streams_are_sampled() {
    for (name, seconds, size, cells) in [
        ("frame.dv", 0.04, 50 * GIB, 40),
        ("a.dts", SECONDS, 4 * GIB, 110),
        ("a.wv", SECONDS, GIB, 150),
        ("v.h264", SECONDS, 100 * MIB, MOST_SAMPLES),
    ] {
        let source = Looped::new(&[], file(name), size);
        assert_lasts(name, &source, seconds * size as f64 / file(name).len() as f64, 0.05);
        assert!(source.cells() <= cells, "{name} took {} cells", source.cells());
    }
}

#[test]
fn a_large_download_plays_as_far_as_it_has_arrived() {
    for (name, seconds) in [("frame.dv", 0.04), ("a.dts", SECONDS)] {
        let source = Looped { zeros: GIB + 5..3 * GIB, ..Looped::new(&[], file(name), 3 * GIB) };
        assert_lasts(name, &source, seconds * GIB as f64 / file(name).len() as f64, 0.02);
    }
}

#[test]
fn a_large_file_is_timed_by_its_timestamps() {
    // Frames are five times further apart from the middle on, then the clock starts again.
    let (bytes, mut frames) = (file("v.ivf"), Vec::new());
    let first = &bytes[44..][..crate::media::reader::le(&bytes[32..36]) as usize];
    let times = (0..400_u64).chain((0..400).map(|i| 400 + 5 * i)).chain(0..400);
    for time in times {
        frames.extend([&100_000_u32.to_le_bytes()[..], &time.to_le_bytes(), first].concat());
        frames.resize(frames.len() + 100_000 - first.len(), 1);
    }
    let found = assert_lasts("ivf", &Looped::once(&[&bytes[..32], &frames].concat()), 2800.0 / 25.0, 0.02);
    assert!(found.rounds[5] > 4 * found.rounds[50], "{:?}", found.rounds);
}

#[test]
fn plainly_other_files_cost_one_cell_and_no_process() {
    let mut archive = vec![0; 512];
    archive[257..262].copy_from_slice(b"ustar");
    let disc = [&[0; 32768][..], b"\x01CD001"].concat();
    let program = fs::read("/bin/sh").unwrap();
    let heads = [&archive[..], &disc, &program, b"PK\x03\x04", b"%PDF-1.7\n", file("frame.png")];
    let texts = ["#EXTM3U\n#EXTINF:8,\na.ts\n", "ffconcat version 1.0\nfile a.ts\n", "MAC address\n"];
    let sources = heads.map(|head| Looped::new(head, file("a.ac3"), GIB));
    for source in sources.into_iter().chain(texts.map(|text| Looped::new(&[], text.as_bytes(), GIB))) {
        assert_eq!(sniff(&source).unwrap().1, Guess::Other);
        assert_eq!(source.cells(), 1);
    }
    assert!(matches!(probe(&Looped::once(&[])), Err(ProbeError::NotMedia)));
}

#[test]
fn unknown_files_are_refused_from_their_head() {
    let mut random = seeded();
    let code = fs::read("/bin/bash").unwrap().split_off(PAGE as usize);
    let stray_packs = [&noise(&mut random, 200_000), &file("v.vob")[..20_480]].concat();
    for unit in [noise(&mut random, 2 << 20), vec![0; 4096], code, stray_packs] {
        let source = Looped::new(&[], &unit, GIB);
        let found = probe(&source).map(|found| found.format);
        assert!(matches!(found, Err(ProbeError::NotMedia)), "{found:?}");
        assert!(source.cells() <= HEAD / CELL);
    }
}

#[test]
fn a_photo_in_a_video_container_has_no_rate() {
    assert!(matches!(probe(&Looped::once(file("frame.mov"))), Err(ProbeError::NotMedia)));
}

#[test]
fn trouble_that_is_not_the_files_fault_is_an_io_error() {
    let unreadable = Looped { bad_sector: Some(100_000), ..Looped::once(file("a.aiff")) };
    assert!(matches!(probe(&unreadable), Err(ProbeError::Io(_))));
    let source = Looped::once(file("a.aiff"));
    for path in ["/bin/false", "/no/such/program"] {
        let found: Result<Probe> =
            probe_with(&Ffprobe { path: path.into() }, Body::new(&source), Guess::Media);
        assert!(matches!(found, Err(ProbeError::UnfitFfprobe(_))), "{path}");
    }
}

#[test]
fn a_tail_of_zeros_is_found_to_the_byte() {
    let mut random = seeded();
    for _ in 0..300 {
        let size = 1 << random.u32(0..36);
        let end = random.u64(0..=size);
        let source = Looped { zeros: end..size, ..Looped::new(&[], &[1; 4096], size) };
        assert_eq!(Body::new(&source).content_end().unwrap(), end);
        assert!(source.cells() < 40);
    }
}

#[test]
fn no_output_makes_the_parser_or_its_users_panic() {
    const WORDS: [&str; 16] = [
        "0",
        "1",
        "7",
        "64",
        "-3",
        "0.04",
        "3599",
        "99999",
        "4294967295",
        "4611686018427387903",
        "1e308",
        "-9e10",
        "NaN",
        "inf",
        "N/A",
        "0/0",
    ];
    let mut random = seeded();
    for _ in 0..300 {
        let mut text = Vec::new();
        for _ in 0..random.usize(..200) {
            text.extend(random.choice(["packet", "packet", "stream", "format", "error"]).unwrap().bytes());
            text.extend(b"|codec_type=audio|format_name=asf");
            for key in "stream_index index dts_time duration_time size pos avg_frame_rate probe_score code"
                .split(' ')
            {
                let words = if random.bool() { &WORDS[..3] } else { &WORDS[..] };
                text.extend(format!("|{key}={}", random.choice(words).unwrap()).bytes());
            }
            let junk = if random.u8(..20) == 0 { random.usize(..3000) } else { 0 };
            text.extend(noise(&mut random, junk));
            text.push(b'\n');
        }
        let parse = |piece: usize| {
            let (mut parser, mut packets) = (Parser::default(), Vec::<Packet>::new());
            for bytes in text.chunks(piece) {
                let _ = parser.feed(bytes, |record| {
                    if let Record::Packet(packet) = record {
                        packets.push(packet);
                    }
                    ControlFlow::Continue(())
                });
            }
            packets
        };
        let packets = parse(usize::MAX);
        assert_eq!(packets, parse(random.usize(1..100)));

        let mut timeline = Timeline::new(None);
        let mut windows = [0..5, 5..100, 100..MIB].map(|bytes| Window::new(bytes.clone(), bytes));
        for packet in packets {
            assert!(packet.stream < MAX_STREAMS);
            timeline.add(packet);
            windows.iter_mut().for_each(|window| window.add(packet, packet.offset.unwrap_or(0)));
        }
        let marks = [marks_by_clock(&windows, None), marks_by_count(&windows, random.bool()).ok()]
            .into_iter()
            .flatten()
            .flatten();
        assert!(marks.into_iter().all(|mark| mark.time.is_finite()));
        if let Ok(found) = timeline.finish(MIB, "asf") {
            assert!(found.rounds.iter().sum::<u64>() <= MIB + MIB / 1000);
        }
    }
}

#[test]
fn a_packet_without_a_duration_lasts_until_the_next() {
    let mut timeline = Timeline::new(Some(15.0));
    for time in (0..10).map(|nth| Some(f64::from(nth) * 1.5)) {
        timeline.add(super::output::Packet { stream: 0, time, duration: None, size: 1500, offset: None });
    }
    assert_eq!(timeline.finish(15_000, "ape").unwrap().rounds, [1000; 15]);
}
