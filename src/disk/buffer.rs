//! Memory for file data, counted against one budget for as long as anyone holds it.

use memmap2::{MmapMut, MmapOptions};
use parking_lot::Mutex;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The largest buffer that is recycled, and the largest read that FUSE sends.
pub const SLAB: u64 = 1 << 20;
/// Smaller buffers come from the heap; these and larger are mapped, so that freeing them shrinks the process.
const SMALLEST_MAPPED: usize = 64 << 10;
/// Freed slabs kept for reuse, since faulting in fresh pages costs more than filling them.
const MAX_SPARE_BYTES: usize = 32 << 20;
/// Charged for each buffer's bookkeeping, so that tiny ones cannot outgrow the budget.
const OVERHEAD: u64 = 256;

#[derive(Default)]
pub struct Memory {
    used: AtomicU64,
    spare: Mutex<Spare>,
    /// The simulator counts buffers without filling them.
    hollow: bool,
}

#[derive(Default)]
struct Spare {
    by_size: [Vec<MmapMut>; SLAB.ilog2() as usize + 1],
    bytes: usize,
}

enum Store {
    /// Counted but not yet backed.
    Empty,
    Heap(Box<[u8]>),
    Mapped(MmapMut),
}

pub struct Buffer {
    store: Store,
    len: usize,
    memory: Arc<Memory>,
}

/// Zeroed memory that direct I/O accepts.
pub fn aligned(len: usize) -> MmapMut {
    MmapOptions::new().len(len).populate().map_anon().unwrap_or_else(|_| {
        std::alloc::handle_alloc_error(std::alloc::Layout::new::<[u8; SLAB as usize]>());
    })
}

impl Memory {
    pub fn hollow() -> Memory {
        Memory { hollow: true, ..Memory::default() }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Counts a buffer now and leaves the slow part, [`Buffer::back`], to a thread that holds no lock.
    pub fn reserve(self: &Arc<Self>, len: usize) -> Buffer {
        self.used.fetch_add(charge(len), Relaxed);
        Buffer { store: Store::Empty, len, memory: self.clone() }
    }

    /// The contents are whatever an earlier buffer left.
    pub fn take(self: &Arc<Self>, len: usize) -> Buffer {
        let mut buffer = self.reserve(len);
        buffer.back();
        buffer
    }
}

fn capacity(len: usize) -> usize {
    if len < SMALLEST_MAPPED { len } else { len.next_power_of_two() }
}

fn charge(len: usize) -> u64 {
    capacity(len) as u64 + OVERHEAD
}

impl Buffer {
    pub fn back(&mut self) {
        if self.memory.hollow || !matches!(self.store, Store::Empty) {
            return;
        }
        let size = capacity(self.len);
        self.store = if size < SMALLEST_MAPPED {
            Store::Heap(vec![0; size].into())
        } else {
            let mut spare = self.memory.spare.lock();
            let reused = spare.by_size.get_mut(size.ilog2() as usize).and_then(Vec::pop);
            spare.bytes -= reused.as_ref().map_or(0, |map| map.len());
            drop(spare);
            Store::Mapped(reused.unwrap_or_else(|| aligned(size)))
        };
    }

    /// The length asked for. A hollow buffer derefs to no bytes at all.
    pub fn size(&self) -> usize {
        self.len
    }

    pub fn charge(&self) -> u64 {
        charge(self.len)
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match &self.store {
            Store::Empty => &[],
            Store::Heap(bytes) => bytes,
            Store::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.store {
            Store::Empty => &mut [],
            Store::Heap(bytes) => bytes,
            Store::Mapped(map) => &mut map[..self.len],
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.memory.used.fetch_sub(charge(self.len), Relaxed);
        if let Store::Mapped(map) = std::mem::replace(&mut self.store, Store::Empty) {
            let mut spare = self.memory.spare.lock();
            if map.len() <= SLAB as usize && spare.bytes + map.len() <= MAX_SPARE_BYTES {
                spare.bytes += map.len();
                spare.by_size[map.len().ilog2() as usize].push(map);
            }
        }
    }
}
