//! A lost record may have dropped or moved a parity group. One whose space is in doubt is given up: its files keep
//! their bytes, and are encoded anew.

use super::Salvage;
use crate::layout::extent::Place;
use crate::layout::group::GroupId;
use crate::meta::record::Record;
use crate::meta::replay::uses;
use crate::meta::superblock::Pool;
use std::collections::BTreeSet;

impl Salvage {
    pub(super) fn resolve_groups(&mut self, pool: &Pool) {
        // A group that goes uncovers its extents, which may then be in another's way.
        loop {
            let doubtful = self.doubtful_groups(pool);
            if doubtful.is_empty() {
                break;
            }
            doubtful.into_iter().for_each(|id| _ = self.apply(Record::Ungroup { id }));
        }
        self.tree.ledger.needs_resync |= pool.has_parity();
    }

    fn doubtful_groups(&self, pool: &Pool) -> BTreeSet<GroupId> {
        let mut all = Vec::from_iter(uses(pool, &self.tree));
        all.sort_unstable_by_key(|&(place, ..)| (place.disk(), place.address()));
        let (mut doubtful, mut furthest) = (BTreeSet::new(), None::<(Place, Option<GroupId>)>);
        for (place, len, group) in all {
            let (area, end) = (pool.member(place.disk()).map(|member| member.area()), place.address() + len);
            if area.is_none_or(|area| place.address() < area.start || area.end < end) {
                doubtful.extend(group);
                continue;
            }
            let before = furthest.filter(|(until, _)| until.disk() == place.disk());
            if let Some((_, other)) = before.filter(|(until, _)| place.address() < until.address()) {
                doubtful.extend(group.into_iter().chain(other));
            }
            furthest = before.filter(|(until, _)| end < until.address()).or(Some((place.after(len), group)));
        }
        doubtful
    }
}
