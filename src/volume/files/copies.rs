//! How many copies each file should have. A file with names in several directories follows the safest of them.

use super::xattrs::COPIES;
use crate::layout::extents::Extents;
use crate::meta::inode::{Inode, Kind, ROOT};
use crate::units::Ino;
use crate::volume::jobs::Notice;
use crate::volume::{Engine, Result};
use rustc_hash::FxHashMap;

fn has_several_names(inode: &Inode) -> bool {
    inode.links > 1 && inode.kind() != Kind::Directory
}

impl Engine {
    /// Raises each of `files` to the copies of every directory that names it and `counts`. A file does not
    /// know its directories, so this looks at all of them.
    fn raise_to_directories(&self, files: &mut FxHashMap<Ino, u8>, counts: impl Fn(Ino) -> bool) {
        if files.is_empty() {
            return;
        }
        for (_, dir) in self.tree.from(ROOT).filter(|&(ino, dir)| dir.directory().is_some() && counts(ino)) {
            for (_, _, child) in dir.directory().into_iter().flat_map(|directory| directory.after(0)) {
                files.entry(child).and_modify(|copies| *copies = dir.attributes.copies.max(*copies));
            }
        }
    }

    /// What `ino` would have without a setting of its own.
    pub(super) fn inherited_copies(&self, ino: Ino) -> u8 {
        let Some(inode) = self.tree.get(ino).filter(|inode| ino != ROOT && inode.links > 0) else {
            return self.pool.settings.copies;
        };
        if !has_several_names(inode) && self.tree.path(ino).is_some() {
            return self.copies_of(inode.parent);
        }
        let mut file = FxHashMap::from_iter([(ino, 1)]);
        self.raise_to_directories(&mut file, |_| true);
        file[&ino]
    }

    pub(super) fn set_copies(&mut self, top: Ino, copies: u8) -> Result<()> {
        let governed = self.governed(top, COPIES);
        let is_shared = |&&ino: &&Ino| ino != top && self.tree.get(ino).is_some_and(has_several_names);
        let mut shared: FxHashMap<Ino, u8> =
            governed.iter().filter(is_shared).map(|&ino| (ino, copies)).collect();
        self.raise_to_directories(&mut shared, |dir| governed.binary_search(&dir).is_err());
        let wanted = |ino: Ino| shared.get(&ino).copied().unwrap_or(copies);
        let changed: Vec<Ino> =
            governed.into_iter().filter(|&ino| self.copies_of(ino) != wanted(ino)).collect();
        self.check_room_for_copies(&changed, copies)?;
        self.change_copies(&changed, wanted);
        Ok(())
    }

    /// `ino` has got one more name, in `dir`. If there is no room for the copies, `status` counts them as lacking.
    pub(super) fn match_copies_of(&mut self, dir: Ino, ino: Ino) {
        let copies = self.copies_of(dir);
        if self
            .tree
            .get(ino)
            .is_some_and(|file| file.attributes.copies < copies && file.xattr(COPIES).is_none())
        {
            self.change_copies(&[ino], |_| copies);
        }
    }

    fn change_copies(&mut self, files: &[Ino], wanted: impl Fn(Ino) -> u8) {
        let has_data =
            |&ino: &Ino| self.tree.extents(ino).map_or(0, Extents::count) > 0 || self.has_unwritten(ino);
        if files.iter().any(has_data) {
            self.mark_untidy();
            self.tidy_soon("copies", Notice::IfItFails);
        }
        for &ino in files {
            self.amend(ino, |attributes| attributes.copies = wanted(ino));
            self.settle(ino);
        }
    }
}
