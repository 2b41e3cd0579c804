//! The record at both ends of every disk: whose disk it is, who else belongs, and where the log lies.

use super::error::PoolError;
use super::log::Segment;
use crate::admission::Calibration;
use crate::disk::buffer::aligned;
use crate::disk::profile::Profile;
use crate::disk::{Disk, PAGE};
use crate::layout::CELL;
use crate::layout::cut::MAX_BLOCK;
use crate::layout::extent::MAX_COPIES;
use crate::units::{Bytes, DiskId};
use serde::{Deserialize, Serialize};
use std::io::IoSliceMut;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub const MAGIC: &[u8; 8] = b"cmfs\0\x01sb";
pub const VERSION: u32 = 1;
/// The room for a superblock at each end.
pub const SLOT: u64 = 512 << 10;
pub const MIN_DISK_SIZE: u64 = 16 << 20;
const MAX_DISK_SIZE: u64 = 1 << 52;
pub const MAX_DISKS: usize = 256;
pub const MAX_LABEL: usize = 255;
/// Magic, version, the body's length, and a CRC32C of the rest of the header and the body.
const HEADER: usize = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub label: String,
    pub copies: u8,
    pub block: Bytes,
    /// The playing time of a constant-time block.
    pub round: Duration,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Tells this disk from an earlier one in the same slot.
    pub serial: u64,
    /// The path that it last had, to name it when it is missing.
    pub name: String,
    pub size: Bytes,
    pub profile: Arc<Profile>,
    /// The last generation that was sent to it.
    pub generation: u64,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Settled,
    /// Newly added, and still owed its share of the old blocks.
    Filling,
    Leaving {
        successor: Option<DiskId>,
    },
}

/// The same on every disk of one generation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pool {
    pub uuid: u128,
    pub generation: u64,
    pub settings: Settings,
    /// By slot.
    pub members: Vec<Option<Member>>,
    pub log: Vec<Segment>,
    pub calibration: Vec<Calibration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Superblock {
    pub disk: DiskId,
    pub pool: Pool,
}

impl Settings {
    pub fn check(&self) -> Result<(), String> {
        let Settings { label, copies, block, round } = self;
        if label.len() > MAX_LABEL {
            Err(format!("the label is {} bytes long; keep it to {MAX_LABEL}", label.len()))
        } else if !(1..=MAX_COPIES).contains(copies) {
            Err(format!("{copies} copies cannot be kept; choose 1 to {MAX_COPIES}"))
        } else if !(CELL..=MAX_BLOCK).contains(&block.0) || !block.0.is_multiple_of(CELL) {
            Err(format!("a block cannot be {} bytes; choose a multiple of 512KiB up to 256MiB", block.0))
        } else if !(0.1..=60.0).contains(&round.as_secs_f64()) {
            Err(format!("a round cannot last {round:?}; choose 0.1 to 60 seconds"))
        } else {
            Ok(())
        }
    }
}

impl Member {
    /// What lies between the superblocks.
    pub fn area(&self) -> Range<u64> {
        SLOT..self.size.0 - SLOT
    }

    pub fn superblock_addresses(&self) -> [u64; 2] {
        [0, self.size.0 - SLOT]
    }

    pub fn is_sane(&self) -> bool {
        (MIN_DISK_SIZE..=MAX_DISK_SIZE).contains(&self.size.0)
            && self.size.0.is_multiple_of(PAGE)
            && self.profile.is_sane()
    }
}

impl Pool {
    pub fn member(&self, disk: DiskId) -> Option<&Member> {
        self.members.get(disk.index())?.as_ref()
    }

    pub fn each_member(&self) -> impl Iterator<Item = (DiskId, &Member)> {
        (0..).zip(&self.members).filter_map(|(slot, member)| Some((DiskId(slot), member.as_ref()?)))
    }

    /// Whole pages. None if it has outgrown its slot.
    pub fn encode_for(&self, disk: DiskId) -> Option<Vec<u8>> {
        let mut bytes = postcard::to_extend(&(disk, self), vec![0; HEADER]).ok()?;
        let body_len = (bytes.len() - HEADER) as u32;
        bytes[..8].copy_from_slice(MAGIC);
        bytes[8..12].copy_from_slice(&VERSION.to_le_bytes());
        bytes[12..16].copy_from_slice(&body_len.to_le_bytes());
        let sum = checksum(&bytes);
        bytes[16..HEADER].copy_from_slice(&sum.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(PAGE as usize), 0);
        (bytes.len() as u64 <= SLOT).then_some(bytes)
    }
}

fn checksum(bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(&bytes[..16]), &bytes[HEADER..])
}

/// In rising order of how much it tells the user.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unusable {
    Absent,
    Damaged,
    /// `proven` by a checksum that this format can verify.
    Newer {
        proven: bool,
        version: u32,
    },
}

impl Superblock {
    pub fn decode(slot: &[u8]) -> Result<Superblock, Unusable> {
        if slot.len() < HEADER || !slot.starts_with(MAGIC) {
            return Err(Unusable::Absent);
        }
        let word = |at: usize| u32::from_le_bytes([slot[at], slot[at + 1], slot[at + 2], slot[at + 3]]);
        let whole = slot.get(..HEADER + word(12) as usize).filter(|bytes| checksum(bytes) == word(16));
        if word(8) > VERSION {
            return Err(Unusable::Newer { proven: whole.is_some(), version: word(8) });
        }
        let decoded = whole.and_then(|bytes| postcard::from_bytes::<Superblock>(&bytes[HEADER..]).ok());
        decoded.filter(Superblock::is_sane).ok_or(Unusable::Damaged)
    }

    fn is_sane(&self) -> bool {
        let pool = &self.pool;
        pool.members.len() <= MAX_DISKS
            && pool.generation < 1 << 62
            && pool.settings.check().is_ok()
            && pool.member(self.disk).is_some()
            && pool.each_member().all(|(_, member)| member.is_sane())
            && pool.log.iter().all(Segment::is_sane)
            && pool.calibration.iter().all(calibration_is_sane)
    }

    pub fn serial(&self) -> u64 {
        self.pool.member(self.disk).map_or(0, |member| member.serial)
    }

    /// The newer of a disk's two, and whether the other is damaged.
    pub fn read(disk: &dyn Disk) -> Result<(Superblock, bool), PoolError> {
        let name = || disk.name().to_owned();
        if disk.size() < 2 * SLOT {
            return Err(PoolError::NotFormatted { disk: name() });
        }
        let (mut slot, mut failure) = (aligned(SLOT as usize), None);
        let mut read = |address: u64| match disk.read(address, &mut [IoSliceMut::new(&mut slot)]) {
            Ok(()) => Superblock::decode(&slot),
            Err(error) => {
                failure = Some(error);
                Err(Unusable::Damaged)
            }
        };
        let front = read(0);
        // A disk that has grown keeps its second superblock where its end used to be.
        let size = front
            .as_ref()
            .ok()
            .and_then(|front| front.pool.member(front.disk))
            .map_or(disk.size(), |m| m.size.0);
        if size > disk.size() {
            return Err(PoolError::Shrunk { disk: name() });
        }
        match (front, read(size - SLOT)) {
            (Err(Unusable::Newer { proven: true, version }), _)
            | (_, Err(Unusable::Newer { proven: true, version })) => {
                Err(PoolError::NewerFormat { disk: name(), version })
            }
            (Ok(front), Ok(back)) => {
                let newer = back.serial() == front.serial() && back.pool.generation > front.pool.generation;
                Ok((if newer { back } else { front }, false))
            }
            (Ok(only), Err(_)) | (Err(_), Ok(only)) => Ok((only, true)),
            (Err(front), Err(back)) => Err(match (front.max(back), failure) {
                (Unusable::Newer { version, .. }, _) => PoolError::NewerFormat { disk: name(), version },
                (_, Some(error)) => PoolError::Io { disk: name(), error },
                (Unusable::Damaged, None) => PoolError::DamagedSuperblock { disk: name() },
                (Unusable::Absent, None) => PoolError::NotFormatted { disk: name() },
            }),
        }
    }
}

pub fn uuid_text(uuid: u128) -> String {
    let hex = format!("{uuid:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

pub fn calibration_is_sane(entry: &Calibration) -> bool {
    entry.rate.0 > 0 && entry.single_file > 0 && entry.unique_files > 0
}
