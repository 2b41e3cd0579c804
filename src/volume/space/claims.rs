//! Space set aside for a stretch of a file, so that pieces that arrive over time still lie side by side.

use super::Space;
use crate::cache::ranges::RangeMap;
use crate::layout::extent::Places;
use crate::layout::length;
use crate::units::Ino;
use crate::volume::disks::Disks;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::ops::Range;

/// Unfinished downloads keep their claims after `close`; this many of them.
const MAX_PARKED: usize = 256;

#[derive(Default)]
pub(super) struct Claims {
    by_file: FxHashMap<Ino, RangeMap<Claim>>,
    /// Closed files that still hold claims, oldest first.
    parked: VecDeque<Ino>,
}

/// `places` is where the byte at `base` would go.
#[derive(Clone)]
struct Claim {
    base: u64,
    places: Places,
}

impl Claim {
    fn places_at(&self, offset: u64) -> Places {
        self.places.iter().map(|place| place.after(offset - self.base)).collect()
    }
}

impl Space {
    /// `places` have been taken, and are now kept for `range` of the file.
    pub fn claim(&mut self, ino: Ino, range: Range<u64>, places: Places) {
        places.iter().for_each(|place| self.change(place.disk(), |room| room.claimed += length(&range)));
        self.claims
            .by_file
            .entry(ino)
            .or_default()
            .insert(range.clone(), Claim { base: range.start, places });
    }

    /// From the end of the file's last claim before `offset` to the start of its next one.
    pub fn unclaimed_around(&self, ino: Ino, offset: u64) -> Range<u64> {
        let Some(claims) = self.claims.by_file.get(&ino) else { return 0..u64::MAX };
        claims.end_before(offset).unwrap_or(0)
            ..claims.from(offset).next().map_or(u64::MAX, |(next, _)| next.start)
    }

    /// The claim that covers `offset`, and where that byte would go.
    pub fn claim_at(&self, ino: Ino, offset: u64) -> Option<(Range<u64>, Places)> {
        let (range, claim) = self.claims.by_file.get(&ino)?.from(offset).next()?;
        (range.start <= offset).then(|| (range, claim.places_at(offset)))
    }

    /// Ends the claims within `range`. With `disks`, their space is free again; without, the caller has used it.
    fn end_claims(&mut self, disks: Option<&Disks>, ino: Ino, range: &Range<u64>) {
        let Some(mut claims) = self.claims.by_file.remove(&ino) else { return };
        for (part, claim) in claims.within(range) {
            for place in claim.places_at(part.start) {
                self.change(place.disk(), |room| room.claimed -= length(&part));
                disks.into_iter().for_each(|disks| self.give_back(disks, place, length(&part)));
            }
        }
        claims.remove(range);
        self.claims.by_file.extend((!claims.is_empty()).then_some((ino, claims)));
    }

    pub fn use_claims(&mut self, ino: Ino, range: &Range<u64>) {
        self.end_claims(None, ino, range);
    }

    pub fn drop_claims(&mut self, disks: &Disks, ino: Ino, range: &Range<u64>) {
        self.end_claims(Some(disks), ino, range);
    }

    /// Drops every file's claims. False if there were none.
    pub fn revoke_claims(&mut self, disks: &Disks) -> bool {
        let holders: Vec<Ino> = self.claims.by_file.keys().copied().collect();
        holders.iter().for_each(|&ino| self.drop_claims(disks, ino, &(0..u64::MAX)));
        !holders.is_empty()
    }

    /// Lets a closed file keep its claims, until too many newer files do.
    pub fn park_claims(&mut self, disks: &Disks, ino: Ino) {
        let Claims { by_file, parked } = &mut self.claims;
        if by_file.contains_key(&ino) && !parked.contains(&ino) {
            parked.push_back(ino);
        }
        if parked.len() > MAX_PARKED
            && let Some(oldest) = parked.pop_front()
        {
            self.drop_claims(disks, oldest, &(0..u64::MAX));
        }
    }
}
