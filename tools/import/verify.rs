//! Compares a file in the pool with its source, by what the disks hold.

use super::Progress;
use crate::control::Client;
use crate::units::{Ino, MIB};
use anyhow::{Context, Result};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

pub enum Verdict {
    Same,
    DiffersAt(u64),
    /// The pool cannot read its file.
    Unreadable(io::Error),
    Interrupted,
}

pub fn compare(client: &Client, source: &File, copy: &Path, progress: &mut Progress) -> Result<Verdict> {
    // O_DIRECT gets past the kernel's cache, and the daemon is asked to drop its own.
    let flags = libc::O_DIRECT | libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let copy = File::options().read(true).custom_flags(flags).open(copy).context("cannot read it back")?;
    let (found, len) = (copy.metadata()?, source.metadata()?.len());
    copy.sync_all().context("writing failed")?;
    client.drop_cached(Ino(found.ino())).context("cannot read it back")?;
    // A second read of the source's disk shows up a first that went wrong. Not every filesystem obliges.
    let _ = posix_fadvise(source, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    if found.len() != len {
        return Ok(Verdict::DiffersAt(found.len().min(len)));
    }
    let [mut wanted, mut stored] = [(); 2].map(|()| vec![0; MIB.min(len) as usize]);
    for at in (0..len).step_by(MIB as usize) {
        if progress.signal().is_some() {
            return Ok(Verdict::Interrupted);
        }
        let size = MIB.min(len - at) as usize;
        let (wanted, stored) = (&mut wanted[..size], &mut stored[..size]);
        source.read_exact_at(wanted, at).context("reading failed")?;
        match copy.read_exact_at(stored, at) {
            Err(error) if error.raw_os_error() == Some(libc::EIO) => return Ok(Verdict::Unreadable(error)),
            read => read.context("cannot read it back")?,
        }
        if wanted != stored {
            let same = wanted.iter().zip(stored).take_while(|(one, other)| *one == *other).count();
            return Ok(Verdict::DiffersAt(at + same as u64));
        }
        progress.advance(size as u64);
    }
    Ok(Verdict::Same)
}
