//! SCSI's sense data, in its fixed format (70h) and in its format of descriptors (72h).

pub const NO_SENSE: u8 = 0;
pub const RECOVERED_ERROR: u8 = 1;
pub const ILLEGAL_REQUEST: u8 = 5;
pub const LOW_POWER: u8 = 0x5e;

/// "ATA pass through information available".
const ATA_REGISTERS: (u8, u8) = (0x00, 0x1d);
const ATA_DESCRIPTOR: u8 = 9;
/// Of the status register's BSY, DRDY, DF and ERR, a command that went well sets DRDY alone.
const STATUS_BITS: u8 = 0xe1;
const READY: u8 = 0x40;

#[derive(Clone, Copy)]
pub struct Sense {
    pub key: u8,
    /// The additional sense code, and its qualifier.
    pub code: (u8, u8),
}

impl Sense {
    pub fn parse(bytes: &[u8]) -> Option<Sense> {
        let [key, code, detail] = match bytes.first()? & 0x7f {
            0x70 => [2, 12, 13],
            0x72 => [1, 2, 3],
            _ => return None,
        };
        Some(Sense { key: bytes.get(key)? & 0x0f, code: (*bytes.get(code)?, *bytes.get(detail)?) })
    }
}

/// The count register after an ATA command that went well. Some translators leave the registers blank, which
/// would read as standby, so the status register must be right too.
pub fn ata_count(bytes: &[u8]) -> Option<u8> {
    let sense = Sense::parse(bytes).filter(|sense| sense.key <= RECOVERED_ERROR)?;
    let (status, count) = if bytes[0] & 0x7f == 0x70 {
        (sense.code == ATA_REGISTERS).then_some((bytes[4], bytes[6]))?
    } else {
        let mut rest = bytes.get(8..)?;
        while *rest.first()? != ATA_DESCRIPTOR {
            rest = rest.get(2 + usize::from(*rest.get(1)?)..)?;
        }
        (*rest.get(13)?, rest[5])
    };
    (status & STATUS_BITS == READY).then_some(count)
}
