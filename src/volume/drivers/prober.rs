//! The threads that learn the rates of closed files, reading them as background work.

use super::threads::Volume;
use crate::media::{self, Parsers, Probe, ProbeError, Source};
use crate::meta::inode::{Media, Title};
use crate::panics::{contain, uncontained};

use crate::units::Ino;
use crate::volume::Result;
use crate::volume::files::{PROBE_WAIT, Probing, Subject};
use crate::volume::status::FileStatus;
use std::io;
use std::time::Instant;

const MAX_READ: usize = 1 << 20;

pub(super) struct PoolFile<'a> {
    pub volume: &'a Volume,
    pub probing: &'a Probing,
}

impl Source for PoolFile<'_> {
    fn size(&self) -> u64 {
        self.probing.size
    }

    fn read_at(&self, mut offset: u64, into: &mut [u8]) -> io::Result<()> {
        for part in into.chunks_mut(MAX_READ) {
            let (handle, len) = (self.probing.handle, part.len() as u32);
            let read = uncontained(|| {
                self.volume.wait(|engine, reply| engine.files().read(handle, offset, len, reply))
            });
            let data = read.map_err(io::Error::other)?;
            if data.len() < part.len() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            part.copy_from_slice(&data.contiguous());
            offset += part.len() as u64;
        }
        Ok(())
    }
}

/// None if the file cannot be read.
fn verdict(file: &PoolFile, outcome: std::result::Result<Probe, ProbeError>) -> Option<Media> {
    match outcome {
        Ok(probe) => {
            let title = Title::new(probe.format, probe.origin, probe.index(file.size()));
            Some(if title.index.is_sane() { Media::Indexed(Box::new(title)) } else { Media::Other })
        }
        Err(ProbeError::Io(_)) => None,
        Err(why @ ProbeError::UnfitFfprobe(_)) => {
            log::warn!("a file gets no rate: {why}");
            // The pool must know that this verdict was reached without ffprobe.
            uncontained(|| file.volume.look_for_parsers());
            Some(Media::Other)
        }
        Err(_) => Some(Media::Other),
    }
}

impl Volume {
    /// ffprobe may come and go while the pool is mounted. An idle pool has no timer, so it looks when it has cause to.
    pub(super) fn look_for_parsers(&self) {
        let parsers = Parsers::present();
        self.with(|engine| engine.files().use_parsers(parsers));
    }

    /// Waits a moment for a rate that is about to be known, as an `open` does.
    pub fn describe(&self, ino: Ino) -> Result<FileStatus> {
        self.look_for_parsers();
        self.with(|engine| engine.files().ask_for_rate(ino));
        let (mut state, until) = (self.lock(), Instant::now() + PROBE_WAIT);
        self.prober.wait_while_until(&mut state, |state| state.engine.files().files.hurry_probe(ino), until);
        drop(state);
        self.with(|engine| engine.report().describe(ino))
    }

    pub(super) fn probe_files(&self, subject: Subject) {
        loop {
            let mut state = self.lock();
            self.prober.notify_all();
            self.prober.wait_while(&mut state, |state| {
                !state.closed && !state.engine.files().has_files_to_probe(subject)
            });
            if state.closed {
                return;
            }
            drop(state);
            if subject != Subject::Playlists {
                self.look_for_parsers();
            }
            let Some(probing) = self.with(|engine| engine.files().begin_probe(subject)) else { continue };
            if let Some(syntax) = probing.playlist {
                self.learn_playlist(probing, syntax, false);
                continue;
            }
            // Whatever a file holds, it must end neither this thread nor the daemon.
            let file = PoolFile { volume: self, probing: &probing };
            let probe = || {
                if subject == Subject::Media {
                    media::probe_quickly(&file)
                } else {
                    Some(media::probe(&file))
                }
            };
            match contain(|| probe().map(|outcome| verdict(&file, outcome)))
                .unwrap_or(Some(Some(Media::Other)))
            {
                Some(media) => self.with(|engine| engine.files().end_probe(subject, probing, media)),
                None => self.with(|engine| engine.files().pass_probe_on(probing)),
            }
        }
    }
}
