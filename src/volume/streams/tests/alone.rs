//! Streams, with only the components below them.

use crate::stream::opener::Opener;
use crate::units::{Ino, Rate};
use crate::volume::blocks::tests as blocks;
use crate::volume::buffers::Buffers;
use crate::volume::catalog::tests as catalog;
use crate::volume::disks::tests::Rack;
use crate::volume::error::Error;
use crate::volume::streams::begin::steady_index;
use crate::volume::streams::{IfFull, Streams, StreamsCtx};
use std::sync::Arc;

pub struct Fixture {
    below: blocks::Fixture,
    buffers: Buffers,
    streams: Streams,
}

impl Fixture {
    /// With one stored file.
    pub fn new() -> (Fixture, Ino) {
        let (below, ino) = blocks::Fixture::new();
        let env = &below.below.rack.env;
        (Fixture { buffers: Buffers::new(env), streams: Streams::new(env), below }, ino)
    }

    pub fn ctx(&mut self) -> StreamsCtx<'_> {
        let Fixture { below: blocks::Fixture { below, blocks }, buffers, streams } = self;
        let catalog::Fixture { rack: Rack { env, disks, .. }, space, catalog } = below;
        StreamsCtx { env, disks, space, catalog, blocks, buffers, streams }
    }
}

#[test]
fn readers_are_let_in_for_as_long_as_there_is_said_to_be_room() {
    let (mut fixture, rate) = (Fixture::new().0, Rate(10_000_000));
    for pid in 1..=u32::MAX {
        let ino = fixture.below.below.add_file(pid.to_string().as_bytes());
        let (mut streams, opener) = (fixture.ctx(), Arc::new(Opener { pid, ..Opener::default() }));
        let had_room = streams.has_room_for(1, rate);
        let outcome = streams.begin_reading(ino, Some(steady_index(rate)), &opener, IfFull::Refuse);
        assert_eq!(outcome.is_ok(), had_room, "reader {pid}");
        if let Err(error) = outcome {
            assert!(pid > 3 && matches!(error, Error::Refused(_)), "reader {pid}: {error}");
            assert!(
                streams.begin_reading(ino, None, &opener, IfFull::Refuse).is_ok(),
                "it has no rate, so it is no stream"
            );
            return;
        }
    }
}
