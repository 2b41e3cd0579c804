//! What an import will copy, and where to.

use crate::text::printable_path;
use anyhow::{Context, Result, bail};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Clone)]
pub struct Entry {
    pub source: PathBuf,
    pub target: PathBuf,
    pub metadata: Metadata,
}

/// Tells files apart. Size and time are part of it, since some FUSE and network filesystems make inode numbers up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity(u64, u64, u64, i64, i64);

impl Identity {
    pub fn of(file: &Metadata) -> Identity {
        Identity(file.dev(), file.ino(), file.len(), file.mtime(), file.mtime_nsec())
    }
}

impl Entry {
    /// Whether an earlier import finished this file. Partial files never appear under their final name.
    pub fn is_whole(&self) -> bool {
        self.target.symlink_metadata().is_ok_and(|found| found.is_file() && self.matches(&found))
    }

    pub fn matches(&self, other: &Metadata) -> bool {
        let state = |file: &Metadata| (file.len(), file.mtime(), file.mtime_nsec());
        state(&self.metadata) == state(other)
    }
}

pub struct Plan {
    roots: Vec<Entry>,
    /// The directory that they go into, and its nearest ancestor that exists.
    pub directory: PathBuf,
    pub existing: PathBuf,
}

/// Checks the command line before anything is written. Unlike with `cp`, a directory's target does not depend
/// on whether `dest` exists, so that a rerun after an interruption uses the same paths.
pub fn plan(sources: &[PathBuf], dest: &Path, moves: bool) -> Result<Plan> {
    let ends_with = |path: &Path, end: &[u8]| path.as_os_str().as_bytes().ends_with(end);
    let renames = matches!(sources, [only] if !only.is_dir()) && !dest.is_dir() && !ends_with(dest, b"/");
    let dest = std::path::absolute(dest).context("cannot find the destination")?;
    let directory = dest.parent().filter(|_| renames).unwrap_or(&dest).to_owned();
    let existing = directory.ancestors().find(|path| !is_missing(path)).unwrap_or(&directory).to_owned();
    if existing.metadata().is_ok_and(|found| !found.is_dir()) {
        bail!("{} is not a directory; name a directory in a pool", printable_path(&existing));
    }
    let mut roots: Vec<Entry> = Vec::new();
    for source in sources {
        let name = printable_path(source);
        let target = match source.file_name().filter(|_| !ends_with(source, b"/.")) {
            Some(_) if renames => dest.clone(),
            Some(name) => directory.join(name),
            None => directory.clone(),
        };
        if moves
            && source.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
            && target != directory
            && target.exists()
        {
            eprintln!(
                "cmfs: {name} is gone and {} is there, so it was moved before",
                printable_path(&target)
            );
            continue;
        }
        let metadata = source.metadata().with_context(|| format!("cannot import {name}"))?;
        let real = source.canonicalize().with_context(|| format!("cannot import {name}"))?;
        if existing.canonicalize().is_ok_and(|inside| inside.starts_with(&real)) {
            bail!("cannot import {name} into itself; choose a destination outside it");
        }
        if target.canonicalize().is_ok_and(|target| target == real) {
            bail!("{name} is already at its destination; `cmfs restripe` recuts files in place");
        }
        if let Some(other) = roots.iter().find(|root| root.target == target && target != directory) {
            bail!(
                "{} and {name} have the same name; import them into different directories",
                printable_path(&other.source)
            );
        }
        if moves {
            ensure_movable(source, &real, &target, &roots)?;
        }
        roots.push(Entry { source: source.clone(), target, metadata });
    }
    Ok(Plan { roots, directory, existing })
}

fn ensure_movable(source: &Path, real: &Path, target: &Path, others: &[Entry]) -> Result<()> {
    let name = printable_path(source);
    if source.components().as_path().is_symlink() {
        bail!("{name} is a symbolic link; to move what it points to, name that");
    }
    if target.canonicalize().is_ok_and(|target| real.starts_with(target)) {
        bail!("{name} lies inside its destination; `mv` moves files within a pool");
    }
    let overlaps = |other: &&Entry| {
        other.source.canonicalize().is_ok_and(|other| other.starts_with(real) || real.starts_with(other))
    };
    if let Some(other) = others.iter().find(overlaps) {
        bail!("{} and {name} overlap; name only one of them", printable_path(&other.source));
    }
    Ok(())
}

fn is_missing(path: &Path) -> bool {
    path.metadata()
        .is_err_and(|error| matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory))
}

impl Plan {
    /// Everything under the sources, each directory before what it holds, and what could not be listed.
    pub fn list(&self) -> (Vec<Entry>, Vec<String>) {
        let (mut entries, mut problems) = (Vec::new(), Vec::new());
        let mut pending: Vec<Entry> = self.roots.iter().rev().cloned().collect();
        while let Some(entry) = pending.pop() {
            if entry.metadata.is_dir() {
                match children(&entry) {
                    Ok(children) => pending.extend(children.into_iter().rev()),
                    Err(error) => {
                        problems.push(format!("cannot list {}: {error}", printable_path(&entry.source)))
                    }
                }
            }
            // The destination itself keeps its own mode and owner.
            if entry.target != self.directory {
                entries.push(entry);
            }
        }
        (entries, problems)
    }
}

fn children(parent: &Entry) -> io::Result<Vec<Entry>> {
    let mut children = Vec::new();
    for child in fs::read_dir(&parent.source)? {
        let child = child?;
        match child.metadata() {
            Ok(metadata) => {
                children.push(Entry {
                    source: child.path(),
                    target: parent.target.join(child.file_name()),
                    metadata,
                });
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    children.sort_by(|a, b| a.source.cmp(&b.source));
    Ok(children)
}
