//! Deletes the sources of `import --move`, once their copies are verified and their names durable.

use super::list::{Entry, Identity};
use crate::text::printable_path;
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Small files share one commit of their names.
const GATHER_FOR: Duration = Duration::from_secs(2);

/// A source, and its copy as it was when it had been verified.
type Name<'a> = (&'a Entry, Metadata);

pub struct Remover<'a> {
    /// Any directory of the pool, since syncing one commits all names.
    pool: File,
    /// A file's names go together. If one went early, a rerun would not know the others for links to it.
    incomplete: HashMap<Identity, (usize, Vec<Name<'a>>)>,
    ready: Vec<Vec<Name<'a>>>,
    last_removal: Instant,
    /// The last directories of a source and of its copy that were found to be distinct.
    distinct: Option<(PathBuf, PathBuf)>,
    pub removed: u64,
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Any change to a file, its attributes or its names moves its ctime.
fn is_unchanged(path: &Path, before: &Metadata) -> bool {
    let state = |file: &Metadata| (Identity::of(file), file.ctime(), file.ctime_nsec());
    path.symlink_metadata().is_ok_and(|now| state(&now) == state(before))
}

/// Does `change`, and puts the time of `directory` back, for a rerun to copy.
fn keeping_time<T>(directory: &Path, change: impl FnOnce() -> T) -> T {
    let time = directory.metadata().and_then(|found| found.modified());
    let outcome = change();
    let _ = time.and_then(|time| File::open(directory)?.set_modified(time));
    outcome
}

impl<'a> Remover<'a> {
    pub fn new(directory: &Path, entries: &[Entry]) -> Result<Remover<'a>> {
        let mut incomplete: HashMap<_, (usize, _)> = HashMap::new();
        for entry in entries.iter().filter(|entry| !entry.metadata.is_dir() && entry.metadata.nlink() > 1) {
            incomplete.entry(Identity::of(&entry.metadata)).or_default().0 += 1;
        }
        let (pool, last_removal) = (File::open(directory)?, Instant::now());
        Ok(Remover { pool, incomplete, ready: Vec::new(), last_removal, distinct: None, removed: 0 })
    }

    /// A bind mount, a network share or a union such as mergerfs can show the pool under another path, where
    /// deleting the source would delete the copy. So a file is made beside the copy and looked for beside the source.
    pub fn ensure_distinct(&mut self, Entry { source, target, .. }: &Entry) -> Result<()> {
        let (from, to) = (directory_of(source), directory_of(target));
        let is_known = self.distinct.as_ref().is_some_and(|known| (&*known.0, &*known.1) == (from, to));
        if is_known || source.file_name() != target.file_name() {
            return Ok(());
        }
        let name = format!(".cmfs-import-{:016x}", fastrand::u64(..));
        File::create_new(to.join(&name))
            .with_context(|| format!("cannot write in {}", printable_path(to)))?;
        let is_same = from.join(&name).symlink_metadata().is_ok();
        fs::remove_file(to.join(&name))?;
        ensure!(
            !is_same,
            "{} shows the files of {}, so deleting there would delete the copies; name the disk that holds the source",
            printable_path(from),
            printable_path(to)
        );
        self.distinct = Some((from.to_owned(), to.to_owned()));
        Ok(())
    }

    /// The entry's copy has been verified, and has its name.
    pub fn add(&mut self, entry: &'a Entry) -> Result<()> {
        let name = (entry, entry.target.symlink_metadata()?);
        match self.incomplete.get_mut(&Identity::of(&entry.metadata)) {
            None => self.ready.push(vec![name]),
            Some((count, names)) => {
                names.push(name);
                self.ready.extend((names.len() == *count).then(|| std::mem::take(names)));
            }
        }
        Ok(())
    }

    pub fn is_due(&self) -> bool {
        self.last_removal.elapsed() >= GATHER_FOR
    }

    /// Returns why some sources stay.
    pub fn remove_ready(&mut self) -> Vec<String> {
        let ready = std::mem::take(&mut self.ready);
        let synced = if ready.is_empty() { Ok(()) } else { self.pool.sync_all() };
        let mut problems = Vec::new();
        for names in ready {
            let outcome = match &synced {
                Ok(()) => self.remove(&names),
                Err(error) => Err(anyhow::anyhow!("the pool could not store its name: {error}")),
            };
            let kept = printable_path(&names[0].0.source);
            problems.extend(outcome.err().map(|error| format!("kept {kept}: {error:#}")));
        }
        self.last_removal = Instant::now();
        problems
    }

    fn remove(&mut self, names: &[Name]) -> Result<()> {
        for (Entry { source, target, metadata }, copy) in names {
            ensure!(is_unchanged(source, metadata), "it changed meanwhile; run the command again");
            let is_there =
                target.symlink_metadata().is_ok_and(|now| Identity::of(&now) == Identity::of(copy));
            ensure!(is_there, "its copy was changed or taken away meanwhile; run the command again");
        }
        for (Entry { source, .. }, _) in names {
            keeping_time(directory_of(source), || fs::remove_file(source)).context("cannot delete it")?;
            self.removed += 1;
        }
        Ok(())
    }

    /// Removes those of these directories that are empty, in the order given. Returns why others stay.
    pub fn remove_directories(&self, directories: &[&Entry]) -> Vec<String> {
        if let Err(error) = self.pool.sync_all() {
            return vec![format!("kept the directories: the pool could not store theirs: {error}")];
        }
        let remove = |Entry { source, .. }: &&Entry| {
            let error = keeping_time(directory_of(source), || fs::remove_dir(source)).err()?;
            // What is left in it has been reported, and a mountpoint cannot go.
            let is_expected = matches!(error.kind(), ErrorKind::DirectoryNotEmpty | ErrorKind::ResourceBusy);
            (!is_expected).then(|| format!("kept {}: cannot delete it: {error}", printable_path(source)))
        };
        directories.iter().filter_map(remove).collect()
    }
}
