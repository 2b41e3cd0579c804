//! Kernel requests in, replies out. No other module knows `fuser` or errno.

mod convert;
mod filesystem;
mod opener;
mod page_cache;
mod privileges;
mod session;

pub use opener::BackgroundPrograms;
pub use page_cache::PageCache;
pub use session::{Mount, Settings, clear_dead_mounts};
