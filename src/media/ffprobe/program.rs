//! Finds ffprobe, and puts our two questions to it: what is this, and what packets does it hold?

use super::demuxers::{self, Demuxer, Timing};
use super::excerpt::Excerpt;
use super::output::{DESCRIPTION_ENTRIES, MAX_STREAMS, PACKET_ENTRIES, Packet, Parser, Record, Stream};
use crate::media::{ProbeError, Result};
use crate::sys::sandbox::{self, Limits, Outcome};
use crate::text::printable_path;
use crate::units::{Bytes, GIB};
use parking_lot::Mutex;
use std::env;
use std::fmt::Display;
use std::fs::Metadata;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

/// For each run. The longest lists 64 MiB of TrueHD, which may be a million packets.
const LIMITS: Limits = Limits {
    cpu_time: Duration::from_secs(60),
    wall_time: Duration::from_secs(180),
    memory: Bytes(GIB),
    output: Bytes(GIB),
};
/// A daemon that `mount` starts has no PATH.
const USUAL_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// `pipe:` cannot seek, and `fd:` came only with ffmpeg 6.
const INPUT: &str = "file:/proc/self/fd/0";

/// The programs that have failed to run, as a wrapper script does. They count as absent until they are replaced.
static UNFIT: Mutex<Vec<FileVersion>> = Mutex::new(Vec::new());
const MAX_UNFIT: usize = 16;

/// Device, inode and time of the last change.
type FileVersion = (u64, u64, i64);

fn version(file: &Metadata) -> FileVersion {
    (file.dev(), file.ino(), file.ctime())
}

pub struct Ffprobe {
    pub path: PathBuf,
}

pub struct Description {
    pub demuxer: &'static Demuxer,
    /// Seconds. It may be a guess from the bit rate, and a header knows nothing of a cut.
    pub stated: Option<f64>,
    pub score: u32,
    streams: Vec<Stream>,
}

impl Description {
    pub fn is_pcm(&self) -> bool {
        self.streams.iter().all(|stream| stream.is_cover || stream.is_pcm)
    }

    pub fn has_video(&self) -> bool {
        self.streams.iter().any(|stream| stream.is_video && !stream.is_cover)
    }

    pub fn timing(&self) -> Timing {
        match self.demuxer.timing {
            Timing::Tabled if self.is_pcm() => Timing::Steady,
            timing => timing,
        }
    }
}

impl Ffprobe {
    pub fn find() -> Option<Ffprobe> {
        let path = env::var_os("PATH").unwrap_or(USUAL_PATH.into());
        let folders = env::split_paths(&path).filter(|folder| folder.is_absolute());
        let is_fit = |file: Metadata| {
            file.is_file() && file.mode() & 0o111 != 0 && !UNFIT.lock().contains(&version(&file))
        };
        let mut paths = folders.map(|folder| folder.join("ffprobe"));
        paths.find(|path| path.metadata().is_ok_and(is_fit)).map(|path| Ffprobe { path })
    }

    pub fn describe(&self, excerpt: &Excerpt) -> Result<Description> {
        let (mut format, mut error, mut streams) = (None, None, Vec::new());
        self.run(excerpt, &["-show_entries", DESCRIPTION_ENTRIES], |record| {
            match record {
                Record::Format { names, score, duration } => {
                    format = Some((demuxers::named(names), score, duration));
                }
                Record::Stream(stream) if streams.len() < MAX_STREAMS => streams.push(stream),
                Record::Error { code } => error = Some(code.saturating_neg()),
                _ => {}
            }
            ControlFlow::Continue(())
        })?;
        let plays = streams.iter().any(|stream| stream.is_decodable && !stream.is_cover);
        match (format, error) {
            (Some((Some(demuxer), score, stated)), _) if plays && score >= demuxer.min_score() => {
                Ok(Description { demuxer, stated, score, streams })
            }
            // It cannot open its input, or could not load its libraries. That says nothing about the file.
            (None, None | Some(libc::EACCES)) => {
                Err(self.cannot_run(&"it cannot load its libraries or open its input"))
            }
            (None, Some(libc::ENOENT)) if !std::path::Path::new("/proc/self/fd").exists() => {
                Err(self.cannot_run(&"it cannot load its libraries or open its input"))
            }
            (None, Some(libc::ENOMEM)) => Err(ProbeError::TooCostly),
            _ => Err(ProbeError::NotMedia),
        }
    }

    fn cannot_run(&self, why: &dyn Display) -> ProbeError {
        ProbeError::UnfitFfprobe(format!("{} does not run in a sandbox: {why}", printable_path(&self.path)))
    }

    pub fn give_up(&self) {
        let mut unfit = UNFIT.lock();
        unfit.truncate(MAX_UNFIT - 1);
        unfit.splice(..0, self.path.metadata().as_ref().map(version));
    }

    /// Calls `each` for the packets of sound and video, up to the first that ffprobe cannot read. A packet
    /// whose offset ffprobe does not give is taken to follow the last.
    pub fn list(
        &self, excerpt: &Excerpt, description: &Description,
        mut each: impl FnMut(Packet, u64) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut next = 0;
        self.run(excerpt, &["-f", description.demuxer.name, "-show_entries", PACKET_ENTRIES], |record| {
            let Record::Packet(mut packet) = record else { return ControlFlow::Continue(()) };
            let stream = description.streams.iter().find(|stream| stream.index == packet.stream);
            if packet.size == 0 || stream.is_some_and(|stream| stream.is_cover) {
                return ControlFlow::Continue(());
            }
            packet.duration = packet.duration.or(stream.and_then(|stream| stream.frame_duration));
            let offset = packet.offset.unwrap_or(next);
            next = offset + packet.size;
            each(packet, offset)
        })
    }

    fn run(
        &self, excerpt: &Excerpt, question: &[&str], mut each: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Result<()> {
        let formats = demuxers::whitelist();
        let rules =
            ["-v", "quiet", "-of", "compact", "-protocol_whitelist", "file", "-format_whitelist", &formats];
        let (arguments, mut parser) = ([&rules, question, &[INPUT]].concat(), Parser::default());
        let outcome = sandbox::run(&self.path, &arguments, &excerpt.file, LIMITS, |bytes| {
            parser.feed(bytes, &mut each)
        });
        match outcome.map_err(|error| self.cannot_run(&error))? {
            Outcome::Exited(_) | Outcome::Stopped => Ok(()),
            Outcome::Killed => Err(ProbeError::TooCostly),
        }
    }
}
