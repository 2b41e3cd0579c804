//! EBML, the nested elements of which Matroska is made.

use crate::media::reader::{Reader, be};
use crate::media::{Result, ensure};

pub const SEGMENT: u64 = 0x1853_8067;
pub const CLUSTER: u64 = 0x1f43_b675;

#[derive(Clone, Copy)]
pub struct Element {
    pub id: u64,
    pub body: u64,
    /// For a Segment or Cluster, the same as `body`: its size may be open or stale, so a walk goes straight in.
    pub end: u64,
}

impl Element {
    pub fn at(reader: &mut Reader, at: u64, parent_end: u64) -> Result<Element> {
        let head: [u8; 12] = reader.peek(at)?;
        let id_len = head[0].leading_zeros() as usize + 1;
        ensure(id_len <= 4, "an element has no name")?;
        reader.end_of(at, id_len as u64 + 1)?;
        let (size, size_len) = number(&head[id_len..])?;
        let (id, body) = (be(&head[..id_len]), reader.end_of(at, (id_len + size_len) as u64)?);
        let end = if matches!(id, SEGMENT | CLUSTER) { body } else { reader.end_of(body, size)? };
        ensure(end <= parent_end, "an element is larger than its parent")?;
        Ok(Element { id, body, end })
    }

    pub fn each_child(
        self, reader: &mut Reader, mut visit: impl FnMut(&mut Reader, Element) -> Result<()>,
    ) -> Result<()> {
        let mut at = self.body;
        while at < self.end {
            let child = Element::at(reader, at, self.end)?;
            visit(reader, child)?;
            at = child.end;
        }
        Ok(())
    }

    pub fn child(self, reader: &mut Reader, id: u64) -> Result<Option<Element>> {
        let mut at = self.body;
        while at < self.end {
            match Element::at(reader, at, self.end)? {
                child if child.id == id => return Ok(Some(child)),
                child => at = child.end,
            }
        }
        Ok(None)
    }

    pub fn unsigned(self, reader: &mut Reader) -> Result<u64> {
        ensure(self.end - self.body <= 8, "a number is too long")?;
        reader.be(self.body, (self.end - self.body) as usize)
    }

    pub fn field(self, reader: &mut Reader, id: u64) -> Result<Option<u64>> {
        self.child(reader, id)?.map(|child| child.unsigned(reader)).transpose()
    }

    pub fn float(self, reader: &mut Reader) -> Result<f64> {
        let bits = self.unsigned(reader)?;
        Ok(if self.end - self.body == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) })
    }
}

/// The variable-length number that starts `bytes`, of which there are at least eight, and its length.
pub fn number(bytes: &[u8]) -> Result<(u64, usize)> {
    let len = bytes[0].leading_zeros() as usize + 1;
    ensure(len <= 8, "a number is too long")?;
    Ok((be(&bytes[..len]) & ((1 << (7 * len)) - 1), len))
}
