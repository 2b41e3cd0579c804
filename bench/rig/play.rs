//! Real-time load: viewers, recorders and unpaced copies, and what each of them experienced.

use crate::media::{self, CHUNK, Title};
use std::fs::File;
use std::io::{Error, ErrorKind, Read, Result, Write};
use std::path::PathBuf;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

/// Playback begins once this many seconds are buffered.
const PREROLL: f64 = 0.5;

#[derive(clap::Args)]
pub struct Args {
    /// A directory written by `fill`.
    dir: PathBuf,
    /// Viewer i plays title i, modulo --titles.
    #[arg(long)]
    viewers: u64,
    /// Each viewer leaves after this many seconds of the title.
    #[arg(long)]
    watch: Option<f64>,
    /// How many titles the viewers share [default: one each].
    #[arg(long)]
    titles: Option<u64>,
    #[arg(long, default_value_t = 0)]
    recorders: u64,
    /// Bytes a second of each recording.
    #[arg(long, default_value_t = 5_000_000)]
    record_rate: u32,
    /// Where recordings go [default: beside the titles].
    #[arg(long)]
    record_dir: Option<PathBuf>,
    /// Each recorder has a folder of its own there.
    #[arg(long)]
    folders: bool,
    /// The number of the first recording, to keep those of an earlier run.
    #[arg(long, default_value_t = 0)]
    first_recording: u64,
    /// The recorders all arrive this many seconds after the start, and not over --ramp.
    #[arg(long)]
    recorders_at: Option<f64>,
    /// Unpaced readers, like `cp` out of the pool, of the titles after the viewers'.
    #[arg(long, default_value_t = 0)]
    readers: u64,
    /// Unpaced writers, like `cp` into the pool, of 1 GB files that each then deletes.
    #[arg(long, default_value_t = 0)]
    writers: u64,
    /// Viewers and recorders arrive evenly over this many seconds.
    #[arg(long, default_value_t = 15.0)]
    ramp: f64,
    /// Everyone stops this many seconds after the start.
    #[arg(long, default_value_t = 45)]
    seconds: u64,
    /// Seconds of media that a viewer or a camera can hold.
    #[arg(long, default_value_t = 2.0)]
    buffer: f64,
    /// Halfway through, the first viewer of each title leaves, and every other follower pauses for up to
    /// this many seconds. Those who pause are reported apart.
    #[arg(long)]
    scatter: Option<f64>,
    /// Every viewer pauses for this many seconds with the file open, and is reported among those who pause.
    #[arg(long, conflicts_with_all = ["scatter", "list_stalled"])]
    pause: Option<f64>,
    /// --scatter and --pause act this many seconds after the start [default: halfway].
    #[arg(long)]
    pause_at: Option<f64>,
    /// Also print the numbers of the viewers who stalled.
    #[arg(long, conflicts_with = "scatter")]
    list_stalled: bool,
}

#[derive(Default)]
struct Session {
    startup: f64,
    /// Seconds that the first read after a pause took.
    resume: f64,
    stalls: u64,
    bytes: u64,
}

/// What a viewer does at --pause-at.
enum Whim {
    Leave,
    Pause(f64),
}

struct Show<'a> {
    args: &'a Args,
    start: Instant,
}

impl Show<'_> {
    fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    fn running(&self) -> bool {
        self.now() < self.args.seconds as f64
    }

    fn wait_until(&self, time: f64) {
        sleep(Duration::from_secs_f64((time - self.now()).max(0.0)));
    }

    /// Reads title `id` and checks every byte; `after` gets each chunk's place in the title, in seconds,
    /// and says whether to go on.
    fn read(&self, id: u64, mut after: impl FnMut(f64, f64) -> bool) -> Result<u64> {
        let mut file = File::open(media::path(&self.args.dir, id))?;
        let (mut got, mut want) = (vec![0; CHUNK], vec![0; CHUNK]);
        file.read_exact(&mut got).map_err(Error::other)?;
        let title = Title::parse(id, &got);
        let length = CHUNK as f64 / f64::from(title.rate);
        let mut chunk = 0;
        loop {
            title.render(chunk, &mut want);
            if got != want {
                return Err(Error::new(
                    ErrorKind::InvalidData,
                    format!("title {id}, chunk {chunk}: wrong bytes"),
                ));
            }
            let stays = after(chunk as f64 * length, (chunk + 1) as f64 * length);
            chunk += 1;
            if chunk == title.chunks || !stays || !self.running() {
                return Ok(chunk * CHUNK as u64);
            }
            file.read_exact(&mut got).map_err(Error::other)?;
        }
    }

    fn view(&self, id: u64, arrival: f64, mut whim: Option<Whim>) -> Result<Session> {
        self.wait_until(arrival);
        let (mut origin, mut startup, mut stalls) = (None, None, 0);
        let (mut resumed_at, mut resume) = (None, 0.0);
        let whim_at = self.args.pause_at.unwrap_or(self.args.seconds as f64 / 2.0);
        let bytes = self.read(id, |from, to| {
            let now = self.now();
            if let Some(then) = resumed_at.take() {
                resume = now - then;
            }
            match origin {
                None if to < PREROLL => {}
                None => (origin, startup) = (Some(now), Some(now - arrival)),
                Some(zero) if now > zero + from => {
                    stalls += 1;
                    origin = Some(now - from + PREROLL);
                }
                Some(zero) => self.wait_until(zero + to - self.args.buffer),
            }
            match whim.take_if(|_| now > whim_at) {
                Some(Whim::Leave) => return false,
                Some(Whim::Pause(length)) => {
                    self.wait_until(self.now() + length);
                    origin = origin.map(|zero| zero + length);
                    resumed_at = Some(self.now());
                }
                None => {}
            }
            self.args.watch.is_none_or(|length| to < length)
        })?;
        let stalls = stalls + u64::from(startup.is_none());
        Ok(Session { startup: startup.unwrap_or(self.now() - arrival), resume, stalls, bytes })
    }

    /// A stall is the camera's buffer overflowing because writes fell behind.
    fn record(&self, camera: u64, arrival: f64) -> Result<Session> {
        self.wait_until(arrival);
        let id = self.args.first_recording + camera;
        let title = Title::new(id, self.args.record_rate, self.args.seconds);
        let mut dir = self.args.record_dir.as_ref().unwrap_or(&self.args.dir).clone();
        if self.args.folders {
            dir.push(format!("camera-{camera:02}"));
            std::fs::create_dir_all(&dir)?;
        }
        let mut file = File::create(dir.join(format!("recording-{id:04}.wav")))?;
        let (mut buffer, mut zero, mut session) = (vec![0; CHUNK], arrival, Session::default());
        for chunk in (0..title.chunks).take_while(|_| self.running()) {
            let due = session.bytes as f64 / f64::from(title.rate);
            self.wait_until(zero + due);
            title.render(chunk, &mut buffer);
            file.write_all(&buffer).map_err(Error::other)?;
            session.bytes += CHUNK as u64;
            if self.now() > zero + due + self.args.buffer {
                session.stalls += 1;
                zero = self.now() - due;
            }
        }
        file.sync_all().map_err(Error::other)?;
        Ok(session)
    }

    /// Repeats `copy` until the end, trying again a second after a refusal. Returns bytes moved.
    fn unpaced(&self, mut copy: impl FnMut() -> Result<u64>) -> Result<u64> {
        let mut bytes = 0;
        while self.running() {
            match copy() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => sleep(Duration::from_secs(1)),
                result => bytes += result?,
            }
        }
        Ok(bytes)
    }

    fn copy_in(&self, id: u64) -> Result<u64> {
        let path = self.args.dir.join(format!("incoming-{id:04}.wav"));
        let title = Title::new(id, 5_000_000, 200);
        let (mut file, mut buffer, mut bytes) = (File::create(&path)?, vec![0; CHUNK], 0);
        for chunk in (0..title.chunks).take_while(|_| self.running()) {
            title.render(chunk, &mut buffer);
            file.write_all(&buffer).map_err(Error::other)?;
            bytes += CHUNK as u64;
        }
        file.sync_all().map_err(Error::other)?;
        std::fs::remove_file(path).map(|()| bytes)
    }
}

fn summary(sessions: &[Result<Session>]) -> String {
    let admitted: Vec<&Session> = sessions.iter().flatten().collect();
    let errors = || sessions.iter().filter_map(|session| session.as_ref().err());
    let count = |kind| errors().filter(|error| error.kind() == kind).count();
    let (refused, wrong) = (count(ErrorKind::WouldBlock), count(ErrorKind::InvalidData));
    errors().filter(|error| error.kind() != ErrorKind::WouldBlock).for_each(|error| eprintln!("{error}"));
    let mut startups: Vec<f64> = admitted.iter().map(|session| session.startup * 1e3).collect();
    startups.sort_by(f64::total_cmp);
    let percentile = |p: usize| startups.get(startups.len() * p / 100).copied().unwrap_or(0.0);
    format!(
        r#"{{"offered":{},"refused":{refused},"errors":{},"wrong_bytes":{wrong},"admitted":{},"clean":{},"stalls":{},"startup_ms_p50":{:.0},"startup_ms_p95":{:.0},"resume_ms_max":{:.0},"bytes":{}}}"#,
        sessions.len(),
        errors().count() - refused - wrong,
        admitted.len(),
        admitted.iter().filter(|session| session.stalls == 0).count(),
        admitted.iter().map(|session| session.stalls).sum::<u64>(),
        percentile(50),
        percentile(95),
        admitted.iter().map(|session| session.resume * 1e3).fold(0.0, f64::max),
        admitted.iter().map(|session| session.bytes).sum::<u64>(),
    )
}

fn stalled_viewers(sessions: &[Result<Session>]) -> String {
    let stalled =
        (0..sessions.len()).filter(|&i| sessions[i].as_ref().is_ok_and(|session| session.stalls > 0));
    format!(r#","stalled_viewers":{:?}"#, Vec::from_iter(stalled))
}

pub fn run(args: &Args) -> Result<()> {
    let show = &Show { args, start: Instant::now() };
    let titles = args.titles.unwrap_or(args.viewers);
    // Only readers need the library's end. Looking for a title that is not there can wake every disk.
    let sought = if args.readers > 0 { u64::MAX } else { titles };
    let stored = (0..sought).take_while(|&id| media::path(&args.dir, id).exists()).count() as u64;
    if stored < titles + args.readers {
        return Err(Error::other(format!("{} titles needed, {stored} found", titles + args.readers)));
    }
    let arrival = |i: u64, of: u64| args.ramp * i as f64 / of as f64;
    let scatter = |i: u64| match (args.scatter?, i / titles) {
        (_, 0) => Some(Whim::Leave),
        (longest, place) => (place % 2 == 1).then(|| Whim::Pause(longest * i as f64 / args.viewers as f64)),
    };
    let whim = |i: u64| args.pause.map(Whim::Pause).or_else(|| scatter(i));
    scope(|s| {
        let view = |i| s.spawn(move || show.view(i % titles, arrival(i, args.viewers), whim(i)));
        let record =
            |i| s.spawn(move || show.record(i, args.recorders_at.unwrap_or(arrival(i, args.recorders))));
        let read = |i| {
            let mut ids = (titles + i..stored).step_by(args.readers as usize).cycle();
            s.spawn(move || show.unpaced(|| show.read(ids.next().unwrap_or(titles), |_, _| true)))
        };
        let write = |i| s.spawn(move || show.unpaced(|| show.copy_in(i)));
        let (pausing, steady): (Vec<_>, Vec<_>) =
            (0..args.viewers).partition(|&i| matches!(whim(i), Some(Whim::Pause(_))));
        let [viewers, pausers] = [steady, pausing].map(|ids| ids.into_iter().map(view).collect::<Vec<_>>());
        let recorders: Vec<_> = (0..args.recorders).map(record).collect();
        let copies: Vec<_> = (0..args.readers).map(read).chain((0..args.writers).map(write)).collect();

        let sessions = [viewers, pausers, recorders]
            .map(|threads| threads.into_iter().map(|t| t.join().unwrap()).collect::<Vec<_>>());
        let stalled = if args.list_stalled { stalled_viewers(&sessions[0]) } else { String::new() };
        let [viewers, pausers, recorders] = sessions.map(|sessions| summary(&sessions));
        let copied: u64 = copies.into_iter().map(|t| t.join().unwrap()).sum::<Result<_>>()?;
        let rate = copied as f64 / show.now() / 1e6;
        println!(
            r#"{{"viewers":{viewers},"pausers":{pausers},"recorders":{recorders},"copy_mb_s":{rate:.1}{stalled}}}"#
        );
        Ok(())
    })
}
