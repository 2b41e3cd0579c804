//! The volume's results as replies to the kernel.

use super::convert::{TTL, attributes, errno, ttl};
use crate::volume::{Error, Reply, Stat};
use fuser::{Errno, Generation, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyWrite, ReplyXattr};

/// Always zero, because inode numbers are never reused.
pub const GENERATION: Generation = Generation(0);

pub fn entry(reply: ReplyEntry, outcome: Result<Stat, Error>) {
    match outcome {
        Ok(stat) => reply.entry_with_ttls(&ttl(&stat), &TTL, &attributes(&stat), GENERATION),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn attr(reply: ReplyAttr, outcome: Result<Stat, Error>) {
    match outcome {
        Ok(stat) => reply.attr(&ttl(&stat), &attributes(&stat)),
        Err(error) => reply.error(errno(error)),
    }
}

fn done(reply: ReplyEmpty, outcome: Result<(), Error>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn done_later(reply: ReplyEmpty) -> Reply<()> {
    Box::new(move |outcome| done(reply, outcome))
}

pub fn written(reply: ReplyWrite, outcome: Result<u32, Error>) {
    match outcome {
        Ok(length) => reply.written(length),
        Err(error) => reply.error(errno(error)),
    }
}

/// A `room` of zero means that the caller is asking for the value's size.
pub fn xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>, Error>) {
    match outcome {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(error) => reply.error(errno(error)),
    }
}
