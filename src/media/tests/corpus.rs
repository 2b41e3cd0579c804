//! Real files, made by ffmpeg: a few cheap encodings, remuxed into every container.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use tempfile::TempDir;

/// A file's name, the format that it should be told as, and the arguments that make it.
pub type Recipe = (&'static str, &'static str, &'static str);

/// Later files are made from earlier ones. A name that starts with `piped` is written without seeking back.
pub const RECIPES: &[Recipe] = &[
    ("sound.wav", "wav", "-f lavfi -i SOUND"),
    ("end.mp4", "mp4", "-f lavfi -i PICTURES -i sound.wav -preset ultrafast -bf 2 -aac_coder fast -b:a 12k"),
    ("front.mp4", "mp4", "-i end.mp4 -c copy -movflags faststart"),
    ("fragments.mp4", "mp4", "-i end.mp4 -c copy -movflags frag_keyframe+empty_moov"),
    ("hybrid.mp4", "mp4", "-i end.mp4 -c copy -movflags frag_keyframe"),
    ("dash.mp4", "mp4", "-i end.mp4 -c copy -movflags dash+global_sidx"),
    ("smooth.ismv", "mp4", "-i end.mp4 -c copy"),
    ("pcm.mov", "mov", "-i end.mp4 -i sound.wav -map 0:v -map 1 -c copy"),
    ("cues.mkv", "matroska", "-i end.mp4 -c copy"),
    ("piped.mkv", "matroska", "-i end.mp4 -c copy -f matroska"),
    ("plain.ts", "mpegts", "-i end.mp4 -c copy"),
    ("wraps.ts", "mpegts", "-i end.mp4 -c copy -output_ts_offset 95440"),
    ("disc.m2ts", "m2ts", "-i end.mp4 -c copy"),
    ("flash.flv", "flv", "-i end.mp4 -c copy"),
    ("adts.aac", "aac", "-i end.mp4 -vn -c copy"),
    ("vbr.mp3", "mp3", "-i sound.wav -q:a 7 -compression_level 9"),
    ("layer2.mp2", "mp2", "-i sound.wav -b:a 16k"),
    ("master.mxf", "mxf", "-f lavfi -i PICTURES -c:v mpeg2video -q:v 5"),
    ("piped.mxf", "mxf", "-i master.mxf -c copy -f mxf"),
    ("clip.mxf", "mxf", "-i sound.wav -t 20 -ar 48000 -f mxf_opatom"),
    ("dvd.vob", "mpegps", "-i master.mxf -i layer2.mp2 -c copy"),
    ("mpeg1.mpg", "mpegps", "-i master.mxf -i layer2.mp2 -c copy"),
    ("indexed.avi", "avi", "-i master.mxf -i vbr.mp3 -c copy"),
    ("piped.avi", "avi", "-i master.mxf -i sound.wav -c copy -f avi"),
    ("lossless.flac", "flac", "-i sound.wav -compression_level 0"),
    ("flac.oga", "ogg", "-i lossless.flac -c copy"),
    ("vorbis.ogg", "ogg", "-i sound.wav"),
    ("opus.webm", "webm", "-i sound.wav -c:a libopus -compression_level 0"),
    ("voice.opus", "ogg", "-i opus.webm -c copy"),
    ("theora.ogv", "ogg", "-i master.mxf -t 40"),
    ("piped.wav", "wav", "-i sound.wav -f wav"),
    ("rf64.wav", "wav", "-i sound.wav -rf64 always"),
];

pub fn ffmpeg(dir: &Path, arguments: &str, name: &str) -> PathBuf {
    let (mut command, path) = (Command::new("ffmpeg"), dir.join(name));
    command.current_dir(dir).args(["-nostdin", "-v", "error", "-y"]).args(arguments.split(' '));
    match name.starts_with("piped") {
        true => command.arg("-").stdout(File::create(&path).unwrap()),
        false => command.arg(name),
    };
    let output = command.output().expect("these tests need ffmpeg");
    assert!(
        output.status.success(),
        "ffmpeg {arguments} {name}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    path
}

/// Every recipe, playing for `seconds`. Noise comes and goes, so that the rates vary tenfold or more.
fn make(seconds: u32, parent: &Path) -> TempDir {
    let dir = TempDir::new_in(parent).unwrap();
    let pictures =
        format!("color=gray:s=48x32:r=25:d={seconds},noise=alls=60:allf=t:enable='lt(mod(t,37.3),13.4)'");
    let sound = format!("anoisesrc=r=16000:d={seconds}:seed=1,volume=0.001:enable='gt(mod(t,29),11.3)'");
    for (name, _, arguments) in RECIPES {
        let arguments = arguments.replace("PICTURES", &pictures).replace("SOUND", &sound);
        ffmpeg(dir.path(), &arguments, name);
    }
    dir
}

pub fn short(name: &str) -> &'static Vec<u8> {
    static FILES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
        let dir = make(6, &std::env::temp_dir());
        RECIPES.iter().map(|(name, ..)| fs::read(dir.path().join(name)).unwrap()).collect()
    });
    &FILES[RECIPES.iter().position(|recipe| recipe.0 == name).unwrap()]
}

/// A file of 200 s. The folder is named after the recipes, so that every run can use it again.
pub fn long(name: &str) -> (PathBuf, File) {
    static DIR: LazyLock<PathBuf> = LazyLock::new(|| {
        let version = crc32c::crc32c(include_bytes!("corpus.rs"));
        let dir = std::env::current_exe().unwrap().with_file_name(format!("corpus-{version:08x}"));
        if !dir.exists() {
            let made = make(200, dir.parent().unwrap());
            // Another run may have been quicker.
            assert!(fs::rename(made.path(), &dir).is_ok() || dir.exists());
        }
        dir
    });
    (DIR.join(name), File::open(DIR.join(name)).unwrap())
}

/// Small files from other writers than ffmpeg, if they lie beside the project or `CMFS_MEDIA` names their directory.
pub fn samples() -> Vec<PathBuf> {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/media");
    let Ok(entries) = fs::read_dir(std::env::var_os("CMFS_MEDIA").map_or(beside, PathBuf::from)) else {
        eprintln!("skipping the sample media: there are none");
        return Vec::new();
    };
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}
