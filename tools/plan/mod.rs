//! `cmfs plan`: how many streams some disks carry, or how many disks some streams need.

mod layout;
mod report;
mod streams;

use crate::admission::Config;
use crate::admission::chernoff::Criterion;
use crate::control::{self, Client};
use crate::disk::model::Model as Drive;
use crate::disk::{Access, Device};
use crate::layout::protection::{MAX_PARITY, Protection};
use crate::layout::width::Width;
use crate::plan::{MOST_DISKS, MOST_STREAMS, Model, Plan};
use crate::text::{printable, printable_path};
use crate::units::{Bytes, seconds};
use crate::volume::status::Status;
use crate::volume::{self, Identity, Settings};
use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use layout::Home;
use report::Report;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const EXAMPLES: &str = "Examples:
  cmfs plan --disks 4 --read 25Mbit
  cmfs plan --disks 6 --parity 1 --read 40Mbit
  cmfs plan --disks 6 --parity 1 --width 1 --fast 256G --titles 2000
  cmfs plan --pool /dev/sdb film.mkv --write 8Mbit
  cmfs plan --streams 300 --copies 2 --read 40Mbit,10Mbit
  cmfs plan --model trac --disk cheetah-x15 --disks 1 --block-size 1MiB --read 698594,140456.8 --json";

/// Work out how many streams some disks carry, or how many disks some streams need
///
/// Most models give two answers: by their paper, for equal disks that do nothing else, and in a mount with
/// that admission policy. With copies or parity, a third says what is left with a disk dead. Every stream plays a title of its own; for popular titles that are served from
/// the cache, use `cmfs simulate`.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Ask only this model [default: all, side by side]
    #[arg(long, ignore_case = true, value_parser = model_parser())]
    model: Option<Model>,
    /// A built-in disk: hdd-7200, cheetah-x15, quantum-viking, vin or ssd
    #[arg(long, value_name = "NAME", default_value = "hdd-7200")]
    disk: Drive,
    /// Take the measured disks and the settings of the pool that this device or image belongs to, or that is mounted here
    #[arg(long, value_name = "DISK", conflicts_with = "disk")]
    pool: Option<PathBuf>,
    /// The number of disks [default: the pool's, or 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MOST_DISKS))]
    disks: Option<u64>,
    /// Find the fewest disks that carry this many streams
    #[arg(long = "streams", value_name = "N", conflicts_with = "disks")]
    #[arg(value_parser = value_parser!(u64).range(1..=MOST_STREAMS))]
    wanted: Option<u64>,
    #[command(flatten)]
    streams: streams::Streams,
    /// The size of a block [default: the pool's, or what mkfs would choose]
    #[arg(long, value_name = "SIZE")]
    block_size: Option<Bytes>,
    /// Copies of each block [default: the pool's, or 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    copies: Option<u8>,
    /// Parity for this many dead disks, instead of copies [default: the pool's, or none]
    #[arg(long, value_name = "N", conflicts_with = "copies")]
    #[arg(value_parser = value_parser!(u8).range(1..=i64::from(MAX_PARITY)))]
    parity: Option<u8>,
    /// Over how many disks a title is striped [default: a mounted pool's, or all]
    #[arg(long, value_name = "N")]
    width: Option<Width>,
    /// Say how many titles' openings this much flash covers [default: a mounted pool's]
    #[arg(long, value_name = "SIZE")]
    fast: Option<Bytes>,
    /// Say how much flash the openings of this many titles need
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MOST_STREAMS))]
    titles: Option<u64>,
    /// How long a sleeping disk takes to answer
    #[arg(long, value_name = "SECONDS", default_value = "8", value_parser = between(0.0, 60.0))]
    spin_up: f64,
    /// The length of a round, for the models that have rounds [default: the pool's, or 1]
    #[arg(long, value_name = "SECONDS", value_parser = between(0.01, 3600.0))]
    round: Option<f64>,
    /// The accepted probability of a late block
    #[arg(long, value_name = "P", default_value_t = Config::default().miss, value_parser = between(1e-15, 0.5))]
    miss: f64,
    /// The part of the capacity that recordings may not take
    #[arg(long, value_name = "PART", default_value = "0", value_parser = between(0.0, 1.0))]
    reserve_read: f64,
    /// The part of the capacity that readers may not take
    #[arg(long, value_name = "PART", default_value = "0", value_parser = between(0.0, 1.0))]
    reserve_write: f64,
    /// Count only what survives the loss of this many disks
    #[arg(long, value_name = "N", default_value_t = 0)]
    reserve_disks: u8,
    /// In a mount: the outer part of each disk that holds titles
    #[arg(long, value_name = "PART", default_value = "1", value_parser = between(0.0, 1.0))]
    fill: f64,
    /// In a mount: its cache= [default: as much as helps]
    #[arg(long, value_name = "SIZE")]
    cache: Option<Bytes>,
    /// What chernoff's paper keeps under --miss: the chance of a late round, or of a stream with many glitches
    #[arg(long, value_enum, default_value = "late")]
    criterion: CriterionName,
    /// With --criterion glitch: the rounds that a stream lasts
    #[arg(long, value_name = "N", default_value_t = 1200, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// With --criterion glitch: this many late rounds are too many for one stream
    #[arg(long, value_name = "N", default_value_t = 12, value_parser = value_parser!(u32).range(1..))]
    glitches: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum CriterionName {
    Late,
    Glitch,
}

fn model_parser() -> impl TypedValueParser<Value = Model> {
    PossibleValuesParser::new(Model::ALL.map(Model::name)).try_map(|name| {
        Model::ALL.into_iter().find(|model| model.name().eq_ignore_ascii_case(&name)).ok_or("no such model")
    })
}

/// A number, which may be written as a percentage.
fn between(low: f64, high: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let (number, unit) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 0.01));
        let value = number.trim().parse::<f64>().ok().map(|value| value * unit);
        let problem = || format!("\"{}\" is not a number from {low:?} to {high:?}", printable(text));
        value.filter(|value| (low..=high).contains(value)).ok_or_else(problem)
    }
}

/// The pool of a disk or a mountpoint. A mounted pool has the root's present protection, and a status.
fn pool_at(path: &Path) -> Result<(Identity, Option<Status>)> {
    let ask = |mountpoint: &Path| Client::connect(mountpoint)?.status();
    let (disk, status) = if path.is_dir() {
        let status = ask(path)?;
        let disk = status.disks.iter().filter(|disk| disk.state.works()).find_map(|disk| disk.device.clone());
        (
            disk.with_context(|| format!("{}: no disk of the pool works", printable_path(path)))?.into(),
            Some(status),
        )
    } else {
        (path.to_owned(), control::mountpoint_of_disk(path).and_then(|mountpoint| ask(&mountpoint).ok()))
    };
    let mut pool = volume::identify(&Device::open(&disk, Access::Peek)?)?;
    let status = status.filter(|status| status.uuid == volume::uuid_text(pool.uuid));
    if let Some(status) = &status {
        pool.settings.protection = status.protection();
    }
    Ok((pool, status))
}

/// The disks and their settings before any flag changes them, what to call them, and the size of their flash.
fn hardware(args: &Args) -> Result<(Plan, String, Option<Bytes>)> {
    let streams = args.streams.resolve()?;
    let Some(path) = &args.pool else {
        let profile = args.disk.profile();
        let block = crate::mkfs::block_size(&[(Bytes(u64::MAX), profile.clone())]);
        return Ok((Plan::new(&[profile], block, streams), args.disk.to_string(), None));
    };
    let (Identity { label, uuid, settings, profiles, calibration, .. }, status) = pool_at(path)?;
    let width =
        status.as_ref().and_then(|status| NonZeroU16::new(status.width?)).map_or(Width::All, Width::Disks);
    let profiles: Vec<_> = profiles.into_iter().map(|(_, profile)| profile).collect();
    let Settings { block, round, protection, .. } = settings;
    let name = if label.is_empty() { volume::uuid_text(uuid) } else { printable(label) };
    Ok((
        Plan { round, protection, width, calibration, ..Plan::new(&profiles, block, streams) },
        format!("pool {name}"),
        status.and_then(|status| Some(status.flash?.size)),
    ))
}

pub fn run(args: Args) -> Result<ExitCode> {
    let (plan, name, flash) = hardware(&args)?;
    let Args { miss, reserve_read, reserve_write, rounds, glitches, .. } = args;
    let reserve_disks = usize::from(args.reserve_disks);
    let plan = Plan {
        block: args.block_size.unwrap_or(plan.block),
        round: args.round.map_or(plan.round, seconds),
        protection: args
            .parity
            .map(Protection::parity)
            .or(args.copies.map(Protection::copies))
            .unwrap_or(plan.protection),
        width: args.width.unwrap_or(plan.width),
        fill: args.fill,
        cache: args.cache,
        config: Config { miss, reserve_read, reserve_write, reserve_disks, ..plan.config },
        criterion: match args.criterion {
            CriterionName::Late => Criterion::Late,
            CriterionName::Glitch => Criterion::Glitch { rounds, glitches },
        },
        ..plan
    };
    ensure!(plan.block.0 >= 512, "a block of {} is less than a sector; give a size such as 1MiB", plan.block);
    ensure!(
        reserve_read + reserve_write <= 1.0,
        "--reserve-read and --reserve-write add up to more than 1; lower one"
    );
    ensure!(glitches <= rounds, "{glitches} glitches cannot happen in {rounds} rounds; raise --rounds");

    let models = args.model.map_or(Model::ALL.to_vec(), |model| vec![model]);
    let report = if let Some(streams) = args.wanted {
        Report::disks_for(&plan, name, &models, streams)?
    } else {
        let (disks, copies) =
            (args.disks.unwrap_or(plan.profiles.len() as u64), plan.protection.copy_count());
        ensure!(
            u64::from(copies) <= disks || !plan.protection.is_parity(),
            "{} needs {copies} disks, not {disks}; raise --disks or lower --parity",
            plan.protection
        );
        ensure!(
            u64::from(copies) <= disks,
            "{copies} copies need {copies} disks, not {disks}; raise --disks or lower --copies"
        );
        ensure!(
            u64::from(args.reserve_disks) < disks,
            "no disk is left after losing {reserve_disks} of {disks}; raise --disks or lower --reserve-disks"
        );
        Report::streams_on(&plan, name, &models, disks)
    };
    let home = Home { flash: args.fast.or(flash), titles: args.titles, spin_up: seconds(args.spin_up) };
    let report = report.with_layout(&plan, models[0], home);
    super::probe::print(&if args.json { serde_json::to_string(&report)? } else { report.to_string() })?;
    Ok(ExitCode::SUCCESS)
}
