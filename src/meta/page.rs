//! How a commit is cut into pages of the log, and put together again.
//!
//! A trailer says where in its commit a page stands, and parity pages make up for a page that is bad on every
//! disk. The first release writes neither, and takes both for padding.

use crate::disk::PAGE;

const SIZE: usize = PAGE as usize;
/// A CRC32C, then the payload's length with [`LAST`] set on the page that ends a commit.
const HEADER: usize = 6;
const LAST: u16 = 1 << 15;
const TRAILER: usize = SIZE - 12;
/// The payload of a parity page: a record that removes inode 0, which never exists.
const NO_RECORD: [u8; 2] = [1, 0];
/// Where a parity page keeps its sum, which covers a length of two bytes and a payload.
const PARITY: std::ops::Range<usize> = HEADER + NO_RECORD.len()..TRAILER;
pub const PAYLOAD: usize = PARITY.end - PARITY.start - 2;
const PAGES_A_PARITY: u32 = 16;
/// In format 2, the payload of a commit ends with its number, in this many bytes.
pub const COMMIT_NUMBER: usize = size_of::<u64>();

/// The pages of one commit. Parity page `n` covers those pages of records whose number leaves remainder `n`.
#[derive(Clone, Copy, PartialEq)]
pub struct Shape {
    records: u32,
    parity: u32,
}

/// A sound page.
pub struct Page {
    /// Up to the trailer, or the whole page if it has none.
    bytes: Box<[u8]>,
    pub ends_commit: bool,
    /// Its number in its commit, and that commit's shape.
    pub position: Option<(usize, Shape)>,
}

impl Shape {
    pub fn of(payload_len: usize, with_parity: bool) -> Shape {
        let records = payload_len.div_ceil(PAYLOAD) as u32;
        Shape { records, parity: if with_parity { records.div_ceil(PAGES_A_PARITY) } else { 0 } }
    }

    pub fn pages(self) -> u32 {
        self.records.saturating_add(self.parity)
    }

    /// The pages with these `numbers`, all but their checksums.
    pub fn lay_out(self, payload: &[u8], numbers: std::ops::Range<u32>) -> Vec<u8> {
        let mut pages = vec![0; numbers.len() * SIZE];
        let parts =
            payload.chunks(PAYLOAD).skip(numbers.start as usize).chain(std::iter::repeat(&NO_RECORD[..]));
        for ((number, page), part) in numbers.zip(pages.chunks_mut(SIZE)).zip(parts) {
            let length = part.len() as u16 | if number + 1 == self.pages() { LAST } else { 0 };
            page[4..HEADER].copy_from_slice(&length.to_le_bytes());
            page[HEADER..][..part.len()].copy_from_slice(part);
            page[TRAILER..]
                .copy_from_slice([number, self.records, self.parity].map(u32::to_le_bytes).as_flattened());
            if let Some(remainder) = number.checked_sub(self.records) {
                page[PARITY].fill(u8::MAX);
                let covered = payload.chunks(PAYLOAD).skip(remainder as usize).step_by(self.parity as usize);
                covered.for_each(|part| add_to_parity(&mut page[PARITY], part));
            }
        }
        pages
    }
}

fn add_to_parity(sum: &mut [u8], payload: &[u8]) {
    let (length, rest) = sum.split_at_mut(2);
    for (sum, bytes) in [(length, &(payload.len() as u16).to_le_bytes()[..]), (rest, payload)] {
        sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
    }
}

impl Page {
    /// `page` has passed its checksum.
    pub fn decode(page: &[u8]) -> Option<Page> {
        let length = u16::from_le_bytes([page[4], page[5]]);
        let end =
            Some(HEADER + usize::from(length & !LAST)).filter(|end| (HEADER + 1..=SIZE).contains(end))?;
        let word = |n: usize| u32::from_le_bytes([0, 1, 2, 3].map(|byte| page[TRAILER + 4 * n + byte]));
        let shape = Shape { records: word(1), parity: word(2) };
        let position = (end <= TRAILER && word(0) < shape.pages()).then_some((word(0) as usize, shape));
        let kept = if position.is_some() { TRAILER } else { SIZE };
        Some(Page { bytes: page[..kept].into(), ends_commit: length & LAST != 0, position })
    }

    fn payload(&self) -> &[u8] {
        &self.bytes[HEADER..][..usize::from(u16::from_le_bytes([self.bytes[4], self.bytes[5]]) & !LAST)]
    }
}

/// The payload of each of a commit's pages of records, or None where parity cannot make up for its loss.
pub fn payloads(pages: &[Option<Page>]) -> Vec<Option<Vec<u8>>> {
    let payload = |page: &Option<Page>| page.as_ref().map(|page| page.payload().to_vec());
    let shape = pages.iter().flatten().find_map(|page| Some(page.position?.1));
    let Some(shape) = shape.filter(|shape| shape.pages() as usize == pages.len()) else {
        return pages.iter().map(payload).collect();
    };
    let (records, parities) = pages.split_at(shape.records as usize);
    let rebuild = |lost: usize| {
        let remainder = lost.checked_rem(parities.len())?;
        let mut sum: Vec<u8> = parities[remainder].as_ref()?.bytes[PARITY].iter().map(|byte| !byte).collect();
        for other in (remainder..records.len()).step_by(parities.len()).filter(|&other| other != lost) {
            add_to_parity(&mut sum, records[other].as_ref()?.payload());
        }
        Some(sum[2..].get(..usize::from(u16::from_le_bytes([sum[0], sum[1]])))?.to_vec())
    };
    records.iter().enumerate().map(|(number, page)| payload(page).or_else(|| rebuild(number))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::record::Record;
    use crate::units::Ino;

    #[test]
    fn parity_makes_up_for_any_page_and_for_a_run_as_long_as_itself() {
        for len in [1, PAYLOAD, PAYLOAD + 1, 40 * PAYLOAD - 7] {
            let mut payload = vec![0; len];
            fastrand::Rng::with_seed(len as u64).fill(&mut payload);
            let shape = Shape::of(payload.len(), true);
            let without = |lost: std::ops::Range<u32>| {
                let pages = shape.lay_out(&payload, 0..shape.pages());
                let kept = (0..)
                    .zip(pages.chunks(SIZE))
                    .map(|(n, page)| Page::decode(page).filter(|_| !lost.contains(&n)));
                payloads(&Vec::from_iter(kept))
                    .into_iter()
                    .collect::<Option<Vec<_>>>()
                    .map(|parts| parts.concat())
            };
            for first in 0..=shape.records - shape.parity {
                assert!(without(first..first + shape.parity).as_ref() == Some(&payload), "{first} of {len}");
            }
            assert!(without(shape.records..shape.pages()).as_ref() == Some(&payload));
            assert!(without(0..shape.parity + 1).is_none());
        }
    }

    #[test]
    fn a_parity_page_is_a_whole_record_to_a_reader_that_knows_none() {
        assert_eq!(postcard::take_from_bytes(&NO_RECORD), Ok((Record::Remove { ino: Ino(0) }, &[][..])));
    }
}
