//! `cmfs restripe`: cuts files into blocks anew, in place.

use super::progress;
use crate::control::{Client, Task};
use crate::text::printable_path;
use crate::units::Ino;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Layout {
    /// Blocks of equal playing time
    Ctl,
    /// Blocks of equal size
    Fixed,
}

impl Layout {
    pub const ATTRIBUTE: &str = "user.cmfs.layout";

    pub fn name(self) -> &'static str {
        match self {
            Layout::Ctl => "ctl",
            Layout::Fixed => "fixed",
        }
    }
}

/// Cut files that are already in a pool into blocks anew
///
/// The pool does this from slack, and a file reads the same throughout. Interrupting the command leaves the work
/// running. Files that have no rate keep blocks of equal size. A directory keeps its new layout for files that
/// arrive later.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs restripe --layout ctl /srv/media/films")]
pub struct Args {
    /// The layout for PATH and all that is in it [default: PATH's own user.cmfs.layout, or else ctl]
    #[arg(long, value_enum)]
    layout: Option<Layout>,
    /// Start the work and return; `cmfs status` shows its progress
    #[arg(long)]
    detach: bool,
    /// Files and directories in a mounted pool
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut code = ExitCode::SUCCESS;
    for path in &args.paths {
        if let Err(error) = restripe(path, &args) {
            eprintln!("cmfs: {error:#}");
            code = ExitCode::FAILURE;
        }
    }
    Ok(code)
}

fn restripe(path: &Path, args: &Args) -> Result<()> {
    let (client, name) = (Client::connect(path)?, printable_path(path));
    let metadata = path.metadata()?;
    ensure!(metadata.is_file() || metadata.is_dir(), "{name} has no blocks; name a file or a directory");
    if metadata.uid() != nix::unistd::geteuid().as_raw() {
        client.require_privilege().with_context(|| format!("{name} is another user's"))?;
    }
    let path = &path.canonicalize()?;
    match args.layout {
        Some(layout) => impose(path, layout)?,
        None if xattr::get(path, Layout::ATTRIBUTE)?.is_none() => set(path, Layout::Ctl)?,
        None => {}
    }
    let id = client.start(Task::Restripe(Ino(metadata.ino())))?;
    let Some(job) = progress::finish(&client, id, args.detach)? else { return Ok(()) };
    println!("{name}: went through {} and recut what differed", job.done);
    progress::ensure_nothing_lost(&client, &job)
}

fn set(path: &Path, layout: Layout) -> Result<()> {
    xattr::set(path, Layout::ATTRIBUTE, layout.name().as_bytes())
        .with_context(|| format!("cannot set the layout of {}", printable_path(path)))
}

/// Sets the layout of `root`, and of whatever in it has a setting of its own that would prevail.
fn impose(root: &Path, layout: Layout) -> Result<()> {
    set(root, layout)?;
    let top = root.metadata()?;
    let mut directories = Vec::from_iter(top.is_dir().then(|| root.to_owned()));
    while let Some(directory) = directories.pop() {
        let listing = fs::read_dir(&directory)
            .with_context(|| format!("cannot list {}", printable_path(&directory)))?;
        for entry in listing {
            let path = entry?.path();
            // What vanished meanwhile, or is mounted from elsewhere, is not to be recut.
            let Some(found) = path.symlink_metadata().ok().filter(|found| found.dev() == top.dev()) else {
                continue;
            };
            if xattr::get(&path, Layout::ATTRIBUTE)
                .ok()
                .flatten()
                .is_some_and(|own| own != layout.name().as_bytes())
            {
                set(&path, layout)?;
            }
            directories.extend(found.is_dir().then_some(path));
        }
    }
    Ok(())
}
