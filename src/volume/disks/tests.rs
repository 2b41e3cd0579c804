//! The disks alone. The components above build their own tests on this rack.

use super::{DiskEvent, Disks, Purpose, Scratch, Slot};
use crate::disk::memory::{Fault, Shelf};
use crate::disk::profile::Profile;
use crate::layout::extent::Place;
use crate::layout::protection::Protection;
use crate::meta::superblock::{Pool, SLOT, Settings};
use crate::scheduler::request::{Flow, Haste, RequestId, Urgency};
use crate::units::{Bytes, DiskId, MIB};
use crate::volume::env::Env;
use crate::volume::format::{format, new_pool};
use crate::volume::options::Options;
use std::time::Duration;

pub struct Rack {
    pub env: Env,
    pub disks: Disks,
    pub shelf: Shelf,
    /// With no log.
    pub pool: Pool,
}

impl Rack {
    pub fn new(count: usize) -> Rack {
        let (shelf, size) = (Shelf::new(count, 64 * MIB), Bytes(64 * MIB));
        let settings = Settings {
            label: String::new(),
            protection: Protection::copies(2),
            block: Bytes(MIB),
            round: Duration::from_secs(1),
        };
        format(
            &Vec::from_iter(shelf.disks().into_iter().map(|disk| (disk, Profile::hard_disk()))),
            Default::default(),
            settings.clone(),
            7,
        )
        .unwrap();
        let pool =
            new_pool((0..count).map(|_| (String::new(), size, Profile::hard_disk())), 0, settings.clone(), 7)
                .unwrap();
        let env = Env::new(Options::default(), settings, Default::default(), false);
        let slots = pool
            .members
            .iter()
            .zip(shelf.disks())
            .map(|(member, disk)| Some(Slot::new(&env, member.clone()?, Some(disk))));
        Rack { disks: Disks::new(slots.collect()), env, shelf, pool }
    }

    /// Lets the disks work until they have something to report. None once they are idle.
    pub fn next_event(&mut self) -> Option<DiskEvent> {
        loop {
            if let Some(event) = self.disks.next_event() {
                return Some(event);
            }
            let mut io = self.disks.ids().into_iter().find_map(|disk| self.disks.next_io(&self.env, disk))?;
            let device = io.device.take().unwrap();
            io.perform(&*device, &mut Scratch::default(), || self.env.now);
            self.disks.io_done(&self.env, io);
        }
    }

    fn write(&mut self, disk: u16) -> RequestId {
        let data = self.disks.buffer(&self.env, &[1; 4096]);
        self.disks.write(Place::new(DiskId(disk), 4 * SLOT), data, Urgency::bulk(Flow::Pool), Purpose::Data)
    }

    fn events(&mut self) -> Vec<DiskEvent> {
        std::iter::from_fn(|| self.next_event()).collect()
    }

    fn made_durable(&mut self) -> Vec<RequestId> {
        self.events()
            .into_iter()
            .filter_map(|event| if let DiskEvent::Durable(id) = event { Some(id) } else { None })
            .collect()
    }
}

#[test]
fn a_flush_makes_durable_only_the_writes_that_had_ended_on_its_disk() {
    let mut rack = Rack::new(2);
    let [first, _] = [0, 1].map(|disk| rack.write(disk));
    assert_eq!(rack.made_durable(), []);
    rack.disks.flush_data(rack.env.now, DiskId(0), Haste::Start);
    rack.write(0);
    assert_eq!(rack.made_durable(), [first]);
}

#[test]
fn a_disk_that_fails_a_write_drops_the_others_and_returns_once_a_probe_finds_it_working() {
    let mut rack = Rack::new(2);
    rack.shelf.disk(1).set_fault(Fault::Dead);
    let writes = [1, 1].map(|disk| rack.write(disk));
    let events = rack.events();
    assert!(events.iter().any(|event| matches!(event, DiskEvent::Failed(DiskId(1)))));
    assert!(!events.iter().any(|event| matches!(event, DiskEvent::Ended(_))));
    assert!(writes.iter().all(|&id| rack.disks.request(id).is_none()) && rack.disks.counts().online == 1);
    rack.shelf.disk(1).set_fault(Fault::None);
    rack.env.now += Duration::from_secs(3);
    rack.disks.run_timers(&rack.env);
    assert!(
        rack.events().iter().any(|event| matches!(event, DiskEvent::Returned))
            && rack.disks.counts().all_well
    );
}
