//! One call on a device. It holds all that it needs, so a driver carries it out without the engine.

use super::Coding;
use super::power::Command;
use crate::cache::span::{Block, Data, Span};
use crate::disk::buffer::{Buffer, SLAB, aligned};
use crate::disk::{Disk, PAGE};
use crate::layout::extent::Sums;
use crate::layout::{CELL, split};
use crate::scheduler::request::{Flow, Piece, Request, RequestId, Urgency};
use crate::units::{Direction, DiskId, Time};
use memmap2::MmapMut;
use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub struct Io {
    pub disk: DiskId,
    pub piece: Piece,
    pub device: Option<Arc<dyn Disk>>,
    /// The arm has to move for it.
    pub after_seek: bool,
    pub more_queued: bool,
    pub began: Time,
    pub ended: Time,
    pub(super) issued: Time,
    pub(super) from: Data,
    pub(super) into: Vec<Buffer>,
    pub(super) coding: Option<Coding>,
    /// The writes that this flush makes durable.
    pub(super) covers: Vec<RequestId>,
    /// Of each chunk that was read or written.
    pub(super) sums: Sums,
    pub(super) error: Option<std::io::Error>,
    /// Where the device itself says how long it took.
    pub(super) service: Option<Duration>,
    /// It stands in place of the piece, and may have this answer.
    pub(super) command: Option<Command>,
    pub(super) is_asleep: Option<bool>,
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
    pub(super) fn command(disk: DiskId, device: Option<Arc<dyn Disk>>, command: Command, now: Time) -> Io {
        let part =
            Request { direction: None, address: 0, len: 0, offset: 0, urgency: Urgency::bulk(Flow::Pool) };
        let (positioning, transfer) = Default::default();
        Io {
            disk,
            piece: Piece { id: RequestId(0), part, positioning, transfer, begins_access: false },
            device,
            after_seek: false,
            more_queued: false,
            began: now,
            ended: now,
            issued: now,
            from: Data::default(),
            into: Vec::new(),
            coding: None,
            covers: Vec::new(),
            sums: Sums::new(),
            error: None,
            service: None,
            command: Some(command),
            is_asleep: None,
        }
    }

    /// Whether it needs the platters, which a command to the drive does not.
    pub fn is_access(&self) -> bool {
        self.command.is_none()
    }

    /// Blocks on the device. `clock` times the device alone, without the copying and checksums around it.
    pub fn perform(&mut self, device: &dyn Disk, scratch: &mut Scratch, clock: impl Fn() -> Time) {
        match self.command {
            Some(Command::AskIfAsleep) => self.is_asleep = device.is_asleep(),
            Some(Command::StandBy) => self.error = device.stand_by().err(),
            None => self.transfer(device, scratch, clock),
        }
    }

    fn transfer(&mut self, device: &dyn Disk, scratch: &mut Scratch, clock: impl Fn() -> Time) {
        let Request { direction, address, len, .. } = self.piece.part;
        let range = self.piece.part.range();
        if let Some(Coding::Encode(columns, nth)) = &self.coding {
            let parity = scratch.of(len);
            columns.encode(*nth, &range, parity);
            self.sums = parity.chunks(CELL as usize).map(crc32c::crc32c).collect();
            self.began = clock();
            let outcome = device.write(address, &[IoSlice::new(parity)]);
            (self.ended, self.service, self.error) = (clock(), device.take_service_time(), outcome.err());
            return;
        }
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
        let sum_and_fold = |cell: Range<u64>| {
            let data = data.part(&cell);
            if let (Some(Coding::Fold(sum, factor)), None) = (&self.coding, &self.error) {
                sum.fold(cell.start, &data, *factor);
            }
            data.checksum()
        };
        self.sums = split(range, CELL).map(sum_and_fold).collect();
    }

    /// What was read or written.
    pub fn data(&mut self) -> &Data {
        for (range, buffer) in split(self.piece.part.range(), SLAB).zip(self.into.drain(..)) {
            self.from
                .0
                .push(Span { block: Some(Block { buffer: Arc::new(buffer), base: range.start }), range });
        }
        &self.from
    }
}
