//! Loads that never wait for a disk: cached reads and small files.

use std::fs::{self, File};
use std::io::{Read, Result};
use std::path::PathBuf;
use std::time::Instant;

const WARMING_PASSES: usize = 2;
const FILES_PER_DIRECTORY: u64 = 100;

#[derive(clap::Args)]
pub struct RereadArgs {
    file: PathBuf,
    /// Bytes in each read.
    #[arg(long)]
    size: usize,
    /// Whole passes are made until this time is up.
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

fn pass(file: &mut File, buffer: &mut [u8]) -> Result<usize> {
    let mut bytes = 0;
    loop {
        match file.read(buffer)? {
            0 => return Ok(bytes),
            len => bytes += len,
        }
    }
}

pub fn reread(args: &RereadArgs) -> Result<()> {
    for _ in 0..WARMING_PASSES {
        pass(&mut File::open(&args.file)?, &mut vec![0; 1 << 20])?;
    }
    let (mut buffer, mut bytes, start) = (vec![0; args.size], 0, Instant::now());
    while start.elapsed().as_secs_f64() < args.seconds {
        bytes += pass(&mut File::open(&args.file)?, &mut buffer)?;
    }
    println!("{:.1}", bytes as f64 / start.elapsed().as_secs_f64() / 1e6);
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
