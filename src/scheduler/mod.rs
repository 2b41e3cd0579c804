//! One deadline queue for each disk, and its measured service times.

pub mod order;
pub mod queue;
pub mod request;
pub mod spacing;
pub mod timing;

pub use order::Order;
