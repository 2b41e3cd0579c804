//! How commands reach a running pool: one JSON request and one answer on a Unix socket.

mod address;
mod client;
mod protocol;
mod wire;

pub use client::{Client, ControlError};
pub use protocol::Task;
