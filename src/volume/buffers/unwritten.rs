//! The newest bytes of everything that a file's extents do not hold yet.

use super::Buffers;
use crate::cache::ranges::{RangeMap, RangeSet};
use crate::cache::span::{Block, Data};
use crate::disk::PAGE;
use crate::disk::buffer::{Memory, SLAB, SMALLEST_MAPPED};
use crate::layout::{length, round_down, whole_pages};
use crate::meta::tree::Tree;
use crate::units::{Ino, Time};
use std::ops::Range;
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Unwritten {
    blocks: RangeMap<Block>,
    /// The file's size, where that is more than the recorded one.
    end: u64,
}

/// The bytes of one write.
pub struct Source<'a> {
    range: Range<u64>,
    /// None in the simulator, which moves no data.
    bytes: Option<&'a [u8]>,
    /// The same bytes, already in buffers that the engine can keep.
    staged: Data,
}

impl<'a> Source<'a> {
    pub fn new(offset: u64, bytes: &'a [u8]) -> Source<'a> {
        Source { bytes: Some(bytes), ..Source::hollow(offset, bytes.len() as u64) }
    }

    pub fn hollow(offset: u64, len: u64) -> Source<'a> {
        Source { range: offset..offset.saturating_add(len), bytes: None, staged: Data::default() }
    }

    /// Copies a large write ahead of time, for a caller that does not hold the engine. Small writes are left to
    /// be copied into a shared buffer, which is quick and keeps their bytes together.
    pub fn staged(memory: &Arc<Memory>, offset: u64, bytes: &'a [u8]) -> Source<'a> {
        let mut source = Source::new(offset, bytes);
        let (mut at, end) = (offset, source.range.end);
        // Large buffers come in powers of two, so pieces of those sizes waste no memory.
        let pieces = std::iter::from_fn(|| {
            let len =
                if end - at < SMALLEST_MAPPED as u64 { end - at } else { SLAB.min(1 << (end - at).ilog2()) };
            at += len;
            (len > 0).then_some(at - len..at)
        });
        if bytes.len() >= SMALLEST_MAPPED {
            source.staged = Data::copy_of(memory, offset, bytes, pieces);
        }
        source
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The memory that it has yet to take.
    pub fn unstaged_bytes(&self) -> u64 {
        length(&self.range) - self.staged.len() as u64
    }

    /// Only the first `len` bytes are taken, and they must not keep all the staged ones in memory.
    pub fn truncate(&mut self, len: u64) {
        if len < length(&self.range) {
            (self.range.end, self.staged) = (self.range.start + len, Data::default());
        }
    }
}

impl Unwritten {
    fn write(&mut self, memory: &Arc<Memory>, source: Source, run_before: impl Fn(u64) -> u64) {
        let Source { range, bytes, staged } = source;
        let mut at = range.start;
        while at < range.end {
            // Appends share a buffer, which is the larger the longer the run that they continue.
            let (start, mut block) = match self.blocks.take_ending_at(at) {
                Some((found, block)) if Arc::strong_count(&block.buffer) == 1 && at < block.end() => {
                    (found.start, block)
                }
                earlier => {
                    let expected = if earlier.is_some() { run_before(at).max(PAGE) } else { 0 };
                    earlier.into_iter().for_each(|(found, block)| self.blocks.insert(found, block));
                    if !staged.0.is_empty() {
                        let spans = staged.part(&(at..range.end)).0.into_iter();
                        spans.for_each(|span| {
                            span.block
                                .into_iter()
                                .for_each(|block| self.blocks.insert(span.range.clone(), block))
                        });
                        break;
                    }
                    let size = (range.end - at).max(expected).min(round_down(at, SLAB) + SLAB - at);
                    (at, Block { buffer: Arc::new(memory.take(size as usize)), base: at })
                }
            };
            let end = range.end.min(block.end());
            if let (Some(bytes), Some(buffer)) = (bytes, Arc::get_mut(&mut block.buffer)) {
                let from = &bytes[(at - range.start) as usize..(end - range.start) as usize];
                buffer[(at - block.base) as usize..][..from.len()].copy_from_slice(from);
            }
            self.blocks.insert(start..end, block);
            at = end;
        }
        self.end = self.end.max(range.end);
    }
}

impl Buffers {
    pub(super) fn unwritten_of(&self, ino: Ino) -> Option<&RangeMap<Block>> {
        self.unwritten.get(&ino).map(|unwritten| &unwritten.blocks)
    }

    fn change_unwritten(&mut self, ino: Ino, change: impl FnOnce(&mut Unwritten)) {
        let Some(unwritten) = self.unwritten.get_mut(&ino) else { return };
        self.unwritten_total -= unwritten.blocks.bytes();
        change(unwritten);
        self.unwritten_total += unwritten.blocks.bytes();
    }

    /// With what has been written but is not on disk yet.
    pub fn size(&self, tree: &Tree, ino: Ino) -> u64 {
        let recorded = tree.get(ino).map_or(0, |inode| inode.attributes.size);
        self.unwritten.get(&ino).map_or(recorded, |unwritten| recorded.max(unwritten.end))
    }

    /// Over all files.
    pub fn unwritten_total(&self) -> u64 {
        self.unwritten_total
    }

    pub fn unwritten_within(
        &self, ino: Ino, range: &Range<u64>,
    ) -> impl Iterator<Item = Range<u64>> + use<'_> {
        self.unwritten_of(ino).map(|all| all.within(range)).into_iter().flatten().map(|(part, _)| part)
    }

    pub fn has_unwritten(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.unwritten_within(ino, range).next().is_some()
    }

    /// `run_before` says how many unwritten bytes lead up to an offset without a gap.
    pub fn write(&mut self, memory: &Arc<Memory>, ino: Ino, source: Source, run_before: impl Fn(u64) -> u64) {
        self.unwritten.entry(ino).or_default();
        self.change_unwritten(ino, |unwritten| unwritten.write(memory, source, run_before));
    }

    /// Forgets the bytes of `range`, cached or not. A range without an end shortens the file.
    pub fn discard(&mut self, ino: Ino, range: &Range<u64>) {
        self.cache.remove(ino, range);
        self.change_unwritten(ino, |unwritten| {
            unwritten.blocks.remove(range);
            unwritten.end =
                if range.end == u64::MAX { unwritten.end.min(range.start) } else { unwritten.end };
        });
    }

    /// `data`, the bytes of `range`, is now in the file's extents. The `dirty` pages have been written again since.
    pub fn note_stored(&mut self, ino: Ino, range: &Range<u64>, data: &Data, dirty: &RangeSet, now: Time) {
        let pages = whole_pages(range);
        self.change_unwritten(ino, |unwritten| {
            dirty.gaps(&pages).for_each(|clean| unwritten.blocks.remove(&clean))
        });
        self.cache.remove(ino, &pages);
        self.keep(ino, data, now, true);
    }

    /// The file has nothing unwritten, and its recorded size holds from now on.
    pub fn end_writing(&mut self, ino: Ino) {
        self.unwritten.remove(&ino);
    }
}
