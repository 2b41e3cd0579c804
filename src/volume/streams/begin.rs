//! Decides what class a new handle is in, and refuses it if it is a stream that does not fit.

use super::{Refused, StreamsCtx};
use crate::admission::Refusal;
use crate::media::RateIndex;
use crate::scheduler::request::Flow;
use crate::stream::state::{Opener, Standing, Stream};
use crate::text::printable;
use crate::units::{Direction, Ino, Rate, StreamId};
use crate::volume::error::{Error, Result};
use crate::volume::options::{Overload, Service};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;

const REFUSALS_KEPT: usize = 32;
const REFUSALS_LOGGED_A_REVIEW: u32 = 50;
/// What recorders keep beside their recordings: playlists, stills, subtitles, indexes.
const SIDECARS: &[&str] = &[
    "m3u8",
    "m3u",
    "mpd",
    "ffconcat",
    "csv",
    "jpg",
    "jpeg",
    "png",
    "webp",
    "gif",
    "srt",
    "vtt",
    "ass",
    "nfo",
    "txt",
    "log",
    "json",
    "xml",
    "yml",
    "yaml",
    "db",
    "db-wal",
    "db-shm",
    "db-journal",
    "sqlite",
    "lock",
    "pid",
];

fn is_sidecar(name: &[u8]) -> bool {
    let name = name.strip_suffix(b".tmp").unwrap_or(name);
    let extension = name.rsplit(|&byte| byte == b'.').next().filter(|extension| extension.len() < name.len());
    extension.is_some_and(|extension| {
        SIDECARS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
    })
}

/// For a stream known only by its rate.
pub fn steady_index(rate: Rate) -> Arc<RateIndex> {
    Arc::new(RateIndex::constant(rate.0.saturating_mul(3600), rate))
}

impl StreamsCtx<'_> {
    fn resolve(&self, path: &Path) -> Option<Ino> {
        let mut names = path.components().filter(|part| matches!(part, Component::Normal(_)));
        names.try_fold(crate::meta::inode::ROOT, |dir, name| {
            Some(self.catalog.tree().find(dir, name.as_os_str().as_bytes())?.1)
        })
    }

    pub(super) fn new_stream(
        &mut self, ino: Ino, directory: Ino, opener: &Arc<Opener>, direction: Direction,
    ) -> Stream {
        self.streams.last_id += 1;
        let mut stream =
            Stream::new(StreamId(self.streams.last_id), ino, opener.clone(), direction, self.env.now);
        stream.directory = directory;
        stream.service = self.env.options.services.iter().position(|service| match service {
            Service::User(uid) => *uid == opener.uid,
            Service::Directory(path) => self
                .resolve(path)
                .is_some_and(|top| self.catalog.tree().lineage(directory).any(|(ino, _)| ino == top)),
        });
        // With shares set, opening more files must not win a user more of the slack either.
        if !self.env.options.services.is_empty() {
            stream.flow = Flow::User(opener.uid);
        }
        stream
    }

    /// Whether the same process is writing the file, or `lately` was.
    fn writes(&self, ino: Ino, opener: &Opener, lately: bool) -> bool {
        let mut writers = self
            .streams
            .of_file(ino)
            .filter(|other| other.direction == Direction::Write && (lately || other.closed.is_none()));
        writers.any(|other| (other.opener.pid, other.opener.uid) == (opener.pid, opener.uid))
    }

    /// With an `index`, the reader is a stream.
    pub fn begin_reading(
        &mut self, ino: Ino, index: Option<Arc<RateIndex>>, opener: &Arc<Opener>, last_try: bool,
    ) -> Result<StreamId> {
        let mut stream = self.new_stream(ino, self.catalog.inode(ino)?.parent, opener, Direction::Read);
        let has_past = self.streams.of_file(ino).any(|other| other.closed.is_some());
        if stream.standing == Standing::Unrated
            && !self.writes(ino, opener, true)
            && let Some(index) = index
        {
            if let Some(id) = self.take_over_reader(ino, opener) {
                return Ok(id);
            }
            (stream.index, stream.unconfirmed) = (Some(index), has_past);
            self.admit(&mut stream, None, last_try)?;
        }
        Ok(self.streams.add(stream))
    }

    /// `name` is given for a file that starts out empty, which alone can be a recording that is refused.
    pub fn begin_writing(
        &mut self, ino: Ino, dir: Ino, name: Option<&[u8]>, declared: Option<Rate>, opener: &Arc<Opener>,
        last_try: bool,
    ) -> Result<Stream> {
        let mut stream = self.new_stream(ino, dir, opener, Direction::Write);
        if stream.standing == Standing::Background
            || name.is_none_or(is_sidecar)
            || self.writes(ino, opener, false)
        {
            return Ok(stream);
        }

        stream.index = declared.map(steady_index);
        if !self.inherit_recording(&mut stream) && declared.is_some() {
            self.admit(&mut stream, name, last_try)?;
        }
        Ok(stream)
    }

    fn admit(&mut self, stream: &mut Stream, new_name: Option<&[u8]>, last_try: bool) -> Result<()> {
        let Err(refusal) = self.reserve_for(stream, false) else {
            self.streams.counters.admitted += 1;
            return Ok(());
        };
        let file = match new_name.filter(|_| self.catalog.tree().get(stream.ino).is_none()) {
            Some(name) => format!(
                "{}/{}",
                printable(self.catalog.tree().path(stream.directory).unwrap_or_default()),
                printable(name)
            ),
            None => self.catalog.name_of(stream.ino),
        };
        if !self.fits_alone(stream) {
            log::warn!("{file} is too fast even for the idle pool, and is served from slack: {refusal}");
            (stream.standing, stream.index) = (Standing::Background, None);
        } else if self.overlap_recording(stream) {
            return Ok(());
        } else if last_try && self.env.options.overload == Overload::Background {
            stream.standing = Standing::Postponed;
            self.streams.keep_reviewing(self.env.now);
        } else {
            if last_try {
                self.note_refusal(stream, file, &refusal);
            }
            return Err(Error::Refused(refusal));
        }
        Ok(())
    }

    fn note_refusal(&mut self, stream: &Stream, file: String, refusal: &Refusal) {
        let (opener, needed) = (stream.opener.clone(), stream.rate().unwrap_or_default());
        self.streams.counters.refused += 1;
        self.streams.logged += 1;
        if self.streams.logged <= REFUSALS_LOGGED_A_REVIEW {
            let program = printable(&opener.program);
            log::warn!(
                "refused {file} at {needed} to {program} (pid {}): short of {}: {refusal}",
                opener.pid,
                refusal.short
            );
        }
        if self.streams.refusals.len() == REFUSALS_KEPT {
            self.streams.refusals.pop_front();
        }
        self.streams.refusals.push_back(Refused {
            at: self.env.now,
            opener,
            file,
            needed,
            refusal: refusal.clone(),
        });
    }
}
