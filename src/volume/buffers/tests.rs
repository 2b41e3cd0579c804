//! Buffers, with only the components below them.

use super::{Buffers, BuffersCtx, Recipient, Source};
use crate::disk::PAGE;
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{KIB, MIB};
use crate::volume::blocks::Requester;
use crate::volume::blocks::tests::{Fixture, PAGE_OF_FILM};
use crate::volume::catalog::tests as catalog;
use crate::volume::disks::tests::Rack;
use crate::volume::env::Completion;

fn ctx<'a>(fixture: &'a mut Fixture, buffers: &'a mut Buffers) -> BuffersCtx<'a> {
    let Fixture { below: catalog::Fixture { rack: Rack { env, disks, .. }, space, catalog }, blocks } =
        fixture;
    BuffersCtx { env, disks, space, catalog, blocks, buffers }
}

#[test]
fn a_read_waits_for_stored_bytes_and_sees_newer_ones_over_them() {
    let (mut fixture, ino) = Fixture::new();
    let (mut buffers, ticket) = (Buffers::new(&fixture.below.rack.env), fixture.below.rack.env.ticket());
    buffers.write(&fixture.below.rack.env.memory, ino, Source::new(10, b"new"), |_| 0);
    let (requester, urgency) = (Requester::background(ino), Urgency::bulk(Flow::Pool));
    ctx(&mut fixture, &mut buffers).await_bytes(requester, 0..PAGE, urgency, Recipient::Engine(ticket));
    assert!(fixture.below.rack.env.next_completion().is_none());
    fixture.events().iter().for_each(|event| ctx(&mut fixture, &mut buffers).on_block_event(event));
    let Some(Completion::Read(_, Ok(data))) = fixture.below.rack.env.next_completion() else {
        panic!("no bytes")
    };
    assert_eq!(*data.contiguous(), [&PAGE_OF_FILM[..10], b"new", &PAGE_OF_FILM[13..]].concat());
}

#[test]
fn staged_writes_are_kept_without_a_copy_or_a_waste_of_memory() {
    let (fixture, ino) = Fixture::new();
    let (env, bytes) = (&fixture.below.rack.env, Vec::from_iter((0..3 * MIB).map(|at| (at % 251) as u8)));
    for piece in [MIB, 128 * KIB + 188, 100 * KIB] {
        let (mut buffers, before) = (Buffers::new(env), env.memory.used());
        for (offset, piece) in (0..).step_by(piece as usize).zip(bytes.chunks(piece as usize)) {
            let source = Source::staged(&env.memory, offset, piece);
            let (staged, is_large) = (env.memory.used(), source.unstaged_bytes() == 0);
            buffers.write(&env.memory, ino, source, |_| 0);
            assert!(
                is_large == (piece.len() as u64 >= 64 * KIB) && (!is_large || env.memory.used() == staged)
            );
        }
        assert!(env.memory.used() - before < 3 * MIB + 32 * KIB, "pieces of {piece}");
        assert!(
            buffers.gather(fixture.below.catalog.tree(), ino, &(0..3 * MIB)).unwrap().contiguous() == bytes
        );
    }
}
