//! File bytes in memory, shared without copying between the cache, the disks and replies.

use crate::disk::buffer::{Buffer, Memory, SLAB};
use crate::layout::{length, split};
use smallvec::SmallVec;
use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

static ZEROS: LazyLock<Box<[u8]>> = LazyLock::new(|| vec![0; SLAB as usize].into());

/// A buffer, and the file offset of its first byte. That wraps below zero if the buffer begins before the file.
#[derive(Clone)]
pub struct Block {
    pub buffer: Arc<Buffer>,
    pub base: u64,
}

impl Block {
    pub fn end(&self) -> u64 {
        self.base.wrapping_add(self.buffer.size() as u64)
    }
}

#[derive(Clone)]
pub struct Span {
    pub range: Range<u64>,
    /// None is a hole, of at most one slab.
    pub block: Option<Block>,
}

impl Span {
    pub fn zeros(range: Range<u64>) -> impl Iterator<Item = Span> {
        split(range, SLAB).map(|range| Span { range, block: None })
    }

    pub fn bytes(&self) -> &[u8] {
        let Some(Block { buffer, base }) = &self.block else { return &ZEROS[..length(&self.range) as usize] };
        let start = self.range.start.wrapping_sub(*base) as usize;
        // A hollow buffer has no bytes.
        buffer.get(start..start + length(&self.range) as usize).unwrap_or_default()
    }
}

/// Consecutive spans.
#[derive(Clone, Default)]
pub struct Data(pub SmallVec<[Span; 2]>);

impl std::fmt::Debug for Data {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes with checksum {:08x}", self.len(), self.checksum())
    }
}

impl Data {
    /// `bytes`, which lie at `offset` of their file, in one buffer for each of `pieces`.
    pub fn copy_of(
        memory: &Arc<Memory>, offset: u64, bytes: &[u8], pieces: impl Iterator<Item = Range<u64>>,
    ) -> Data {
        let span = |range: Range<u64>| {
            let mut buffer = memory.take(length(&range) as usize);
            let filled = buffer.len();
            buffer.copy_from_slice(&bytes[(range.start - offset) as usize..][..filled]);
            Span { block: Some(Block { buffer: Arc::new(buffer), base: range.start }), range }
        };
        Data(pieces.map(span).collect())
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|span| length(&span.range) as usize).sum()
    }

    pub fn contiguous(&self) -> Cow<'_, [u8]> {
        match &self.0[..] {
            [only] => Cow::Borrowed(only.bytes()),
            spans => Cow::Owned(spans.iter().map(Span::bytes).collect::<Vec<_>>().concat()),
        }
    }

    /// The bytes of `range`, with zeros where it reaches past the last span.
    pub fn part(&self, range: &Range<u64>) -> Data {
        let first = self.0.partition_point(|span| span.range.end <= range.start);
        let spans = self.0[first..].iter().take_while(|span| span.range.start < range.end);
        let mut part: SmallVec<[Span; 2]> = spans
            .map(|span| Span { range: crate::layout::common(&span.range, range), block: span.block.clone() })
            .collect();
        part.extend(Span::zeros(part.last().map_or(range.start, |last| last.range.end)..range.end));
        Data(part)
    }

    /// The same bytes, counted from `start`.
    pub fn moved_to(mut self, start: u64) -> Data {
        let shift = start.wrapping_sub(self.0.first().map_or(0, |first| first.range.start));
        for Span { range, block } in &mut self.0 {
            *range = range.start.wrapping_add(shift)..range.end.wrapping_add(shift);
            block.iter_mut().for_each(|block| block.base = block.base.wrapping_add(shift));
        }
        self
    }

    pub fn checksum(&self) -> u32 {
        self.0.iter().fold(0, |sum, span| crc32c::crc32c_append(sum, span.bytes()))
    }
}
