//! `cmfs upgrade`.

use crate::control::Client;
use crate::meta::version::Format;
use crate::text::printable_path;
use anyhow::{Context, Result};
use std::path::PathBuf;
use std::process::ExitCode;

/// Bring a mounted pool to the newest on-disk format
///
/// It takes a moment, moves no file data, and streams play on. A crash meanwhile leaves the pool whole, in one
/// format or the other. There is no way back: a cmfs that knows only the old format refuses the pool afterwards.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs upgrade /srv/media")]
pub struct Args {
    /// The pool's mountpoint, or any path in it
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (client, name) = (Client::connect(&args.mountpoint)?, printable_path(&args.mountpoint));
    let (old, new) = (client.status()?.format, Format::NEWEST as u32);
    if old > new {
        anyhow::bail!("{name} has format {old}, newer than this cmfs; use the cmfs that mounted it");
    }
    client.require_privilege()?;
    client.upgrade().with_context(|| {
        format!("{name} was not upgraded (if an older cmfs mounted it, mount it again first)")
    })?;
    match old == new {
        true => println!("{name} has format {new} already."),
        false => println!("{name} went from format {old} to format {new}."),
    }
    Ok(ExitCode::SUCCESS)
}
