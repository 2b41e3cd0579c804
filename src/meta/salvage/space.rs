//! A lost record may have freed space that has been used again since. The checksums say whose it is now.

use super::{Doubt, Salvage};
use crate::disk::buffer::aligned;
use crate::layout::extent::{Extent, Place};
use crate::layout::{CELL, common, length, overlap, split};
use crate::meta::assemble::Assembly;
use crate::meta::inode::ROOT;
use crate::meta::record::Record;
use crate::units::Ino;
use std::cmp::Reverse;
use std::io::IoSliceMut;
use std::ops::Range;

/// One copy of an extent, or of one of its chunks.
#[derive(Clone)]
struct Claim<'a> {
    ino: Ino,
    extent: &'a Extent,
    /// In the file, with the padding.
    part: Range<u64>,
    place: Place,
}

impl<'a> Claim<'a> {
    fn bytes(&self) -> Range<u64> {
        self.place.address()..self.place.address() + length(&self.part)
    }

    fn chunks(&self) -> impl Iterator<Item = Claim<'a>> {
        let chunk =
            |part: Range<u64>| Claim { place: self.place.after(part.start - self.part.start), part, ..*self };
        split(self.part.clone(), CELL).map(chunk)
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

    /// For a chunk. False only if its bytes were read and are wrong.
    fn may_be_right(&self, assembly: &Assembly) -> bool {
        let Some(disk) = &assembly.disks[self.place.disk().index()] else { return true };
        let mut bytes = aligned(length(&self.part) as usize);
        disk.read(self.place.address(), &mut [IoSliceMut::new(&mut bytes)]).is_err()
            || self.extent.sum_of(&self.part) == Some(crc32c::crc32c(&bytes))
    }
}

/// The runs of claims that overlap one another.
fn contests<'a, 'b>(claims: &'a mut [Claim<'b>]) -> impl Iterator<Item = &'a [Claim<'b>]> {
    claims.sort_unstable_by_key(|claim| (claim.place.disk(), claim.place.address()));
    let mut claims = &*claims;
    let runs = std::iter::from_fn(move || {
        let (disk, mut end) = claims.first().map(|first| (first.place.disk(), first.bytes().end))?;
        let joins = |claim: &&Claim| {
            let joins = claim.place.disk() == disk && claim.bytes().start < end;
            end = end.max(claim.bytes().end);
            joins
        };
        let contest;
        (contest, claims) = claims.split_at(claims.iter().take_while(joins).count());
        Some(contest)
    });
    runs.filter(|run| run.len() > 1)
}

impl Salvage {
    /// Judges chunk by chunk, since a few reused pages must not cost a whole block.
    pub(super) fn resolve_space(&mut self, assembly: &Assembly) {
        let extents = self.tree.from(ROOT).flat_map(|(ino, inode)| {
            inode.extents().into_iter().flat_map(|extents| extents.from(0)).map(move |extent| (ino, extent))
        });
        let claims = extents.flat_map(|(ino, extent)| {
            extent.places.iter().map(move |&place| Claim { ino, extent, part: extent.stored_range(), place })
        });
        let is_possible = |claim: &Claim| claim.is_possible(assembly);
        let (mut claims, doubtful): (Vec<_>, Vec<_>) = claims.partition(is_possible);
        let (possible, mut losers): (Vec<_>, Vec<_>) =
            doubtful.iter().flat_map(Claim::chunks).partition(is_possible);
        claims.extend(possible);
        let mut chunks: Vec<_> = contests(&mut claims).flatten().flat_map(Claim::chunks).collect();
        for contest in contests(&mut chunks) {
            // A copy of a deleted file passes the same checksums, and then the newer file is the owner.
            let (mut contest, mut taken) = (contest.to_vec(), Vec::new());
            contest.sort_by_key(|claim| Reverse((self.complete.contains(&claim.ino), claim.ino)));
            for claim in contest {
                if !taken.iter().any(|bytes| overlap(bytes, &claim.bytes())) && claim.may_be_right(assembly) {
                    taken.push(claim.bytes());
                } else {
                    losers.push(claim);
                }
            }
        }
        let losers: Vec<_> = losers.iter().map(|claim| (claim.ino, claim.part.start, claim.place)).collect();
        losers.into_iter().for_each(|(ino, offset, place)| self.drop_copy(ino, offset, place));
    }

    /// Takes `place` from the chunk at `offset`.
    fn drop_copy(&mut self, ino: Ino, offset: u64, place: Place) {
        let Some(whole) = self.tree.extents(ino).and_then(|extents| extents.at(offset)) else { return };
        let Some(copy) = whole.places_at(offset).iter().position(|&other| other == place) else { return };
        let chunk = common(&whole.chunks_around(&(offset..offset + 1)), &whole.range());
        let mut extent = whole.from(chunk.start).before(chunk.end);
        extent.places.remove(copy);
        if extent.places.is_empty() {
            self.apply(Record::Clear { ino, start: chunk.start, end: chunk.end });
            self.doubt(ino, Doubt::Overwritten);
        } else {
            self.apply(Record::put(ino, extent, [false; 2]));
            self.tree.ledger.needs_resync = true;
        }
    }
}
