//! The arithmetic of parity. It rides on a group's reads and writes, so that the disks' threads do it, outside the
//! engine and while the bytes are in the processor's cache.

use crate::cache::span::{Block, Data, Span};
use crate::disk::buffer::{Buffer, Memory};
use crate::layout::{CELL, common, length, split};
use crate::parity::{add_product, factors};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone)]
pub enum Coding {
    /// The write's bytes are this run of parity, counted from 0.
    Encode(Arc<Columns>, usize),
    /// The read's bytes are added to a sum, times this factor.
    Fold(Arc<Sum>, u8),
}

/// The runs of data of a new group, each counted from its beginning.
pub struct Columns {
    runs: Vec<Data>,
    /// For each run and row. Making the first run of parity finds them.
    sums: Mutex<Vec<Box<[u32]>>>,
}

/// Rows of one run, summed from the other runs as those arrive. So they take no more memory than a plain read.
pub struct Sum {
    range: Range<u64>,
    rows: Vec<Mutex<Row>>,
    memory: Arc<Memory>,
}

struct Row {
    buffer: Option<Buffer>,
    /// The runs that have yet to be added.
    missing: usize,
    checksum: u32,
}

/// `sum` stands for the bytes from `start` on. Whatever of `data` lies past it is left out.
fn add(sum: &mut [u8], start: u64, data: &Data, factor: u8) {
    for span in data.0.iter().filter(|span| span.block.is_some()) {
        let sum = sum.get_mut((span.range.start - start) as usize..).unwrap_or_default();
        let len = sum.len().min(span.bytes().len());
        add_product(&mut sum[..len], &span.bytes()[..len], factor);
    }
}

impl Columns {
    pub fn new(runs: Vec<Data>) -> Columns {
        let sums = runs.iter().map(|run| vec![0; run.len().div_ceil(CELL as usize)].into()).collect();
        Columns { runs, sums: Mutex::new(sums) }
    }

    /// Fills `out` with the rows `range` of the `nth` run of parity.
    pub(super) fn encode(&self, nth: usize, range: &Range<u64>, out: &mut [u8]) {
        let count = self.runs.len();
        let factors = factors(count, &Vec::from_iter(0..count), count + nth);
        for (row, out) in split(range.clone(), CELL).zip(out.chunks_mut(CELL as usize)) {
            out.fill(0);
            for (index, run) in self.runs.iter().enumerate() {
                let held = common(&row, &(0..run.0.last().map_or(0, |last| last.range.end)));
                if held.is_empty() {
                    continue;
                }
                let data = run.part(&held);
                add(out, row.start, &data, factors[index]);
                if nth == 0 {
                    let sum = data.checksum();
                    self.sums.lock()[index][(row.start / CELL) as usize] = sum;
                }
            }
        }
    }

    /// For when the parity has been written.
    pub fn sums(&self) -> Vec<Box<[u32]>> {
        self.sums.lock().clone()
    }
}

impl Sum {
    /// `summands` says, for each row of `range`, how many runs reach it.
    pub fn new(memory: &Arc<Memory>, range: Range<u64>, summands: impl Iterator<Item = usize>) -> Sum {
        let rows = summands.map(|missing| Mutex::new(Row { buffer: None, missing, checksum: 0 })).collect();
        Sum { range, rows, memory: memory.clone() }
    }

    fn row(&self, start: u64) -> (Range<u64>, &Mutex<Row>) {
        (start..self.range.end.min(start + CELL), &self.rows[((start - self.range.start) / CELL) as usize])
    }

    /// `data` is the row at `start` of another run.
    pub(super) fn fold(&self, start: u64, data: &Data, factor: u8) {
        let (range, row) = self.row(start);
        let row = &mut *row.lock();
        let buffer = row.buffer.get_or_insert_with(|| {
            let mut buffer = self.memory.take(length(&range) as usize);
            buffer.fill(0);
            buffer
        });
        add(buffer, start, data, factor);
        row.missing -= 1;
        if row.missing == 0 {
            row.checksum = crc32c::crc32c(buffer);
        }
    }

    /// The row at `start` and its checksum, once every run has been added to it.
    pub fn take(&self, start: u64) -> (Data, u32) {
        let (range, row) = self.row(start);
        let mut row = row.lock();
        // Simulated disks read nothing, and so add nothing.
        let buffer = row.buffer.take().unwrap_or_else(|| self.memory.reserve(length(&range) as usize));
        let span = Span { block: Some(Block { buffer: Arc::new(buffer), base: start }), range };
        (Data([span].into_iter().collect()), row.checksum)
    }
}
