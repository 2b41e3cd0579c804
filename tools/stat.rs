//! `cmfs stat`: a file's rate, layout and blocks.

use super::columns::{self, counted};
use super::probe::playing_time;
use super::setting::Setting;
use crate::control::Client;
use crate::media::Origin;
use crate::text::printable_path;
use crate::units::Ino;
use crate::volume::status::{BlockStatus, CopyStatus, FileStatus};
use anyhow::{Context, Result};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// Show a file's rate, layout and width, where its blocks lie, and how much of it is on flash
///
/// For a directory, shows the settings that files made in it get.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmfs stat /srv/media/film.mkv")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file or directory in a mounted pool
    file: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (client, name) = (Client::connect(&args.file)?, printable_path(&args.file));
    let metadata = args.file.metadata()?;
    let file = client.describe(Ino(metadata.ino())).with_context(|| name.clone())?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&file)?);
        return Ok(ExitCode::SUCCESS);
    }
    println!("file       {name}");
    if metadata.is_file() {
        println!("size       {} in {}", file.size, counted(file.blocks.len() as u64, "block"));
    }
    file.format.iter().for_each(|format| println!("format     {format}"));
    file.duration_s.iter().for_each(|&seconds| println!("duration   {}", playing_time(seconds)));
    let (setting, count) = Setting::of(file.protection());
    println!("rate       {}\nlayout     {}\n{:10} {count}", rate(&file), file.layout, setting.name());
    println!("width      {}", columns::width(file.width));
    if file.on_flash.0 > 0 {
        println!("on flash   {}", file.on_flash);
    }
    if !file.blocks.is_empty() {
        println!("\n{:>14}  {:>10}  {:>8}  DISK@ADDRESS", "OFFSET", "LENGTH", "PLAYS");
        file.blocks.iter().for_each(|block| println!("{}", row(block)));
    }
    Ok(ExitCode::SUCCESS)
}

fn rate(file: &FileStatus) -> String {
    let Some(mean) = file.mean_rate else { return "none known".to_owned() };
    let origin =
        file.rate_source.unwrap_or(if file.declared { Origin::Attribute } else { Origin::Container });
    match origin {
        Origin::Attribute | Origin::Viewers => format!("{mean}, from {}", origin.in_words()),
        Origin::Container | Origin::Ffprobe => {
            let so_far = if file.growing { " as far as it is written" } else { "" };
            format!("{mean}, at most {}, from {}{so_far}", file.peak_rate.unwrap_or(mean), origin.in_words())
        }
    }
}

fn row(block: &BlockStatus) -> String {
    let plays = block.seconds.map_or("-".to_owned(), |seconds| format!("{seconds:.2} s"));
    let group = block.group.as_ref().map_or_else(String::new, |group| {
        format!(
            "  group {} of {}+{}, parity at {}",
            group.id,
            group.data_runs,
            group.parity.len(),
            places(&group.parity)
        )
    });
    format!("{:>14}  {:>10}  {plays:>8}  {}{group}", block.offset, block.length, places(&block.copies))
}

fn places(copies: &[CopyStatus]) -> String {
    Vec::from_iter(copies.iter().map(|copy| format!("{}@{}", copy.name, copy.address))).join("  ")
}
