//! Recognises what a disk already holds, and erases the marks of it.

use crate::disk::{Disk, PAGE, buffer};
use crate::units::{KIB, MIB};
use crate::volume;
use std::io::{IoSlice, IoSliceMut, Result};

/// Every mark below lies within this distance of an end of the disk.
const MARGIN: u64 = MIB;
/// LUKS2 may keep a spare header as far in as 4 MiB.
const WIPED_AT_START: u64 = 5 * MIB;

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
pub fn find(disk: &dyn Disk) -> Result<Option<String>> {
    if let Ok(pool) = volume::identify(disk) {
        let label = crate::text::printable(&pool.label);
        let name = if label.is_empty() { volume::uuid_text(pool.uuid) } else { format!("'{label}'") };
        return Ok(Some(format!("a part of the cmfs pool {name}")));
    }
    let (head, tail) = (read(disk, 0)?, read(disk, disk.size() - MARGIN)?);
    Ok(recognise(&head, &tail, disk.size()).map(String::from))
}

fn recognise(head: &[u8], tail: &[u8], size: u64) -> Option<&'static str> {
    let pages = || head.chunks(PAGE as usize).chain(tail.chunks(PAGE as usize));
    let from_end = |distance: u64| &tail[(MARGIN - distance) as usize..];
    // Each of the two labels at the start ends in a ring of uberblocks, in the writer's byte order.
    let rings = [128, 384].map(|kib| &head[kib * KIB as usize..][..128 * KIB as usize]);
    let is_uberblock = |slot: &[u8]| {
        [0x00ba_b10c_u64.to_le_bytes(), 0x00ba_b10c_u64.to_be_bytes()]
            .iter()
            .any(|mark| slot.starts_with(mark))
    };
    if pages().any(|page| page.starts_with(&volume::MAGIC[..])) {
        Some("a part of a cmfs pool")
    } else if [8 * KIB, 64 * KIB + size % (64 * KIB)].iter().any(|&back| from_end(back).starts_with(RAID)) {
        Some("a member of a Linux RAID array")
    } else if from_end(1024).starts_with(b"Intel Raid ISM") || from_end(512).starts_with(b"\xde\x11\xde\x11")
    {
        Some("a member of a firmware RAID array")
    } else if rings.iter().flat_map(|ring| ring.chunks(KIB as usize)).any(is_uberblock) {
        Some("a member of a ZFS pool")
    } else if let Some((.., what)) = MARKS.iter().find(|(at, mark, _)| head[*at..].starts_with(mark)) {
        Some(what)
    } else {
        [512, PAGE]
            .iter()
            .any(|&back| from_end(back).starts_with(b"EFI PART"))
            .then_some("a GPT partition table")
    }
}

/// Zeroes both ends, so that no tool takes the disk for what it was. Holes in an image stay holes.
pub fn wipe(disk: &dyn Disk) -> Result<()> {
    for address in (0..WIPED_AT_START).step_by(MARGIN as usize).chain([disk.size() - MARGIN]) {
        let mut data = read(disk, address)?;
        if data.iter().any(|&byte| byte != 0) {
            data.fill(0);
            disk.write(address, &[IoSlice::new(&data)])?;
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
}
