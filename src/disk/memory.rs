//! In-memory disks for tests, which can lose, reorder and tear unflushed writes, fail, and corrupt data.

use super::{Disk, PAGE};
use fastrand::Rng;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::io::{Error, IoSlice, IoSliceMut, Result};
use std::sync::Arc;

/// What a disk writes whole or not at all.
const SECTOR: usize = 512;

type Page = Arc<[u8; PAGE as usize]>;

/// A set of disks that lose power together.
#[derive(Clone, Default)]
pub struct Shelf(Arc<Mutex<Bays>>);

/// One disk of a [`Shelf`].
#[derive(Clone)]
pub struct MemoryDisk {
    shelf: Shelf,
    bay: usize,
    name: String,
    size: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fault {
    #[default]
    None,
    /// Every call fails at once.
    Dead,
    /// Flushes fail and, as on Linux, the writes that they covered are forgotten.
    FailingFlushes,
}

/// A write or a flush that a shelf carried out.
#[derive(Clone)]
pub struct Event {
    bay: usize,
    write: Option<Write>,
}

#[derive(Clone)]
struct Write {
    first: u64,
    pages: Arc<[Page]>,
}

#[derive(Default)]
struct Bays {
    platters: Vec<Platter>,
    writes: u64,
    /// The power fails during the write that brings the count to this.
    cut_at: Option<u64>,
    ignores_flush: Option<Box<dyn FnMut() -> bool + Send>>,
    recording: Option<Vec<Event>>,
}

#[derive(Clone, Default)]
struct Platter {
    size: u64,
    /// Shared between snapshots until one of them changes it.
    durable: Arc<FxHashMap<u64, Page>>,
    cached: FxHashMap<u64, Page>,
    unflushed: Vec<Write>,
    fault: Fault,
    /// Pages that cannot be read, and how many more reads of each will fail. Writing one mends it.
    unreadable: FxHashMap<u64, u32>,
}

impl Write {
    fn numbered(&self) -> impl Iterator<Item = (u64, Page)> {
        (self.first..).zip(self.pages.iter().cloned())
    }
}

impl Platter {
    fn page(&self, number: u64) -> Option<&Page> {
        self.cached.get(&number).or_else(|| self.durable.get(&number))
    }

    fn forget_unflushed(&mut self) -> Vec<Write> {
        self.cached.clear();
        std::mem::take(&mut self.unflushed)
    }

    fn lose_power(&mut self, rng: &mut Rng) {
        let mut writes = self.forget_unflushed();
        rng.shuffle(&mut writes);
        for write in writes {
            // Pick a survival rate for each write. With one fixed rate, long writes would always be torn.
            let survival = [0.0, 0.0, 1.0, 1.0, 1.0, 0.5, 0.97][rng.usize(..7)];
            let durable = Arc::make_mut(&mut self.durable);
            if survival == 1.0 {
                durable.extend(write.numbered());
            } else if survival > 0.0 {
                for (number, new) in write.numbered() {
                    let old = Arc::make_mut(durable.entry(number).or_insert_with(|| Arc::new([0; _])));
                    let sectors = old.chunks_mut(SECTOR).zip(new.chunks(SECTOR));
                    sectors.filter(|_| rng.f64() < survival).for_each(|(old, new)| old.copy_from_slice(new));
                }
            }
        }
    }
}

impl Bays {
    fn apply(&mut self, event: &Event) {
        let platter = &mut self.platters[event.bay];
        if let Some(write) = &event.write {
            write.numbered().for_each(|(number, _)| _ = platter.unreadable.remove(&number));
            platter.cached.extend(write.numbered());
            platter.unflushed.push(write.clone());
        } else if !platter.unflushed.is_empty() {
            Arc::make_mut(&mut platter.durable).extend(platter.cached.drain());
            platter.unflushed.clear();
        }
        if let Some(recording) = &mut self.recording {
            recording.push(event.clone());
        }
    }

    fn is_cut(&self) -> bool {
        self.cut_at.is_some_and(|at| self.writes >= at)
    }

    fn check(&self, bay: usize) -> Result<()> {
        let works = !self.is_cut() && self.platters[bay].fault != Fault::Dead;
        if works { Ok(()) } else { Err(Error::from_raw_os_error(libc::EIO)) }
    }
}

impl Shelf {
    pub fn new(count: usize, size: u64) -> Shelf {
        let shelf = Shelf::default();
        shelf.0.lock().platters = vec![Platter { size, ..Platter::default() }; count];
        shelf
    }

    /// Puts a blank disk in the next bay.
    pub fn add(&self, size: u64) -> MemoryDisk {
        self.0.lock().platters.push(Platter { size, ..Platter::default() });
        self.disk(self.count() - 1)
    }

    pub fn count(&self) -> usize {
        self.0.lock().platters.len()
    }

    pub fn disk(&self, bay: usize) -> MemoryDisk {
        let size = self.0.lock().platters[bay].size;
        MemoryDisk { shelf: self.clone(), bay, name: format!("memory{bay}"), size }
    }

    pub fn disks(&self) -> Vec<Arc<dyn Disk>> {
        (0..self.count()).map(|bay| Arc::new(self.disk(bay)) as _).collect()
    }

    /// The number of writes so far, to all disks.
    pub fn writes(&self) -> u64 {
        self.0.lock().writes
    }

    /// Cuts the power during the `nth` write from now, or at once if that is zero. Every call then fails.
    pub fn cut_at_write(&self, nth: u64) {
        let mut bays = self.0.lock();
        bays.cut_at = Some(bays.writes + nth);
    }

    pub fn is_cut(&self) -> bool {
        self.0.lock().is_cut()
    }

    /// Makes a flush succeed and do nothing whenever `chosen` says so.
    pub fn ignore_flushes(&self, chosen: impl FnMut() -> bool + Send + 'static) {
        self.0.lock().ignores_flush = Some(Box::new(chosen));
    }

    /// An independent copy with the power on and the write caches intact, as after `kill -9`.
    pub fn snapshot(&self) -> Shelf {
        Shelf(Arc::new(Mutex::new(Bays { platters: self.0.lock().platters.clone(), ..Bays::default() })))
    }

    /// An independent copy as a power cut might leave it.
    pub fn crashed(&self, seed: u64) -> Shelf {
        let (copy, mut rng) = (self.snapshot(), Rng::with_seed(seed));
        copy.0.lock().platters.iter_mut().for_each(|platter| platter.lose_power(&mut rng));
        copy
    }

    /// Returns the events since the last call, and goes on recording.
    pub fn record(&self) -> Vec<Event> {
        self.0.lock().recording.replace(Vec::new()).unwrap_or_default()
    }

    /// Applies a recorded event to a snapshot, so that one run of a workload can test every crash point.
    pub fn replay(&self, event: &Event) {
        self.0.lock().apply(event);
    }
}

impl MemoryDisk {
    /// A disk on a shelf of its own.
    pub fn new(size: u64) -> MemoryDisk {
        Shelf::default().add(size)
    }

    pub fn set_fault(&self, fault: Fault) {
        self.shelf.0.lock().platters[self.bay].fault = fault;
    }

    /// The addresses of the durable pages that hold anything but zeros, in order.
    pub fn used_pages(&self) -> Vec<u64> {
        let pages = self.shelf.0.lock().platters[self.bay].durable.clone();
        let used = pages.iter().filter(|(_, page)| page.iter().any(|&byte| byte != 0));
        let mut addresses: Vec<u64> = used.map(|(number, _)| number * PAGE).collect();
        addresses.sort_unstable();
        addresses
    }

    /// Flips a bit of the durable byte at `address`.
    pub fn rot(&self, address: u64) {
        let mut bays = self.shelf.0.lock();
        let pages = Arc::make_mut(&mut bays.platters[self.bay].durable);
        let page = pages.entry(address / PAGE).or_insert_with(|| Arc::new([0; _]));
        Arc::make_mut(page)[(address % PAGE) as usize] ^= 1;
    }

    /// Fails the next `times` reads of the page at `address`, unless it is written first.
    pub fn make_unreadable(&self, address: u64, times: u32) {
        self.shelf.0.lock().platters[self.bay].unreadable.insert(address / PAGE, times);
    }

    pub fn unreadable_pages(&self) -> Vec<u64> {
        self.shelf.0.lock().platters[self.bay].unreadable.keys().map(|number| number * PAGE).collect()
    }

    fn assert_fits(&self, address: u64, lengths: impl Iterator<Item = usize>) {
        assert!(address.is_multiple_of(PAGE), "{}: address {address} is not aligned", self.name);
        let aligned =
            |len: &u64| assert!(len.is_multiple_of(PAGE), "{}: length {len} is not aligned", self.name);
        let len: u64 = lengths.map(|len| len as u64).inspect(aligned).sum();
        assert!(address + len <= self.size, "{}: {len} bytes at {address} pass the end", self.name);
    }
}

impl Disk for MemoryDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, address: u64, into: &mut [IoSliceMut<'_>]) -> Result<()> {
        self.assert_fits(address, into.iter().map(|slice| slice.len()));
        let mut bays = self.shelf.0.lock();
        bays.check(self.bay)?;
        let pages = into.iter_mut().flat_map(|slice| slice.chunks_mut(PAGE as usize));
        for (number, out) in (address / PAGE..).zip(pages) {
            if let Some(times @ 1..) = bays.platters[self.bay].unreadable.get_mut(&number) {
                *times -= 1;
                return Err(Error::from_raw_os_error(libc::EIO));
            }
            match bays.platters[self.bay].page(number) {
                Some(page) => out.copy_from_slice(&page[..]),
                None => out.fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, address: u64, from: &[IoSlice<'_>]) -> Result<()> {
        self.assert_fits(address, from.iter().map(|slice| slice.len()));
        let pages = from.iter().flat_map(|slice| slice.as_chunks().0).map(|page| Arc::new(*page)).collect();
        let mut bays = self.shelf.0.lock();
        bays.check(self.bay)?;
        bays.writes += 1;
        bays.apply(&Event { bay: self.bay, write: Some(Write { first: address / PAGE, pages }) });
        bays.check(self.bay)
    }

    fn flush(&self) -> Result<()> {
        let mut bays = self.shelf.0.lock();
        bays.check(self.bay)?;
        if bays.platters[self.bay].fault == Fault::FailingFlushes {
            bays.platters[self.bay].forget_unflushed();
            return Err(Error::from_raw_os_error(libc::EIO));
        }
        if !bays.ignores_flush.as_mut().is_some_and(|chosen| chosen()) {
            bays.apply(&Event { bay: self.bay, write: None });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    fn put(disk: &MemoryDisk, byte: u8) -> Result<()> {
        disk.write(0, &[IoSlice::new(&[byte; 4096])])
    }

    /// The distinct bytes that the first page holds, for each of many crashes.
    fn outcomes(shelf: &Shelf) -> BTreeSet<Vec<u8>> {
        let outcome = |seed| {
            let mut page = [0; 4096];
            shelf.crashed(seed).disk(0).read(0, &mut [IoSliceMut::new(&mut page)]).unwrap();
            assert!(page.chunks(SECTOR).all(|sector| sector.iter().all(|&byte| byte == sector[0])));
            Vec::from_iter(BTreeSet::from(page))
        };
        (0..200).map(outcome).collect()
    }

    #[test]
    fn a_crash_drops_keeps_or_tears_only_what_was_not_flushed() {
        let shelf = Shelf::new(1, 1 << 40);
        let disk = shelf.disk(0);
        put(&disk, 1).and_then(|()| disk.flush()).unwrap();
        assert_eq!(outcomes(&shelf), BTreeSet::from([vec![1]]));
        shelf.ignore_flushes(|| true);
        put(&disk, 2).and_then(|()| disk.flush()).unwrap();
        assert_eq!(outcomes(&shelf), BTreeSet::from([vec![1], vec![1, 2], vec![2]]));
    }

    #[test]
    fn a_cut_stops_every_disk_of_the_shelf() {
        let shelf = Shelf::new(2, 1 << 20);
        shelf.cut_at_write(2);
        put(&shelf.disk(0), 1).unwrap();
        assert!(put(&shelf.disk(1), 1).is_err() && shelf.disk(0).flush().is_err());
        assert!(shelf.is_cut() && shelf.writes() == 2);
    }
}
