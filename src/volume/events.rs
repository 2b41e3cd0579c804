//! What people should hear of without having to ask.

/// Events that may wait for a listener. More are dropped; the log has them all.
pub const MAX_EVENTS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EventKind {
    /// Also a disk that is absent at mount.
    DiskFailed,
    DiskFailing,
    DiskReturned,
    Damage,
    JobFinished,
    JobFailed,
    PoolFailed,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: EventKind,
    /// One line, safe to print.
    pub message: String,
}

impl EventKind {
    /// What the `on_event=` program is told, so it may not change.
    pub fn name(self) -> &'static str {
        match self {
            EventKind::DiskFailed => "disk_failed",
            EventKind::DiskFailing => "disk_failing",
            EventKind::DiskReturned => "disk_returned",
            EventKind::Damage => "damage",
            EventKind::JobFinished => "job_finished",
            EventKind::JobFailed => "job_failed",
            EventKind::PoolFailed => "pool_failed",
        }
    }

    pub(super) fn level(self) -> log::Level {
        match self {
            EventKind::JobFinished => log::Level::Info,
            EventKind::DiskReturned => log::Level::Warn,
            _ => log::Level::Error,
        }
    }
}
