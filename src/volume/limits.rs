//! The limits that programs can meet. `docs/semantics.md` lists them.

use crate::units::Bytes;
use std::time::Duration;

pub use crate::layout::extent::MAX_FILE_SIZE;
pub use crate::layout::protection::{MAX_COPIES, MAX_PARITY};
pub use crate::meta::directory::MAX_NAME;
pub use crate::meta::tree::MAX_XATTRS;

pub const MAX_SYMLINK: usize = 4095;
pub const MAX_LINKS: u32 = 1 << 20;
pub const MAX_XATTR_NAME: usize = 255;
pub const MAX_XATTR_VALUE: usize = 64 << 10;
/// Names and values together, on one inode.
pub const MAX_XATTR_BYTES: usize = 256 << 10;
/// The kernel cannot list more names than this.
pub const MAX_XATTR_LIST: usize = 64 << 10;
pub const MAX_HANDLES: usize = 65_536;
/// So that no one user but root can take them all.
pub const MAX_HANDLES_A_USER: usize = 32_768;
/// From this size on, a file is taken to be read once and in large pieces.
pub const LARGE_FILE: u64 = 64 << 20;
pub const MIN_CACHE: u64 = 4 << 20;
/// The least that users may give, which leaves room for streams beside what the engine needs.
pub const LEAST_CACHE: Bytes = Bytes(4 * MIN_CACHE);
/// A call that has waited this long for the disks fails.
pub const LONGEST_WAIT: Duration = Duration::from_secs(120);
