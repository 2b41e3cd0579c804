//! Who has opened a file.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Priority {
    Realtime,
    #[default]
    Normal,
    Background,
}

#[derive(Clone, Debug, Default)]
pub struct Opener {
    pub uid: u32,
    pub pid: u32,
    pub thread: u32,
    pub program: String,
    pub priority: Priority,
    /// The name that a server gave the viewer for whom it opens.
    pub viewer: Option<Box<[u8]>>,
}

impl Opener {
    /// Whether both may act for one viewer. The process says nothing, since servers have many.
    pub fn may_be(&self, other: &Opener) -> bool {
        (self.uid, self.priority, &self.viewer) == (other.uid, other.priority, &other.viewer)
    }

    pub fn is_same_process(&self, other: &Opener) -> bool {
        (self.pid, self.uid) == (other.pid, other.uid)
    }
}
