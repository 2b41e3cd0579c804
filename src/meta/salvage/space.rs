//! A lost record may have freed space that has been used again since. The checksums say whose it is now.

use super::{Doubt, Salvage};
use crate::disk::buffer::aligned;
use crate::layout::extent::{Extent, Place, Places};
use crate::layout::{CELL, length, overlap, split};
use crate::meta::assemble::Assembly;
use crate::meta::inode::ROOT;
use crate::meta::record::Record;
use crate::units::Ino;
use std::io::IoSliceMut;
use std::ops::Range;

/// One copy of one extent.
struct Claim<'a> {
    ino: Ino,
    extent: &'a Extent,
    place: Place,
}

impl Claim<'_> {
    fn bytes(&self) -> Range<u64> {
        self.place.address()..self.place.address() + u64::from(self.extent.stored)
    }

    fn is_possible(&self, assembly: &Assembly) -> bool {
        let (bytes, disk) = (self.bytes(), self.place.disk());
        let in_log = assembly.pool.log.iter().any(|segment| {
            let mut places = segment.places.iter().filter(|place| place.disk() == disk);
            places.any(|place| overlap(&bytes, &(place.address()..place.address() + segment.bytes())))
        });
        let area = assembly.pool.member(disk).map(|member| member.area());
        !in_log && area.is_some_and(|area| area.start <= bytes.start && bytes.end <= area.end)
    }

    /// False only if its bytes were read and are wrong.
    fn may_be_right(&self, assembly: &Assembly) -> bool {
        let Some(disk) = &assembly.disks[self.place.disk().index()] else { return true };
        let mut buffer = aligned(CELL as usize);
        split(self.extent.stored_range(), CELL).zip(&self.extent.sums).all(|(cell, &sum)| {
            let bytes = &mut buffer[..length(&cell) as usize];
            let address = self.place.address() + (cell.start - self.extent.offset);
            disk.read(address, &mut [IoSliceMut::new(bytes)]).is_err() || crc32c::crc32c(bytes) == sum
        })
    }
}

/// Cuts claims that are in order of place into runs of those that overlap one another.
fn contests<'a, 'b>(mut claims: &'a [Claim<'b>]) -> impl Iterator<Item = &'a [Claim<'b>]> {
    std::iter::from_fn(move || {
        let (disk, mut end) = claims.first().map(|first| (first.place.disk(), first.bytes().end))?;
        let joins = |claim: &&Claim| {
            let joins = claim.place.disk() == disk && claim.bytes().start < end;
            end = end.max(claim.bytes().end);
            joins
        };
        let contest;
        (contest, claims) = claims.split_at(claims.iter().take_while(joins).count());
        Some(contest)
    })
}

impl Salvage {
    pub(super) fn settle_space(&mut self, assembly: &Assembly) {
        let extents = self.tree.from(ROOT).flat_map(|(ino, inode)| {
            inode.extents().into_iter().flat_map(|extents| extents.from(0)).map(move |extent| (ino, extent))
        });
        let claims = extents
            .flat_map(|(ino, extent)| extent.places.iter().map(move |&place| Claim { ino, extent, place }));
        let (mut claims, impossible): (Vec<_>, Vec<_>) =
            claims.partition(|claim| claim.is_possible(assembly));
        claims.sort_unstable_by_key(|claim| (claim.place.disk(), claim.place.address(), claim.ino));
        let mut losers: Vec<&Claim> = impossible.iter().collect();
        for contest in contests(&claims).filter(|contest| contest.len() > 1) {
            let mut taken_until = 0;
            for claim in contest {
                if claim.bytes().start >= taken_until && claim.may_be_right(assembly) {
                    taken_until = claim.bytes().end;
                } else {
                    losers.push(claim);
                }
            }
        }
        let losers: Vec<_> =
            losers.iter().map(|claim| (claim.ino, claim.extent.range(), claim.place)).collect();
        losers.into_iter().for_each(|(ino, range, place)| self.drop_copy(ino, range, place));
    }

    fn drop_copy(&mut self, ino: Ino, range: Range<u64>, place: Place) {
        let Some(extent) = self.tree.extents(ino).and_then(|extents| extents.at(range.start)) else { return };
        let mut places: Places = extent.places.clone();
        places.iter().position(|&other| other == place).map(|at| places.remove(at));
        if places.is_empty() {
            self.apply(Record::Clear { ino, start: range.start, end: range.end });
            self.doubt(ino, Doubt::Overwritten);
        } else {
            self.apply(Record::Relocate { ino, offset: range.start, places });
            self.tree.ledger.untidy = true;
        }
    }
}
