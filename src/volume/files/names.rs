//! Making, finding, listing and deleting names.

use super::types::{Node, Stat};
use crate::meta::directory::{Directory, is_valid_name};
use crate::meta::inode::{Attributes, Kind};
use crate::meta::record::Record;
use crate::units::Ino;
use crate::volume::limits::{MAX_LINKS, MAX_NAME, MAX_SYMLINK};
use crate::volume::{Engine, Error, Result};

const SETGID: u16 = 0o2000;

impl Engine {
    fn directory(&self, dir: Ino) -> Result<&Directory> {
        self.inode(dir)?.directory().ok_or(Error::NotDirectory)
    }

    pub(super) fn child(&self, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.directory(dir)?;
        if name.len() > MAX_NAME {
            return Err(Error::NameTooLong);
        }
        Ok(self.tree.find(dir, name).map(|(_, ino)| ino))
    }

    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Stat> {
        match name {
            b"." => self.stat(dir),
            b".." => self.stat(self.inode(dir)?.parent),
            _ => self.stat(self.child(dir, name)?.ok_or(Error::NotFound)?),
        }
    }

    /// Offers the entries after cookie `after`, `.` and `..` first, until `take` declines one.
    pub fn list(&self, dir: Ino, after: u64, mut take: impl FnMut(u64, &[u8], &Stat) -> bool) -> Result<()> {
        let parent = Some(self.inode(dir)?.parent).filter(|&parent| self.tree.get(parent).is_some());
        let dots = [(1, &b"."[..], dir), (2, &b".."[..], parent.unwrap_or(dir))];
        for (cookie, name, ino) in
            dots.into_iter().filter(|dot| dot.0 > after).chain(self.directory(dir)?.after(after))
        {
            if !take(cookie, name, &self.stat(ino)?) {
                break;
            }
        }
        Ok(())
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.inode(ino)?
            .target()
            .map(<[u8]>::to_vec)
            .ok_or_else(|| Error::Invalid("not a symbolic link".into()))
    }

    pub(super) fn check_name(&self, dir: Ino, name: &[u8]) -> Result<()> {
        if self.inode(dir)?.links == 0 {
            return Err(Error::NotFound);
        }
        if is_valid_name(name) { Ok(()) } else { Err(Error::Invalid("not a possible name".into())) }
    }

    pub(super) fn check_new_name(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        self.check_writable()?;
        if self.child(dir, name)?.is_some() {
            return Err(Error::Exists);
        }
        self.check_name(dir, name)?;
        self.check_room_for_metadata()
    }

    pub fn make(&mut self, dir: Ino, name: &[u8], node: Node) -> Result<Stat> {
        self.check_new_name(dir, name)?;
        if node.target.len() > MAX_SYMLINK {
            return Err(Error::NameTooLong);
        }
        let (parent, now) = (self.inode(dir)?.attributes, self.wall);
        let inherits = parent.mode & SETGID != 0;
        let attributes = Attributes {
            mode: node.mode & 0o7777 | if inherits && node.kind == Kind::Directory { SETGID } else { 0 },
            uid: node.uid,
            gid: if inherits { parent.gid } else { node.gid },
            size: node.target.len() as u64,
            reserved: 0,
            atime: now,
            mtime: now,
            ctime: now,
            copies: parent.copies,
            layout: parent.layout,
        };
        let ino = self.tree.ledger.next_ino;
        self.record(Record::Create {
            ino,
            kind: node.kind,
            attributes,
            rdev: node.rdev,
            target: node.target.into(),
        });
        self.check_recorded()?;
        self.attach(dir, name, ino);
        self.check_recorded()?;
        self.stat(ino)
    }

    pub fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Stat> {
        self.check_new_name(dir, name)?;
        match self.inode(ino)? {
            inode if inode.kind() == Kind::Directory => return Err(Error::NotPermitted),
            inode if inode.links == 0 => return Err(Error::NotFound),
            inode if inode.links >= MAX_LINKS => return Err(Error::TooManyLinks),
            _ => {}
        }
        self.attach(dir, name, ino);
        self.touch(ino, |_| {});
        self.match_copies_of(dir, ino);
        self.check_recorded()?;
        self.stat(ino)
    }

    pub fn unlink(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        self.delete(dir, name, false)
    }

    pub fn rmdir(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        self.delete(dir, name, true)
    }

    pub(super) fn check_removable(&self, ino: Ino, as_directory: bool) -> Result<()> {
        match (self.inode(ino)?.directory(), as_directory) {
            (Some(_), false) => Err(Error::IsDirectory),
            (None, true) => Err(Error::NotDirectory),
            (Some(directory), true) if directory.count() > 0 => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    fn delete(&mut self, dir: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        self.check_writable()?;
        let ino = self.child(dir, name)?.ok_or(Error::NotFound)?;
        self.check_removable(ino, as_directory)?;
        self.detach(dir, name, ino);
        self.reap(ino);
        self.check_recorded()
    }

    pub(super) fn attach(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        self.record(Record::Link { ino: dir, name: name.into(), child: ino });
        let cookie = self.tree.find(dir, name).map_or(0, |(cookie, _)| cookie);
        self.tree.get_mut(ino).into_iter().for_each(|inode| (inode.parent, inode.cookie) = (dir, cookie));
        self.count_link(dir, ino, 1);
    }

    pub(super) fn detach(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        self.record(Record::Unlink { ino: dir, name: name.into() });
        self.count_link(dir, ino, -1);
        self.touch(ino, |_| {});
    }

    /// A directory's name also stands for its `.`, and for the `..` that points at its parent.
    fn count_link(&mut self, dir: Ino, ino: Ino, change: i32) {
        let subdirectory = i32::from(self.directory(ino).is_ok());
        for (ino, change) in [(ino, change * (1 + subdirectory)), (dir, change * subdirectory)] {
            self.tree
                .get_mut(ino)
                .into_iter()
                .for_each(|inode| inode.links = inode.links.saturating_add_signed(change));
        }
        let now = self.wall;
        self.touch(dir, |attributes| attributes.mtime = now);
    }
}
