//! A scenario as the command line describes it.

use super::library::{Library, TooLarge};
use crate::admission::{Config, PolicyName};
use crate::cache::rank::CachePolicy;
use crate::disk::model::Model;
use crate::layout::protection::{MAX_COPIES, MAX_PARITY, Protection};
use crate::layout::width::Width;
use crate::media::{self, Probe};
use crate::mkfs::geometry;
use crate::promises::LONGEST_SPIN_UP;
use crate::scheduler::Order;
use crate::sim::motor::Sleep;
use crate::sim::scenario::{Audience, COPIED_FILE, Scenario};
use crate::sim::stage::Disks;
use crate::sim::title::Title;
use crate::sim::{random, trace};
use crate::text::printable_path;
use crate::tools::probe::open_regular;
use crate::units::{Bytes, GIB, MIB, Rate, seconds};
use crate::volume::limits::LEAST_CACHE;
use crate::volume::{MAX_DISKS, Options, Settings};
use anyhow::{Context, Result, anyhow, ensure};
use clap::value_parser;
use fastrand::Rng;
use std::fs::File;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

const DEFAULT_RATE: Rate = Rate(25_000_000 / 8);
const DEFAULT_TITLE_SECONDS: usize = 600;
const DEFAULT_DISKS: u32 = 3;
const DEFAULT_ARRIVALS: Duration = Duration::from_secs(60);
/// Disks whose size is not given are this full by the end.
const DEFAULT_FULLNESS: f64 = 0.72;
/// Above this, only a trial shows whether the titles fit.
const SAFE_FULLNESS: f64 = 0.8;
/// Bounds on the memory that a simulation takes.
const MOST_PROGRAMS: i64 = 1_000_000;
const MOST_BLOCKS: f64 = 50e6;
const MOST_VARIABLE_SECONDS: usize = 100_000_000;
const LARGEST_DISK: Bytes = Bytes(1 << 50);
const SHORTEST_TIMER: Duration = Duration::from_secs(5);
const FASTEST: Rate = Rate(GIB);

#[derive(clap::Args)]
pub struct Flags {
    /// The disks' model: hdd-7200, cheetah-x15, quantum-viking, vin or ssd
    #[arg(long, value_name = "MODEL", default_value = "hdd-7200", help_heading = "Pool")]
    disk: Model,
    /// How many disks [default: 3, or more if the copies or the parity need them]
    #[arg(long, value_name = "N", help_heading = "Pool")]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_DISKS as i64))]
    disks: Option<u32>,
    /// The size of each [default: 72% full by the end]
    #[arg(long, value_name = "SIZE", help_heading = "Pool")]
    disk_size: Option<Bytes>,
    /// Make every access take this many times longer than the disks' profile says
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = within(0.1..=100.0), help_heading = "Pool")]
    slowdown: f64,
    /// Keep each block on this many disks [default: 2, or 1 on a single disk]
    #[arg(long, value_name = "N", help_heading = "Pool")]
    #[arg(value_parser = value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    copies: Option<u8>,
    /// Keep parity for this many dead disks, instead of copies
    #[arg(long, value_name = "N", conflicts_with = "copies", help_heading = "Pool")]
    #[arg(value_parser = value_parser!(u8).range(1..=i64::from(MAX_PARITY)))]
    parity: Option<u8>,
    /// Over how many disks a title is striped
    #[arg(long, value_name = "N", default_value = "all", help_heading = "Pool")]
    width: Width,
    /// Add a flash device of this size. It is filled before the run begins
    #[arg(long, value_name = "SIZE", help_heading = "Pool")]
    fast: Option<Bytes>,
    /// Disks stop after this long without work, and are asleep when the run begins [default: never]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Pool")]
    sleep_after: Option<Duration>,
    /// How long a sleeping disk takes to answer
    #[arg(long, value_name = "TIME", default_value = "8s", value_parser = time, help_heading = "Pool")]
    #[arg(requires = "sleep_after")]
    spin_up: Duration,
    /// Repeat each run with a disk dying at this time [default: with --parity, halfway from the arrivals to the end]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Pool")]
    disk_dies: Option<Duration>,
    /// Admit only what survives the loss of this many disks
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Pool")]
    reserve_disks: u8,
    /// The size of a block [default: as mkfs chooses]
    #[arg(long, value_name = "SIZE", help_heading = "Pool")]
    block_size: Option<Bytes>,
    /// The memory for cached and unwritten data
    #[arg(long, value_name = "SIZE", default_value = "2G", help_heading = "Pool")]
    cache: Bytes,
    /// What the machine can serve from memory [default: 1.5GB/s, as before calibration]
    #[arg(long, value_name = "RATE", help_heading = "Pool")]
    memory_rate: Option<Rate>,
    /// What the cache gives up first: both, ttnr or lru
    #[arg(long, value_name = "POLICY", default_value = "both", help_heading = "Pool")]
    cache_policy: CachePolicy,
    /// The order of an arm's accesses: scan or greedy
    #[arg(long, default_value = "scan", help_heading = "Pool")]
    order: Order,
    /// The policies to compare: auto, trac, spac, mediaguard, observed, chernoff, deterministic, none
    #[arg(long, value_name = "POLICY", value_delimiter = ',', default_value = "auto", help_heading = "Pool")]
    pub admission: Vec<PolicyName>,
    /// The accepted probability of a late block
    #[arg(long, value_name = "P", default_value_t = 0.01, value_parser = within(1e-12..=0.5), help_heading = "Pool")]
    miss: f64,

    /// How many titles [default: one for each viewer, up to 1000 or as many as fit]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000), help_heading = "Library")]
    titles: Option<u32>,
    /// The titles' mean rates, taken in turn [default: 25Mbit, or that of each trace or file]
    #[arg(long, value_delimiter = ',', help_heading = "Library")]
    rate: Vec<Rate>,
    /// Vary made-up titles: the deviation of a second's bytes over their mean
    #[arg(long, value_name = "RATIO", value_parser = within(0.0..=3.0), help_heading = "Library")]
    #[arg(conflicts_with_all = ["trace", "media"])]
    variation: Option<f64>,
    /// Shape titles like this trace: the bytes in each second, a CSV table or ffprobe's packets. May be repeated
    #[arg(long, value_name = "FILE", help_heading = "Library")]
    trace: Vec<PathBuf>,
    /// Shape titles like this media file. May be repeated
    #[arg(long, value_name = "FILE", help_heading = "Library")]
    media: Vec<PathBuf>,
    /// How long each title plays [default: 10m, or as long as its trace or file]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Library")]
    title_length: Option<Duration>,

    /// How many viewers come; each number is a run of its own
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "100", help_heading = "Audience")]
    #[arg(value_parser = value_parser!(u32).range(0..=MOST_PROGRAMS))]
    pub viewers: Vec<u32>,
    /// Give the title of rank r the popularity 1/r^EXPONENT [default: viewers take the titles in turn]
    #[arg(long, value_name = "EXPONENT", value_parser = within(0.0..=10.0), help_heading = "Audience")]
    zipf: Option<f64>,
    /// Viewers and recorders come at random within this time [default: 60s, or all of a shorter run]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Audience")]
    arrive_over: Option<Duration>,
    /// How long a viewer stays [default: to the end of the title]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Audience")]
    watch: Option<Duration>,
    /// How many recorders come; they stay to the end
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Audience")]
    recorders: u16,
    /// The rate of each recording
    #[arg(long, value_name = "RATE", default_value = "8Mbit", help_heading = "Audience")]
    record_rate: Rate,
    /// How many programs copy out of the pool as fast as they can
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Audience")]
    bulk_readers: u8,
    /// How many programs copy into it
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Audience")]
    bulk_writers: u8,
    /// How long a run lasts [default: the time of the arrivals and 5m more]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Audience")]
    duration: Option<Duration>,
}

fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {:?} to {:?}", range.start(), range.end()))
    }
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let (digits, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    let unit = match unit {
        "" | "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        _ => f64::NAN,
    };
    let value = digits.trim().parse::<f64>().ok().map(|number| number * unit);
    let value = value.filter(|value| (0.0..=30.0 * 86_400.0).contains(value));
    value.map(seconds).ok_or("give a time of up to 30 days, like 90s, 20m or 1.5h")
}

impl Flags {
    /// With the most viewers asked for, and the default policy.
    pub fn scenario(&self, seed: u64) -> Result<Scenario> {
        let arrive_over =
            self.arrive_over.unwrap_or(DEFAULT_ARRIVALS.min(self.duration.unwrap_or(Duration::MAX)));
        let length = self.duration.unwrap_or(arrive_over + Duration::from_secs(300));
        ensure!(length >= Duration::from_secs(1), "--duration must be at least 1s");
        ensure!(arrive_over <= length, "--arrive-over is longer than --duration; shorten it");
        ensure!(self.disk_dies < Some(length), "--disk-dies is not within --duration; make it earlier");
        ensure!(
            self.cache >= LEAST_CACHE,
            "--cache {} is too small; give at least {LEAST_CACHE}",
            self.cache
        );
        if let Some(rate) = self.rate.iter().chain([&self.record_rate]).find(|&&rate| rate > FASTEST) {
            return Err(anyhow!("{rate} is too fast to simulate; the most is {FASTEST}"));
        }
        let audience = Audience {
            viewers: self.viewers.iter().max().map_or(0, |&most| most as usize),
            zipf: self.zipf,
            recorders: self.recorders.into(),
            record_rate: self.record_rate,
            bulk_readers: self.bulk_readers.into(),
            bulk_writers: self.bulk_writers.into(),
            arrive_over,
            watch: self.watch,
        };
        let wanted = (audience.viewers + audience.bulk_readers).clamp(1, 1000);
        let shapes = self.shapes()?;
        let given = self.title_length.map(|length| length.as_secs() as usize);
        ensure!(given != Some(0), "--title-length must be at least 1s");
        let asked = Library {
            titles: self.titles.map_or(wanted, |count| count as usize),
            seconds: given.or(shapes.iter().map(Vec::len).max()).unwrap_or(DEFAULT_TITLE_SECONDS),
        };
        let mut library = asked;
        let scenario = loop {
            let titles = self.titles(&shapes, library, seed);
            let error = match titles.and_then(|titles| self.assemble(titles, audience, length, seed)) {
                Ok(scenario) => break scenario,
                Err(error) => error,
            };
            let shorter = given.is_none() && shapes.is_empty();
            let shrink = |excess: &TooLarge| library.shrunk(excess.share, self.titles.is_none(), shorter);
            library = error.downcast_ref().and_then(shrink).ok_or(error)?;
        };
        if library != asked {
            eprintln!(
                "The library is cut to fit, from {} titles of {} s to {} of {} s; \
                 choose with --titles and --title-length.",
                asked.titles, asked.seconds, library.titles, library.seconds
            );
        }
        Ok(scenario)
    }

    fn assemble(
        &self, titles: Vec<Title>, audience: Audience, length: Duration, seed: u64,
    ) -> Result<Scenario> {
        // With parity, what is written may still be copies at the end.
        let written = (f64::from(self.recorders) * self.record_rate.bytes_in(length).as_f64()
            + f64::from(self.bulk_writers) * 2.0 * COPIED_FILE.as_f64())
            * f64::from(self.parity.unwrap_or(0) + 1);
        let (disks, settings) =
            self.pool(titles.iter().map(|title| title.size().as_f64()).sum::<f64>() + written)?;
        // An upper bound: a title may not fill its last block.
        let block = settings.block.0;
        let taken: f64 = titles.iter().map(|title| title.size().0.next_multiple_of(block) as f64).sum();
        let on_each_disk = settings.protection.stripe(disks.count).cost() / disks.count as f64;
        let fullness = taken * on_each_disk / disks.size.as_f64();
        let options = Options {
            cache: self.cache,
            metadata: Bytes(64 * GIB),
            cache_policy: self.cache_policy,
            admission: Config {
                miss: self.miss,
                reserve_disks: self.reserve_disks.into(),
                ..Config::default()
            },
            order: self.order,
            seed,
            ..Options::default()
        };
        // Where viewers come until the end, the pool is at its fullest in the second half.
        let settled = if audience.arrive_over < length { audience.arrive_over } else { Duration::ZERO };
        let disk_dies = self.disk_dies.or(self.parity.map(|_| (settled + length) / 2));
        let mut scenario = Scenario {
            disks,
            settings,
            options,
            memory_rate: self.memory_rate,
            titles,
            audience,
            length,
            disk_dies,
        };
        if fullness > SAFE_FULLNESS
            && let Err(error) = scenario.prepare()
        {
            if self.disk_size.is_some() {
                return Err(
                    TooLarge { share: DEFAULT_FULLNESS / fullness, reason: format!("{error:#}") }.into()
                );
            }
            let size = (taken + written) * on_each_disk / DEFAULT_FULLNESS;
            scenario.disks.size = Bytes((size as u64).next_multiple_of(MIB));
        }
        Ok(scenario)
    }

    /// The number of disks, and their protection.
    fn shape(&self) -> Result<(u32, Protection)> {
        let needed = self.parity.map(|parity| parity + 2).or(self.copies).unwrap_or(0);
        let count = self.disks.unwrap_or(DEFAULT_DISKS.max(needed.into()));
        let copies =
            self.parity.map(|parity| parity + 1).or(self.copies).unwrap_or(if count == 1 { 1 } else { 2 });
        let protection = self.parity.map_or(Protection::copies(copies), Protection::parity);
        let verb = if protection.is_parity() { "needs" } else { "need" };
        ensure!(u32::from(copies) <= count, "{protection} {verb} {copies} disks; raise --disks");
        ensure!(
            self.disk_dies.is_none() || copies > 1,
            "with one copy a dead disk loses the titles; give --copies 2 or --parity 1"
        );
        ensure!(u32::from(self.reserve_disks) < count, "--reserve-disks leaves no disk; raise --disks");
        Ok((count, protection))
    }

    fn pool(&self, stored: f64) -> Result<(Disks, Settings)> {
        let (count, protection) = self.shape()?;
        let fitting = stored * protection.stripe(count as usize).cost() / f64::from(count) / DEFAULT_FULLNESS;
        let size = self.disk_size.unwrap_or(Bytes((fitting as u64).max(4 * GIB)));
        ensure!(size.0 >= 64 * MIB, "--disk-size {size} is too small; give at least 64M");
        let size = Bytes(size.0 / MIB * MIB);
        let block = self.block_size.unwrap_or_else(|| geometry::block_size(&[(size, self.disk.profile())]));
        let settings = Settings { label: String::new(), protection, block, round: geometry::round(block) };
        settings.check().map_err(anyhow::Error::msg)?;
        ensure!(
            size.0 / block.0 >= 8,
            "a disk of {size} holds too few blocks of {block}; lower --block-size"
        );
        let blocks = stored / block.as_f64();
        if blocks > MOST_BLOCKS {
            let reason = format!(
                "{} of titles and recordings is too much to simulate; lower --titles, --title-length or --duration",
                Bytes(stored as u64)
            );
            return Err(TooLarge { share: MOST_BLOCKS / blocks, reason }.into());
        }
        if size > LARGEST_DISK && self.disk_size.is_none() {
            let reason =
                format!("the titles and recordings need disks of over {LARGEST_DISK}; raise --disks");
            return Err(TooLarge { share: LARGEST_DISK.as_f64() / size.as_f64(), reason }.into());
        }
        ensure!(
            size <= LARGEST_DISK,
            "disks of {size} are too large to simulate; the most is {LARGEST_DISK}"
        );
        let disks = Disks {
            slowdown: self.slowdown,
            width: self.width,
            flash: self.flash()?,
            sleep: self.sleep()?,
            ..Disks::new(self.disk, count as usize, size)
        };
        Ok((disks, settings))
    }

    fn flash(&self) -> Result<Option<Bytes>> {
        let Some(size) = self.fast else { return Ok(None) };
        ensure!(size.0 >= 64 * MIB, "--fast {size} is too small; give at least 64M");
        ensure!(size <= LARGEST_DISK, "--fast {size} is too large to simulate; the most is {LARGEST_DISK}");
        Ok(Some(Bytes(size.0 / MIB * MIB)))
    }

    fn sleep(&self) -> Result<Option<Sleep>> {
        let Some(after) = self.sleep_after else { return Ok(None) };
        ensure!(after >= SHORTEST_TIMER, "no drive's timer is that short; give --sleep-after 5s or more");
        ensure!(
            self.spin_up < LONGEST_SPIN_UP,
            "a disk that takes {} s to answer counts as stuck; lower --spin-up",
            LONGEST_SPIN_UP.as_secs()
        );
        Ok(Some(Sleep { after, spin_up: self.spin_up }))
    }

    fn titles(&self, shapes: &[Vec<u64>], library: Library, seed: u64) -> Result<Vec<Title>> {
        let Library { titles: count, seconds: longest } = library;
        let given = self.title_length.map(|_| longest);
        if (!shapes.is_empty() || self.variation.is_some()) && count * longest > MOST_VARIABLE_SECONDS {
            let reason = format!(
                "{count} variable-rate titles of {longest} s are too many; lower --titles or --title-length"
            );
            return Err(
                TooLarge { share: MOST_VARIABLE_SECONDS as f64 / (count * longest) as f64, reason }.into()
            );
        }
        let mut random = Rng::with_seed(seed);
        let title = |i: usize| {
            let rate = self.rate.get(i % self.rate.len().max(1)).copied();
            let Some(shape) = shapes.get(i % shapes.len().max(1)) else {
                let rate = rate.unwrap_or(DEFAULT_RATE);
                return self.variation.map_or(Title::constant(rate, longest as u64), |variation| {
                    Title::variable(random::variable_rate(&mut random, rate.as_f64(), variation, longest))
                });
            };
            // Titles of one shape begin at different places in it, or they would all peak together.
            let start = if i < shapes.len() { 0 } else { random.usize(..shape.len()) };
            Title::shaped(shape, start, given.unwrap_or(shape.len()), rate)
        };
        Ok((0..count).map(title).collect())
    }

    fn shapes(&self) -> Result<Vec<Vec<u64>>> {
        let traces = self.trace.iter().map(|path| {
            let read = File::open(path).map_err(trace::TraceError::from).and_then(trace::read);
            let trace = read.with_context(|| format!("cannot use the trace {}", printable_path(path)))?;
            for warning in &trace.warnings {
                eprintln!("cmfs: warning: {}: {warning}", printable_path(path));
            }
            Ok(trace.rounds)
        });
        let media = self.media.iter().map(|path| {
            let probe = media::probe(&open_regular(path)?);
            let Probe { mut rounds, duration, .. } =
                probe.with_context(|| format!("{} has no rate", printable_path(path)))?;
            rounds.truncate((duration.as_secs() as usize).max(1));
            ensure!(!rounds.is_empty(), "{} has nothing to play", printable_path(path));
            Ok(rounds)
        });
        traces.chain(media).collect()
    }
}
