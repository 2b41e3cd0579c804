//! One file's bytes, around its holes and whatever is lost.

use crate::layout::{CELL, split};
use crate::units::Ino;
use crate::volume::{Error, HandleId, Mode, Opener, Priority, Volume};
use anyhow::Result;
use indicatif::ProgressBar;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// Returns the ranges of which no good copy was found. They are left as holes.
pub fn copy(volume: &Volume, ino: Ino, to: &File, bar: &ProgressBar) -> Result<Vec<Range<u64>>> {
    let pid = std::process::id();
    let opener = Opener {
        uid: 0,
        pid,
        thread: pid,
        program: "cmfs".into(),
        priority: Priority::Background,
        viewer: None,
    };
    let opened =
        volume.wait(|e, reply| e.files().open(ino, Mode { read: true, write: false }, &opener, reply))?;
    let outcome = to
        .set_len(opened.size)
        .map_err(Into::into)
        .and_then(|()| copy_data(volume, ino, opened.handle, to, bar));
    volume.with(|e| e.files().release(opened.handle));
    outcome
}

fn copy_data(
    volume: &Volume, ino: Ino, handle: HandleId, to: &File, bar: &ProgressBar,
) -> Result<Vec<Range<u64>>> {
    let mut lost: Vec<Range<u64>> = Vec::new();
    for block in volume.with(|e| e.report().describe(ino))?.blocks {
        // Each piece has one checksum, so that damage takes nothing sound with it.
        for piece in split(block.offset..block.offset + block.length.0, CELL) {
            let len = piece.end - piece.start;
            match volume.wait(|e, reply| e.files().read(handle, piece.start, len as u32, reply)) {
                Ok(data) => {
                    to.write_all_at(&data.contiguous(), piece.start)?;
                    bar.inc(data.len() as u64);
                }
                Err(Error::Io(_)) => match lost.last_mut().filter(|last| last.end == piece.start) {
                    Some(last) => last.end = piece.end,
                    None => lost.push(piece),
                },
                Err(error) => return Err(error.into()),
            }
        }
    }
    Ok(lost)
}
