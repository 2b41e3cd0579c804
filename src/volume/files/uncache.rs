//! Lets a program read what the disks hold, for `import --verify`.

use super::FilesCtx;
use crate::units::Ino;

impl FilesCtx<'_> {
    /// Whoever is reading the file has it fetched again. Unwritten bytes stay, so sync it first.
    pub fn drop_cached(&mut self, ino: Ino) {
        self.streams.rewind(ino, 0);
        self.buffers().drop_cached(ino);
    }
}
