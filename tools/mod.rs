//! The `cmfs` command: one module for each subcommand.

mod calibrate;
mod disk;
mod export;
mod fsck;
mod get;
mod import;
mod mount;
mod plan;
mod probe;
mod restripe;
mod scrub;
mod set;
mod simulate;
mod stat;
mod status;
mod top;

use clap::Parser;
use std::process::ExitCode;

/// A continuous-media filesystem: pools hard disks and never starves a stream that it let in.
#[derive(Parser)]
#[command(name = "cmfs", version)]
enum Command {
    Mkfs(crate::mkfs::Args),
    Mount(mount::Args),
    Probe(probe::Args),
    Import(import::Args),
    Restripe(restripe::Args),
    Stat(stat::Args),
    Plan(plan::Args),
    Simulate(simulate::Args),
    Calibrate(calibrate::Args),
    Status(status::Args),
    Top(top::Args),
    Set(set::Args),
    Get(get::Args),
    Scrub(scrub::Args),
    Disk(disk::Args),
    Fsck(fsck::Args),
    Export(export::Args),
}

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Mkfs(args) => crate::mkfs::run(args),
        Command::Mount(args) => mount::run(args),
        Command::Probe(args) => probe::run(args),
        Command::Import(args) => import::run(args),
        Command::Restripe(args) => restripe::run(args),
        Command::Stat(args) => stat::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Calibrate(args) => calibrate::run(args),
        Command::Status(args) => status::run(args),
        Command::Top(args) => top::run(args),
        Command::Set(args) => set::run(args),
        Command::Get(args) => get::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Disk(args) => disk::run(args),
        Command::Fsck(args) => fsck::run(args),
        Command::Export(args) => export::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("cmfs: {error:#}");
        ExitCode::FAILURE
    })
}
