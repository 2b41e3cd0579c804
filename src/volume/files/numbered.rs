//! With no playlist, numbered files that are read in order are taken for the segments of one title.

use super::FilesCtx;
use super::rates::SHORTEST_STREAM;
use crate::media::numbered::Numbered;
use crate::stream::opener::{Opener, Priority};
use crate::stream::segments::{Segment, SegmentMap};
use crate::units::{Ino, MIB, StreamId};
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

const READS_REMEMBERED: usize = 1024;
/// A longer or larger file is a title by itself, such as a song or an episode.
const LONGEST_SEGMENT: Duration = Duration::from_secs(61);
const LARGEST_SEGMENT: u64 = 64 * MIB;
/// What a segment is taken to play for, if it does not say.
const SHORT_SEGMENT: Duration = Duration::from_secs(2);
/// How many files before and after the one that is opened are looked up. The run is renewed at its end.
const REACH: (usize, usize) = (256, 512);

/// The numbered files that were last read through, newest first.
#[derive(Default)]
pub struct LatelyRead(VecDeque<(Ino, Arc<Opener>)>);

/// What it means that a numbered file is being opened.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hint {
    None,
    /// The reader is in the middle of a title.
    Viewer,
    /// The files have no known playing time, but this one is likely to be opened next.
    Next(Ino),
}

impl FilesCtx<'_> {
    /// The file whose name is that of `ino`, with `step` added to its number.
    fn neighbour(&self, ino: Ino, step: i64) -> Option<Ino> {
        let tree = self.catalog.tree();
        let (name, dir) = (Numbered::parse(tree.name(ino)?)?, tree.get(ino)?.parent);
        name.names_of(name.number.checked_add_signed(step)?)
            .find_map(|name| tree.find(dir, &name))
            .map(|(_, ino)| ino)
    }

    /// The reader `id` is about to close `ino`.
    pub(super) fn note_read_through(&mut self, ino: Ino, id: StreamId) {
        let is_read = |moved| moved > 0 && moved >= self.size(ino) / 2;
        if let Some(stream) = self.streams.get(id).filter(|stream| is_read(stream.moved))
            && stream.opener.priority != Priority::Background
            && self.catalog.tree().name(ino).and_then(Numbered::parse).is_some()
        {
            self.files.lately_read.0.truncate(READS_REMEMBERED - 1);
            self.files.lately_read.0.push_front((ino, stream.opener.clone()));
        }
    }

    fn as_segment(&self, file: Ino) -> Option<Segment> {
        let (duration, size) = (self.rate_index(file)?.index.duration(), self.size(file));
        (duration <= LONGEST_SEGMENT && size > 0 && !self.streams.is_listed(file)).then_some(Segment {
            file,
            file_size: size,
            bytes: size,
            duration,
        })
    }

    /// `opener` is about to read `ino`. If that shows the files around it to be a title, they become one.
    pub(super) fn guess_title(&mut self, ino: Ino, opener: &Opener) -> Hint {
        let has_read =
            |file| self.files.lately_read.0.iter().any(|(read, by)| *read == file && by.may_be(opener));
        // Players may open a segment before they have closed the last.
        if self.streams.is_segment(ino)
            || ![-1, -2].iter().any(|&step| self.neighbour(ino, step).is_some_and(has_read))
        {
            return Hint::None;
        }
        let run = |step: i64, count| {
            let files = std::iter::successors(Some(ino), |&file| self.neighbour(file, step));
            // A run that lies ahead belongs to other readers.
            let files = files.take_while(|&file| step < 0 || !self.streams.is_segment(file));
            Vec::from_iter(files.map_while(|file| self.as_segment(file)).take(count))
        };
        let segments = Vec::from_iter(run(-1, REACH.0).into_iter().skip(1).rev().chain(run(1, REACH.1)));
        match SegmentMap::new(&segments)
            .filter(|map| segments.len() > 1 && map.index.duration() >= SHORTEST_STREAM)
        {
            Some(map) => {
                self.streams.adopt_rendition(map, &self.catalog.name_of(segments[0].file), true);
                Hint::Viewer
            }
            None => self
                .neighbour(ino, 1)
                .filter(|&next| self.size(next) <= LARGEST_SEGMENT)
                .map_or(Hint::None, Hint::Next),
        }
    }

    /// Whether a media segment plays within the first `span` of its title. None for any other file.
    pub(in crate::volume) fn is_among_first_segments(&self, ino: Ino, span: Duration) -> Option<bool> {
        self.segment_group(ino)?;
        let duration = |file| self.title(file).map_or(SHORT_SEGMENT, |title| title.index.duration());
        let earlier = std::iter::successors(self.neighbour(ino, -1), |&file| self.neighbour(file, -1));
        let mut begins = Duration::ZERO;
        Some(earlier.take(REACH.0).all(|file| {
            begins += duration(file);
            begins < span
        }))
    }

    /// For a media segment, a number that it shares with as many neighbours as there are disks. They are
    /// dealt out together, and so lie as evenly as a file's blocks do, in whatever order they are written.
    pub(super) fn segment_group(&self, ino: Ino) -> Option<u64> {
        let tree = self.catalog.tree();
        let name = Numbered::parse_segment(tree.name(ino)?).filter(|_| self.size(ino) <= LARGEST_SEGMENT)?;
        let group = name.number / self.disks.counts().members.max(1) as u64;
        Some(rustc_hash::FxBuildHasher.hash_one((tree.get(ino)?.parent, name.series, group)))
    }
}
