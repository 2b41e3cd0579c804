//! Goes over the stored files once more when there are better parsers than those that probed them.

use super::{Files, FilesCtx};
use crate::media::{Origin, Parsers};
use crate::meta::inode::{Inode, Media, ROOT};
use crate::meta::record::Record;
use crate::units::Ino;
use std::ops::Range;

/// On the root directory. Keeps [`Reindexing`] across mounts, and is never listed.
pub const INDEXED_BY: &[u8] = b"trusted.cmfs.indexed";
/// Bounds one turn.
const LOOKED_AT_ONCE: usize = 1024;
/// After a crash, at most this many files are probed twice.
const STORED_EVERY: u32 = 32;

#[derive(Clone, Debug, PartialEq)]
struct Pass {
    parsers: Parsers,
    /// The files that it has yet to finish. Later ones were made with these parsers there.
    left: Range<Ino>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reindexing {
    /// Every file has been probed by these at least.
    least: Parsers,
    pass: Option<Pass>,
    unstored: u32,
}

impl Reindexing {
    fn encode(&self) -> Vec<u8> {
        let words = |parsers: Parsers| format!("{} {}", parsers.generation, u8::from(parsers.has_ffprobe));
        let pass =
            |pass: &Pass| format!(" {} {} {}", words(pass.parsers), pass.left.start.0, pass.left.end.0);
        (words(self.least) + &self.pass.as_ref().map(pass).unwrap_or_default()).into_bytes()
    }

    fn decode(value: &[u8]) -> Option<Reindexing> {
        let numbers: Option<Vec<u64>> =
            str::from_utf8(value).ok()?.split(' ').map(|word| word.parse().ok()).collect();
        let numbers = numbers?;
        let parsers = |at: usize| {
            Some(Parsers {
                generation: (*numbers.get(at)?).try_into().ok()?,
                has_ffprobe: *numbers.get(at + 1)? == 1,
            })
        };
        let pass = || Some(Pass { parsers: parsers(2)?, left: Ino(*numbers.get(4)?)..Ino(*numbers.get(5)?) });
        Some(Reindexing { least: parsers(0)?, pass: pass(), unstored: 0 })
    }

    fn is_due(&self, ino: Ino, inode: &Inode) -> bool {
        let format = match inode.media() {
            Some(Media::Other) => None,
            Some(Media::Indexed(title)) => match title.origin() {
                Origin::Container | Origin::Ffprobe => Some(title.format()),
                Origin::Viewers | Origin::Attribute => None,
            },
            Some(Media::Unknown) | None => return false,
        };
        let may_improve =
            |pass: &Pass| pass.left.contains(&ino) && pass.parsers.may_improve(self.least, format);
        inode.links > 0 && self.pass.as_ref().is_some_and(may_improve)
    }
}

impl Files {
    /// How far the pass has come, from 0 to 1, if there is one.
    pub fn reindexed(&self) -> Option<f64> {
        let left = &self.reindexing.as_ref()?.pass.as_ref()?.left;
        Some((left.start.0 as f64 / left.end.0.max(1) as f64).min(1.0))
    }
}

impl FilesCtx<'_> {
    /// Says what parsers there are now, and begins a pass if some file was probed with less.
    pub(in crate::volume) fn use_parsers(&mut self, parsers: Parsers) {
        if self.env.options.read_only {
            return;
        }
        let tree = self.catalog.tree();
        let stored = || Reindexing::decode(tree.get(ROOT)?.xattr(INDEXED_BY)?);
        let before = self.files.reindexing.take().or_else(stored);
        let mut state =
            before.clone().unwrap_or(Reindexing { least: Parsers::FIRST, pass: None, unstored: 0 });
        state.least = state.least.common(parsers);
        if state.pass.as_ref().is_none_or(|pass| pass.parsers != parsers) {
            state.pass =
                (state.least != parsers).then_some(Pass { parsers, left: ROOT..tree.ledger.next_ino });
        }
        let has_changed = before.as_ref() != Some(&state);
        self.files.reindexing = Some(state);
        if has_changed {
            self.store_reindexing();
        }
    }

    /// The next file of the pass. None if there is none among the next few, or if the pass is over.
    pub(super) fn next_to_reindex(&mut self) -> Option<Ino> {
        let mut state = self.files.reindexing.clone()?;
        let Pass { parsers, left } = state.pass.clone()?;
        let mut inodes =
            self.catalog.tree().from(left.start).take_while(|(ino, _)| *ino < left.end).enumerate();
        let stop = inodes.find(|&(n, (ino, inode))| n == LOOKED_AT_ONCE || state.is_due(ino, inode));
        let next = stop.map(|(_, (ino, inode))| (ino, state.is_due(ino, inode)));
        drop(inodes);
        state.pass = next.map(|(ino, _)| Pass { parsers, left: ino..left.end });
        state.least = if next.is_none() { parsers } else { state.least };
        self.files.reindexing = Some(state);
        if next.is_none() {
            self.store_reindexing();
        }
        next.and_then(|(ino, is_due)| is_due.then_some(ino))
    }

    /// Takes in the second probe of a stored file. It never takes a rate away, and a trifle is not worth a recut.
    pub(super) fn revise(&mut self, ino: Ino, media: Option<Media>) {
        match (self.stored_title(ino), media) {
            (Some(old), Some(Media::Indexed(new)))
                if old.label == new.label && old.index.is_like(&new.index) => {}
            (_, Some(media @ Media::Indexed(_))) => self.store_media(ino, media),
            // It could not be read, so it is left for the next mount, like a new file.
            (None, None) => self.catalog().record(Record::Media { ino, media: Media::Unknown }),
            _ => {}
        }
    }

    /// The pass is done with `ino`, unless it has begun anew meanwhile.
    pub(super) fn pass_over(&mut self, ino: Ino) {
        let Some(state) = &mut self.files.reindexing else { return };
        if let Some(pass) = state.pass.as_mut().filter(|pass| pass.left.start == ino) {
            (pass.left.start, state.unstored) = (Ino(ino.0 + 1), state.unstored + 1);
        }
        if state.unstored >= STORED_EVERY {
            self.store_reindexing();
        }
    }

    pub(super) fn store_reindexing(&mut self) {
        let Some(state) = &mut self.files.reindexing else { return };
        state.unstored = 0;
        let value = state.encode();
        self.catalog().keep_attribute(ROOT, INDEXED_BY, Some(&value));
    }
}
