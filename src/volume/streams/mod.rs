//! Every open handle's place among the streams: who is let in, who keeps a place, and who has to wait.

mod admit;
mod begin;
mod linger;
mod reuse;
mod round;
#[cfg(test)]
mod tests;

use super::Options;
use crate::admission::{Gate, Refusal, Served};
use crate::cache::plan::{Plan, plan};
use crate::meta::superblock::Settings;
use crate::scheduler::request::Piece;
use crate::stream::state::{Opener, Stream};
use crate::units::{Rate, StreamId, Time};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

pub struct Refused {
    pub at: Time,
    pub opener: Arc<Opener>,
    /// Safe to print.
    pub file: String,
    pub needed: Rate,
    pub refusal: Refusal,
}

pub struct Streams {
    pub all: FxHashMap<StreamId, Stream>,
    /// Those whose handle is gone, oldest first.
    lingering: VecDeque<StreamId>,
    /// Newest first.
    skims: VecDeque<reuse::Skim>,
    pub gate: Gate,
    pub plan: Plan,
    pub next_round: Time,
    last_round: Time,
    served: Served,
    /// How far the disks could have fallen behind in each of the last rounds.
    cushions: [Duration; 3],
    /// How many wrote lately, and how many of those and of the readers go flat out.
    pub writers: u64,
    pub bulk_writers: u64,
    pub bulk_readers: u64,
    pub refusals: VecDeque<Refused>,
    /// Refusals logged in this round.
    logged: u32,
}

impl Streams {
    pub fn new(options: &Options, settings: &Settings) -> Streams {
        Streams {
            all: FxHashMap::default(),
            lingering: VecDeque::new(),
            skims: VecDeque::new(),
            gate: Gate::new(options.admission.clone()),
            plan: plan(&mut [], options.cache, settings.block, |_, _| 0),
            next_round: Time::NEVER,
            last_round: Time(0),
            served: Served::default(),
            cushions: Default::default(),
            writers: 0,
            bulk_writers: 0,
            bulk_readers: 0,
            refusals: VecDeque::new(),
            logged: 0,
        }
    }

    pub fn note_served(&mut self, piece: &Piece, took: Duration) {
        self.served.bytes.0 += piece.part.len;
        self.served.accesses += u64::from(!piece.positioning.is_zero());
        self.served.busy += took;
    }
}
