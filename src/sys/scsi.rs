//! Sends one SCSI command to a block device, with the `SG_IO` ioctl.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

const SG_IO: libc::Ioctl = 0x2285;
const NO_TRANSFER: i32 = -1;
const FROM_DEVICE: i32 = -3;
const HOST_TIMED_OUT: u16 = 3;
/// The most sense data that the kernel keeps.
const SENSE_LEN: usize = 96;

/// `struct sg_io_hdr` of scsi/sg.h.
#[repr(C)]
#[derive(Default)]
struct Header {
    interface_id: i32,
    dxfer_direction: i32,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: u32,
    dxferp: *mut u8,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: u32,
    flags: u32,
    pack_id: i32,
    usr_ptr: *mut u8,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: i32,
    duration: u32,
    info: u32,
}

const _: () = assert!(size_of::<Header>() == if cfg!(target_pointer_width = "64") { 88 } else { 64 });

#[derive(Clone, Debug, Default)]
pub struct Reply {
    /// The status is GOOD.
    pub is_good: bool,
    pub sense: Vec<u8>,
    pub data: Vec<u8>,
}

/// Takes up to `data_len` bytes from the device, and gives it none. An error means that it has not answered.
pub fn send(device: BorrowedFd<'_>, command: &[u8], data_len: u8, timeout: Duration) -> io::Result<Reply> {
    let (mut data, mut sense) = (vec![0; data_len.into()], vec![0; SENSE_LEN]);
    let mut header = Header {
        interface_id: b'S'.into(),
        dxfer_direction: if data_len == 0 { NO_TRANSFER } else { FROM_DEVICE },
        cmd_len: command.len().try_into().map_err(io::Error::other)?,
        mx_sb_len: SENSE_LEN as u8,
        dxfer_len: data_len.into(),
        dxferp: data.as_mut_ptr(),
        cmdp: command.as_ptr(),
        sbp: sense.as_mut_ptr(),
        timeout: timeout.as_millis().try_into().map_err(io::Error::other)?,
        ..Header::default()
    };
    // SAFETY: the header has the kernel's layout. Each pointer is to a buffer of the length given beside it, which
    // outlives the call, and the kernel keeps none of them.
    if unsafe { libc::ioctl(device.as_raw_fd(), SG_IO, &raw mut header) } != 0 {
        return Err(io::Error::last_os_error());
    }
    sense.truncate(header.sb_len_wr.into());
    match header.host_status {
        HOST_TIMED_OUT => Err(io::ErrorKind::TimedOut.into()),
        status if status != 0 && sense.is_empty() => {
            Err(io::Error::other(format!("the drive's controller reports the error {status}")))
        }
        status => Ok(Reply { is_good: status == 0 && header.status == 0, sense, data }),
    }
}
