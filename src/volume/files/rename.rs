//! Renames, each one commit.

use super::types::{Node, Rename};
use crate::meta::inode::Kind;
use crate::units::Ino;
use crate::volume::{Engine, Error, Reply, Result};

impl Engine {
    /// Programs replace a file by writing another and renaming it, often without `fsync`. So a rename that
    /// replaces waits for the new data: a crash then leaves the old file or the new, never an empty one.
    pub fn rename(
        &mut self, dir: Ino, name: &[u8], to_dir: Ino, to_name: &[u8], how: Rename, reply: Reply<()>,
    ) {
        let replaces = how != Rename::NoReplace && self.tree.find(to_dir, to_name).is_some();
        let unwritten =
            self.tree.find(dir, name).map(|(_, ino)| ino).filter(|&ino| replaces && self.has_unwritten(ino));
        let (name, to_name) = (name.to_vec(), to_name.to_vec());
        let finish = move |engine: &mut Engine, written: Result<()>| {
            let result = written.and_then(|()| engine.rename_now(dir, &name, to_dir, &to_name, how));
            engine.answer(reply, result);
        };
        match unwritten {
            Some(ino) => self.drain(ino, Box::new(finish)),
            None => finish(self, Ok(())),
        }
    }

    fn check_not_into_itself(&self, moved: Ino, to_dir: Ino) -> Result<()> {
        if self.tree.lineage(to_dir).any(|(ancestor, _)| ancestor == moved) {
            return Err(Error::Invalid("a directory cannot move into itself".into()));
        }
        Ok(())
    }

    fn rename_now(&mut self, dir: Ino, name: &[u8], to_dir: Ino, to_name: &[u8], how: Rename) -> Result<()> {
        self.check_writable()?;
        let source = self.child(dir, name)?.ok_or(Error::NotFound)?;
        let target = self.child(to_dir, to_name)?;
        self.check_name(to_dir, to_name)?;
        self.check_not_into_itself(source, to_dir)?;
        let moved = self.stat(source)?;
        match (how, target) {
            (Rename::NoReplace, Some(_)) => return Err(Error::Exists),
            (Rename::Exchange, None) => return Err(Error::NotFound),
            (_, Some(target)) if target == source => return Ok(()),
            (Rename::Exchange, Some(target)) => self.check_not_into_itself(target, dir)?,
            (_, Some(target)) => self.check_removable(target, moved.kind == Kind::Directory)?,
            (_, None) => {}
        }
        if how == Rename::Whiteout {
            self.check_room_for_metadata()?;
        }
        self.detach(dir, name, source);
        if let Some(target) = target {
            self.detach(to_dir, to_name, target);
            if how == Rename::Exchange {
                self.attach(dir, name, target);
            }
            self.reap(target);
        }
        self.attach(to_dir, to_name, source);
        if how == Rename::Whiteout {
            let whiteout = Node {
                kind: Kind::CharDevice,
                mode: 0,
                uid: moved.uid,
                gid: moved.gid,
                rdev: 0,
                target: Vec::new(),
            };
            self.make(dir, name, whiteout)?;
        }
        self.check_recorded()
    }
}
