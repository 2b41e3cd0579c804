//! Copies parts of a file into memory, for ffprobe to read in its place.

use super::ENDS;
use crate::media::Source;
use crate::media::reader::{CELL, PAGE, SMALL};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// A file from some offset to its end.
#[derive(Clone, Copy)]
pub struct Body<'a> {
    source: &'a dyn Source,
    start: u64,
    size: u64,
}

impl<'a> Body<'a> {
    pub fn new(source: &'a dyn Source) -> Body<'a> {
        // No file is larger, and the sum of two offsets then cannot overflow.
        Body { source, start: 0, size: source.size().min(1 << 62) }
    }

    pub fn after(self, skipped: u64) -> Body<'a> {
        let skipped = skipped.min(self.size);
        Body { start: self.start + skipped, size: self.size - skipped, ..self }
    }

    pub fn before(self, end: u64) -> Body<'a> {
        Body { size: end.min(self.size), ..self }
    }

    pub fn size(self) -> u64 {
        self.size
    }

    pub fn file_size(self) -> u64 {
        self.source.size()
    }

    pub fn in_file(self, at: u64) -> u64 {
        self.start + at
    }

    /// The nearest offset at or before `at` where a cell of the file starts.
    pub fn cell_start(self, at: u64) -> u64 {
        at.saturating_sub((self.start + at) % CELL)
    }

    /// As much of `range` as there is.
    pub fn read(self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; range.end.min(self.size).saturating_sub(range.start) as usize];
        if !bytes.is_empty() {
            self.source.read_at(self.start + range.start, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// Where a tail of zeros starts, as a download that was allocated and not finished has. Found by bisection.
    pub fn content_end(self) -> io::Result<u64> {
        let (mut end, mut zeros_from) = (0, self.size);
        let mut at = self.size.saturating_sub(PAGE);
        while end < zeros_from {
            let page = self.read(at..zeros_from.min(at + PAGE))?;
            match page.iter().rposition(|&byte| byte != 0) {
                Some(last) if at + page.len() as u64 == zeros_from => return Ok(at + last as u64 + 1),
                Some(last) => end = at + last as u64 + 1,
                None => zeros_from = at,
            }
            at = end.midpoint(zeros_from).min(zeros_from.saturating_sub(PAGE)).max(end);
        }
        Ok(end)
    }

    /// The first place in `range` where `wanted` starts.
    pub fn find(self, range: Range<u64>, wanted: &[u8]) -> io::Result<Option<u64>> {
        for at in range.step_by(CELL as usize) {
            let bytes = self.read(at..at + CELL + wanted.len() as u64 - 1)?;
            if let Some(found) = memchr::memmem::find(&bytes, wanted) {
                return Ok(Some(at + found as u64));
            }
        }
        Ok(None)
    }
}

/// A sealed file in memory. Its holes take none.
pub struct Excerpt {
    pub file: File,
    /// It matches the body at least up to here.
    pub head: u64,
}

impl Excerpt {
    /// All of a small body, or the ends of a large one.
    pub fn of(body: Body) -> io::Result<Excerpt> {
        Excerpt::ends(body, if body.size <= SMALL { SMALL } else { ENDS })
    }

    /// As long as the body, with `each` bytes at both ends and a hole between them.
    pub fn ends(body: Body, each: u64) -> io::Result<Excerpt> {
        let (mut draft, head) = (Draft::new()?, each.min(body.size));
        draft.copy(body, 0..head)?;
        draft.len = body.size.saturating_sub(each).max(head);
        draft.copy(body, draft.len..body.size)?;
        draft.seal(head)
    }

    /// The first `len` bytes of the body, and no more.
    pub fn head(body: Body, len: u64) -> io::Result<Excerpt> {
        let (mut draft, head) = (Draft::new()?, len.min(body.size));
        draft.copy(body, 0..head)?;
        draft.seal(head)
    }
}

/// An excerpt that is being written.
pub struct Draft {
    file: File,
    len: u64,
}

impl Draft {
    pub fn new() -> io::Result<Draft> {
        let file = memfd_create("excerpt", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?.into();
        Ok(Draft { file, len: 0 })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.len)?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    fn copy(&mut self, body: Body, range: Range<u64>) -> io::Result<()> {
        let end = range.end;
        range.step_by(CELL as usize).try_for_each(|at| self.push(&body.read(at..end.min(at + CELL))?))
    }

    pub fn seal(self, head: u64) -> io::Result<Excerpt> {
        let seals = SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK;
        fcntl(&self.file, FcntlArg::F_ADD_SEALS(seals))?;
        Ok(Excerpt { file: self.file, head })
    }
}
