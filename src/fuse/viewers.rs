//! How a server says for whom it opens a file.
//!
//! Every directory has an unlisted link to itself for each name, `.cmfs-viewer=NAME`. The kernel is told not to
//! cache it, so each path through it is looked up, and the name goes with that thread's next `open`.

use super::convert::NO_ENTRY;
use fuser::{FileAttr, FileType, INodeNo};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::time::{Duration, Instant};

const PREFIX: &[u8] = b".cmfs-viewer=";
pub const TARGET: &[u8] = b".";
/// All the links are one inode, whose number no file can have.
pub const LINK: FileAttr = FileAttr {
    ino: INodeNo(u64::MAX >> 1),
    size: TARGET.len() as u64,
    kind: FileType::Symlink,
    perm: 0o777,
    nlink: 1,
    ..NO_ENTRY
};
/// A lookup that no `open` follows must not name a later one.
const VALID_FOR: Duration = Duration::from_secs(2);
const MAX_THREADS: usize = 4096;

type Named = (Box<[u8]>, Instant);

#[derive(Default)]
pub struct Viewers {
    by_thread: Mutex<FxHashMap<u32, Named>>,
}

impl Viewers {
    /// Whether `name` is such a link. Threads outside the daemon's pid namespace are all 0, and can name nobody.
    pub fn look_up(&self, thread: u32, name: &[u8]) -> bool {
        let Some(viewer) = name.strip_prefix(PREFIX) else { return false };
        let mut by_thread = self.by_thread.lock();
        by_thread.remove(&thread);
        if by_thread.len() >= MAX_THREADS {
            by_thread.retain(|_, (_, since)| since.elapsed() < VALID_FOR);
        }
        if thread != 0 && !viewer.is_empty() && by_thread.len() < MAX_THREADS {
            by_thread.insert(thread, (viewer.into(), Instant::now()));
        }
        true
    }

    pub fn take(&self, thread: u32) -> Option<Box<[u8]>> {
        self.by_thread
            .lock()
            .remove(&thread)
            .filter(|(_, since)| since.elapsed() < VALID_FOR)
            .map(|(name, _)| name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_goes_with_one_open_of_its_own_thread() {
        let viewers = Viewers::default();
        assert!(viewers.look_up(7, b".cmfs-viewer=den tv") && viewers.look_up(0, b".cmfs-viewer=x"));
        assert!(!viewers.look_up(8, b"film.mkv"));
        let names = [8, 0, 7, 7].map(|thread| viewers.take(thread));
        assert_eq!(names, [None, None, Some(b"den tv"[..].into()), None]);
    }
}
