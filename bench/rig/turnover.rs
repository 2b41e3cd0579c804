//! Cameras that record in segments and delete the oldest when `df` says that room is short.

use crate::media::{CHUNK, Title};
use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{ErrorKind, Result, Write};
use std::path::PathBuf;
use std::sync::Mutex;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

/// Seconds of footage that a camera can hold.
const BUFFER: f64 = 2.0;

#[derive(clap::Args)]
pub struct Args {
    /// Each camera makes a folder here.
    dir: PathBuf,
    #[arg(long)]
    cameras: u64,
    /// Bytes a second of each camera.
    #[arg(long)]
    rate: u32,
    /// Seconds in a segment.
    #[arg(long)]
    segment: u64,
    /// How many segments each camera records.
    #[arg(long)]
    segments: u64,
}

#[derive(Default)]
struct Footage {
    /// Finished segments and their sizes, oldest first.
    finished: VecDeque<(PathBuf, u64)>,
    /// Bytes in all segments, and those that the open ones have yet to write.
    held: u64,
    to_come: u64,
    /// `held` at the start of each segment since the first deletion.
    samples: Vec<u64>,
    stalls: u64,
    enospc: u64,
    /// Those that came while `df` had room for a write by every camera.
    early_enospc: u64,
}

struct Recorder<'a> {
    args: &'a Args,
    footage: Mutex<Footage>,
}

impl Recorder<'_> {
    fn available(&self) -> Result<u64> {
        let space = nix::sys::statvfs::statvfs(&self.args.dir)?;
        Ok(space.blocks_available() * space.fragment_size())
    }

    /// Like Frigate, it asks `df` once and deletes as many bytes as are lacking.
    fn make_room(&self, size: u64) -> Result<()> {
        let mut footage = self.footage.lock().unwrap();
        footage.to_come += size;
        let mut lacking = footage.to_come.saturating_sub(self.available()?);
        if lacking > 0 || !footage.samples.is_empty() {
            let held = footage.held;
            footage.samples.push(held);
        }
        while lacking > 0
            && let Some((path, size)) = footage.finished.pop_front()
        {
            fs::remove_file(path)?;
            footage.held -= size;
            lacking = lacking.saturating_sub(size);
        }
        Ok(())
    }

    /// None if there was no room.
    fn attempt<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        let before = self.available()?;
        match call() {
            Err(error) if error.kind() == ErrorKind::StorageFull => {
                let early = before.min(self.available()?) >= self.args.cameras * CHUNK as u64;
                let mut footage = self.footage.lock().unwrap();
                footage.enospc += 1;
                footage.early_enospc += u64::from(early);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// Writes a segment until it ends or finds no room. `due` is when its first chunk is filmed.
    fn write(&self, title: &Title, path: PathBuf, due: &mut Instant) -> Result<()> {
        let size = title.chunks * CHUNK as u64;
        let chunk_time = Duration::from_secs_f64(CHUNK as f64 / f64::from(title.rate));
        let (mut buffer, mut written) = (vec![0; CHUNK], 0);
        sleep(due.saturating_duration_since(Instant::now()));
        self.make_room(size)?;
        if let Some(mut file) = self.attempt(|| File::create(&path))? {
            for chunk in 0..title.chunks {
                sleep(due.saturating_duration_since(Instant::now()));
                title.render(chunk, &mut buffer);
                if self.attempt(|| file.write_all(&buffer))?.is_none() {
                    break;
                }
                written += CHUNK as u64;
                let mut footage = self.footage.lock().unwrap();
                footage.held += CHUNK as u64;
                footage.to_come -= CHUNK as u64;
                if due.elapsed().as_secs_f64() > BUFFER {
                    footage.stalls += 1;
                    *due = Instant::now();
                }
                *due += chunk_time;
            }
            self.footage.lock().unwrap().finished.push_back((path, written));
        }
        self.footage.lock().unwrap().to_come -= size - written;
        *due += chunk_time * ((size - written) / CHUNK as u64) as u32;
        Ok(())
    }

    fn record(&self, camera: u64) -> Result<()> {
        let &Args { cameras, rate, segment, segments, .. } = self.args;
        let folder = self.args.dir.join(format!("camera-{camera:02}"));
        fs::create_dir_all(&folder)?;
        let mut due = Instant::now() + Duration::from_secs(segment * camera) / cameras as u32;
        (0..segments).map(|number| number * cameras + camera).try_for_each(|id| {
            self.write(
                &Title::new(id, rate, segment),
                folder.join(format!("recording-{id:06}.wav")),
                &mut due,
            )
        })
    }
}

pub fn run(args: &Args) -> Result<()> {
    let recorder = &Recorder { args, footage: Mutex::default() };
    scope(|s| {
        let cameras: Vec<_> = (0..args.cameras).map(|i| s.spawn(move || recorder.record(i))).collect();
        cameras.into_iter().try_for_each(|camera| camera.join().unwrap())
    })?;
    let Footage { samples, held, stalls, enospc, early_enospc, .. } = &*recorder.footage.lock().unwrap();
    let last_tenth = &samples[samples.len() * 9 / 10..];
    let mean = last_tenth.iter().sum::<u64>().checked_div(last_tenth.len() as u64).unwrap_or(*held);
    let least = samples.iter().min().unwrap_or(held);
    println!(
        r#"{{"held_bytes":{mean},"least_held_bytes":{least},"stalls":{stalls},"enospc":{enospc},"early_enospc":{early_enospc}}}"#
    );
    Ok(())
}
