//! Loads that never wait for a disk: cached reads and small files.

use std::fs::{self, File};
use std::io::{Read, Result};
use std::path::PathBuf;
use std::time::Instant;

const FILES_PER_DIRECTORY: u64 = 100;

#[derive(clap::Args)]
pub struct FirstPassArgs {
    /// It must not be cached yet: a filesystem may hand a cached file's reads to the kernel.
    file: PathBuf,
    /// Bytes in each read.
    #[arg(long)]
    size: usize,
    /// The timed pass ends after this long, if the file has not ended.
    #[arg(long, default_value_t = 5.0)]
    seconds: f64,
}

#[derive(clap::Args)]
pub struct CreateArgs {
    dir: PathBuf,
    #[arg(long)]
    files: u64,
    /// How many of them go into the one directory `wide`.
    #[arg(long, default_value_t = 0)]
    wide: u64,
    /// Bytes in each.
    #[arg(long, default_value_t = 0)]
    size: usize,
}

/// Reads until the file ends or `seconds` are up; returns bytes a second.
fn pass(mut file: File, size: usize, seconds: f64) -> Result<f64> {
    let (mut buffer, mut bytes, start) = (vec![0; size], 0, Instant::now());
    while start.elapsed().as_secs_f64() < seconds {
        match file.read(&mut buffer)? {
            0 => break,
            len => bytes += len,
        }
    }
    Ok(bytes as f64 / start.elapsed().as_secs_f64())
}

pub fn first_pass(args: &FirstPassArgs) -> Result<()> {
    let opened_cold = File::open(&args.file)?;
    pass(File::open(&args.file)?, 1 << 20, f64::INFINITY)?;
    println!("{:.1}", pass(opened_cold, args.size, args.seconds)? / 1e6);
    Ok(())
}

pub fn create(args: &CreateArgs) -> Result<()> {
    let (contents, mut dir, start) = (vec![b'x'; args.size], args.dir.join("wide"), Instant::now());
    fs::create_dir_all(&dir)?;
    for i in 0..args.files {
        if i >= args.wide && (i - args.wide).is_multiple_of(FILES_PER_DIRECTORY) {
            dir = args.dir.join(format!("album-{i:07}"));
            fs::create_dir(&dir)?;
        }
        fs::write(dir.join(format!("poster-{i:07}.jpg")), &contents)?;
    }
    println!("{:.3}", start.elapsed().as_secs_f64());
    Ok(())
}
