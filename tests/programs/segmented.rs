//! ffmpeg and mpv play HLS and DASH through a seek and a pause, on a pool that fills up once they have begun.
//!
//! Both skip a refused segment and carry on, so the tests compare the frames that they decode with the source.

use crate::common::*;
use crate::mpv::Mpv;
use crate::nginx::*;
use crate::stage::*;
use crate::titles::*;
use nix::sys::signal::Signal;
use std::fs;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

const SECONDS: usize = 52;
/// Far beyond what a player has read when it seeks, even on a busy machine.
const SEEK_TO: usize = 36;
/// The second by which a seek has landed: it may skip to the next segment.
const LANDED: usize = SEEK_TO + SEGMENT_SECONDS;
/// Longer than the two segments that these players read ahead, so that they ask for nothing for a while.
const PAUSE: Duration = Duration::from_secs(3 * SEGMENT_SECONDS as u64);

/// Checks that `seen` begins with the first seconds of `source`, and has all of it from the seek on.
#[track_caller]
fn assert_skipped_only_the_seek(seen: &[String], source: &[String], seconds_before: usize) {
    assert_eq!(source.len(), SECONDS * FRAMES_A_SECOND);
    let numbers: Vec<_> = seen.iter().map(|frame| source.iter().position(|known| known == frame)).collect();
    assert!(seen.starts_with(&source[..seconds_before * FRAMES_A_SECOND]), "{numbers:?}");
    assert!(seen.ends_with(&source[LANDED * FRAMES_A_SECOND..]), "{numbers:?}");
    assert!(seen.len() < source.len(), "the seek skipped nothing");
}

/// ffmpeg reading in real time, as it does for a media server. Ended on drop.
struct Transcoder {
    process: Running,
    report: PathBuf,
}

impl Transcoder {
    fn start(pool: &Pool, url: &str, second: usize) -> Transcoder {
        let seek = if second > 0 { format!("-ss {second}") } else { String::new() };
        let report = format!("from{second}");
        let arguments = format!(
            "-re {seek} -i {url} -map 0:v:0 -flush_packets 1 -f framemd5 {report} -map 0:a:0 -f null -"
        );
        let process = Running::spawn(ffmpeg(&pool.scratch(""), &arguments).env_remove("http_proxy"));
        Transcoder { process, report: pool.scratch(report) }
    }

    fn frames(&self) -> Vec<String> {
        checksums(&fs::read_to_string(&self.report).unwrap_or_default())
    }

    #[track_caller]
    fn play_until(&self, seconds: usize) {
        eventually(&format!("ffmpeg has decoded {seconds} s"), || {
            self.frames().len() > seconds * FRAMES_A_SECOND
        });
    }
}

/// Starts ffmpeg, fills the pool and pauses by a signal. Returns as ffmpeg resumes.
fn ffmpeg_pauses(packaging: Packaging, stage: &mut Stage, nginx: &Nginx) -> Transcoder {
    let mut ffmpeg = Transcoder::start(&stage.pool, &nginx.url(&packaging.show()), 0);
    ffmpeg.play_until(1);
    packaging.shut_out_newcomers(stage, nginx);
    packaging.await_reservations(&stage.pool, nginx);
    ffmpeg.play_until(4);
    ffmpeg.process.signal(Signal::SIGSTOP);
    sleep(PAUSE);
    packaging.shut_out_newcomers(stage, nginx);
    ffmpeg.process.signal(Signal::SIGCONT);
    ffmpeg
}

/// A media server seeks by starting another ffmpeg, which reads the playlist again as the same viewer.
fn ffmpeg_pauses_and_seeks(packaging: Packaging) {
    const SEEK_FROM: usize = 14;
    let mut stage = packaging.stage(SECONDS);
    let nginx = Nginx::start(&stage.pool, Site::Example);
    let before = ffmpeg_pauses(packaging, &mut stage, &nginx);
    before.play_until(SEEK_FROM);
    let mut seen = before.frames();
    drop(before);

    packaging.shut_out_newcomers(&mut stage, &nginx);
    let mut after = Transcoder::start(&stage.pool, &nginx.url(&packaging.show()), SEEK_TO);
    assert!(after.process.wait().success());
    seen.extend(after.frames());

    assert_skipped_only_the_seek(&seen, &frames(&stage.pool.scratch(""), &format!("-i {SOURCE}")), SEEK_FROM);
    nginx.finish();
    stage.finish();
}

#[test]
fn ffmpeg_plays_hls_in_ts() {
    ffmpeg_pauses_and_seeks(Packaging::Ts);
}

#[test]
fn ffmpeg_plays_dash() {
    ffmpeg_pauses_and_seeks(Packaging::Dash);
}

/// It does not seek: ffmpeg 5.1, and mpv with it, decode nothing after a seek in such a title on any filesystem.
#[test]
fn ffmpeg_plays_hls_in_fragmented_mp4() {
    const PLAYED: usize = 20;
    let mut stage = Packaging::Fmp4Renditions.stage(SECONDS);
    let nginx = Nginx::start(&stage.pool, Site::Example);
    let ffmpeg = ffmpeg_pauses(Packaging::Fmp4Renditions, &mut stage, &nginx);
    ffmpeg.play_until(PLAYED);
    let seen = ffmpeg.frames();
    drop(ffmpeg);

    let source = frames(&stage.pool.scratch(""), &format!("-i {SOURCE}"));
    assert_eq!(seen[..PLAYED * FRAMES_A_SECOND], source[..PLAYED * FRAMES_A_SECOND]);
    nginx.finish();
    stage.finish();
}

fn mpv_seeks_and_pauses(packaging: Packaging) {
    const SEEK_FROM: usize = 6;
    let mut stage = packaging.stage(SECONDS);
    let nginx = Nginx::start(&stage.pool, Site::Example);
    let mut mpv = Mpv::play(&stage.pool, &nginx.url(&packaging.show()));

    mpv.play_until(1);
    packaging.shut_out_newcomers(&mut stage, &nginx);
    packaging.await_reservations(&stage.pool, &nginx);
    mpv.play_until(SEEK_FROM);
    mpv.seek(SEEK_TO);
    mpv.play_until(LANDED + 1);
    mpv.set_paused(true);
    sleep(PAUSE);
    packaging.shut_out_newcomers(&mut stage, &nginx);
    mpv.set_paused(false);
    let seen = mpv.finish();

    let checksum_source = format!("-i {SOURCE} -map 0:v:0 -f framecrc -");
    let source = checksums(&succeeds(&mut ffmpeg(&stage.pool.scratch(""), &checksum_source)));
    assert_skipped_only_the_seek(&seen, &source, SEEK_FROM);
    nginx.finish();
    stage.finish();
}

#[test]
fn mpv_plays_hls_in_ts() {
    mpv_seeks_and_pauses(Packaging::Ts);
}

#[test]
fn mpv_plays_hls_with_renditions_and_separate_sound() {
    mpv_seeks_and_pauses(Packaging::TsRenditions);
}
