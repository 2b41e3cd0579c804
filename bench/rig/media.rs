//! Test media: valid WAV files, so that their rate can be learned from their own header, whose
//! samples spell out which title and offset they belong to.

use std::fs::File;
use std::io::{Read, Result, Write};
use std::path::{Path, PathBuf};

/// Viewers and recorders move this much a call.
pub const CHUNK: usize = 256 << 10;
/// The pattern changes this often.
const RUN: usize = 64 << 10;
const FRAME_BYTES: u32 = 32;

#[derive(clap::Args)]
pub struct Args {
    dir: PathBuf,
    #[arg(long)]
    titles: u64,
    /// The number of the first title.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Bytes a second; 5000000 is a 40 Mbit/s film.
    #[arg(long, default_value_t = 5_000_000)]
    rate: u32,
    #[arg(long, default_value_t = 60)]
    seconds: u64,
}

#[derive(clap::Args)]
pub struct CheckArgs {
    dir: PathBuf,
}

pub struct Title {
    pub id: u64,
    pub rate: u32,
    pub chunks: u64,
}

pub fn path(dir: &Path, id: u64) -> PathBuf {
    dir.join(format!("title-{id:04}.wav"))
}

impl Title {
    pub fn new(id: u64, rate: u32, seconds: u64) -> Self {
        Title { id, rate, chunks: (u64::from(rate) * seconds).div_ceil(CHUNK as u64) }
    }

    /// Recovers a title's description from its first chunk.
    pub fn parse(id: u64, first: &[u8]) -> Self {
        let word = |at: usize| u32::from_le_bytes([first[at], first[at + 1], first[at + 2], first[at + 3]]);
        Title { id, rate: word(28), chunks: (u64::from(word(4)) + 8) / CHUNK as u64 }
    }

    pub fn render(&self, chunk: u64, out: &mut [u8]) {
        for (i, run) in out.chunks_mut(RUN).enumerate() {
            let offset = chunk * CHUNK as u64 + (i * RUN) as u64;
            let unit = (u128::from(self.id + 1) << 64 | u128::from(offset)).to_le_bytes();
            run.as_chunks_mut().0.fill(unit);
        }
        if chunk == 0 {
            let header = self.header();
            out[..header.len()].copy_from_slice(&header);
        }
    }

    /// Eight channels of 32-bit PCM.
    fn header(&self) -> Vec<u8> {
        let size = u32::try_from(self.chunks * CHUNK as u64).expect("a WAV file holds less than 4 GiB");
        [
            b"RIFF",
            &(size - 8).to_le_bytes()[..],
            b"WAVEfmt ",
            &16u32.to_le_bytes(),
            &1u16.to_le_bytes(),
            &8u16.to_le_bytes(),
            &(self.rate / FRAME_BYTES).to_le_bytes(),
            &self.rate.to_le_bytes(),
            &(FRAME_BYTES as u16).to_le_bytes(),
            &32u16.to_le_bytes(),
            b"data",
            &(size - 44).to_le_bytes(),
        ]
        .concat()
    }
}

pub fn fill(args: &Args) -> Result<()> {
    let mut buffer = vec![0; CHUNK];
    for id in args.first..args.first + args.titles {
        let title = Title::new(id, args.rate, args.seconds);
        let mut file = File::create(path(&args.dir, id))?;
        for chunk in 0..title.chunks {
            title.render(chunk, &mut buffer);
            file.write_all(&buffer)?;
        }
        file.sync_all()?;
    }
    Ok(())
}

/// Whether every byte of the file is right. A recording may end anywhere.
fn is_intact(path: &Path, id: u64) -> Result<bool> {
    let (file, mut title) = (File::open(path)?, None);
    let (mut got, mut want) = (Vec::with_capacity(CHUNK), vec![0; CHUNK]);
    for chunk in 0.. {
        got.clear();
        let len = (&file).take(CHUNK as u64).read_to_end(&mut got)?;
        if len == 0 {
            break;
        }
        got.resize(CHUNK, 0);
        title.get_or_insert_with(|| Title::parse(id, &got)).render(chunk, &mut want);
        if got[..len] != want[..len] {
            return Ok(false);
        }
    }
    Ok(true)
}

pub fn check(args: &CheckArgs) -> Result<()> {
    let (mut intact, mut wrong, mut errors) = (0, 0, 0);
    for entry in std::fs::read_dir(&args.dir)? {
        let path = entry?.path();
        let id = path.file_stem().and_then(|stem| stem.to_str()?.rsplit_once('-')?.1.parse().ok());
        match id.map(|id| is_intact(&path, id)) {
            None => {}
            Some(Ok(true)) => intact += 1,
            Some(Ok(false)) => wrong += 1,
            Some(Err(_)) => errors += 1,
        }
    }
    println!(r#"{{"intact":{intact},"wrong_bytes":{wrong},"errors":{errors}}}"#);
    Ok(())
}
