//! What a disk is asked to do, and how soon.

use crate::units::{Direction, Ino, Rate, StreamId, Time};
use std::ops::Range;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// Slack is shared evenly between flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Flow {
    Stream(StreamId),
    /// Writes to a file that has been closed.
    File(Ino),
    User(u32),
    Pool,
    /// Work that restores lost protection, or makes room that writers will soon need.
    Rebuild,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Haste {
    None,
    /// A small request that a caller is waiting for. It goes first whenever that risks no deadline.
    Prompt,
    /// A stream's first read, or a flush that is due. It may go between the pieces of another access.
    Start,
}

#[derive(Clone, Copy, Debug)]
pub struct Urgency {
    /// When its first byte must be done. Without one it is served from slack.
    pub due: Option<Time>,
    /// The later bytes are due later, at this rate.
    pub pace: Option<Rate>,
    /// When it starts to compete for slack, because a reader will soon be waiting for it.
    pub wanted: Time,
    pub haste: Haste,
    pub flow: Flow,
}

impl Urgency {
    pub fn bulk(flow: Flow) -> Urgency {
        Urgency { due: None, pace: None, wanted: Time(0), haste: Haste::None, flow }
    }

    /// A stream's first read is due at once, so it does not count as late.
    pub fn is_overdue(&self, now: Time) -> bool {
        self.due.is_some_and(|due| due < now) && self.haste != Haste::Start
    }

    pub fn prompt(flow: Flow) -> Urgency {
        Urgency { haste: Haste::Prompt, ..Urgency::bulk(flow) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// None is a flush, which has no address or length.
    pub direction: Option<Direction>,
    pub address: u64,
    pub len: u64,
    /// In the file. Pieces are cut at aligned file offsets, so that each holds whole chunks.
    pub offset: u64,
    pub urgency: Urgency,
}

impl Request {
    /// In the file.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }
}

/// The part of a request that goes to the device in one call.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub id: RequestId,
    pub part: Request,
    /// What the profile predicts. Positioning is zero where the arm is already there.
    pub positioning: Duration,
    pub transfer: Duration,
    /// The piece before it belonged to another request.
    pub begins_access: bool,
}
