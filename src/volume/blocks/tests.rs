//! Blocks, with only the catalog, space and the disks below them.

use super::{Batch, BlockEvent, Blocks, BlocksCtx, Requester, Target};
use crate::disk::PAGE;
use crate::layout::extent::Places;
use crate::scheduler::request::{Flow, Urgency};
use crate::units::{Ino, Time};
use crate::volume::catalog::tests as below;
use crate::volume::disks::tests::Rack;

pub const PAGE_OF_FILM: [u8; PAGE as usize] = [7; _];

pub struct Fixture {
    pub below: below::Fixture,
    pub blocks: Blocks,
}

impl Fixture {
    /// With one file, which holds [`PAGE_OF_FILM`].
    pub fn new() -> (Fixture, Ino) {
        let mut this = Fixture { below: below::Fixture::new(3), blocks: Blocks::default() };
        let ino = this.below.add_file(b"film");
        let (mut blocks, range) = (this.ctx(), 0..PAGE);
        let placement =
            blocks.place(Target::new(ino, 0.0, false), std::slice::from_ref(&range)).ok().unwrap();
        let (data, urgency) = (blocks.disks.buffer(blocks.env, &PAGE_OF_FILM), Urgency::bulk(Flow::Pool));
        let id = blocks
            .store(Batch { ino, range, data, urgency, commit_by: Time::NEVER, overwrites: false }, placement);
        this.events();
        assert!(!this.blocks.is_durable(id), "nothing has been flushed");
        this.ctx().flush_for([id].into_iter());
        this.events();
        assert!(this.blocks.is_durable(id));
        this.ctx().record_store(id, None);
        this.ctx().catalog().amend(ino, |attributes| attributes.size = PAGE);
        (this, ino)
    }

    fn ctx(&mut self) -> BlocksCtx<'_> {
        let Fixture { below: below::Fixture { rack: Rack { env, disks, .. }, space, catalog }, blocks } =
            self;
        BlocksCtx { env, disks, space, catalog, blocks }
    }

    /// All that comes of what the disks have been given.
    pub fn events(&mut self) -> Vec<BlockEvent> {
        while let Some(event) = self.below.rack.next_event() {
            self.ctx().on_disk_event(&event);
        }
        self.blocks.events.drain(..).collect()
    }

    fn places(&self, ino: Ino) -> Places {
        self.below.catalog.tree().extent_at(ino, 0).unwrap().places.clone()
    }

    /// What is delivered of the file after these copies have rotted.
    fn read_with_rot(&mut self, ino: Ino, copies: &[usize]) -> Vec<u8> {
        for place in copies.iter().map(|&copy| self.places(ino)[copy]) {
            self.below.rack.shelf.disk(place.disk().index()).rot(place.address());
        }
        self.ctx().read(Requester::background(ino), &(0..PAGE), Urgency::bulk(Flow::Pool), |_| false);
        let delivered =
            |event| if let BlockEvent::Delivered(delivery) = event { Some(delivery.sound) } else { None };
        self.events()
            .into_iter()
            .filter_map(delivered)
            .flatten()
            .flat_map(|data| data.contiguous().into_owned())
            .collect()
    }
}

#[test]
fn a_bad_copy_is_read_from_the_other_and_repaired() {
    let repairs = [0, 1].map(|copy| {
        let (mut fixture, ino) = Fixture::new();
        assert_eq!(fixture.read_with_rot(ino, &[copy]), PAGE_OF_FILM);
        fixture.blocks.repairs()
    });
    assert_eq!(repairs.iter().sum::<u64>(), 1, "only the copy that is tried first is found bad");
}

#[test]
fn with_every_copy_bad_nothing_is_delivered_and_the_file_is_listed() {
    let (mut fixture, ino) = Fixture::new();
    assert!(fixture.read_with_rot(ino, &[0, 1]).is_empty());
    assert_eq!(Vec::from_iter(fixture.ctx().damaged_files().0), [ino]);
}
