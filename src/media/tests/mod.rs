//! `referee` holds the walkers to ffprobe, `flawed` to what still plays, `large` to their reading budget, and
//! `hostile` to their bounds.

mod corpus;
mod films;
mod flawed;
mod hostile;
mod landmarks;
mod large;
mod referee;
mod spliced;

use super::reader::CELL;
use super::{Probe, Result, Source, walk};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;

pub fn seeded() -> fastrand::Rng {
    let seed = std::env::var("CMFS_SEED").map_or(1, |seed| seed.parse().expect("CMFS_SEED is a number"));
    println!("CMFS_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

pub fn noise(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

impl Source for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        into.copy_from_slice(&self[offset as usize..][..into.len()]);
        Ok(())
    }
}

/// A source seen through changes, which remembers what was read of it.
struct Watched<'a> {
    source: &'a dyn Source,
    size: u64,
    patches: Vec<(u64, u8)>,
    /// Reads that touch this offset fail.
    bad_sector: Option<u64>,
    reads: RefCell<Vec<(u64, u64)>>,
}

impl<'a> Watched<'a> {
    fn new(source: &'a dyn Source) -> Watched<'a> {
        Watched {
            source,
            size: source.size(),
            patches: Vec::new(),
            bad_sector: None,
            reads: RefCell::default(),
        }
    }

    fn probe(&self) -> Result<Probe> {
        walk(self)
    }

    fn cells(&self) -> u64 {
        let reads = self.reads.borrow();
        reads.iter().flat_map(|&(at, len)| at / CELL..=(at + len - 1) / CELL).collect::<BTreeSet<_>>().len()
            as u64
    }
}

impl Source for Watched<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let range = offset..offset + into.len() as u64;
        assert!(range.end <= self.size, "read past the end");
        self.reads.borrow_mut().push((offset, into.len() as u64));
        if self.bad_sector.is_some_and(|at| range.contains(&at)) {
            return Err(io::Error::other("bad sector"));
        }
        self.source.read_at(offset, into)?;
        for &(at, byte) in self.patches.iter().filter(|(at, _)| range.contains(at)) {
            into[(at - offset) as usize] = byte;
        }
        Ok(())
    }
}

/// The largest relative error in any window of `width` seconds. A last sliver joins the window before it.
fn worst_window(ours: &[u64], truth: &[u64], width: usize) -> f64 {
    let windows = (truth.len() / width).max(1);
    let sum = |rounds: &[u64], i: usize| {
        rounds.iter().skip(i * width).take(if i + 1 == windows { usize::MAX } else { width }).sum::<u64>()
            as f64
    };
    (0..windows).map(|i| (sum(ours, i) / sum(truth, i) - 1.0).abs()).fold(0.0, f64::max)
}

#[track_caller]
fn assert_lasts(name: &str, probe: &Probe, seconds: f64, tolerance: f64) {
    let ours = probe.duration.as_secs_f64();
    assert!((ours / seconds - 1.0).abs() <= tolerance, "{name} lasts {ours} s, not {seconds} s");
    assert_eq!(probe.rounds.len(), (ours - 1e-5).ceil() as usize, "{name}");
}
