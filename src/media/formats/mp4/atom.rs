//! The boxes, or atoms, of which an MP4 file is made.

use crate::media::reader::{Reader, be};
use crate::media::{ProbeError, Result, ensure};

#[derive(Clone, Copy)]
pub struct Atom {
    pub name: [u8; 4],
    pub start: u64,
    pub body: u64,
    pub end: u64,
}

impl Atom {
    pub fn at(reader: &mut Reader, start: u64, parent_end: u64) -> Result<Atom> {
        let head: [u8; 8] = reader.array(start)?;
        let name = [head[4], head[5], head[6], head[7]];
        let (body, mut len) = match be(&head[..4]) {
            0 if &name == b"mdat" => (start + 8, parent_end - start),
            1 => (start + 16, reader.be(start + 8, 8)?),
            len => (start + 8, len),
        };
        // The samples that are there play, however many more the box was meant to hold.
        if &name == b"mdat" && reader.end_of(start, len).is_err() {
            reader.note_cut();
            len = reader.size() - start;
        }
        let end = reader.end_of(start, len)?;
        ensure(body <= end && end <= parent_end, "a box has an impossible size")?;
        Ok(Atom { name, start, body, end })
    }

    /// A box at the top of the file, where junk may lie too.
    pub fn top(reader: &mut Reader, start: u64) -> Result<Atom> {
        let is_named = reader.array::<8>(start)?[4..].iter().all(|byte| (b' '..=b'~').contains(byte));
        ensure(is_named, "a box has no name")?;
        Atom::at(reader, start, reader.size())
    }

    /// The first child called `name` that starts at or after `from`.
    pub fn next(self, reader: &mut Reader, mut from: u64, name: &[u8; 4]) -> Result<Option<Atom>> {
        // QuickTime may end a list with four zero bytes.
        while from + 8 <= self.end {
            match Atom::at(reader, from, self.end)? {
                child if &child.name == name => return Ok(Some(child)),
                child => from = child.end,
            }
        }
        Ok(None)
    }

    pub fn child(self, reader: &mut Reader, name: &[u8; 4]) -> Result<Option<Atom>> {
        self.next(reader, self.body, name)
    }

    pub fn need(self, reader: &mut Reader, name: &[u8; 4]) -> Result<Atom> {
        self.child(reader, name)?.ok_or(ProbeError::Damaged("a box that it needs is missing"))
    }

    pub fn each(
        self, reader: &mut Reader, name: &[u8; 4], mut visit: impl FnMut(&mut Reader, Atom) -> Result<()>,
    ) -> Result<()> {
        let mut from = self.body;
        while let Some(child) = self.next(reader, from, name)? {
            visit(reader, child)?;
            from = child.end;
        }
        Ok(())
    }

    /// The number of `len` bytes that lies `skip` bytes into the body.
    pub fn field(self, reader: &mut Reader, skip: u64, len: u64) -> Result<u64> {
        self.holds(skip + len)?;
        reader.be(self.body + skip, len as usize)
    }

    pub fn holds(self, bytes: u64) -> Result<()> {
        ensure(bytes <= self.end - self.body, "a table is longer than its box")
    }

    /// The width of times and offsets, which depends on the box's version.
    pub fn width(self, reader: &mut Reader) -> Result<u64> {
        Ok(if self.field(reader, 0, 1)? == 0 { 4 } else { 8 })
    }

    /// The field after the two dates of a header box: the timescale of `mvhd` and `mdhd`, the id of `tkhd`.
    pub fn after_dates(self, reader: &mut Reader) -> Result<u64> {
        let width = self.width(reader)?;
        self.field(reader, 4 + 2 * width, 4)
    }
}
