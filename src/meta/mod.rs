//! The tree in memory, and the log and superblocks that make it durable. `docs/format.md` specifies them.

pub mod assemble;
pub mod directory;
pub mod error;
pub mod inode;
pub mod log;
pub mod record;
pub mod superblock;
pub mod tree;
