//! The walkers against `ffprobe -show_packets`.

use super::corpus::{self, RECIPES, ffmpeg};
use super::spliced::{Piece, Spliced};
use super::{Watched, assert_lasts, worst_window};
use crate::media::reader::SMALL;
use crate::media::{Probe, Source, walk};
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

struct Truth {
    seconds: f64,
    rounds: Vec<u64>,
}

pub struct Packet {
    pub time: f64,
    lasts: f64,
    pub size: u64,
    /// Of the packet before, where ffprobe does not say.
    pub offset: u64,
}

pub fn packets(path: &Path) -> Vec<Packet> {
    let entries = "packet=codec_type,pts_time,dts_time,duration_time,size,pos";
    let arguments = ["-v", "error", "-show_entries", entries, "-of", "csv=p=0"];
    let output =
        Command::new("ffprobe").args(arguments).arg(path).output().expect("these tests need ffprobe");
    let mut offset = 0;
    let packet = |line: &str| {
        let line = line.strip_prefix("video,").or(line.strip_prefix("audio,"))?;
        let fields: Vec<Option<f64>> = line.split(',').map(|field| field.parse().ok()).collect();
        let [present, decode, lasts, size, position] = *fields.first_chunk()?;
        offset = position.map_or(offset, |position| position as u64);
        Some(Packet { time: present.or(decode)?, lasts: lasts.unwrap_or(0.0), size: size? as u64, offset })
    };
    String::from_utf8(output.stdout).unwrap().lines().filter_map(packet).collect()
}

fn ffprobe(path: &Path) -> Truth {
    let packets = packets(path);
    let start = packets.iter().map(|packet| packet.time).reduce(f64::min).expect("ffprobe found no packets");
    let seconds = packets.iter().map(|packet| packet.time + packet.lasts - start).fold(0.0, f64::max);
    let mut rounds = vec![0; seconds as usize + 1];
    packets
        .iter()
        .for_each(|packet| rounds[(packet.time - start + 1e-6).min(seconds) as usize] += packet.size);
    Truth { seconds, rounds }
}

/// Checks the duration, and the windows unless the container has no tables and its packet headers count.
fn check(path: &Path) -> Probe {
    let (name, truth) = (path.file_name().unwrap().to_str().unwrap(), ffprobe(path));
    let ours = walk(&File::open(path).unwrap()).unwrap_or_else(|error| panic!("{name}: {error}"));
    let error = worst_window(&ours.rounds, &truth.rounds, 10);
    println!(
        "{name}: {:?} against {:.3} s, worst window {:.1}%",
        ours.duration,
        truth.seconds,
        error * 100.0
    );
    assert_lasts(name, &ours, truth.seconds, 0.02);
    let sampled = fs::metadata(path).unwrap().len() > SMALL && name.starts_with("piped");
    if !sampled && !matches!(ours.format, "mpegts" | "m2ts" | "mpegps" | "ogg") {
        assert!(error <= 0.1, "{name}: a window is off by {error}");
    }
    ours
}

#[test]
fn agrees_on_files_from_other_writers() {
    for path in corpus::samples() {
        check(&path);
    }
}

#[test]
fn agrees_on_long_variable_rate_files() {
    for (name, format, _) in RECIPES {
        assert_eq!(check(&corpus::long(name).0).format, *format, "{name}");
    }
    let varied = walk(&corpus::long("cues.mkv").1).unwrap();
    assert!(varied.peak().0 > 2 * varied.mean().0, "the test's files should vary in rate");
}

/// Scenes of up to eight seconds, quiet or twenty times as loud, joined without encoding them again.
#[test]
fn agrees_on_films_too_large_to_walk() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    for (name, noise, seconds) in [("a", 90, 3), ("b", 3, 8), ("c", 12, 7)] {
        let source = format!("color=gray:s=256x144:r=25:d={seconds},noise=alls={noise}:allf=t");
        ffmpeg(dir, &format!("-f lavfi -i {source} -preset ultrafast -qp 18"), &format!("{name}.mp4"));
    }
    let mut random = fastrand::Rng::with_seed(7);
    let list: String =
        (0..80).map(|_| format!("file {}.mp4\n", ["a", "b", "c"][random.usize(..3)])).collect();
    fs::write(dir.join("list"), list).unwrap();
    for (name, arguments) in [
        ("film.mp4", "-movflags frag_keyframe+empty_moov"),
        ("film.mkv", "-f matroska"),
        ("piped.mkv", "-f matroska"),
        ("piped.ts", "-f mpegts"),
        ("piped.flv", "-f flv"),
        ("piped.vob", "-f vob"),
    ] {
        let path = ffmpeg(dir, &format!("-f concat -i list -c copy {arguments}"), name);
        assert!(fs::metadata(&path).unwrap().len() > SMALL * 5 / 4);
        let (whole, file) = (check(&path), File::open(&path).unwrap());
        let seconds = whole.duration.as_secs_f64();
        assert_lasts(name, &walk(&Spliced(vec![Piece::all(&file); 3])).unwrap(), 3.0 * seconds, 0.04);
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn samples_long_sound() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    ffmpeg(
        dir,
        "-f lavfi -i anoisesrc=r=192000:d=130 -ac 2 -compression_level 0 -sample_fmt s32",
        "long.flac",
    );
    ffmpeg(dir, "-i long.flac -c copy", "long.oga");
    ffmpeg(dir, "-f lavfi -i anoisesrc=r=48000:d=6 -b:a 320k -write_xing 0 -id3v2_version 0", "part.mp3");
    fs::write(dir.join("long.mp3"), fs::read(dir.join("part.mp3")).unwrap().repeat(400)).unwrap();
    let part = walk(&File::open(dir.join("part.mp3")).unwrap()).unwrap().duration.as_secs_f64();
    for (name, seconds) in [("long.flac", 130.0), ("long.oga", 130.0), ("long.mp3", 400.0 * part)] {
        let file = File::open(dir.join(name)).unwrap();
        let file = Watched::new(&file);
        assert!(file.size > SMALL, "{name}");
        assert_lasts(name, &file.probe().unwrap(), seconds, 0.005);
        assert!(file.reads.borrow().iter().map(|read| read.1).sum::<u64>() < file.size / 3, "{name}");
    }
}

#[test]
fn a_large_file_of_many_parts_is_given_a_closer_look() {
    for (name, size) in [("plain.ts", SMALL * 3 / 2), ("piped.mkv", SMALL * 3 / 2), ("piped.mkv", SMALL * 5)]
    {
        let part = corpus::short(name);
        let (count, each) = (size / part.size(), walk(part).unwrap().duration.as_secs_f64());
        let joined = Spliced(vec![Piece::all(part); count as usize]);
        assert_lasts(
            name,
            &walk(&joined).unwrap(),
            each * count as f64,
            if size > 2 * SMALL { 0.08 } else { 0.02 },
        );
    }
}

#[test]
fn tags_and_cover_art_are_not_counted() {
    let cover = [&b"ID3\x03\0\0\0\x40\0\0"[..], &vec![0xff; 1 << 20]].concat();
    let ape = [&[7; 900][..], b"APETAGEX\xd0\x07\0\0\xa4\x03\0\0", &[0; 16], b"TAG", &[b' '; 125]].concat();
    for name in ["vbr.mp3", "adts.aac", "lossless.flac"] {
        let (bare, tagged) = (corpus::short(name), [&cover[..], corpus::short(name), &ape].concat());
        let (plain, dressed) = (walk(bare).unwrap(), walk(&tagged).unwrap());
        assert_eq!(dressed, plain, "{name}");
        let index = dressed.index(tagged.len() as u64);
        assert!(index.peak().as_f64() < index.mean().as_f64() * 1.1, "{name}: the cover adds no peaks");
    }
}

#[test]
fn transport_streams_may_be_scrambled_or_start_in_mid_packet() {
    let plain = corpus::short("plain.ts");
    assert_lasts("late start", &walk(&plain[100..].to_vec()).unwrap(), 6.0, 0.03);
    let with_parity: Vec<u8> = plain.chunks(188).flat_map(|packet| [packet, &[0x55; 16]].concat()).collect();
    assert_lasts("with parity", &walk(&with_parity).unwrap(), 6.0, 0.03);
    let mut scrambled = plain.clone();
    scrambled.chunks_mut(188).for_each(|packet| packet[3] |= 0x80);
    assert_lasts("scrambled", &walk(&scrambled).unwrap(), 6.0, 0.03);
}
