use super::Catalog;
use crate::units::Ino;

impl Catalog {
    /// Stands for a bug: the tree will reject the record of the next new file.
    pub fn misnumber_next_inode(&mut self) {
        self.tree.ledger.next_ino = Ino(0);
    }
}
