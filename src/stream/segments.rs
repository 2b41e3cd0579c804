//! The files of one rendition laid end to end, so that a viewer moves through them as through one file.

use crate::layout::common;
use crate::media::RateIndex;
use crate::units::{Bytes, Ino, Rate};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Players do not wait for the whole of a longer segment.
const LONGEST_PREROLL: Duration = Duration::from_secs(12);
/// Of a longer rendition only the mean rate is kept, which bounds the work of indexing it.
const LONGEST_INDEXED: Duration = Duration::from_secs(48 * 3600);

/// One media segment: a file, or a stretch of one.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub file: Ino,
    pub file_size: u64,
    pub bytes: u64,
    pub duration: Duration,
}

/// A stretch of one file, and where that file begins in its rendition.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub file: Ino,
    pub range: Range<u64>,
    pub base: u64,
}

pub struct SegmentMap {
    /// Each file and the offset at which it ends, counted from `start`.
    files: Vec<(Ino, u64)>,
    /// Not zero once a live playlist has dropped its first segments.
    start: u64,
    pub index: Arc<RateIndex>,
    /// What a player fetches before it begins to play.
    pub preroll: Duration,
}

/// The bytes of each second, where each segment's are spread evenly over its time.
fn rounds(segments: &[Segment], duration: Duration) -> Vec<u64> {
    let (mut rounds, mut from) = (vec![0; duration.as_secs() as usize + 1], 0.0);
    for segment in segments {
        let length = segment.duration.as_secs_f64();
        let to = from + length;
        for (second, round) in rounds.iter_mut().enumerate().take(to.ceil() as usize).skip(from as usize) {
            let within = to.min(second as f64 + 1.0) - from.max(second as f64);
            *round += (segment.bytes as f64 * within / length.max(1e-9)) as u64;
        }
        from = to;
    }
    rounds
}

impl SegmentMap {
    /// None if the segments have no bytes or no playing time.
    pub fn new(segments: &[Segment]) -> Option<SegmentMap> {
        let (mut files, mut size) = (Vec::<(Ino, u64)>::new(), 0u64);
        for run in segments.chunk_by(|a, b| a.file == b.file) {
            size = size.checked_add(run[0].file_size).filter(|&size| size < 1 << 60)?;
            files.push((run[0].file, size));
        }
        let duration: Duration = segments.iter().map(|segment| segment.duration).sum();
        let preroll = segments.iter().map(|segment| segment.duration).max()?.min(LONGEST_PREROLL);
        let rounds = if duration <= LONGEST_INDEXED { rounds(segments, duration) } else { Vec::new() };
        let index = Arc::new(RateIndex::from_rounds(size, duration, &rounds));
        (size > 0 && !duration.is_zero()).then_some(SegmentMap { files, start: 0, index, preroll })
    }

    /// Moves the first file to `start`, so that viewers of the map that this replaces keep their places.
    pub fn begin_at(&mut self, start: u64) {
        if start > 0 {
            let rate: Rate = self.index.mean();
            self.start = start;
            self.index = Arc::new(RateIndex::constant(self.end(), rate));
        }
    }

    pub fn end(&self) -> u64 {
        self.start + self.files.last().map_or(0, |&(_, end)| end)
    }

    pub fn mean_file_size(&self) -> Bytes {
        Bytes((self.end() - self.start) / self.files.len() as u64)
    }

    fn file(&self, n: usize) -> (Ino, Range<u64>) {
        let from = n.checked_sub(1).map_or(0, |before| self.files[before].1);
        (self.files[n].0, self.start + from..self.start + self.files[n].1)
    }

    /// Each file, and where it lies in the rendition.
    pub fn files(&self) -> impl Iterator<Item = (Ino, Range<u64>)> {
        (0..self.files.len()).map(|n| self.file(n))
    }

    pub fn parts(&self, range: Range<u64>) -> impl Iterator<Item = Part> {
        let first = self.files.partition_point(|&(_, end)| self.start + end <= range.start);
        let files = (first..self.files.len()).map(|n| self.file(n));
        files.take_while(move |(_, lies)| lies.start < range.end).map(move |(file, lies)| {
            let within = common(&lies, &range);
            Part { file, range: within.start - lies.start..within.end - lies.start, base: lies.start }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{MIB, seconds};

    fn segment(file: u64, mib: u64, secs: f64) -> Segment {
        Segment { file: Ino(file), file_size: mib * MIB, bytes: mib * MIB, duration: seconds(secs) }
    }

    #[test]
    fn offsets_run_on_from_file_to_file() {
        let mut map =
            SegmentMap::new(&[segment(7, 4, 4.0), segment(8, 12, 4.0), segment(9, 2, 1.0)]).unwrap();
        assert_eq!((map.index.mean(), map.index.time_at(10 * MIB)), (Rate(2 * MIB), seconds(6.0)));
        map.begin_at(100 * MIB);
        let part = |file, range: Range<u64>, base| Part {
            file: Ino(file),
            range: range.start * MIB..range.end * MIB,
            base: base * MIB,
        };
        assert_eq!(Vec::from_iter(map.parts(103 * MIB..105 * MIB)), [part(7, 3..4, 100), part(8, 0..1, 104)]);
        assert_eq!(map.parts(0..100 * MIB).chain(map.parts(118 * MIB..u64::MAX)).count(), 0);
    }

    #[test]
    fn byte_ranges_of_one_file_are_one_file() {
        let range = Segment { bytes: MIB, ..segment(7, 3, 2.0) };
        let map = SegmentMap::new(&[range; 3]).unwrap();
        assert_eq!((map.files().count(), map.index.mean()), (1, Rate(MIB / 2)));
        assert!(SegmentMap::new(&[]).is_none() && SegmentMap::new(&[segment(7, 1, 0.0)]).is_none());
    }
}
