//! Chooses a pool's block size and round length.

use crate::disk::Disk;
use crate::disk::profile::Profile;
use crate::units::{Bytes, MIB, Rate};
use std::time::Duration;

pub const ON_FLASH: Bytes = Bytes(8 * MIB);
/// With fewer blocks on a disk, allocation would be too coarse to keep the disks evenly filled.
const MIN_BLOCKS_A_DISK: u64 = 32;
/// A block should take this many times as long to transfer as to reach.
const TRANSFER_TO_POSITIONING: f64 = 10.0;
/// 40 Mbit/s.
const FILM: Rate = Rate(5_000_000);

pub fn block_size(disks: &[(Bytes, Profile)]) -> Bytes {
    let ideal = |profile: &Profile| {
        let rate =
            profile.zones.iter().map(|zone| zone.read.as_f64()).sum::<f64>() / profile.zones.len() as f64;
        let bytes = TRANSFER_TO_POSITIONING * profile.positioning(1.0 / 3.0).as_secs_f64() * rate;
        (bytes as u64).clamp(MIB, 32 * MIB)
    };
    let rotating = disks.iter().map(|disk| &disk.1).filter(|profile| !profile.revolution.is_zero());
    let wanted = rotating.map(ideal).max().unwrap_or(ON_FLASH.0);
    let block = disks.iter().map(|disk| disk.0.0 / MIN_BLOCKS_A_DISK).fold(wanted, u64::min);
    Bytes(1 << block.ilog2())
}

/// Refuses a chosen block size of which a disk would hold only a few.
pub fn ensure_room(disk: &dyn Disk, block: Bytes) -> anyhow::Result<()> {
    let (name, size) = (disk.name(), Bytes(disk.size()));
    anyhow::ensure!(
        size.0 / block.0 >= 8,
        "{name}: {size} holds fewer than 8 blocks of {block}; lower --block-size or leave it out"
    );
    Ok(())
}

/// The pool's round: about the playing time of one block at the rate [`FILM`].
pub fn round(block: Bytes) -> Duration {
    Duration::from_secs((FILM.time_for(block).as_secs_f64().round() as u64).clamp(1, 4))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::model::Model;
    use crate::units::GIB;

    #[test]
    fn follows_the_slowest_arm_and_the_smallest_disk() {
        let choose = |disks: &[(u64, Model)]| {
            let block =
                block_size(&Vec::from_iter(disks.iter().map(|disk| (Bytes(disk.0), disk.1.profile()))));
            (block.0 >> 10, round(block).as_secs())
        };
        assert_eq!(choose(&[(16 * GIB, Model::Hdd7200)]), (16384, 3));
        assert_eq!(choose(&[(16 * GIB, Model::CheetahX15)]), (2048, 1));
        assert_eq!(choose(&[(16 * GIB, Model::Ssd)]), (8192, 2));
        assert_eq!(choose(&[(16 * GIB, Model::Ssd), (GIB, Model::Hdd7200)]), (16384, 3));
        assert_eq!(choose(&[(16 * GIB, Model::Hdd7200), (100 * MIB, Model::Hdd7200)]), (2048, 1));
        assert_eq!(choose(&[(16 * MIB, Model::Ssd)]), (512, 1));
    }

    #[test]
    fn slow_and_fast_current_drives_get_the_same_block() {
        for speed in [0.82, 1.45] {
            let mut profile = Profile::hard_disk();
            profile.zones.iter_mut().for_each(|zone| zone.read = Rate((zone.read.as_f64() * speed) as u64));
            assert_eq!(block_size(&[(Bytes(4000 * GIB), profile)]), Bytes(16 * MIB));
        }
    }
}
