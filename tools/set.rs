//! `cmfs set`.

use super::progress;
use super::setting::Setting;
use crate::control::{Client, Task};
use crate::text::printable_path;
use crate::units::Rate;
use crate::volume::status::JobStatus;
use anyhow::{Result, anyhow, bail, ensure};
use nix::errno::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Set the rate, copies or layout of files or directories
///
/// A directory's settings hold for everything under it that has none of its own. When copies or layout
/// change, the pool rewrites the stored files from slack, and the command waits for that.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cmfs set --rate 8Mbit --copies 1 /srv/media/cameras
  cmfs set --unset copies /srv/media/cameras")]
pub struct Args {
    #[command(flatten)]
    changes: Changes,
    /// Do not wait while stored files are rewritten; `cmfs status` shows the progress
    #[arg(long)]
    detach: bool,
    /// Files or directories in a mounted pool
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[group(required = true)]
struct Changes {
    /// A file's playing rate, in place of its container's; on a directory, the rate of recordings made there
    #[arg(long)]
    rate: Option<Rate>,
    /// How many disks hold each block
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    copies: Option<u8>,
    /// Cut files into blocks of equal size (fixed) or of equal playing time (ctl)
    #[arg(long, value_parser = ["fixed", "ctl"], ignore_case = true)]
    layout: Option<String>,
    /// Remove these settings, so that they are inherited again
    #[arg(long, value_name = "SETTINGS", value_delimiter = ',')]
    unset: Vec<Setting>,
}

impl Changes {
    /// Copies come first, since only they can be refused for lack of space.
    fn list(self) -> Result<Vec<(Setting, Option<String>)>> {
        let mut list = Vec::new();
        for (setting, value) in [
            (Setting::Copies, self.copies.map(|copies| copies.to_string())),
            (Setting::Layout, self.layout.map(|layout| layout.to_lowercase())),
            (Setting::Rate, self.rate.map(|rate| rate.0.to_string())),
        ] {
            let unset = self.unset.contains(&setting);
            ensure!(!(unset && value.is_some()), "{} is both set and unset; choose one", setting.name());
            if unset || value.is_some() {
                list.push((setting, value));
            }
        }
        Ok(list)
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let changes = args.changes.list()?;
    // Every path is checked before any is changed.
    let mut pools = BTreeMap::new();
    for path in &args.paths {
        let client = Client::connect(path)?;
        pools.insert(path.metadata()?.dev(), client);
    }
    let mut code = ExitCode::SUCCESS;
    for path in &args.paths {
        if let Err(error) =
            changes.iter().try_for_each(|(setting, value)| apply(path, *setting, value.as_deref()))
        {
            eprintln!("cmfs: {}: {error}", printable_path(path));
            code = ExitCode::FAILURE;
        }
    }
    if code == ExitCode::SUCCESS && changes.iter().any(|(setting, _)| *setting != Setting::Rate) {
        pools.values().try_for_each(|client| rewrite(client, args.detach))?;
    }
    Ok(code)
}

fn apply(path: &Path, setting: Setting, value: Option<&str>) -> Result<()> {
    let outcome = match value {
        Some(value) => xattr::set_deref(path, setting.attribute(), value.as_bytes()),
        None => xattr::remove_deref(path, setting.attribute()),
    };
    let Err(error) = outcome else { return Ok(()) };
    let cause = match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
        Errno::ENODATA => return Ok(()),
        Errno::ENOSPC => anyhow!("the pool has no room for that; delete files or add a disk"),
        Errno::EINVAL if setting == Setting::Copies => {
            anyhow!("the pool cannot keep that many; ask for fewer or add a disk")
        }
        Errno::EACCES | Errno::EPERM => anyhow!("permission denied; run it as the owner or with sudo"),
        Errno::EROFS => anyhow!("the pool is read-only; see `cmfs status`, and mount it without ro"),
        _ => error.into(),
    };
    bail!("cannot change its {}: {cause}", setting.name())
}

/// The pool starts the work by itself. Asking for it too, where allowed, takes up what an earlier try left.
fn rewrite(client: &Client, detach: bool) -> Result<()> {
    let asked = client.require_privilege().is_ok().then(|| client.start(Task::Resync)).transpose()?;
    let is_rewriting = |job: &JobStatus| !job.finished && ["copies", "restripe"].contains(&job.kind.as_str());
    let running = client.status()?.jobs.into_iter().filter(is_rewriting).map(|job| job.id);
    for id in running.chain(asked).collect::<BTreeSet<_>>() {
        let Some(job) = progress::finish(client, id, detach)? else { break };
        progress::ensure_nothing_lost(client, &job)?;
    }
    Ok(())
}
