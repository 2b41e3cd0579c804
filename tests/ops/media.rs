//! `cmfs probe` on files outside any pool.

use crate::common::{cmfs, fails, json, succeeds, wav};
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

#[test]
fn tells_a_file_by_its_content() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("notes.txt");
    fs::write(&path, wav(100_000, 12)).unwrap();
    let expected = serde_json::json!({
        "format": "wav", "duration_s": 12.0, "mean_rate": 100_000, "peak_rate": 100_000, "rounds": vec![100_000; 12],
        "rate_source": "container", "cut_off": false, "skipped": [],
    });
    assert_eq!(json(cmfs().args(["probe", "--json"]).arg(&path)), expected);
    let text = succeeds(cmfs().arg("probe").arg(&path));
    assert!(text.contains("0:00:12.0") && text.contains("800 kbit/s"), "{text}");
}

#[test]
fn says_why_a_file_has_no_rate() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name);
    fs::write(path("text.mp4"), "Not a film at all, only a note.").unwrap();
    fs::write(path("cut\x1b.wav"), &wav(100_000, 12)[..30]).unwrap();
    nix::unistd::mkfifo(&path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    for (name, reason) in [
        ("text.mp4", "text.mp4 has no rate: it is not sound or video"),
        ("cut\x1b.wav", r"cut\u{1b}.wav has no rate: it is cut off"),
        ("pipe", "not a regular file"),
        ("", "not a regular file"),
        ("absent", "No such file"),
    ] {
        let message = fails(cmfs().arg("probe").arg(path(name)));
        assert!(message.contains(reason), "{message}");
    }
}

fn probe_in_48_mib(path: &Path) -> Command {
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"ulimit -d 49152 && exec "$0" probe --json "$1""#, env!("CARGO_BIN_EXE_cmfs")])
        .arg(path);
    command
}

/// The two things that grow with a file: its seconds, and the timestamps that are kept of it.
#[test]
fn memory_is_bounded() {
    const SECONDS: u32 = 1_040_000;
    let dir = tempfile::tempdir().unwrap();
    let (sound, video) = (dir.path().join("twelve days"), dir.path().join("many stamps"));
    let mut header = wav(8000, 0);
    header[40..44].fill(0xff);
    fs::write(&sound, header).unwrap();
    File::options().write(true).open(&sound).unwrap().set_len(44 + 8000 * u64::from(SECONDS)).unwrap();
    assert_eq!(json(&mut probe_in_48_mib(&sound))["duration_s"], f64::from(SECONDS));

    let flv = |tags: u32| {
        let mut bytes = b"FLV\x01\x01\0\0\0\x09\0\0\0\0".to_vec();
        for [top, high, middle, low] in (0..tags).map(|i| (i * 4000).to_be_bytes()) {
            bytes.extend([
                9, 0, 0, 9, high, middle, low, top, 0, 0, 0, 0x22, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 20,
            ]);
        }
        fs::write(&video, bytes).unwrap();
        probe_in_48_mib(&video)
    };
    assert_eq!(json(&mut flv(SECONDS / 4))["rounds"].as_array().unwrap().len(), SECONDS as usize - 4);
    assert!(fails(&mut flv(SECONDS)).contains("has no rate"));
}
