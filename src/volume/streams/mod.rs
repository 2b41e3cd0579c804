//! Every open handle's place among the streams: who is let in, who keeps a reservation, what is read ahead for
//! whom, and how memory is shared out. Of where bytes lie it knows only what they cost each disk.

mod admit;
mod begin;
mod evict;
mod linger;
mod read;
mod report;
mod reuse;
mod review;
mod start;
#[cfg(test)]
pub mod tests;

pub use reuse::Reuse;

use super::blocks::{BlockEvent, Blocks, BlocksCtx};
use super::buffers::{BufferEvent, Buffers, BuffersCtx};
use super::catalog::Catalog;
use super::disks::{DiskEvent, Disks};
use super::env::Env;
use super::space::Space;
use super::status::Counters;
use crate::admission::{Gate, Refusal};
use crate::cache::plan::{Plan, plan};
use crate::scheduler::request::Flow;
use crate::stream::state::{Opener, Standing, Stream};
use crate::units::{Bytes, Direction, Ino, Rate, StreamId, Time};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

pub enum StreamEvent {
    /// A reservation has ended, so an `open` that was refused may fit now.
    RoomFreed,
    /// Another second has passed in which something was going on.
    Reviewed,
}

struct Refused {
    pub at: Time,
    pub opener: Arc<Opener>,
    /// Safe to print.
    pub file: String,
    pub needed: Rate,
    pub refusal: Refusal,
}

/// How many streams wrote lately, and how many of those and of the readers go flat out.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub writers: u64,
    pub bulk_writers: u64,
    pub bulk_readers: u64,
}

pub struct Streams {
    all: FxHashMap<StreamId, Stream>,
    by_file: FxHashMap<Ino, Vec<StreamId>>,
    last_id: u64,
    /// Those whose handle is gone, oldest first.
    lingering: VecDeque<StreamId>,
    /// Newest first.
    skims: VecDeque<reuse::Skim>,
    starts: start::Starts,
    gate: Gate,
    plan: Plan,
    next_review: Time,
    last_review: Time,
    /// How far the disks could have fallen behind at each of the last reviews.
    cushions: [Duration; 3],
    activity: Activity,
    refusals: VecDeque<Refused>,
    /// Refusals logged since the last review.
    logged: u32,
    counters: Counters,
    events: VecDeque<StreamEvent>,
}

pub struct StreamsCtx<'a> {
    pub(super) env: &'a Env,
    pub(super) disks: &'a mut Disks,
    pub(super) space: &'a mut Space,
    pub(super) catalog: &'a mut Catalog,
    pub(super) blocks: &'a mut Blocks,
    pub(super) buffers: &'a mut Buffers,
    pub(super) streams: &'a mut Streams,
}

impl Streams {
    pub fn new(env: &Env) -> Streams {
        Streams {
            all: FxHashMap::default(),
            by_file: FxHashMap::default(),
            last_id: 0,
            lingering: VecDeque::new(),
            skims: VecDeque::new(),
            starts: start::Starts::default(),
            gate: Gate::new(env.options.admission.clone()),
            plan: plan(&mut [], env.options.cache, env.settings.block, |_, _| 0),
            next_review: Time::NEVER,
            last_review: Time(0),
            cushions: Default::default(),
            activity: Activity::default(),
            refusals: VecDeque::new(),
            logged: 0,
            counters: Counters::default(),
            events: VecDeque::new(),
        }
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.all.get(&id)
    }

    pub fn each(&self) -> impl Iterator<Item = &Stream> {
        self.all.values()
    }

    /// Lingering ones too.
    fn of_file(&self, ino: Ino) -> impl Iterator<Item = &Stream> {
        self.by_file.get(&ino).into_iter().flatten().filter_map(|id| self.all.get(id))
    }

    pub fn add(&mut self, stream: Stream) -> StreamId {
        let id = stream.id;
        self.by_file.entry(stream.ino).or_default().push(id);
        self.all.insert(id, stream);
        id
    }

    pub fn plan(&self) -> Plan {
        self.plan
    }

    pub fn activity(&self) -> Activity {
        self.activity
    }

    /// Only those that streams keep.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// What everything that goes flat out may hold together. It may not displace the rest of the cache.
    pub fn bulk_memory(&self, env: &Env) -> u64 {
        self.plan.bulk.0.min(env.options.cache.0 / 2)
    }

    /// Whether the file is being written with a reservation.
    pub fn is_recording(&self, ino: Ino) -> bool {
        self.of_file(ino)
            .any(|stream| stream.direction == Direction::Write && stream.standing == Standing::Reserved)
    }

    /// The flow of the file's writer, if it has one, and whether its reservation covers `bytes` more.
    pub fn charge_write(&mut self, ino: Ino, bytes: Bytes, now: Time) -> Option<(Flow, bool)> {
        let id = self.of_file(ino).find(|stream| stream.direction == Direction::Write)?.id;
        self.all.get_mut(&id).map(|stream| (stream.flow, stream.claim_write(bytes, now)))
    }

    pub fn note_wait(&mut self, id: StreamId, waited: Duration) {
        self.all.entry(id).and_modify(|stream| stream.pace.waited(waited));
    }

    pub fn next_event(&mut self) -> Option<StreamEvent> {
        self.events.pop_front()
    }

    pub fn next_timer(&self) -> Time {
        self.next_review.min(self.starts.next_timer())
    }

    pub fn on_buffer_event(&mut self, event: &BufferEvent) {
        match *event {
            BufferEvent::Waited(id, waited) => self.note_wait(id, waited),
            // An access counts once, however many of its pieces are late.
            BufferEvent::Late(id, request) => {
                if let Some(stream) = self.all.get_mut(&id)
                    && stream.last_late.replace(request) != Some(request)
                {
                    stream.late += 1;
                    self.counters.late_reads += 1;
                }
            }
        }
    }

    pub fn on_block_event(&mut self, event: &BlockEvent) {
        if let BlockEvent::Cancelled { ino, offset } = *event {
            self.rewind(ino, offset);
        }
    }
}

impl StreamsCtx<'_> {
    fn blocks(&mut self) -> BlocksCtx<'_> {
        let StreamsCtx { env, disks, space, catalog, blocks, .. } = self;
        BlocksCtx { env, disks, space, catalog, blocks }
    }

    fn buffers(&mut self) -> BuffersCtx<'_> {
        let StreamsCtx { env, disks, space, catalog, blocks, buffers, .. } = self;
        BuffersCtx { env, disks, space, catalog, blocks, buffers }
    }

    fn size(&self, ino: Ino) -> u64 {
        self.buffers.size(self.catalog.tree(), ino)
    }

    pub fn run_timers(&mut self) {
        if self.streams.next_review <= self.env.now {
            self.review();
        }
        if self.streams.starts.next_timer() <= self.env.now {
            self.release_starts();
        }
    }

    pub fn on_disk_event(&mut self, event: &DiskEvent) {
        match event {
            DiskEvent::Allocated => self.make_room(0),
            DiskEvent::Unwell { worsened: true, .. } | DiskEvent::Failed(_) => self.shed_load(),
            _ => {}
        }
    }
}
