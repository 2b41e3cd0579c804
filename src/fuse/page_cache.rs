//! Which handles go through the kernel's page cache.
//!
//! Media and large files bypass it, which avoids a copy and double caching, and lets the volume see every
//! read. Small files use it, write-through, so that small reads need no FUSE request. So does a large file
//! that is fully in memory, if the volume does not need to see its reads.
//!
//! The kernel drops cached pages before a direct write but not after it, so a racing read can leave a
//! stale one. Therefore no file has a direct writer and a cached handle at the same time.

use crate::units::Ino;
use crate::volume::limits::LARGE_FILE;
use crate::volume::{HandleId, Mode, Opened, Reuse};
use fuser::{FileHandle, FopenFlags};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PageCache {
    #[default]
    Auto,
    Always,
}

/// Kept in the low bits of the kernel's file handle.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Cached,
    DirectReader,
    DirectWriter,
}

const ROUTE_BITS: u32 = 2;

pub fn handle(fh: FileHandle) -> HandleId {
    HandleId(fh.0 >> ROUTE_BITS)
}

fn route(fh: FileHandle) -> Route {
    match fh.0 & ((1 << ROUTE_BITS) - 1) {
        0 => Route::Cached,
        1 => Route::DirectReader,
        _ => Route::DirectWriter,
    }
}

pub fn is_direct(fh: FileHandle) -> bool {
    route(fh) != Route::Cached
}

#[derive(Default)]
struct Handles {
    /// By [`Route`].
    open: [u32; 3],
    /// `mmap` and `sendfile` fill the page cache from direct handles too, and may have raced a write.
    suspect: bool,
}

impl Handles {
    fn has(&self, route: Route) -> bool {
        self.open[route as usize] > 0
    }

    fn is_closed(&self) -> bool {
        self.open == [0; 3]
    }
}

pub struct Router {
    may_bypass: AtomicBool,
    files: Mutex<FxHashMap<Ino, Handles>>,
}

impl Router {
    pub fn new(page_cache: PageCache) -> Router {
        Router { may_bypass: (page_cache == PageCache::Auto).into(), files: Mutex::default() }
    }

    pub fn never_bypass(&self) {
        self.may_bypass.store(false, Relaxed);
    }

    /// The files that may have a writable mapping.
    pub fn mappable(&self) -> Vec<Ino> {
        let files = self.files.lock();
        let mappable =
            files.iter().filter(|(_, file)| file.has(Route::Cached) || file.has(Route::DirectWriter));
        mappable.map(|(&ino, _)| ino).collect()
    }

    pub fn open(&self, ino: Ino, mode: Mode, opened: &Opened) -> (FileHandle, FopenFlags) {
        let mut files = self.files.lock();
        let file = files.entry(ino).or_default();
        let being_written = file.has(Route::DirectWriter);
        let emptied = opened.reuse == Reuse::Emptied && !file.has(Route::Cached);
        let route = match mode {
            _ if !self.may_bypass.load(Relaxed) => Route::Cached,
            Mode { write: true, .. } if being_written => Route::DirectWriter,
            Mode { read: false, .. } if !file.has(Route::Cached) => Route::DirectWriter,
            Mode { write: true, .. } => Route::Cached,
            _ if being_written => Route::DirectReader,
            _ if emptied || opened.reuse == Reuse::Kept => Route::Cached,
            _ if opened.has_rate || opened.size >= LARGE_FILE => Route::DirectReader,
            _ => Route::Cached,
        };
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, route != Route::Cached);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, !(file.suspect || emptied));
        // `close` writes dirty mapped pages back only without this flag, so read-write handles omit it.
        // So do streams, since a refusal waits for one that is being closed.
        flags.set(FopenFlags::FOPEN_NOFLUSH, !(mode.read && (mode.write || opened.has_rate)));
        file.suspect = being_written || (route == Route::DirectWriter && !file.is_closed());
        file.open[route as usize] += 1;
        (FileHandle(opened.handle.0 << ROUTE_BITS | route as u64), flags)
    }

    pub fn release(&self, ino: Ino, fh: FileHandle) {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&ino) else { return };
        file.open[route(fh) as usize] -= 1;
        if file.is_closed() && !file.suspect {
            files.remove(&ino);
        }
    }

    /// The kernel has dropped the inode, and its pages with it.
    pub fn forget(&self, ino: Ino) {
        let mut files = self.files.lock();
        if files.get(&ino).is_some_and(Handles::is_closed) {
            files.remove(&ino);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(2);
    const READ: Mode = Mode { read: true, write: false };
    const WRITE: Mode = Mode { read: false, write: true };

    fn open(router: &Router, mode: Mode, has_rate: bool) -> (FileHandle, FopenFlags) {
        router.open(FILE, mode, &Opened { handle: HandleId(9), size: 100, has_rate, reuse: Reuse::Never })
    }

    #[test]
    fn a_direct_writer_never_meets_a_cached_handle() {
        let router = Router::new(PageCache::Auto);
        let [writer, reader] = [WRITE, READ].map(|mode| open(&router, mode, false).0);
        assert!(is_direct(writer) && is_direct(reader));
        assert_eq!(handle(writer), HandleId(9));
        router.release(FILE, writer);
        router.release(FILE, reader);

        let (reader, flags) = open(&router, READ, false);
        assert!(!is_direct(reader) && !flags.contains(FopenFlags::FOPEN_KEEP_CACHE));
        let (writer, flags) = open(&router, WRITE, false);
        assert!(!is_direct(writer) && flags.contains(FopenFlags::FOPEN_KEEP_CACHE));
        router.release(FILE, writer);
        router.release(FILE, reader);
        assert!(router.files.lock().is_empty());
    }

    #[test]
    fn a_large_file_uses_the_cache_once_it_is_in_memory() {
        let router = Router::new(PageCache::Auto);
        let open = |reuse| {
            let opened = Opened { handle: HandleId(9), size: LARGE_FILE, has_rate: true, reuse };
            let (fh, flags) = router.open(FILE, READ, &opened);
            (!is_direct(fh)).then_some(flags.contains(FopenFlags::FOPEN_KEEP_CACHE))
        };
        let keeps = [Reuse::Never, Reuse::Emptied, Reuse::Emptied, Reuse::Kept].map(open);
        assert_eq!(keeps, [None, Some(false), None, Some(true)]);
    }

    #[test]
    fn films_bypass_the_cache_unless_told_not_to() {
        assert!(is_direct(open(&Router::new(PageCache::Auto), READ, true).0));
        assert!(!is_direct(open(&Router::new(PageCache::Always), READ, true).0));
    }
}
