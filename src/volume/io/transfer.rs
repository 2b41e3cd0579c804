//! Requests in the disks' queues, and the pieces of them that a driver carries out.

use super::fetch::Fetch;
use super::store::StoreId;
use crate::cache::span::{Block, Data, Span};
use crate::disk::buffer::{Buffer, SLAB, aligned};
use crate::disk::{Disk, PAGE};
use crate::layout::extent::{Place, Sums, cells_in};
use crate::layout::{CELL, length, split};
use crate::scheduler::request::{Piece, Request, RequestId, Urgency};
use crate::units::{Direction, DiskId, Ino, StreamId, Time};
use crate::volume::Engine;
use memmap2::MmapMut;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub enum Purpose {
    Fetch(Fetch),
    Store(StoreId),
    Barrier,
    Commit,
    /// Good bytes over a bad copy.
    Repair,
    /// Reads the superblock of a disk that is unwell.
    Probe,
    /// Erases a superblock of a disk that has left.
    Wipe,
    /// Nobody wants it any more, but a piece is still in the device. A fetch leaves the name of its file.
    Abandoned(Option<Ino>),
}

pub struct Transfer {
    pub disk: DiskId,
    pub request: Request,
    pub purpose: Purpose,
    /// For a write.
    data: Data,
    /// Bytes that have not gone to the device, and that have not come back. A flush counts as one.
    queued: u64,
    in_device: u64,
}

impl Transfer {
    pub fn is_for(&self, stream: StreamId) -> bool {
        matches!(&self.purpose, Purpose::Fetch(fetch) if fetch.owner == Some(stream))
    }

    pub fn unfinished(&self) -> u64 {
        self.queued + self.in_device
    }
}

/// One call on a device. It holds all that it needs, so it runs without the engine.
pub struct Io {
    pub disk: DiskId,
    pub piece: Piece,
    pub device: Option<Arc<dyn Disk>>,
    /// The arm has to move for it.
    pub after_seek: bool,
    pub more_queued: bool,
    issued: Time,
    from: Data,
    into: Vec<Buffer>,
    /// The writes that this flush makes durable.
    covers: Vec<(StoreId, RequestId)>,
    repairs: Vec<RequestId>,
    /// Of each cell that was read or written.
    pub sums: Sums,
    pub error: Option<std::io::Error>,
    pub began: Time,
    pub ended: Time,
    /// Where the device itself says how long it took.
    service: Option<Duration>,
}

/// Where a worker gathers what direct I/O would not accept as it is.
#[derive(Default)]
pub struct Scratch(Option<MmapMut>);

impl Scratch {
    fn of(&mut self, len: u64) -> &mut [u8] {
        let big_enough = self.0.take().filter(|map| map.len() as u64 >= len);
        &mut self.0.insert(big_enough.unwrap_or_else(|| aligned(len.next_power_of_two() as usize)))
            [..len as usize]
    }
}

fn is_aligned(bytes: &[u8]) -> bool {
    (bytes.as_ptr().addr() | bytes.len()).is_multiple_of(PAGE as usize)
}

impl Io {
    pub fn range(&self) -> Range<u64> {
        self.piece.part.offset..self.piece.part.offset + self.piece.part.len
    }

    /// Blocks on the device. `clock` times the device alone, without the copying and checksums around it.
    pub fn perform(&mut self, device: &dyn Disk, scratch: &mut Scratch, clock: impl Fn() -> Time) {
        let Request { direction, address, len, .. } = self.piece.part;
        self.into.iter_mut().for_each(Buffer::back);
        let slices: Vec<&[u8]> = self.from.0.iter().map(Span::bytes).collect();
        self.began = clock();
        let outcome = match direction {
            None => device.flush(),
            Some(Direction::Write) if slices.iter().all(|slice| is_aligned(slice)) => {
                device.write(address, &slices.iter().map(|slice| IoSlice::new(slice)).collect::<Vec<_>>())
            }
            Some(Direction::Write) => {
                let whole = scratch.of(len);
                slices.iter().fold(0, |at, slice| {
                    whole[at..at + slice.len()].copy_from_slice(slice);
                    at + slice.len()
                });
                device.write(address, &[IoSlice::new(whole)])
            }
            Some(Direction::Read) if self.into.iter().all(|buffer| is_aligned(buffer)) => device.read(
                address,
                &mut self.into.iter_mut().map(|buffer| IoSliceMut::new(buffer)).collect::<Vec<_>>(),
            ),
            Some(Direction::Read) => {
                let whole = scratch.of(len);
                let outcome = device.read(address, &mut [IoSliceMut::new(whole)]);
                self.into.iter_mut().fold(0, |at, buffer| {
                    let end = at + buffer.len();
                    buffer.copy_from_slice(&whole[at..end]);
                    end
                });
                outcome
            }
        };
        (self.ended, self.service, self.error) = (clock(), device.take_service_time(), outcome.err());
        let data = self.data().clone();
        self.sums = split(self.range(), CELL).map(|cell| data.part(&cell).checksum()).collect();
    }

    /// What was read or written.
    pub fn data(&mut self) -> &Data {
        for (range, buffer) in split(self.range(), SLAB).zip(self.into.drain(..)) {
            self.from
                .0
                .push(Span { block: Some(Block { buffer: Arc::new(buffer), base: range.start }), range });
        }
        &self.from
    }
}

impl Engine {
    fn submit(&mut self, disk: DiskId, request: Request, purpose: Purpose, data: Data) -> RequestId {
        let id = RequestId(self.fresh_id());
        let drive = &mut self.drives[disk];
        drive.queue.push(id, request);
        drive.stores_queued += u32::from(matches!(purpose, Purpose::Store(_)));
        drive.stray_writes += u32::from(matches!(purpose, Purpose::Repair));
        self.drives.woken.push(disk);
        self.transfers
            .insert(id, Transfer { disk, request, purpose, data, queued: request.len.max(1), in_device: 0 });
        id
    }

    pub(in crate::volume) fn submit_read(
        &mut self, at: Place, range: &Range<u64>, urgency: Urgency, purpose: Purpose,
    ) -> RequestId {
        let request = Request {
            direction: Some(Direction::Read),
            address: at.address(),
            len: length(range),
            offset: range.start,
            urgency,
        };
        self.submit(at.disk(), request, purpose, Data::default())
    }

    /// `data` is whole pages.
    pub(in crate::volume) fn submit_write(
        &mut self, at: Place, data: Data, urgency: Urgency, purpose: Purpose,
    ) -> RequestId {
        let offset = data.0.first().map_or(0, |span| span.range.start);
        let request = Request {
            direction: Some(Direction::Write),
            address: at.address(),
            len: data.len() as u64,
            offset,
            urgency,
        };
        self.submit(at.disk(), request, purpose, data)
    }

    pub(in crate::volume) fn submit_flush(
        &mut self, disk: DiskId, urgency: Urgency, purpose: Purpose,
    ) -> RequestId {
        self.submit(
            disk,
            Request { direction: None, address: 0, len: 0, offset: 0, urgency },
            purpose,
            Data::default(),
        )
    }

    /// Bytes of our own, such as log pages, in the form that a write takes.
    pub(in crate::volume) fn own_data(&mut self, bytes: &[u8]) -> Data {
        self.make_room(bytes.len() as u64);
        let span = |range: Range<u64>| {
            let mut buffer = self.memory.take(length(&range) as usize);
            let filled = buffer.len();
            buffer.copy_from_slice(&bytes[range.start as usize..][..filled]);
            Span { block: Some(Block { buffer: Arc::new(buffer), base: range.start }), range }
        };
        Data(split(0..bytes.len() as u64, SLAB).map(span).collect())
    }

    pub(in crate::volume) fn adjust(&mut self, id: RequestId, change: impl FnOnce(&mut Urgency)) {
        if let Some(transfer) = self.transfers.get_mut(&id) {
            let old_due = transfer.request.urgency.due;
            change(&mut transfer.request.urgency);
            let urgency = transfer.request.urgency;
            self.drives[transfer.disk].queue.adjust(id, |queued| {
                // What is left of a request is due later than its beginning was.
                let due = if urgency.due == old_due { queued.due } else { urgency.due };
                *queued = Urgency { due, ..urgency };
            });
        }
    }

    /// Takes a request back. A write that is already in the device keeps its disk from reusing space until it ends.
    pub(in crate::volume) fn abandon(&mut self, id: RequestId) -> Option<Purpose> {
        let transfer = self
            .transfers
            .get_mut(&id)
            .filter(|transfer| !matches!(transfer.purpose, Purpose::Abandoned(_)))?;
        let file = if let Purpose::Fetch(fetch) = &transfer.purpose { Some(fetch.ino) } else { None };
        let (disk, purpose) =
            (transfer.disk, std::mem::replace(&mut transfer.purpose, Purpose::Abandoned(file)));
        let drive = &mut self.drives[disk];
        drive.queue.remove(id);
        transfer.queued = 0;
        if transfer.in_device == 0 {
            self.transfers.remove(&id);
        } else {
            drive.stray_writes += u32::from(transfer.request.direction == Some(Direction::Write));
        }
        self.drives[disk].ended(&purpose);
        Some(purpose)
    }

    pub(in crate::volume) fn next_io(&mut self, disk: DiskId) -> Option<Io> {
        let now = self.now;
        let drive = self.drives.get_mut(disk)?;
        let piece = drive.queue.next(now)?;
        let Request { direction, offset, len, .. } = piece.part;
        drive.timing.issued(now, &piece);
        let covers = if direction.is_none() { drive.take_unflushed(piece.id) } else { Vec::new() };
        let repairs = if direction.is_none() { drive.unflushed_repairs.clone() } else { Vec::new() };
        let (after_seek, more_queued) =
            (drive.queue.has_arm() && !piece.positioning.is_zero(), drive.queue.count() > 0);
        let (device, range) = (drive.device.clone(), offset..offset + len);
        let transfer = self.transfers.get_mut(&piece.id)?;
        transfer.queued -= len.max(1);
        transfer.in_device += len.max(1);
        let from =
            if direction == Some(Direction::Write) { transfer.data.part(&range) } else { Data::default() };
        let mut into = Vec::new();
        if direction == Some(Direction::Read) {
            self.make_room(len);
            into.extend(split(range.clone(), SLAB).map(|part| self.memory.reserve(length(&part) as usize)));
        }
        self.watch_health();
        let sums = Sums::from_elem(0, cells_in(&range));
        Some(Io {
            disk,
            piece,
            device,
            after_seek,
            more_queued,
            issued: now,
            from,
            into,
            covers,
            repairs,
            sums,
            error: None,
            began: now,
            ended: now,
            service: None,
        })
    }

    pub(in crate::volume) fn io_done(&mut self, mut io: Io) {
        let (disk, id, part) = (io.disk, io.piece.id, io.piece.part);
        let Some(transfer) = self.transfers.get_mut(&id) else { return };
        transfer.in_device -= part.len.max(1);
        let drive = &mut self.drives[disk];
        let took = drive.timing.done(&io.piece, io.issued, io.began..io.ended, io.service);
        drive.note(&part, io.error.is_some(), self.now);
        if part.urgency.due.is_some() && matches!(transfer.purpose, Purpose::Fetch(_) | Purpose::Store(_)) {
            self.streams.note_served(&io.piece, took);
        }
        if let Some(error) = io.error.as_ref().filter(|_| part.direction != Some(Direction::Read)) {
            let what = if part.direction.is_some() { "write" } else { "flush" };
            self.fail_disk(disk, &format!("a {what} failed: {error}"));
        }
        match self.transfers.get(&id).map(|transfer| &transfer.purpose) {
            Some(Purpose::Fetch(fetch)) => self.fetched(fetch.clone(), &mut io),
            Some(&Purpose::Store(store)) => self.note_sums(store, &io),
            Some(Purpose::Probe) => self.probed(&mut io),
            Some(&Purpose::Abandoned(Some(ino))) if io.error.is_some() => {
                self.abandoned_read_failed(ino, &io)
            }
            _ => {}
        }
        if io.error.is_none() {
            if let Some(drive) = self.drives.get_mut(disk) {
                drive.unflushed_repairs.retain(|repair| !io.repairs.contains(repair));
            }
            self.made_durable(std::mem::take(&mut io.covers));
        }
        if self.transfers.get(&id).is_some_and(|transfer| transfer.unfinished() == 0) {
            self.end_transfer(id);
        }
        self.barrier_if_worthwhile(disk);
    }

    fn end_transfer(&mut self, id: RequestId) {
        let Some(Transfer { disk, request, purpose, .. }) = self.transfers.remove(&id) else { return };
        let drive = &mut self.drives[disk];
        drive.ended(&purpose);
        match purpose {
            Purpose::Abandoned(_) if request.direction == Some(Direction::Write) => drive.stray_write_ended(),
            Purpose::Store(store) => self.copy_written(store, disk, id, &request),
            Purpose::Commit => self.commit_io_ended(id),
            Purpose::Repair => {
                drive.unflushed_bytes += request.len;
                drive.unflushed_repairs.push(id);
                self.barrier_by(self.now + Duration::from_millis(200));
            }
            Purpose::Wipe => self.wiped(disk),
            Purpose::Fetch(_) | Purpose::Barrier | Purpose::Probe | Purpose::Abandoned(_) => {}
        }
    }
}
