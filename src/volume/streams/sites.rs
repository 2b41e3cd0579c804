//! Finds out which devices a stream's coming bytes lie on.

use super::StreamsCtx;
use crate::admission::{Layout, Portion, Site};
use crate::layout::protection::Protection;
use crate::layout::{common, length};
use crate::stream::state::Stream;
use crate::units::{Direction, DiskId, Ino, Rate};
use smallvec::{SmallVec, smallvec};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

/// A narrow file is looked at in this many places, from where it is being read to its end.
const WINDOWS: u64 = 5;
/// The extents in each of them, for each disk of its width.
const EXTENTS_A_DISK: usize = 4;
/// Flash must hold at least so much of a title's end. It often has the index there, which a player reads first.
const SHORTEST_REST: Duration = Duration::from_secs(60);
/// A stream whose title has reached flash since it began moves there only while the load is under this.
const BUSY_FLASH: f64 = 0.6;

/// The disks that one extent can be read from, its home first.
type Holders = SmallVec<[DiskId; 2]>;

/// What the search needs to know of a stream.
#[derive(Clone, Copy)]
pub(super) struct Whereabouts {
    pub ino: Ino,
    pub direction: Direction,
    pub position: u64,
    directory: Ino,
    rate: Rate,
    /// It was let in on the disks, and so has no claim to the time of flash.
    is_on_disks: bool,
}

impl Whereabouts {
    pub fn of(stream: &Stream) -> Whereabouts {
        let Stream { ino, directory, direction, .. } = *stream;
        Whereabouts {
            ino,
            directory,
            direction,
            position: stream.position(),
            rate: stream.rate().unwrap_or(Rate(0)),
            is_on_disks: stream.was_let_in() && !stream.site.is_on_flash(),
        }
    }
}

fn homes<'h>(extents: impl IntoIterator<Item = &'h Holders>) -> BTreeSet<DiskId> {
    extents.into_iter().map(|holders| holders[0]).collect()
}

/// Every home counts for as much as it serves while the stream is there. Empty if the file was stored wider than
/// it is now set.
fn portions(windows: &[Vec<Holders>], width: usize) -> Vec<Portion> {
    if windows.iter().filter(|window| homes(*window).len() > width).count() * 2 > windows.len() {
        return Vec::new();
    }
    let mut by_home: BTreeMap<DiskId, BTreeMap<&Holders, f64>> = BTreeMap::new();
    for holders in windows.iter().flatten() {
        *by_home.entry(holders[0]).or_default().entry(holders).or_default() += 1.0;
    }
    let at_once = by_home.len().min(width) as f64;
    let portions = by_home.values().flat_map(|counts| {
        let all = counts.values().sum::<f64>() * at_once;
        counts.iter().map(move |(&disks, count)| Portion { disks: disks.clone(), part: count / all })
    });
    portions.collect()
}

impl StreamsCtx<'_> {
    pub(super) fn site_of(&mut self, stream: Whereabouts) -> Site {
        let Whereabouts { ino, directory, .. } = stream;
        if stream.direction == Direction::Write {
            return self.write_site(ino, directory);
        }
        let size = self.size(ino);
        let rest = stream.position.min(size.saturating_sub(1))..size;
        let ending = size.saturating_sub(stream.rate.bytes_in(SHORTEST_REST).0);
        let mut on_flash = self.portions_on_flash(ino, rest.start.min(ending)..size);
        let is_busy = |portion: &Portion| self.disks[portion.disks[0]].load() > BUSY_FLASH;
        if stream.is_on_disks && on_flash.iter().any(is_busy) {
            on_flash.clear();
        }
        Site::new(Layout { portions: self.portions_on_disks(ino, rest), on_flash })
    }

    /// For a recording into `directory`. The file need not exist.
    pub(super) fn write_site(&mut self, ino: Ino, directory: Ino) -> Site {
        let Some(disks) = self.blocks().write_disks(ino, directory) else { return Site::Striped };
        Site::written_to(&disks, self.protection_of(ino, directory))
    }

    pub(super) fn protection_of(&self, ino: Ino, directory: Ino) -> Protection {
        let inode = self.catalog.tree().get(ino).or_else(|| self.catalog.tree().get(directory));
        inode.map_or(self.catalog.default_protection(), |inode| inode.attributes.protection)
    }

    fn portions_on_disks(&mut self, ino: Ino, rest: Range<u64>) -> Vec<Portion> {
        let file = self.streams.titles.parts(ino, rest.clone()).next().map(|part| part.file);
        let Some(width) = file.and_then(|file| self.blocks().locator().narrow_width(file)) else {
            return Vec::new();
        };
        let step = length(&rest).saturating_sub(1) / (WINDOWS - 1);
        let window = |n| self.holders(ino, rest.start + step * n..rest.end, width * EXTENTS_A_DISK);
        portions(&Vec::from_iter((0..WINDOWS).map(window)), width)
    }

    /// For the first `count` extents of `range`, but for those that have yet to reach a hard disk.
    fn holders(&self, ino: Ino, range: Range<u64>, count: usize) -> Vec<Holders> {
        let (tree, width) = (self.catalog.tree(), self.stored_width());
        let parts = self.streams.titles.parts(ino, range).take(count);
        let extents = parts.flat_map(|part| {
            // With parity, the copies last only until the extent is in a group.
            let is_coded = self.protection_of(part.file, part.file).stripe(width).data > 1;
            tree.extents_within(part.file, &part.range).map(move |extent| {
                let disks = extent.disks().filter(|&disk| !self.disks[disk].is_flash());
                Holders::from_iter(disks.take(if is_coded { 1 } else { usize::MAX }))
            })
        });
        extents.take(count).filter(|holders| !holders.is_empty()).collect()
    }

    /// Empty unless all of `rest` can be read from flash.
    fn portions_on_flash(&mut self, ino: Ino, rest: Range<u64>) -> Vec<Portion> {
        let spares = self.catalog.tree().spares();
        let mut parts = Vec::new();
        for part in self.streams.titles.parts(ino, rest.clone()) {
            if spares.extents(part.file).is_none() {
                return Vec::new();
            }
            parts.push(part);
        }
        let mut held: BTreeMap<DiskId, u64> = BTreeMap::new();
        for part in parts {
            if self.blocks().locator().bytes_on_flash(part.file, &part.range) < length(&part.range) {
                return Vec::new();
            }
            let spares = self.catalog.tree().spares().extents(part.file);
            for spare in spares.into_iter().flat_map(|all| all.within(&part.range)) {
                *held.entry(spare.places[0].disk()).or_default() +=
                    length(&common(&spare.range(), &part.range));
            }
        }
        let all = held.values().sum::<u64>().max(1) as f64;
        held.into_iter()
            .map(|(disk, bytes)| Portion { disks: smallvec![disk], part: bytes as f64 / all })
            .collect()
    }
}
