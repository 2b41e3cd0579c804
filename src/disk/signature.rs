//! Recognises the marks that other filesystems and volume managers leave on a disk, and erases them.

use super::{Disk, PAGE, buffer};
use crate::units::{KIB, MIB};
use std::io::{IoSlice, IoSliceMut, Result};

/// Every mark below lies within this distance of an end of the disk.
pub const MARGIN: u64 = 512 * KIB;
/// LUKS2 may keep a spare header as far in as 4 MiB.
const WIPED_AT_START: u64 = 5 * MIB;
const WIPED_AT_END: u64 = MIB;

const RAID: &[u8] = &0xa92b_4efc_u32.to_le_bytes();

/// Offset, bytes and meaning. The first match counts, so the weak marks come last.
const MARKS: &[(usize, &[u8], &str)] = &[
    (0, RAID, "a member of a Linux RAID array"),
    (4096, RAID, "a member of a Linux RAID array"),
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (16384, b"SKUL\xba\xbe", "a LUKS encrypted volume"),
    (3, b"-FVE-FS-", "a BitLocker encrypted volume"),
    (0, b"LABELONE", "an LVM physical volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1024, b"LABELONE", "an LVM physical volume"),
    (1536, b"LABELONE", "an LVM physical volume"),
    (4120, b"\xc6\x85\x73\xf6", "a bcache device or a bcachefs filesystem"),
    (0, b"bluestore block device", "a Ceph BlueStore device"),
    (0, b"QFI\xfb", "a QEMU disk image"),
    (0, b"XFSB", "an XFS filesystem"),
    (65600, b"_BHRfS_M", "a Btrfs filesystem"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (3, b"ReFS", "a ReFS filesystem"),
    (82, b"FAT32   ", "a FAT filesystem"),
    (54, b"FAT1", "a FAT filesystem"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS filesystem"),
    (0, b"hsqs", "a SquashFS filesystem"),
    (32, b"NXSB", "an APFS container"),
    (1024, b"H+\0\x04", "an HFS+ filesystem"),
    (1024, b"HX\0\x05", "an HFS+ filesystem"),
    (32768, b"JFS1", "a JFS filesystem"),
    (65588, b"ReIsEr", "a ReiserFS filesystem"),
    (65536, b"\x01\x16\x19\x70", "a GFS2 filesystem"),
    (8192, b"OCFSV2", "an OCFS2 filesystem"),
    (9564, b"\x54\x19\x01\x00", "a UFS filesystem"),
    (66908, b"\x19\x01\x54\x19", "a UFS filesystem"),
    (32769, b"CD001", "an ISO 9660 filesystem"),
    (32769, b"BEA01", "a UDF filesystem"),
    (4086, b"SWAPSPACE2", "swap space"),
    (16374, b"SWAPSPACE2", "swap space"),
    (65526, b"SWAPSPACE2", "swap space"),
    (4086, b"S1SUSPEND", "a hibernated system"),
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (1024, b"\x02\0\0\0\0\0\x34\x34", "a NILFS filesystem"),
    (1040, b"\x8f\x13", "a Minix filesystem"),
    (1040, b"\x78\x24", "a Minix filesystem"),
    (1048, b"\x5a\x4d", "a Minix filesystem"),
    (510, b"\x55\xaa", "an MBR partition table"),
];

fn read(disk: &dyn Disk, address: u64) -> Result<memmap2::MmapMut> {
    let mut data = buffer::aligned(MARGIN as usize);
    disk.read(address, &mut [IoSliceMut::new(&mut data)])?;
    Ok(data)
}

/// What the disk holds, as a noun phrase. It must be no smaller than a pool's disks may be.
pub fn find(disk: &dyn Disk) -> Result<Option<&'static str>> {
    let (head, tail) = (read(disk, 0)?, read(disk, disk.size() - MARGIN)?);
    Ok(in_tail(&tail, disk.size()).or_else(|| in_head(&head, &[])))
}

/// Checks a disk's first [`MARGIN`] bytes, ignoring marks that our `own` bytes have at the same offset.
pub fn in_head(head: &[u8], own: &[u8]) -> Option<&'static str> {
    // Each of the two labels at the start ends in a ring of uberblocks, in the writer's byte order.
    let rings = [128, 384].map(|kib| &head[kib * KIB as usize..][..128 * KIB as usize]);
    let is_uberblock = |slot: &[u8]| {
        [0x00ba_b10c_u64.to_le_bytes(), 0x00ba_b10c_u64.to_be_bytes()]
            .iter()
            .any(|mark| slot.starts_with(mark))
    };
    if rings.iter().flat_map(|ring| ring.chunks(KIB as usize)).any(is_uberblock) {
        return Some("a member of a ZFS pool");
    }
    let has =
        |bytes: &[u8], at: usize, mark: &[u8]| bytes.get(at..).is_some_and(|rest| rest.starts_with(mark));
    MARKS.iter().find(|&&(at, mark, _)| has(head, at, mark) && !has(own, at, mark)).map(|&(.., what)| what)
}

/// Looks at the last [`MARGIN`] bytes of a disk of that `size`.
pub fn in_tail(tail: &[u8], size: u64) -> Option<&'static str> {
    let marks: [(u64, &[u8], &str); 6] = [
        (8 * KIB, RAID, "a member of a Linux RAID array"),
        (64 * KIB + size % (64 * KIB), RAID, "a member of a Linux RAID array"),
        (1024, b"Intel Raid ISM", "a member of a firmware RAID array"),
        (512, b"\xde\x11\xde\x11", "a member of a firmware RAID array"),
        (512, b"EFI PART", "a GPT partition table"),
        (PAGE, b"EFI PART", "a GPT partition table"),
    ];
    let found = marks.into_iter().find(|(back, mark, _)| tail[(MARGIN - back) as usize..].starts_with(mark));
    found.map(|(.., what)| what)
}

/// Zeroes both ends, so that no tool takes the disk for what it was.
pub fn wipe(disk: &dyn Disk) -> Result<()> {
    let ends = [0..WIPED_AT_START, disk.size() - WIPED_AT_END..disk.size()];
    zero(disk, ends.into_iter().flat_map(|end| end.step_by(MARGIN as usize)))
}

/// Zeroes [`MARGIN`] bytes at each address, and flushes. Holes in an image stay holes.
pub fn zero(disk: &dyn Disk, addresses: impl IntoIterator<Item = u64>) -> Result<()> {
    let zeros = buffer::aligned(MARGIN as usize);
    for address in addresses {
        // An unreadable range is written too, since a write makes the drive remap a bad sector.
        if !read(disk, address).is_ok_and(|data| data[..] == zeros[..]) {
            disk.write(address, &[IoSlice::new(&zeros)])?;
        }
    }
    disk.flush()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::memory::MemoryDisk;

    const SIZE: u64 = 64 * MIB + 3 * PAGE;

    #[test]
    fn finds_marks_at_either_end_until_they_are_wiped() {
        let cases: [(u64, &[u8], &str); 7] = [
            (4096, RAID, "RAID"),
            (SIZE - 8192, RAID, "RAID"),
            (64 * MIB - 65536, RAID, "RAID"),
            (512, b"LABELONE", "LVM"),
            (0, b"LUKS\xba\xbe", "LUKS"),
            (140 * KIB, b"\x0c\xb1\xba\0\0\0\0\0", "ZFS"),
            (SIZE - 512, b"EFI PART", "GPT"),
        ];
        for (address, mark, expected) in cases {
            let (disk, mut page) = (MemoryDisk::new(SIZE), [0; PAGE as usize]);
            page[(address % PAGE) as usize..][..mark.len()].copy_from_slice(mark);
            disk.write(address / PAGE * PAGE, &[IoSlice::new(&page)]).unwrap();
            assert!(
                find(&disk).unwrap().is_some_and(|what| what.contains(expected)),
                "{expected} at {address}"
            );
            wipe(&disk).unwrap();
            assert_eq!(find(&disk).unwrap(), None);
        }
    }

    #[test]
    fn a_short_mark_among_our_own_bytes_is_a_coincidence() {
        let mut head = vec![0; MARGIN as usize];
        head[510..512].copy_from_slice(b"\x55\xaa");
        assert_eq!(in_head(&head, &[1; 4096]), Some("an MBR partition table"));
        assert_eq!(in_head(&head, &head[..4096]), None);
    }
}
