//! Writes an empty pool, and tells which pool a disk belongs to.

use super::space::total_space;
use crate::admission::Calibration;
use crate::disk::buffer::aligned;
use crate::disk::profile::Profile;
use crate::disk::{Disk, PAGE};
use crate::layout::extent::{MAX_COPIES, Place};
use crate::meta::error::PoolError;
use crate::meta::log::Segment;
use crate::meta::superblock::{MAX_DISKS, MIN_DISK_SIZE, Member, Pool, Role, SLOT, Settings, Superblock};
use crate::meta::tree::root_record;
use crate::units::{Bytes, DiskId};
use crate::volume::status::Space;
use std::io::IoSlice;
use std::sync::Arc;

pub struct Identity {
    pub uuid: u128,
    pub label: String,
    pub disk: DiskId,
    pub settings: Settings,
    /// Of every member.
    pub profiles: Vec<(Bytes, Profile)>,
    pub calibration: Vec<Calibration>,
}

pub fn identify(disk: &dyn Disk) -> Result<Identity, PoolError> {
    let (Superblock { disk, pool }, _) = Superblock::read(disk)?;
    let profiles =
        pool.each_member().map(|(_, member)| (member.size, Profile::clone(&member.profile))).collect();
    let Pool { uuid, settings, calibration, .. } = pool;
    Ok(Identity { uuid, label: settings.label.clone(), disk, settings, profiles, calibration })
}

pub fn new_member(name: &str, size: Bytes, profile: Profile, serial: u64) -> Result<Member, String> {
    let short_name = name.chars().take(128).collect();
    let member = Member {
        serial,
        name: short_name,
        size,
        profile: Arc::new(profile),
        generation: 0,
        role: Role::Settled,
    };
    if size.0 < MIN_DISK_SIZE {
        Err(format!("{name} holds only {size}; a disk needs at least {}", Bytes(MIN_DISK_SIZE)))
    } else if !member.is_sane() {
        Err(format!("{name} has a size or timing that no disk has; check it and try again"))
    } else {
        Ok(member)
    }
}

/// A pool with no log yet.
pub fn new_pool(
    disks: impl Iterator<Item = (String, Bytes, Profile)>, settings: Settings, uuid: u128,
) -> Result<Pool, PoolError> {
    settings.check().map_err(PoolError::Invalid)?;
    let mut rng = fastrand::Rng::with_seed(uuid as u64 ^ (uuid >> 64) as u64);
    let member = |(name, size, profile): (String, _, _)| {
        new_member(&name, size, profile, rng.u64(..)).map(|member| Some(Member { generation: 1, ..member }))
    };
    let members: Vec<_> = disks.map(member).collect::<Result<_, _>>().map_err(PoolError::Invalid)?;
    if !(usize::from(settings.copies)..=MAX_DISKS).contains(&members.len()) {
        let (copies, count) = (settings.copies, members.len());
        return Err(PoolError::Invalid(format!(
            "{copies} copies need {copies} to {MAX_DISKS} disks, not {count}; change --copies or the disks"
        )));
    }
    Ok(Pool { uuid, generation: 1, settings, members, log: Vec::new(), calibration: Vec::new() })
}

fn write_at(
    disk: &dyn Disk, addresses: impl IntoIterator<Item = u64>, bytes: &[u8],
) -> Result<(), PoolError> {
    let mut pages = aligned(bytes.len());
    pages.copy_from_slice(bytes);
    let written = addresses.into_iter().try_for_each(|address| disk.write(address, &[IoSlice::new(&pages)]));
    written.and_then(|()| disk.flush()).map_err(|error| PoolError::Io { disk: disk.name().to_owned(), error })
}

pub fn write_superblocks(pool: &Pool, id: DiskId, disk: &dyn Disk) -> Result<(), PoolError> {
    let too_large =
        || PoolError::Invalid("the pool's description does not fit in a superblock; use fewer disks".into());
    let (member, bytes) = pool.member(id).zip(pool.encode_for(id)).ok_or_else(too_large)?;
    write_at(disk, member.superblock_addresses(), &bytes)
}

pub fn format(
    disks: &[(Arc<dyn Disk>, Profile)], settings: Settings, uuid: u128,
) -> Result<Space, PoolError> {
    let described =
        disks.iter().map(|(disk, profile)| (disk.name().to_owned(), Bytes(disk.size()), profile.clone()));
    let mut pool = new_pool(described, settings, uuid)?;
    let mut payload = Vec::new();
    root_record(pool.settings.copies, nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw())
        .encode(&mut payload);
    let first = pool.each_member().take(usize::from(MAX_COPIES)).map(|(disk, _)| Place::new(disk, SLOT));
    let places = first.chain((disks.len() == 1).then_some(Place::new(DiskId(0), SLOT + PAGE))).collect();
    let segment = Segment { nonce: uuid as u64, places, pages: 1, sealed: true };
    for place in &segment.places {
        write_at(&*disks[place.disk().index()].0, [place.address()], &segment.encode(0, &payload, true))?;
    }
    pool.log.push(segment);
    (0..).zip(disks).try_for_each(|(slot, (disk, _))| write_superblocks(&pool, DiskId(slot), &**disk))?;
    let total = total_space(&pool);
    Ok(Space { total, available: total, files: 1, files_available: total.0 / PAGE })
}
