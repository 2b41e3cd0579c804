//! The chunks and lists of which an AVI file is made.

use crate::media::reader::{CELL, Reader};
use crate::media::{ProbeError, Result, ensure, resync};
use std::ops::Range;

const LONGEST_CHUNK: u64 = 16 * CELL;

#[derive(Clone, Copy)]
pub struct Chunk {
    /// For a list, its type.
    pub name: [u8; 4],
    is_list: bool,
    pub body: u64,
    pub len: u64,
}

impl Chunk {
    pub fn at(reader: &mut Reader, at: u64) -> Result<Chunk> {
        let (name, len) = (reader.array(at)?, reader.le(at + 4, 4)?);
        if !matches!(&name, b"LIST" | b"RIFF") {
            return reader.end_of(at + 8, len).map(|_| Chunk { name, is_list: false, body: at + 8, len });
        }
        let (name, body) = (reader.array(at + 8)?, at + 12);
        // A writer that cannot seek back leaves the length open.
        let is_open = len < 4 || len == 0xffff_ffff;
        if !is_open && body + len - 4 > reader.size() {
            reader.note_cut();
        }
        let end = if is_open { reader.size() } else { reader.size().min(body + len - 4) };
        Ok(Chunk { name, is_list: true, body, len: end - body })
    }

    pub fn next(self) -> u64 {
        self.body + self.len + self.len % 2
    }

    pub fn each(
        self, reader: &mut Reader, mut visit: impl FnMut(&mut Reader, Chunk) -> Result<()>,
    ) -> Result<()> {
        let mut at = self.body;
        while at + 8 <= self.body + self.len {
            let child = Chunk::at(reader, at)?;
            visit(reader, child)?;
            at = child.next();
        }
        Ok(())
    }

    pub fn field(self, reader: &mut Reader, skip: u64, len: u64) -> Result<u64> {
        ensure(skip + len <= self.len, "a table is longer than its chunk")?;
        reader.le(self.body + skip, len as usize)
    }
}

/// The stream that a chunk called, say, `01wb` belongs to.
pub fn stream_number(name: [u8; 4]) -> Option<usize> {
    let [tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'd' | b'w', b'b' | b'c'] = name else { return None };
    Some(usize::from(tens - b'0') * 10 + usize::from(ones - b'0'))
}

/// Visits the chunks that start in `range`, going into lists and past flaws.
pub fn walk(
    reader: &mut Reader, range: Range<u64>, mut visit: impl FnMut(Chunk) -> Result<()>,
) -> Result<()> {
    let (mut at, mut previous) = (range.start, None);
    while at < range.end {
        let chunk = reader.array(at).and_then(|name| match is_name(name) {
            true => Chunk::at(reader, at),
            false => Err(ProbeError::Damaged("a chunk has no name")),
        });
        match chunk {
            Ok(chunk) => {
                visit(chunk)?;
                (previous, at) = (Some(at), if chunk.is_list { chunk.body } else { chunk.next() });
            }
            Err(flaw) => {
                at = resync::past(reader, flaw, previous.take(), at..range.end, LONGEST_CHUNK, find)?
            }
        }
    }
    Ok(())
}

/// Where the indexes and other tables from `at` on end, unless frames or another part of the file follow them.
pub fn end_of_tables(reader: &mut Reader, mut at: u64) -> Result<Option<u64>> {
    while at + 12 <= reader.size() {
        let head: [u8; 12] = reader.array(at)?;
        let name = [head[0], head[1], head[2], head[3]];
        if stream_number(name).is_some() || (&name == b"RIFF" && head.ends_with(b"AVIX")) {
            return Ok(None);
        }
        if !is_name(name) || &name == b"RIFF" {
            break;
        }
        at = Chunk::at(reader, at)?.next();
    }
    Ok(Some(at))
}

fn is_name(name: [u8; 4]) -> bool {
    name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b' ')
}

/// The first chunk of sound or pictures that starts in `range`.
pub fn find(reader: &mut Reader, range: Range<u64>) -> Result<Option<u64>> {
    let fits = |reader: &mut Reader, at: u64| {
        if stream_number(reader.array(at)?).is_none() {
            return Ok(None);
        }
        let next = Chunk::at(reader, at)?.next();
        Ok((next >= reader.size() || is_name(reader.array(next)?)).then_some(at))
    };
    reader.search(range, |byte| byte == b'0', fits)
}
