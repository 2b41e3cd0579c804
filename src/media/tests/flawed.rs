//! Files that play although they are cut off, damaged or joined. The places are drawn at random.

use super::corpus::{self, RECIPES, ffmpeg};
use super::referee::packets;
use super::spliced::{Piece, Spliced};
use super::{assert_lasts, seeded};
use crate::media::{Probe, Source, probe, walk};
use std::fs;

/// Their table comes last, so no player makes sense of a part of them.
const NEED_THEIR_END: [&str; 2] = ["end.mp4", "pcm.mov"];
/// Their tables give offsets, which bytes that are lost or added make wrong.
const HAVE_OFFSETS: [&str; 4] = ["end.mp4", "front.mp4", "pcm.mov", "clip.mxf"];

fn seconds(name: &str, what: &str, file: &dyn Source) -> (f64, Probe) {
    let probe = walk(file).unwrap_or_else(|error| panic!("{name} {what}: {error}"));
    assert!(probe.index(file.size()).is_sane(), "{name} {what}");
    (probe.duration.as_secs_f64(), probe)
}

#[test]
fn a_file_cut_at_any_byte_plays_for_as_long_as_the_packets_before_the_cut() {
    /// The referee knows only where a packet's page or pack starts.
    const SLACK_BYTES: u64 = 12 << 10;
    const SLACK_SECONDS: f64 = 1.5;
    let mut random = seeded();
    for (name, ..) in RECIPES.iter().filter(|recipe| !NEED_THEIR_END.contains(&recipe.0)) {
        let (path, file) = corpus::long(name);
        let packets = packets(&path);
        let start = packets.iter().map(|packet| packet.time).fold(f64::MAX, f64::min);
        let reached = |offset: u64| {
            let before = packets.iter().filter(|packet| packet.offset + packet.size <= offset);
            before.map(|packet| packet.time - start).fold(0.0, f64::max)
        };
        for round in 0..24 {
            let cut = random.u64(..if round < 4 { 4096 } else { file.size() });
            let least = reached(cut.saturating_sub(SLACK_BYTES)) - SLACK_SECONDS;
            let most = reached(cut + SLACK_BYTES) + SLACK_SECONDS;
            let ours = walk(&Spliced(vec![Piece::Of(&file, 0..cut)]));
            let seconds = ours.as_ref().map_or(0.0, |probe| probe.duration.as_secs_f64());
            assert!(
                (least..=most).contains(&seconds),
                "{name} cut at {cut}: {seconds} s, not {least} to {most} s"
            );
            if let Ok(probe) = ours {
                assert!(probe.rounds.iter().sum::<u64>() <= cut, "{name} cut at {cut}");
            }
        }
    }
}

#[test]
fn one_flaw_anywhere_changes_neither_the_playing_time_nor_the_peak() {
    let mut random = seeded();
    for (name, ..) in RECIPES {
        let (_, file) = corpus::long(name);
        let (size, (whole, clean)) = (file.size(), seconds(name, "whole", &file));
        for round in 0..20 {
            // The tables at either end are what a player cannot do without.
            let (at, len) =
                (random.u64(size / 5..size * 3 / 4), random.u64(1..=[1, 100, size / 200][round % 3]));
            let (what, lost, piece) = match round % 4 {
                0 => ("zeros", len, Piece::Zeros(len)),
                1 => ("noise", len, Piece::Noise(len)),
                _ if HAVE_OFFSETS.contains(name) => continue,
                2 => ("lost bytes", len, Piece::Zeros(0)),
                _ => ("added bytes", 0, Piece::Noise(len)),
            };
            let what = format!("with {len} {what} at {at}");
            let (ours, probe) = seconds(name, &what, &Spliced::replacing(&file, at..at + lost, piece));
            assert!((ours / whole - 1.0).abs() < 0.05, "{name} {what}: {ours} s, not {whole} s");
            assert!(probe.peak().0 <= clean.peak().0 * 2, "{name} {what}: peak {}", probe.peak());
        }
    }
}

#[test]
fn junk_before_and_after_is_skipped_and_named() {
    let mut random = seeded();
    for (name, ..) in RECIPES {
        let (_, file) = corpus::long(name);
        let (size, (whole, clean)) = (file.size(), seconds(name, "whole", &file));
        assert_eq!((clean.flaws.skipped().next(), clean.flaws.cut_off), (None, false), "{name}");
        for junk in [Piece::Zeros, Piece::Noise] {
            let len = random.u64(5000..(size / 2).min(400_000));
            let (ours, probe) = seconds(name, "after junk", &Spliced(vec![junk(len), Piece::all(&file)]));
            assert_eq!(ours, whole, "{name} after {len} bytes");
            // A tag that follows the junk is skipped with it.
            let skipped = probe.flaws.skipped_in(0..u64::MAX);
            assert!(
                probe.flaws.skipped_in(0..len) == len && skipped < len + 100,
                "{name}: {:?}",
                probe.flaws
            );
        }
        // Where the length is open, zeros are silence.
        if *name != "piped.wav" {
            let tailed = Spliced(vec![Piece::all(&file), Piece::Zeros(random.u64(5000..3 * size))]);
            let (_, probe) = seconds(name, "with a tail", &tailed);
            assert_lasts(name, &probe, whole, 0.001);
            assert!(probe.index(tailed.size()).size().abs_diff(size) < 4, "{name}: {:?}", probe.flaws);
        }
    }
}

#[test]
fn joined_files_last_as_long_as_their_parts() {
    let mut random = seeded();
    for (name, ..) in RECIPES {
        let ((_, long), short) = (corpus::long(name), corpus::short(name));
        let joined =
            Spliced(vec![Piece::all(short), Piece::all(&long), Piece::all(short), Piece::all(&long)]);
        let sum = 2.0 * (seconds(name, "short", short).0 + seconds(name, "long", &long).0);
        assert_lasts(name, &seconds(name, "joined", &joined).1, sum, 0.01);
    }
    // A recorder that reconnects leaves a cut, and then starts afresh.
    for name in [
        "plain.ts",
        "dvd.vob",
        "flash.flv",
        "piped.mkv",
        "opus.webm",
        "fragments.mp4",
        "vbr.mp3",
        "adts.aac",
        "lossless.flac",
        "voice.opus",
    ] {
        let (_, file) = corpus::long(name);
        for _ in 0..8 {
            let cut = random.u64(file.size() / 4..file.size());
            let (what, first) = (format!("reconnected at {cut}"), Piece::Of(&file, 0..cut));
            let before = seconds(name, &what, &Spliced(vec![first.clone()])).0;
            let (_, probe) = seconds(name, &what, &Spliced(vec![first, Piece::all(&file)]));
            assert_lasts(&format!("{name} {what}"), &probe, before + 200.0, 0.05);
        }
    }
    let mixed =
        ["plain.ts", "wraps.ts", "vorbis.ogg", "voice.opus"].map(|name| Piece::all(corpus::short(name)));
    assert_lasts("mixed", &walk(&Spliced(mixed.into())).unwrap(), 24.0, 0.04);
}

#[test]
fn files_that_are_easy_to_misread() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let made = |arguments: &str, name: &str| fs::read(ffmpeg(dir, arguments, name)).unwrap();
    let (film, sound) = (corpus::long("end.mp4").0, corpus::long("sound.wav").0);
    let (film, sound) = (film.to_str().unwrap(), sound.to_str().unwrap());
    let pauses = "-t 60 -vf select='not(between(t,8,40))' -vsync vfr -preset ultrafast";
    for (name, arguments) in [
        ("pauses.ts", format!("-i {film} {pauses} -c:a copy")),
        ("silent-pauses.ts", format!("-i {film} {pauses} -an")),
        ("pauses.flv", format!("-i {film} {pauses} -c:a copy")),
        ("sound-ends.ts", format!("-t 60 -i {film} -t 5 -i {film} -map 0:v -map 1:a -c copy")),
        ("picture-ends.ts", format!("-t 5 -i {film} -t 60 -i {film} -map 0:v -map 1:a -c copy")),
        ("late.ogg", format!("-i {sound} -t 60 -output_ts_offset 45")),
        ("very-late.oga", format!("-i {sound} -t 60 -c:a libopus -output_ts_offset 36000")),
        ("yamaha.wav", format!("-i {sound} -t 60 -c:a adpcm_yamaha")),
        ("piped-ms.wav", format!("-i {sound} -t 60 -c:a adpcm_ms -ac 2 -f wav")),
        ("piped-ima.wav", format!("-i {sound} -t 60 -c:a adpcm_ima_wav -ar 96000 -f wav")),
        ("g726.wav", format!("-i {sound} -t 60 -ar 8000 -c:a g726")),
        ("mp3.wav", format!("-i {sound} -t 60 -c:a libmp3lame -q:a 5")),
    ] {
        assert_lasts(name, &walk(&made(&arguments, name)).unwrap(), 60.0, 0.02);
    }

    let usual = walk(&corpus::long("plain.ts").1).unwrap().peak();
    let ahead = format!("-i {film} -t 45 -c copy -audio_preload 8000000 -max_interleave_delta 0");
    assert!(walk(&made(&ahead, "sound-first.ts")).unwrap().peak().0 < usual.0 * 3 / 2);

    let padded = walk(&made(&format!("-i {film} -t 60 -c copy -muxrate 2M"), "padded.ts")).unwrap();
    assert!(padded.mean().0.abs_diff(250_000) < 5000 && padded.peak().0 < 300_000, "padding counts");
}

#[test]
fn one_damaged_timestamp_adds_no_playing_time() {
    use super::films::{CLUSTER, MATROSKA, be, element};
    let info = element(b"\x15\x49\xa9\x66", &[&element(b"\x44\x89", &[&300_000f64.to_be_bytes()])]);
    for (head, stray) in
        [&info[..], &[]].into_iter().flat_map(|head| [0, 120, 290, 9999].map(|stray| (head, stray)))
    {
        let cluster = |second: u64| {
            let time = element(b"\xe7", &[&be(1000 * if second == 150 { stray } else { second }, 4)]);
            element(CLUSTER, &[&time, &element(b"\xa3", &[b"\x81\0\0\x80", &[7; 999]])])
        };
        let file = [MATROSKA, head, &Vec::from_iter((0..300).flat_map(cluster))].concat();
        assert_lasts(&format!("{stray} s"), &walk(&file).unwrap(), 300.0, 0.01);
    }
}

/// Three blocks in two seconds, as mkvmerge laces FLAC.
#[test]
fn laced_sound_has_no_false_peaks() {
    use super::films::{CLUSTER, MATROSKA, be, element};
    let track = element(b"\xae", &[&element(b"\xd7", &[&[1]]), &element(b"\x83", &[&[2]])]);
    let mut file = [MATROSKA, &element(b"\x16\x54\xae\x6b", &[&track])].concat();
    for block in 0..90 {
        let frames = element(b"\xa3", &[b"\x81\0\0\x84\x07", &[7; 80_000]]);
        file.extend(element(CLUSTER, &[&element(b"\xe7", &[&be(block * 683, 4)]), &frames]));
    }
    let probe = walk(&file).unwrap();
    assert_lasts("laced", &probe, 61.47, 0.001);
    assert!(probe.peak().as_f64() < probe.mean().as_f64() * 1.02, "{:?}", probe.rounds);
}

#[test]
fn a_wav_that_lost_power_plays_past_its_stated_length() {
    let mut bytes = fs::read(corpus::long("sound.wav").0).unwrap();
    let length = bytes.windows(4).position(|name| name == b"data").unwrap() + 4;
    bytes[length..length + 4].copy_from_slice(&64_000u32.to_le_bytes());
    assert_lasts("wav", &walk(&bytes).unwrap(), 200.0, 0.001);
}

#[test]
fn flaws_in_rare_formats_make_no_false_peaks_or_means() {
    let dir = tempfile::tempdir().unwrap();
    let made = |arguments: &str, name: &str| fs::read(ffmpeg(dir.path(), arguments, name)).unwrap();
    for name in ["sound.ac3", "sound.caf", "sound.nut"] {
        let file = made("-f lavfi -i anoisesrc=d=30", name);
        let (size, whole) = (file.size(), probe(&file).unwrap());
        let holed = Spliced::replacing(&file, size / 2..size * 3 / 4, Piece::Zeros(size / 4));
        assert!(probe(&holed).unwrap().peak().0 < whole.peak().0 * 3 / 2, "{name}");
        let tailed = Spliced(vec![Piece::all(&file), Piece::Zeros(2 << 30)]);
        let mean = probe(&tailed).unwrap().index(tailed.size()).mean();
        assert!(mean.0.abs_diff(size / 30) < size / 600, "{name}: {mean}");
    }
    let slides = made("-f lavfi -i testsrc2=r=1/45:d=900", "slides.wmv");
    assert_lasts("slides", &probe(&slides).unwrap(), 900.0, 0.06);
}
