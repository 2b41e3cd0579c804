//! A player that reads at a steady rate and notices when it is starved.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const READS_A_SECOND: u32 = 4;
/// What the player holds before it shows anything: a read that is later than this is a stall.
const BUFFER: Duration = Duration::from_secs(3);

/// Plays a file on a thread of its own, over and over, until stopped or dropped.
pub struct Viewer {
    stop: Sender<()>,
    thread: Option<JoinHandle<io::Result<Viewing>>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Viewing {
    pub bytes: u64,
    pub stalls: u32,
    pub worst_delay: Duration,
}

impl Viewer {
    /// `rate` is in bytes a second. A refusal is [`io::ErrorKind::WouldBlock`].
    pub fn start(path: impl AsRef<Path>, rate: u64) -> io::Result<Viewer> {
        let file = File::open(path)?;
        let (stop, stopped) = channel();
        Ok(Viewer { stop, thread: Some(std::thread::spawn(move || play(&file, rate, &stopped))) })
    }

    /// Closes the file. Panics if a read failed.
    #[track_caller]
    pub fn stop(mut self) -> Viewing {
        let _ = self.stop.send(());
        self.thread.take().unwrap().join().unwrap().expect("every read succeeds")
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn play(file: &File, rate: u64, stopped: &Receiver<()>) -> io::Result<Viewing> {
    let mut piece = vec![0; rate.div_ceil(READS_A_SECOND.into()) as usize];
    let mut viewing = Viewing::default();
    let mut offset = 0;
    let mut due = Instant::now();
    loop {
        let length = file.read_at(&mut piece, offset)? as u64;
        offset = if length == 0 { 0 } else { offset + length };
        if viewing.bytes == 0 {
            due = Instant::now();
        }
        viewing.bytes += length;
        let delay = due.elapsed();
        viewing.worst_delay = viewing.worst_delay.max(delay);
        if delay > BUFFER {
            viewing.stalls += 1;
            due = Instant::now();
        }
        due += Duration::from_secs(1) / READS_A_SECOND;
        if stopped.recv_timeout(due.saturating_duration_since(Instant::now()))
            != Err(RecvTimeoutError::Timeout)
        {
            return Ok(viewing);
        }
    }
}
