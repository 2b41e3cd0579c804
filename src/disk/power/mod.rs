//! Asks a SATA, SAS or USB drive whether it sleeps, and puts it to sleep.
//!
//! Linux shows all three as SCSI disks. ATA's commands are tried first, wrapped as SAT describes. A drive that
//! rejects the wrapping gets SCSI's own.

mod sense;
#[cfg(test)]
mod tests;

use super::usage;
use crate::promises::LONGEST_SPIN_UP;
use crate::sys::scsi::{self, Reply};
use sense::Sense;
use std::fs::{self, File, Metadata};
use std::io::{Error, ErrorKind, Result};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// With CK_COND set, so that the drive's registers come back as sense data.
const CHECK_POWER_MODE: [u8; 16] = ata_pass_through(0xe5, 0x20);
const STANDBY_IMMEDIATE: [u8; 16] = ata_pass_through(0xe0, 0);
const SENSE_LEN: u8 = 18;
const REQUEST_SENSE: [u8; 6] = [0x03, 0, 0, 0, SENSE_LEN, 0];
/// START STOP UNIT with power condition 3. After a plain stop, a SAS drive fails reads until it is started again.
const ENTER_STANDBY: [u8; 6] = [0x1b, 0, 0, 0, 3 << 4, 0];

/// ATA PASS-THROUGH (16) with protocol 3, which moves no data.
const fn ata_pass_through(command: u8, flags: u8) -> [u8; 16] {
    [0x85, 3 << 1, flags, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, command, 0]
}

pub struct Drive {
    /// Its directory in `/sys`.
    directory: PathBuf,
    is_usb: bool,
    /// The kernel resets a drive when a command times out, so one that has let that happen gets no more.
    has_hung: AtomicBool,
}

impl Drive {
    /// None unless `disk` is a SCSI disk or a partition of one, which passes commands on to the whole drive.
    pub fn of(disk: &Metadata) -> Option<Drive> {
        let directory = usage::whole_sys_directory(disk)?.join("device").canonicalize().ok()?;
        let is_usb = directory.iter().any(|step| step.as_encoded_bytes().starts_with(b"usb"));
        directory.join("scsi_disk").exists().then_some(Drive { directory, is_usb, has_hung: false.into() })
    }

    pub fn is_asleep(&self, device: &File) -> Option<bool> {
        if self.is_suspended() {
            return Some(true);
        }
        is_asleep(|command, len| self.send(device, command, len), self.is_usb)
    }

    pub fn stand_by(&self, device: &File) -> Result<()> {
        if self.is_suspended() { Ok(()) } else { stand_by(|command, len| self.send(device, command, len)) }
    }

    /// The kernel's own power management has stopped it, and would start it for any command.
    fn is_suspended(&self) -> bool {
        fs::read(self.directory.join("power/runtime_status")).is_ok_and(|word| word == b"suspended\n")
    }

    fn send(&self, device: &File, command: &[u8], data_len: u8) -> Result<Reply> {
        if self.has_hung.load(Relaxed) {
            return Err(ErrorKind::Unsupported.into());
        }
        // A drive that is spinning up may answer only afterwards.
        scsi::send(device.as_fd(), command, data_len, LONGEST_SPIN_UP).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => Error::new(error.kind(), "it takes root, or CAP_SYS_RAWIO"),
            kind => {
                self.has_hung.fetch_or(kind == ErrorKind::TimedOut, Relaxed);
                error
            }
        })
    }
}

fn is_rejected(reply: &Reply) -> bool {
    Sense::parse(&reply.sense).is_some_and(|sense| sense.key == sense::ILLEGAL_REQUEST)
}

fn is_asleep(mut send: impl FnMut(&[u8], u8) -> Result<Reply>, is_usb: bool) -> Option<bool> {
    let reply = send(&CHECK_POWER_MODE, 0).ok()?;
    if !is_rejected(&reply) {
        return match sense::ata_count(&reply.sense)? {
            // Standby_z, Standby_y, and the obsolete code for a drive that runs on its flash cache.
            0x00 | 0x01 | 0x40 => Some(true),
            0x41 | 0x80..=0x83 | 0xff => Some(false),
            _ => None,
        };
    }
    let reply = send(&REQUEST_SENSE, SENSE_LEN).ok().filter(|reply| reply.is_good)?;
    match Sense::parse(&reply.data)? {
        // Standby or Standby_y, by timer or by command. The other low power conditions are kinds of idling.
        Sense { code: (sense::LOW_POWER, detail), .. } => {
            Some(matches!(detail, 0x02 | 0x04 | 0x09 | 0x0a | 0x43))
        }
        // A USB bridge may answer for itself, whatever the drive behind it does.
        Sense { key: sense::NO_SENSE, .. } if !is_usb => Some(false),
        _ => None,
    }
}

fn stand_by(mut send: impl FnMut(&[u8], u8) -> Result<Reply>) -> Result<()> {
    let mut reply = send(&STANDBY_IMMEDIATE, 0)?;
    if is_rejected(&reply) {
        reply = send(&ENTER_STANDBY, 0)?;
    }
    match Sense::parse(&reply.sense) {
        _ if reply.is_good => Ok(()),
        Some(Sense { key: sense::RECOVERED_ERROR, .. }) => Ok(()),
        Some(Sense { key: sense::ILLEGAL_REQUEST, .. }) => Err(ErrorKind::Unsupported.into()),
        Some(Sense { key, code: (code, detail) }) => {
            Err(Error::other(format!("the drive refuses, with the sense {key:x}/{code:02x}/{detail:02x}")))
        }
        None => Err(Error::other("the drive refuses")),
    }
}
