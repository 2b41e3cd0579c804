//! A show to watch and a rival for newcomers to ask for, packaged as web players want them.

use crate::common::*;
use crate::nginx::*;
use crate::stage::*;
use std::fs;

pub const FRAMES_A_SECOND: usize = 10;
pub const SEGMENT_SECONDS: usize = 2;
/// More than a full pool has left, so the show plays only on a reservation of its own.
const SHOW_RATE: u64 = 2 * TITLE_RATE;
/// The file in the pool's scratch directory from which the show was packaged.
pub const SOURCE: &str = "show.mp4";

#[derive(Clone, Copy, PartialEq)]
pub enum Packaging {
    /// One file.
    Mp4,
    /// HLS: one rendition in MPEG-TS, sound included.
    Ts,
    /// HLS: a master playlist, two renditions and separate sound, in MPEG-TS.
    TsRenditions,
    /// The same in fragmented MP4.
    Fmp4Renditions,
    /// Two renditions and separate sound.
    Dash,
}

impl Packaging {
    /// The path in the pool that the viewer asks for first.
    pub fn show(self) -> String {
        format!("show/{}", self.top())
    }

    fn top(self) -> &'static str {
        match self {
            Packaging::Mp4 => "film.mp4",
            Packaging::Ts => "index.m3u8",
            Packaging::TsRenditions | Packaging::Fmp4Renditions => "master.m3u8",
            Packaging::Dash => "manifest.mpd",
        }
    }

    fn tracks(self) -> usize {
        match self {
            Packaging::Mp4 | Packaging::Ts => 1,
            Packaging::TsRenditions | Packaging::Fmp4Renditions | Packaging::Dash => 2,
        }
    }

    /// A stage with a show of this length, and the rival.
    pub fn stage(self, seconds: usize) -> Stage {
        Stage::new(|pool| {
            self.store(pool, "show", SHOW_RATE, seconds);
            self.store(pool, "rival", FILM_RATE, 20);
        })
    }

    /// Filler brings a tiny picture up to `rate`, so that it costs little to encode and to decode.
    fn store(self, pool: &Pool, name: &str, rate: u64, seconds: usize) {
        let renditions = [(0, rate * 8), (1, rate * 4)].map(|(track, bits)| {
            format!("-map 0:v -b:v:{track} {bits} -maxrate:v:{track} {bits} -bufsize:v:{track} {bits}")
        });
        let encode = format!(
            "-f lavfi -i testsrc2=size=160x120:rate={FRAMES_A_SECOND} -f lavfi -i sine -t {seconds} {} -map 1:a \
             -c:v libx264 -preset ultrafast -g {FRAMES_A_SECOND} -qmin 20 -x264-params filler=1 -c:a aac {name}.mp4",
            renditions.join(" ")
        );
        succeeds(&mut ffmpeg(&pool.scratch(""), &encode));

        fs::create_dir(pool.path(name)).unwrap();
        let source = pool.scratch(format!("{name}.mp4"));
        let mut package = ffmpeg(&pool.path(name), &format!("-i {} -c copy", source.display()));
        let (first_rendition, all) = (["-map", "0:v:0", "-map", "0:a"], ["-map", "0"]);
        let segment_seconds = SEGMENT_SECONDS.to_string();
        let hls = ["-hls_time", &segment_seconds, "-hls_playlist_type", "vod"];
        let segment_type = if self == Packaging::Fmp4Renditions { "fmp4" } else { "mpegts" };
        match self {
            Packaging::Mp4 => package.args(first_rendition).arg(self.top()),
            Packaging::Ts => package.args(first_rendition).args(hls).arg(self.top()),
            Packaging::TsRenditions | Packaging::Fmp4Renditions => package
                .args(all)
                .args(hls)
                .args(["-hls_segment_type", segment_type, "-master_pl_name", self.top(), "-var_stream_map"])
                .arg("v:0,agroup:a,name:high v:1,agroup:a,name:low a:0,agroup:a,name:sound,default:yes")
                .arg("%v.m3u8"),
            Packaging::Dash => package.args(all).args([
                "-seg_duration",
                &segment_seconds,
                "-adaptation_sets",
                "id=0,streams=v id=1,streams=a",
                self.top(),
            ]),
        };
        succeeds(&mut package);
    }

    /// Fills whatever room the pool has, and checks that a newcomer is refused the rival.
    #[track_caller]
    pub fn shut_out_newcomers(self, stage: &mut Stage, nginx: &Nginx) {
        stage.top_up();
        nginx.assert_refuses_newcomer(&format!("rival/{}", self.top()));
    }

    /// Waits until the show's one viewer has a reservation for each track, named if `nginx` gives names.
    #[track_caller]
    pub fn await_reservations(self, pool: &Pool, nginx: &Nginx) {
        let mut held = Vec::new();
        eventually("the viewer has one reservation for each track", || {
            held = reservations(pool);
            held.retain(|stream| stream["file"].as_str().unwrap().starts_with("/show/"));
            held.len() == self.tracks()
        });
        let named = nginx.site == Site::Example;
        assert!(held.iter().all(|stream| stream["viewer"].is_string() == named), "{held:?}");
    }
}
