//! The pool as a whole: its disks and their health, its space, and its commits.

pub mod census;
mod checkpoint;
pub mod commit;
pub mod damage;
pub mod drive;
pub mod format;
mod health;
pub mod history;
pub mod members;
mod mounting;
pub mod placing;
mod segments;
pub mod space;
