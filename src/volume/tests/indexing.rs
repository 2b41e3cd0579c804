//! Which files are probed, and which results are kept. The test stands in for the threads that probe.

use super::pool::{Pool, formatted};
use super::workload::Workload;
use super::{noise, seeds};
use crate::media::{Origin, Parsers, RateIndex};
use crate::meta::inode::{Media, Title};
use crate::units::{Ino, KIB, MIB, Rate};
use crate::volume::files::{Probing, Subject};
use crate::volume::{Options, ROOT};
use std::time::Duration;

const SIZE: u64 = 64 * KIB;
const BETTER: Parsers = Parsers { generation: 2, has_ffprobe: false };
const WITH_FFPROBE: Parsers = Parsers { has_ffprobe: true, ..BETTER };

pub fn indexed(format: &str, size: u64, rate: u64) -> Option<Media> {
    Some(Media::Indexed(Box::new(Title::new(
        format,
        Origin::Container,
        RateIndex::constant(size, Rate(rate)),
    ))))
}

impl Pool {
    pub fn use_parsers(&mut self, parsers: Parsers) {
        self.with(|e| {
            e.files().files.set_probing(true);
            e.files().use_parsers(parsers);
        });
    }

    pub fn begin_probe(&mut self, subject: Subject) -> Option<Probing> {
        while self.with(|e| e.files().has_files_to_probe(subject)) {
            if let Some(probing) = self.with(|e| e.files().begin_probe(subject)) {
                return Some(probing);
            }
        }
        None
    }

    /// Gives up to `most` files the same `verdict`, and returns them.
    fn probe(&mut self, subject: Subject, most: usize, verdict: Option<Media>) -> Vec<Ino> {
        let probe_one = || {
            let probing = self.begin_probe(subject)?;
            let ino = probing.ino;
            self.with(|e| e.files().end_probe(subject, probing, verdict.clone()));
            Some(ino)
        };
        std::iter::from_fn(probe_one).take(most).collect()
    }

    fn put_probed(&mut self, name: &str, verdict: Option<Media>) -> Ino {
        self.put(name, &noise(1, SIZE)).unwrap();
        assert_eq!(self.probe(Subject::Media, 9, verdict), [self.ino(name)]);
        self.ino(name)
    }

    fn rate(&mut self, ino: Ino) -> Option<u64> {
        self.with(|e| e.report().describe(ino)).unwrap().mean_rate.map(|rate| rate.0)
    }
}

#[test]
fn better_parsers_go_over_the_files_that_they_may_do_better_on() {
    let mut pool = Pool::mount(&formatted(1, 32 * MIB, 1));
    pool.use_parsers(Parsers::FIRST);
    let [cut, misread, song, photo] = [
        ("cut", Some(Media::Other)),
        ("misread", indexed("matroska", SIZE, 1000)),
        ("song", indexed("mp3", SIZE, 1000)),
        ("photo", Some(Media::Other)),
    ]
    .map(|(name, verdict)| pool.put_probed(name, verdict));
    assert_eq!(pool.status().indexing.again, None);

    pool.use_parsers(BETTER);
    pool.put_probed("new", indexed("matroska", SIZE, 1000));
    assert!(pool.status().indexing.again.is_some());
    assert_eq!(pool.probe(Subject::StoredFiles, 2, indexed("matroska", SIZE, 3000)), [cut, misread]);
    assert_eq!(pool.probe(Subject::StoredFiles, 9, Some(Media::Other)), [photo]);
    assert_eq!(
        [cut, misread, song, photo].map(|ino| pool.rate(ino)),
        [Some(3000), Some(3000), Some(1000), None]
    );
    assert_eq!(pool.status().indexing.again, None);

    for (parsers, expected) in
        [(BETTER, 0), (WITH_FFPROBE, 1), (WITH_FFPROBE, 0), (BETTER, 0), (WITH_FFPROBE, 1)]
    {
        pool.use_parsers(parsers);
        assert_eq!(
            pool.probe(Subject::StoredFiles, 9, Some(Media::Other)),
            vec![photo; expected],
            "{parsers:?}"
        );
    }
    assert_eq!(pool.with(|e| e.files().list_xattrs(ROOT)).unwrap(), [[0; 0]; 0]);
}

#[test]
fn a_file_that_takes_ffprobe_holds_up_no_other() {
    let mut pool = Pool::mount(&formatted(1, 32 * MIB, 1));
    pool.use_parsers(WITH_FFPROBE);
    pool.put("rare", &noise(1, SIZE)).unwrap();
    let quick = pool.begin_probe(Subject::Media).unwrap();
    pool.with(|e| e.files().pass_probe_on(quick));
    let slow = pool.begin_probe(Subject::RareMedia).unwrap();
    let (rare, usual) = (slow.ino, pool.put_probed("usual", indexed("mp4", SIZE, 1000)));
    assert_eq!((pool.rate(usual), pool.status().indexing.waiting), (Some(1000), 1));
    pool.with(|e| e.files().end_probe(Subject::RareMedia, slow, indexed("asf", SIZE, 2000)));
    assert_eq!((pool.rate(rare), pool.status().indexing.waiting), (Some(2000), 0));
}

#[test]
fn a_second_probe_takes_no_rate_away_and_recuts_nothing_for_a_trifle() {
    let mut pool = Pool::mount(&formatted(1, 32 * MIB, 1));
    pool.use_parsers(Parsers::FIRST);
    let files = ["a", "b", "c"].map(|name| pool.put_probed(name, indexed("mp4", SIZE, 1000)));
    pool.use_parsers(BETTER);
    for verdict in [None, Some(Media::Other), indexed("mp4", SIZE, 1010)] {
        assert_eq!(pool.probe(Subject::StoredFiles, 1, verdict).len(), 1);
    }
    assert_eq!(files.map(|ino| pool.rate(ino)), [Some(1000); 3]);
}

#[test]
fn an_unmount_loses_none_of_the_pass_and_an_unreadable_file_gets_another_try() {
    let shelf = formatted(1, 32 * MIB, 1);
    let mut pool = Pool::mount(&shelf);
    pool.use_parsers(Parsers::FIRST);
    let [unreadable, done, left] = ["a", "b", "c"].map(|name| pool.put_probed(name, Some(Media::Other)));
    pool.use_parsers(BETTER);
    assert_eq!(pool.probe(Subject::StoredFiles, 1, None), [unreadable]);
    assert_eq!(pool.probe(Subject::StoredFiles, 1, Some(Media::Other)), [done]);
    pool.close().unwrap();
    let mut pool = Pool::mount(&shelf);
    pool.use_parsers(BETTER);
    assert_eq!(pool.probe(Subject::StoredFiles, 9, Some(Media::Other)), [left]);
    assert_eq!(
        pool.with(|e| e.files().catalog.inode(unreadable).unwrap().media().cloned()),
        Some(Media::Unknown)
    );
}

#[test]
fn the_pass_goes_on_after_an_unmount_or_a_crash_and_leaves_no_file_out() {
    let mut shelf = formatted(1, 64 * MIB, 1);
    let mut pool = Pool::mount(&shelf);
    pool.use_parsers(Parsers::FIRST);
    let files = Vec::from_iter((0..200).map(|n| pool.put_probed(&n.to_string(), Some(Media::Other))));
    pool.close().unwrap();
    let read_only = Options { read_only: true, ..Options::default() };
    let mut pool = Pool::open(shelf.disks(), read_only).unwrap();
    pool.use_parsers(BETTER);
    assert_eq!(pool.probe(Subject::StoredFiles, 9, None), []);

    let mut probes = 0;
    for round in 0..8 {
        let mut pool = Pool::mount(&shelf);
        pool.use_parsers(BETTER);
        probes += pool.probe(Subject::StoredFiles, 50, indexed("mp4", SIZE, 1000)).len();
        pool.idle(Duration::from_secs(if round == 0 { 0 } else { 6 }));
        match round % 2 {
            0 => shelf = shelf.crashed(round),
            _ => pool.close().unwrap(),
        }
    }
    let mut pool = Pool::mount(&shelf);
    assert!(files.iter().all(|&ino| pool.rate(ino) == Some(1000)));
    assert!((200..=250 + 2 * 32).contains(&probes), "{probes} probes");
}

/// Each probe's rate is a checksum of the bytes that the file had when the probe began.
#[test]
fn no_rate_outlives_the_bytes_that_it_was_read_from() {
    let mut compared = 0;
    for seed in seeds(12) {
        let mut workload = Workload::new(Pool::mount(&formatted(2, 64 * MIB, 1)), seed, 200 * KIB);
        workload.probes = false;
        let checksum = |bytes: &[u8]| 1 + u64::from(crc32c::crc32c(bytes) % 9973);
        let mut running = [None, None];
        for step in 0..600 {
            workload.pool.use_parsers(Parsers { generation: 1 + step / 50, has_ffprobe: false });
            workload.step();
            if workload.rng.u8(..8) == 0 {
                workload.close_files();
            }
            let Workload { pool, model, rng, .. } = &mut workload;
            for (subject, running) in [Subject::Media, Subject::StoredFiles].into_iter().zip(&mut running) {
                if let Some((probing, verdict)) = running.take_if(|_| rng.u8(..4) == 0) {
                    pool.with(|e| e.files().end_probe(subject, probing, verdict));
                } else if running.is_none() {
                    *running = pool.begin_probe(subject).map(|probing| {
                        let verdict = indexed("mp4", probing.size, checksum(&model.nodes[&probing.ino].data));
                        (probing, verdict)
                    });
                }
            }
            for ino in model.below(ROOT) {
                let file = pool.with(|e| e.report().describe(ino)).unwrap();
                if let Some(rate) = file.mean_rate.filter(|_| !file.growing) {
                    assert_eq!(rate.0, checksum(&model.nodes[&ino].data), "CMFS_SEED={seed}, step {step}");
                    compared += 1;
                }
            }
        }
    }
    assert!(compared > 100, "only {compared} rates were compared");
}
