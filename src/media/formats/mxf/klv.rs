//! The key, length and value triplets of which an MXF file is made.

use crate::media::reader::{Reader, be};
use crate::media::{Result, ensure};

pub const SMPTE: [u8; 4] = [0x06, 0x0e, 0x2b, 0x34];

#[derive(Clone, Copy, PartialEq)]
pub enum Key {
    Partition,
    Footer,
    PartitionList,
    Track,
    Sequence,
    Index,
    /// With its track's number.
    Essence(u64),
    Other,
}

#[derive(Clone, Copy)]
pub struct Triplet {
    pub key: Key,
    pub value: u64,
    pub end: u64,
}

impl Triplet {
    pub fn at(reader: &mut Reader, at: u64) -> Result<Triplet> {
        let triplet = Triplet::as_stated(reader, at)?;
        reader.end_of(triplet.end, 0).map(|_| triplet)
    }

    /// It may reach past the end of the file.
    pub fn as_stated(reader: &mut Reader, at: u64) -> Result<Triplet> {
        let head: [u8; 17] = reader.array(at)?;
        ensure(head.starts_with(&SMPTE) && head[16] <= 0x88, "a key is missing")?;
        let key = match (&head[4..6], &head[8..16]) {
            ([2, 5], [0x0d, 1, 2, 1, 1, 2 | 3, ..]) => Key::Partition,
            ([2, 5], [0x0d, 1, 2, 1, 1, 4, ..]) => Key::Footer,
            ([2, 5], [0x0d, 1, 2, 1, 1, 0x11, ..]) => Key::PartitionList,
            ([2, 0x53], [0x0d, 1, 2, 1, 1, 0x10, ..]) => Key::Index,
            ([2, 0x53], [0x0d, 1, 1, 1, 1, 1, 0x3b, _]) => Key::Track,
            ([2, 0x53], [0x0d, 1, 1, 1, 1, 1, 0x0f, _]) => Key::Sequence,
            // The standard container, or a maker's own.
            ([1, 2], [0x0d | 0x0e, _, 3, 1, track @ ..]) => Key::Essence(be(track)),
            // Encrypted essence.
            ([2, 4], [0x0d, 1, 3, 1, 2, 0x7e, ..]) => Key::Essence(0),
            _ => Key::Other,
        };
        let extra = usize::from(head[16].saturating_sub(0x80));
        let len = if head[16] < 0x80 { head[16].into() } else { reader.be(at + 17, extra)? };
        let value = at + 17 + extra as u64;
        Ok(Triplet { key, value, end: value.saturating_add(len) })
    }

    /// Where the item called `tag` starts in this set.
    pub fn find(self, reader: &mut Reader, tag: u64) -> Result<Option<u64>> {
        let mut at = self.value;
        while at + 4 <= self.end {
            let head = reader.be(at, 4)?;
            if head >> 16 == tag {
                return Ok(Some(at + 4));
            }
            at += 4 + (head & 0xffff);
        }
        Ok(None)
    }

    pub fn number(self, reader: &mut Reader, tag: u64, len: usize) -> Result<Option<u64>> {
        self.find(reader, tag)?.map(|at| reader.be(at, len)).transpose()
    }

    pub fn id(self, reader: &mut Reader, tag: u64) -> Result<Option<[u8; 16]>> {
        self.find(reader, tag)?.map(|at| reader.array(at)).transpose()
    }

    /// Edit units a second.
    pub fn rate(self, reader: &mut Reader, tag: u64) -> Result<Option<f64>> {
        let rate =
            self.number(reader, tag, 8)?.map(|fraction| (fraction >> 32) as f64 / f64::from(fraction as u32));
        Ok(rate.filter(|rate| rate.is_normal()))
    }
}
