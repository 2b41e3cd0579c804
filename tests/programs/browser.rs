//! Chromium plays through a seek and a long pause, on a pool that fills up once it has begun.
//! The viewer's script is in `browser.html`.

use crate::common::*;
use crate::nginx::*;
use crate::titles::*;
use std::fs::{self, File};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

const HLS_JS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/hls.min.js");
/// Long enough that a full buffer after the script's seek stops short of the end.
const SECONDS: usize = 160;
/// Far longer than any step of the script.
const PATIENCE: Duration = Duration::from_secs(180);

/// Chromium can reach nothing but 127.0.0.1, and writes only to the pool's scratch directory.
fn chromium(pool: &Pool, url: &str) -> Running {
    let home = pool.scratch("chromium");
    fs::create_dir(&home).unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        // The sandbox does not start as root.
        "--no-sandbox",
        "--disable-gpu",
        "--disable-audio-output",
        "--no-first-run",
        "--autoplay-policy=no-user-gesture-required",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-extensions",
        "--disable-sync",
        "--disable-features=MediaRouter,NetworkTimeServiceQuerying",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    chromium.arg(format!("--user-data-dir={}", home.display())).arg(url);
    chromium.envs(["HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME", "TMPDIR"].map(|name| (name, &home)));
    Running::spawn(chromium.stderr(File::create(pool.scratch("chromium.log")).unwrap()))
}

#[track_caller]
fn await_step(nginx: &Nginx, browser: &mut Running, step: &str) {
    let began = Instant::now();
    loop {
        let requests = nginx.requests();
        let steps: Vec<_> =
            requests.iter().filter_map(|request| request.uri.strip_prefix("/report?")).collect();
        assert!(!steps.iter().any(|step| step.starts_with("failed")), "{steps:?}");
        if steps.contains(&step) {
            return;
        }
        assert_eq!(browser.exit_status(), None);
        assert!(began.elapsed() < PATIENCE, "no {step} after {steps:?}");
        sleep(Duration::from_millis(250));
    }
}

fn watch(packaging: Packaging, site: Site) {
    let hls_js = fs::read(HLS_JS).expect("`make test-long` fetches hls.js");
    let mut stage = packaging.stage(SECONDS);
    fs::write(stage.pool.path("hls.min.js"), hls_js).unwrap();
    fs::write(stage.pool.path("watch.html"), include_str!("browser.html")).unwrap();
    fs::write(stage.pool.path("report"), "").unwrap();
    let nginx = Nginx::start(&stage.pool, site);
    let mut browser = chromium(&stage.pool, &nginx.url(&format!("watch.html?{}", packaging.show())));

    // If the reservation lapses in the pause, the second filling gives its place away.
    for step in ["begun", "rested"] {
        await_step(&nginx, &mut browser, step);
        if step == "begun" {
            packaging.await_reservations(&stage.pool, &nginx);
        }
        packaging.shut_out_newcomers(&mut stage, &nginx);
        fs::write(stage.pool.path(format!("full-{step}")), "").unwrap();
    }
    await_step(&nginx, &mut browser, "done");
    drop(browser);
    nginx.finish();
    stage.finish();
}

#[test]
#[ignore = "needs Chromium, and plays for minutes"]
fn an_mp4_plays_behind_the_example() {
    watch(Packaging::Mp4, Site::Example);
}

#[test]
#[ignore = "needs Chromium, and plays for minutes"]
fn an_mp4_plays_behind_a_plain_site() {
    watch(Packaging::Mp4, Site::Plain);
}

#[test]
#[ignore = "needs Chromium, and plays for minutes"]
fn hls_js_plays_behind_the_example() {
    watch(Packaging::Fmp4Renditions, Site::Example);
}

#[test]
#[ignore = "needs Chromium, and plays for minutes"]
fn hls_js_plays_behind_a_plain_site() {
    watch(Packaging::Fmp4Renditions, Site::Plain);
}
