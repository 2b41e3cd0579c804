//! `open`, `create` and `release`: the only calls that can refuse.

use super::types::{HandleId, Mode, Node, Opened, Reuse, Stat};
use crate::stream::state::{Opener, Priority, Stream};
use crate::units::{Ino, StreamId, Time};
use crate::volume::limits::{LONGEST_WAIT, MAX_HANDLES, MAX_HANDLES_A_USER};
use crate::volume::{Engine, Error, Reply, Result};
use rustc_hash::FxHashMap;
use std::sync::Arc;
use std::time::Duration;

/// The kernel can deliver a `release` after the same program's next `open`.
const RELEASE_LAG: Duration = Duration::from_millis(40);
/// A file that was only just closed is opened without a rate if probing takes longer than this.
const PROBE_WAIT: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 1024;

#[derive(Clone, Copy)]
pub struct Handle {
    pub ino: Ino,
    pub reader: Option<StreamId>,
    pub writer: Option<StreamId>,
    uid: u32,
}

struct WaitingOpen {
    ino: Ino,
    mode: Mode,
    opener: Opener,
    reply: Reply<Opened>,
    /// It waits for a probe, and after that perhaps for room.
    for_probe: bool,
    until: Time,
}

#[derive(Default)]
pub struct Handles {
    pub open: FxHashMap<HandleId, Handle>,
    by_user: FxHashMap<u32, usize>,
    /// Oldest first.
    waiting: Vec<WaitingOpen>,
    next_expiry: Option<Time>,
}

impl Handles {
    pub fn next_timer(&self) -> Time {
        self.next_expiry.unwrap_or(Time::NEVER)
    }

    fn wait(&mut self, open: WaitingOpen) {
        self.next_expiry = Some(self.next_timer().min(open.until));
        self.waiting.push(open);
    }

    fn check_limit(&self, uid: u32) -> Result<()> {
        let own = if uid == 0 { 0 } else { self.by_user.get(&uid).copied().unwrap_or(0) };
        if self.open.len() < MAX_HANDLES && own < MAX_HANDLES_A_USER {
            Ok(())
        } else {
            Err(Error::TooManyHandles)
        }
    }
}

impl Engine {
    pub fn open(&mut self, ino: Ino, mode: Mode, opener: &Opener, reply: Reply<Opened>) {
        let for_probe = !mode.write && opener.priority != Priority::Background && self.hurry_probe(ino);
        let until = self.now + if for_probe { PROBE_WAIT } else { self.patience() };
        let open = WaitingOpen { ino, mode, opener: opener.clone(), reply, for_probe, until };
        if for_probe && self.handles.waiting.len() < MAX_WAITING {
            self.handles.wait(open);
        } else {
            self.try_waiting(open);
        }
    }

    fn patience(&self) -> Duration {
        self.options.admission_wait.clamp(RELEASE_LAG, LONGEST_WAIT * 30)
    }

    /// False if it has to wait on.
    fn try_waiting(&mut self, open: WaitingOpen) -> bool {
        let last_try = open.until <= self.now || self.handles.waiting.len() >= MAX_WAITING;
        match self.open_now(open.ino, open.mode, &open.opener, last_try) {
            Err(Error::Refused(_)) if !last_try => {
                self.handles.wait(open);
                return false;
            }
            result => self.answer(open.reply, result),
        }
        true
    }

    /// Called when room may have opened, a probe has ended, or a wait has run out.
    pub(in crate::volume) fn retry_opens(&mut self) {
        self.handles.next_expiry = None;
        let mut room = true;
        for mut open in std::mem::take(&mut self.handles.waiting) {
            let expired = open.until <= self.now;
            if open.for_probe && (expired || !self.hurry_probe(open.ino)) {
                (open.for_probe, open.until) = (false, self.now + self.patience());
                self.try_waiting(open);
            } else if !open.for_probe && (room || expired) {
                room &= self.try_waiting(open);
            } else {
                self.handles.wait(open);
            }
        }
    }

    pub(super) fn open_now(
        &mut self, ino: Ino, mode: Mode, opener: &Opener, last_try: bool,
    ) -> Result<Opened> {
        self.check_file(ino)?;
        self.handles.check_limit(opener.uid)?;
        let inode = self.inode(ino)?;
        if self.orphans.is_emptied(ino) {
            return Err(Error::Stale);
        }
        let (dir, opener) = (inode.parent, Arc::new(opener.clone()));
        let writer = if mode.write {
            self.check_writable()?;
            let name = self.tree.path(ino).filter(|_| self.size(ino) == 0);
            Some(self.begin_writing(ino, dir, name.as_deref(), &opener, last_try)?)
        } else {
            None
        };
        self.open_with(ino, mode, opener, writer, last_try)
    }

    /// Never waits, since the kernel holds the directory's lock meanwhile.
    pub fn create(
        &mut self, dir: Ino, name: &[u8], node: Node, mode: Mode, opener: &Opener,
    ) -> Result<(Stat, Opened)> {
        self.check_new_name(dir, name)?;
        self.handles.check_limit(opener.uid)?;
        let (ino, opener) = (self.tree.ledger.next_ino, Arc::new(opener.clone()));
        let writer =
            mode.write.then(|| self.begin_writing(ino, dir, Some(name), &opener, true)).transpose()?;
        let stat = self.make(dir, name, node)?;
        Ok((stat, self.open_with(ino, mode, opener, writer, true)?))
    }

    fn open_with(
        &mut self, ino: Ino, mode: Mode, opener: Arc<Opener>, writer: Option<Stream>, last_try: bool,
    ) -> Result<Opened> {
        // The writer comes first: a program is never refused a file that it is writing.
        let writer = writer.map(|stream| self.add_stream(stream));
        let reader = mode.read.then(|| self.begin_reading(ino, &opener, last_try)).transpose()?;
        let has_rate = reader.is_some_and(|id| self.streams.all[&id].index.is_some());

        let handle = HandleId(self.fresh_id());
        self.handles.open.insert(handle, Handle { ino, reader, writer, uid: opener.uid });
        *self.handles.by_user.entry(opener.uid).or_default() += 1;
        let file = self.file(ino);
        file.handles += 1;
        file.writers += u32::from(mode.write);
        let reuse = reader.filter(|_| !mode.write).map_or(Reuse::Never, |id| self.decide_reuse(id));
        Ok(Opened { handle, size: self.size(ino), has_rate, reuse })
    }

    pub fn release(&mut self, handle: HandleId) {
        let Some(Handle { ino, reader, writer, uid }) = self.handles.open.remove(&handle) else { return };
        self.handles.by_user.entry(uid).and_modify(|count| *count -= 1);
        let file = self.file(ino);
        file.handles -= 1;
        file.writers -= u32::from(writer.is_some());
        let finished = writer.is_some() && file.writers == 0;
        file.index_declared &= !finished;
        self.reap(ino);
        if finished {
            self.finish_writing(ino);
            self.queue_probe(ino);
        }
        reader.into_iter().chain(writer).for_each(|stream| self.close_stream(stream));
        self.settle(ino);
    }
}
