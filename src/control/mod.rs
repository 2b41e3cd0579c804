//! How commands reach a mounted pool.
