//! A directory's entries, ordered by a hash of the name. The hash doubles as the offset that `readdir`
//! hands out, so an offset stays valid whatever else is added or removed.

use crate::units::Ino;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};

pub const MAX_NAME: usize = 255;
/// Names with one hash take consecutive cookies. The lowest cookies are left for `.` and `..`.
const SLOTS: u64 = 16;

#[derive(Default)]
pub struct Directory {
    entries: BTreeMap<u64, (Box<[u8]>, Ino)>,
    name_bytes: u64,
}

/// Keyed by the pool, so that users cannot choose names that collide.
#[derive(Clone, Copy)]
pub struct NameHasher(pub u128);

impl NameHasher {
    fn slots(self, name: &[u8]) -> std::ops::Range<u64> {
        let mut hasher = DefaultHasher::new();
        hasher.write_u128(self.0);
        hasher.write(name);
        let first = ((hasher.finish() >> 2) & !(SLOTS - 1)) + SLOTS;
        first..first + SLOTS
    }
}

pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name != b"."
        && name != b".."
        && !name.iter().any(|b| b"/\0".contains(b))
}

impl Directory {
    pub fn count(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn name_bytes(&self) -> u64 {
        self.name_bytes
    }

    /// The entry's cookie and inode.
    pub fn find(&self, hasher: NameHasher, name: &[u8]) -> Option<(u64, Ino)> {
        let mut near = self.entries.range(hasher.slots(name));
        near.find(|(_, (known, _))| **known == *name).map(|(&cookie, &(_, ino))| (cookie, ino))
    }

    pub fn entry(&self, cookie: u64) -> Option<(&[u8], Ino)> {
        self.entries.get(&cookie).map(|(name, ino)| (&**name, *ino))
    }

    /// Replaces an entry of the same name. False if every cookie for its hash is taken.
    pub fn insert(&mut self, hasher: NameHasher, name: Box<[u8]>, ino: Ino) -> bool {
        let slots = hasher.slots(&name);
        let mut free = slots.start;
        for (&cookie, entry) in self.entries.range_mut(slots.clone()) {
            if entry.0 == name {
                entry.1 = ino;
                return true;
            }
            free += u64::from(cookie == free);
        }
        if free < slots.end {
            self.name_bytes += name.len() as u64;
            self.entries.insert(free, (name, ino));
        }
        free < slots.end
    }

    pub fn remove(&mut self, hasher: NameHasher, name: &[u8]) {
        if let Some((cookie, _)) = self.find(hasher, name) {
            self.entries.remove(&cookie);
            self.name_bytes -= name.len() as u64;
        }
    }

    pub fn after(&self, cookie: u64) -> impl Iterator<Item = (u64, &[u8], Ino)> {
        self.entries.range(cookie.saturating_add(1)..).map(|(&cookie, (name, ino))| (cookie, &**name, *ino))
    }
}
