//! A referee that knows nothing of the filesystem under test: it offers block storage with
//! hard-disk timing below, and plays media through plain POSIX calls above.

mod disks;
mod drive;
mod media;
mod micro;
mod motor;
mod platter;
mod play;
mod turnover;

use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Serve emulated disks as image files until unmounted.
    Disks(disks::Args),
    /// Write a library of self-checking WAV files.
    Fill(media::Args),
    /// Play and record in real time; print one line of JSON.
    Play(play::Args),
    /// Record in segments, deleting the oldest for room; print one line of JSON.
    Turnover(turnover::Args),
    /// Check every byte of the titles and recordings; print one line of JSON.
    Check(media::CheckArgs),
    /// Time one handle's first pass over a file that another has just read; print the MB/s.
    FirstPass(micro::FirstPassArgs),
    /// Create small files; print the seconds taken.
    Create(micro::CreateArgs),
}

fn main() -> std::io::Result<()> {
    match Command::parse() {
        Command::Disks(args) => disks::serve(&args),
        Command::Fill(args) => media::fill(&args),
        Command::Play(args) => play::run(&args),
        Command::Turnover(args) => turnover::run(&args),
        Command::Check(args) => media::check(&args),
        Command::FirstPass(args) => micro::first_pass(&args),
        Command::Create(args) => micro::create(&args),
    }
}
