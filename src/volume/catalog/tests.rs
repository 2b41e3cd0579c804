//! The catalog, with only space and the disks below it.

use super::{Catalog, CatalogCtx};
use crate::disk::memory::{Fault, Shelf};
use crate::meta::assemble::Assembly;
use crate::meta::inode::{Kind, ROOT};
use crate::meta::record::Record;
use crate::meta::replay::Replay;
use crate::meta::tree::Tree;
use crate::units::Ino;
use crate::volume::disks::tests::Rack;
use crate::volume::env::{Completion, Ticket};
use crate::volume::error::Result;
use crate::volume::space::Space;

impl Catalog {
    /// Stands for a bug: the tree will reject the record of the next new file.
    pub fn misnumber_next_inode(&mut self) {
        self.tree.ledger.next_ino = Ino(0);
    }

    pub fn is_gathering_a_large_image(&self) -> bool {
        self.checkpoints.has_large_image()
    }
}

pub struct Fixture {
    pub rack: Rack,
    pub space: Space,
    pub catalog: Catalog,
}

impl Fixture {
    pub fn new(disks: usize) -> Fixture {
        let rack = Rack::new(disks);
        let assembly = Assembly::of(rack.shelf.disks()).unwrap();
        let Replay { tree, free, log } = Replay::of(&assembly).unwrap();
        let catalog = Catalog::new(assembly.pool, tree, (log.used, log.next_commit), None, 1);
        Fixture { rack, space: Space::new(free, 1), catalog }
    }

    fn ctx(&mut self) -> CatalogCtx<'_> {
        let Fixture { rack: Rack { env, disks, .. }, space, catalog } = self;
        CatalogCtx { env, disks, space, catalog }
    }

    pub fn add_file(&mut self, name: &[u8]) -> Ino {
        let (ino, attributes) =
            (self.catalog.tree.ledger.next_ino, self.catalog.inode(ROOT).unwrap().attributes);
        self.ctx().record(Record::Create {
            ino,
            kind: Kind::File,
            attributes,
            rdev: 0,
            target: Box::default(),
        });
        self.ctx().link(ROOT, name, ino);
        ino
    }

    fn wait(&mut self, ticket: Ticket) -> Result<()> {
        loop {
            if let Some(Completion::Done(done, outcome)) = self.rack.env.next_completion()
                && done == ticket
            {
                return outcome;
            } else if let Some(event) = self.rack.next_event() {
                self.ctx().on_disk_event(&event);
            } else {
                assert!(self.ctx().commit_if_due(), "nothing more happens");
            }
        }
    }

    fn commit(&mut self) -> Result<()> {
        let ticket = self.ctx().after_commit();
        self.wait(ticket)
    }
}

fn replayed(shelf: &Shelf) -> Tree {
    Replay::of(&Assembly::of(shelf.crashed(1).disks()).unwrap()).unwrap().tree
}

#[test]
fn a_record_survives_a_crash_once_it_is_committed_and_not_before() {
    let mut fixture = Fixture::new(2);
    fixture.add_file(b"film");
    assert!(replayed(&fixture.rack.shelf).find(ROOT, b"film").is_none());
    fixture.commit().unwrap();
    assert!(replayed(&fixture.rack.shelf).find(ROOT, b"film").is_some());
}

#[test]
fn a_commit_that_loses_a_disk_begins_again_under_the_same_number() {
    let mut fixture = Fixture::new(3);
    fixture.add_file(b"first");
    fixture.commit().unwrap();
    fixture.rack.shelf.disk(2).set_fault(Fault::Dead);
    fixture.add_file(b"second");
    fixture.commit().unwrap();
    assert_eq!((replayed(&fixture.rack.shelf).count(), fixture.catalog.commit_number()), (3, Some(4)));
}

#[test]
fn nothing_is_committed_without_half_of_the_disks() {
    let mut fixture = Fixture::new(3);
    [1, 2].into_iter().for_each(|bay| fixture.rack.shelf.disk(bay).set_fault(Fault::Dead));
    fixture.add_file(b"film");
    assert!(fixture.commit().is_err() && fixture.ctx().check_writable().is_err());
}
