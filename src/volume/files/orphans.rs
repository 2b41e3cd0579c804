//! Files that have lost their last name.
//!
//! The kernel may open a file that it looked up just before a rename replaced it. So a file stays whole until the
//! kernel has forgotten it, which is usually at once, unless its space is needed first.

use crate::meta::inode::Kind;
use crate::meta::record::Record;
use crate::units::Ino;
use crate::volume::Engine;
use std::collections::BTreeSet;

/// Those that the kernel still knows.
#[derive(Default)]
pub struct Orphans {
    whole: BTreeSet<Ino>,
    emptied: BTreeSet<Ino>,
}

impl Orphans {
    pub fn is_emptied(&self, ino: Ino) -> bool {
        self.emptied.contains(&ino)
    }
}

impl Engine {
    pub fn pin(&mut self, ino: Ino) {
        self.tree.get_mut(ino).into_iter().for_each(|inode| inode.pins = inode.pins.saturating_add(1));
    }

    pub fn unpin(&mut self, ino: Ino, count: u64) {
        let count = u32::try_from(count).unwrap_or(u32::MAX);
        self.tree.get_mut(ino).into_iter().for_each(|inode| inode.pins = inode.pins.saturating_sub(count));
        self.reap(ino);
    }

    fn is_open(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|file| file.handles > 0)
    }

    /// Frees a file that has no name, no handle and no reference from the kernel.
    pub(in crate::volume) fn reap(&mut self, ino: Ino) {
        let Some(inode) = self.tree.get(ino).filter(|inode| inode.links == 0 && !self.is_open(ino)) else {
            return;
        };
        if inode.pins > 0 {
            return self.orphans.whole.extend((!self.orphans.is_emptied(ino)).then_some(ino));
        }
        self.empty(ino);
        self.orphans.whole.remove(&ino);
        self.orphans.emptied.remove(&ino);
        self.record(Record::Remove { ino });
        self.settle(ino);
    }

    fn empty(&mut self, ino: Ino) {
        let Some(inode) = self.tree.get(ino).filter(|inode| inode.kind() == Kind::File) else { return };
        if inode.attributes.reserved > 0 {
            self.touch(ino, |attributes| attributes.reserved = 0);
        }
        self.discard(ino, 0..u64::MAX);
    }

    /// Gives up the contents of those that nobody has open. False if there were none.
    pub(in crate::volume) fn empty_orphans(&mut self) -> bool {
        // One that has been opened again is listed anew when it is closed.
        let mut closed = std::mem::take(&mut self.orphans.whole);
        closed.retain(|&ino| !self.is_open(ino));
        for &ino in &closed {
            self.empty(ino);
            self.settle(ino);
        }
        self.orphans.emptied.extend(&closed);
        !closed.is_empty()
    }

    /// Whether `fits` holds, if need be at the cost of the orphans.
    pub(in crate::volume) fn has_room(&mut self, fits: impl Fn(&Engine) -> bool) -> bool {
        fits(self) || (self.empty_orphans() && fits(self))
    }
}
