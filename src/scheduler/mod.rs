//! One deadline queue for each disk, and a record of how the disk keeps time.

pub mod order;
pub mod queue;
pub mod request;
pub mod spacing;
pub mod timing;

pub use order::Order;
