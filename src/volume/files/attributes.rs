//! `stat`, and the calls that change what it shows.

use super::types::{Change, Stat};
use crate::disk::PAGE;
use crate::layout::extents::Extents;
use crate::meta::inode::{Attributes, Kind};
use crate::meta::record::Record;
use crate::units::Ino;
use crate::volume::limits::MAX_FILE_SIZE;
use crate::volume::{Engine, Error, Result};

impl Engine {
    /// With what has been written but is not on disk yet.
    pub(in crate::volume) fn size(&self, ino: Ino) -> u64 {
        let durable = self.tree.get(ino).map_or(0, |inode| inode.attributes.size);
        self.files.get(&ino).map_or(durable, |file| durable.max(file.written_end))
    }

    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        let inode = self.inode(ino)?;
        let Attributes { mode, uid, gid, size, reserved, atime, mtime, ctime, .. } = inode.attributes;
        let (written_end, unwritten) =
            self.files.get(&ino).map_or((0, 0), |file| (file.written_end, file.unwritten_bytes()));
        let size = if inode.kind() == Kind::Directory { PAGE } else { size.max(written_end) };
        let occupied = inode.extents().map_or(0, Extents::stored) + unwritten;
        let allocated = occupied.min(size.next_multiple_of(PAGE)).max(reserved);
        Ok(Stat {
            ino,
            kind: inode.kind(),
            mode,
            uid,
            gid,
            links: inode.links,
            rdev: inode.rdev(),
            size,
            allocated,
            atime,
            mtime,
            ctime,
        })
    }

    /// Records a change of attributes, leaving the times alone.
    pub(in crate::volume) fn amend(&mut self, ino: Ino, change: impl FnOnce(&mut Attributes)) {
        if let Some(mut attributes) = self.tree.get(ino).map(|inode| inode.attributes) {
            change(&mut attributes);
            self.record(Record::Attributes { ino, attributes });
        }
    }

    pub(super) fn touch(&mut self, ino: Ino, change: impl FnOnce(&mut Attributes)) {
        let now = self.wall;
        self.amend(ino, |attributes| {
            attributes.ctime = now;
            change(attributes);
        });
    }

    pub(super) fn check_file(&self, ino: Ino) -> Result<()> {
        match self.inode(ino)?.kind() {
            Kind::File => Ok(()),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("not a regular file".into())),
        }
    }

    pub fn change(&mut self, ino: Ino, change: Change) -> Result<Stat> {
        self.check_writable()?;
        if [change.atime, change.mtime].iter().flatten().any(|time| time.nanos >= 1_000_000_000) {
            return Err(Error::Invalid("a time's nanoseconds are out of range".into()));
        }
        if let Some(size) = change.size {
            self.truncate(ino, size)?;
        }
        self.touch(ino, |attributes| {
            attributes.mode = change.mode.unwrap_or(attributes.mode) & 0o7777;
            attributes.uid = change.uid.unwrap_or(attributes.uid);
            attributes.gid = change.gid.unwrap_or(attributes.gid);
            attributes.atime = change.atime.unwrap_or(attributes.atime);
            attributes.mtime = change.mtime.unwrap_or(attributes.mtime);
        });
        self.check_recorded()?;
        self.stat(ino)
    }

    pub(super) fn truncate(&mut self, ino: Ino, size: u64) -> Result<()> {
        self.check_file(ino)?;
        if size > MAX_FILE_SIZE {
            return Err(Error::FileTooLarge);
        }
        let (old, now) = (self.size(ino), self.wall);
        if size != old {
            self.note_change(ino);
        }
        if size < old {
            self.discard(ino, size..u64::MAX);
        }
        // Where unwritten bytes reach the new end, the size on disk follows them there.
        let follows = self.files.get_mut(&ino).is_some_and(|file| {
            file.written_end = file.written_end.min(size);
            size > 0 && file.unwritten.overlaps(&(size - 1..size))
        });
        self.touch(ino, |attributes| {
            attributes.size = if follows { attributes.size.min(size) } else { size };
            attributes.mtime = now;
            if size <= old {
                attributes.reserved = attributes.reserved.min(size.next_multiple_of(PAGE));
            }
        });
        self.settle(ino);
        self.queue_probe(ino);
        Ok(())
    }
}
