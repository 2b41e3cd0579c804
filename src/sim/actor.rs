//! The programs that use a simulated pool. Each decides its next move from the time and its last answer.

use super::title::Title;
use crate::units::{Bytes, Ino, MIB, Rate, Time, seconds};
use std::time::Duration;

/// Seconds. A viewer starts once it holds the first and then keeps the second, which a recorder may
/// also fall behind by.
const START_BUFFER: f64 = 0.5;
const BUFFER: f64 = 2.0;
/// Seconds moved by one request, while the buffer is short and once it is not.
const SMALL_STEP: f64 = 0.125;
const STEP: f64 = 0.5;
/// What a copy moves with each request, and the time that it spends on those bytes itself.
const COPY_REQUEST: u64 = MIB;
const COPY_PAUSE: Duration = Duration::from_micros(500);

#[derive(Clone, Debug)]
pub enum Role {
    Viewer(Ino, Title),
    Recorder(Rate),
    /// Reads a file flat out, again and again.
    CopyOut(Ino, Bytes),
    /// Writes a file flat out, starting over at this size.
    CopyIn(Bytes),
}

/// One program's appearance.
#[derive(Clone, Debug)]
pub struct Part {
    pub role: Role,
    pub arrives: Time,
    /// A viewer also leaves when its title ends.
    pub leaves: Time,
    /// When a viewer pauses, and for how long.
    pub pause: Option<(Time, Duration)>,
}

impl Part {
    pub fn new(role: Role, arrives: Time) -> Part {
        Part { role, arrives, leaves: Time::NEVER, pause: None }
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.role, Role::Viewer(..) | Role::Recorder(_))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Fate {
    #[default]
    Expected,
    Admitted,
    /// With what had run out.
    Refused(&'static str),
    Failed(String),
}

pub enum Move {
    Sleep(Time),
    Transfer { offset: u64, len: u64 },
    Leave,
}

pub struct Actor {
    pub part: Part,
    pub fate: Fate,
    /// Times that a viewer's buffer ran empty, or a recorder's full.
    pub stalls: u64,
    pub startup: Option<Duration>,
    pub moved: u64,
    /// Playing time transferred, and what the request in flight will make it.
    reached: f64,
    reaching: f64,
    /// When playing time zero was, given all pauses and stalls since. None until playback starts.
    origin: Option<Time>,
}

impl Actor {
    pub fn new(part: Part) -> Actor {
        let (reached, reaching) = (0.0, 0.0);
        Actor {
            part,
            fate: Fate::Expected,
            stalls: 0,
            startup: None,
            moved: 0,
            reached,
            reaching,
            origin: None,
        }
    }

    /// Playing time transferred beyond the clock.
    fn ahead(&self, now: Time) -> f64 {
        self.reached - self.origin.map_or(0.0, |origin| now.as_secs_f64() - origin.as_secs_f64())
    }

    /// Whether it is past the time by which its request had to be answered.
    pub fn is_starved(&self, now: Time) -> bool {
        self.reaching > self.reached
            && match self.part.role {
                Role::Viewer(..) if self.origin.is_none() => now > self.part.arrives + seconds(5.0 * BUFFER),
                Role::Viewer(..) => self.ahead(now) < 0.0,
                Role::Recorder(_) => self.ahead(now) < -BUFFER - STEP,
                Role::CopyOut(..) | Role::CopyIn(_) => false,
            }
    }

    /// Takes in the answer to its last request, and says when it is ready for the next.
    pub fn transferred(&mut self, now: Time, bytes: u64) -> Time {
        let starved = self.is_starved(now);
        self.stalls += u64::from(starved);
        self.moved += bytes;
        match &self.part.role {
            Role::Viewer(_, title) if self.origin.is_none() => {
                self.origin = (self.reaching >= START_BUFFER.min(title.seconds())).then_some(now);
                self.startup = self.origin.map(|origin| origin.since(self.part.arrives));
            }
            Role::CopyOut(..) | Role::CopyIn(_) => return now + COPY_PAUSE,
            _ if starved => self.origin = Some(now - seconds(self.reached)),
            _ => {}
        }
        self.reached = self.reaching;
        now
    }

    pub fn next_move(&mut self, now: Time) -> Move {
        if now >= self.part.leaves {
            return Move::Leave;
        }
        if let Some((_, length)) = self.part.pause.take_if(|(at, _)| *at <= now) {
            self.origin = self.origin.map(|origin| origin + length);
            return Move::Sleep(now + length);
        }
        let (ready, end) = match &self.part.role {
            Role::Viewer(_, title) if self.reached >= title.seconds() => return Move::Leave,
            Role::Viewer(_, title) => {
                self.reaching = self.reached + if self.ahead(now) < BUFFER / 2.0 { SMALL_STEP } else { STEP };
                let room =
                    self.origin.map_or(now, |origin| origin + seconds(self.reaching) - seconds(BUFFER));
                (room, title.offset_at(self.reaching))
            }
            Role::Recorder(rate) => {
                self.reaching = self.reached + STEP;
                let captured = *self.origin.get_or_insert(now) + seconds(self.reaching);
                (captured, (rate.as_f64() * self.reaching) as u64)
            }
            Role::CopyOut(_, size) | Role::CopyIn(size) => {
                let offset = self.moved % size.0.max(1);
                return Move::Transfer { offset, len: COPY_REQUEST.min(size.0 - offset) };
            }
        };
        if ready > now {
            return Move::Sleep(ready);
        }
        Move::Transfer { offset: self.moved, len: end.saturating_sub(self.moved) }
    }
}
