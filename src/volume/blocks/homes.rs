//! Keeps a narrow file, and the others of its folder, on a few disks.
//!
//! Nothing is stored about it. An extent's *home* is the disk of its first copy, and a folder's disks are those of
//! the files that it has, so they follow a replaced disk by themselves.

use super::BlocksCtx;
use crate::disk::PAGE;
use crate::layout::extent::Extent;
use crate::layout::round_down;
use crate::media::numbered::is_rendition_folder;
use crate::media::playlist::Syntax;
use crate::meta::inode::ROOT;
use crate::units::{DiskId, Ino, Time};
use crate::volume::space::Among;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::time::Duration;

const FOLDERS_REMEMBERED: usize = 4096;
/// How many of a folder's entries are looked at, to find its disks.
const ENTRIES_WEIGHED: usize = 64;
/// A folder that was given its disks this lately counts for this many blocks, since its bytes have yet to show.
const NEW_FOR: Duration = Duration::from_secs(10);
const NEW_FOLDER_BLOCKS: u64 = 4;

pub(super) type Disks = SmallVec<[DiskId; 4]>;

/// The disks of one folder.
#[derive(Clone, Default)]
struct Lineup {
    /// The blocks go to these in turn.
    homes: Disks,
    /// These get the further copies.
    mirrors: Disks,
}

#[derive(Default)]
pub(super) struct Homes {
    lineups: FxHashMap<Ino, Lineup>,
    /// Oldest first.
    folders: VecDeque<Ino>,
    chosen_lately: VecDeque<(Time, DiskId)>,
}

/// What a disk must offer.
#[derive(Clone, Copy)]
pub(super) struct Wish {
    /// In one piece, beside the reserve.
    pub bytes: u64,
    pub reserve: u64,
    /// The bytes have a deadline, so a disk that is unwell will not do.
    pub is_urgent: bool,
}

impl BlocksCtx<'_> {
    pub(super) fn is_narrow(&self, ino: Ino) -> bool {
        self.locator().narrow_width(ino).is_some()
    }

    /// What can be taken of the disk in one piece.
    pub(super) fn room_on(&self, disk: DiskId, reserve: u64) -> u64 {
        let free = self.space.free(disk);
        round_down(free.total().saturating_sub(reserve).min(free.longest()), PAGE)
    }

    /// The folder whose files keep together. The root is no title's folder, so each of its files is its own.
    fn folder_of(&self, ino: Ino, directory: Ino) -> Ino {
        let tree = self.catalog.tree();
        let above = tree.get(directory).map_or(ROOT, |inode| inode.parent);
        let entries =
            tree.get(above).and_then(|inode| inode.directory()).into_iter().flat_map(|all| all.after(0));
        let mut names = entries.take(ENTRIES_WEIGHED).map(|(_, name, _)| name);
        match directory {
            ROOT => ino,
            _ if above == ROOT => directory,
            _ if tree.name(directory).is_some_and(is_rendition_folder) => above,
            _ if names.any(|name| Syntax::of_name(name).is_some()) => above,
            _ => directory,
        }
    }

    /// The file itself, or the first files in the folder and in the folders of its renditions.
    fn first_files(&self, folder: Ino) -> Vec<Ino> {
        let tree = self.catalog.tree();
        let entries = |ino| {
            let all =
                tree.get(ino).and_then(|inode| inode.directory()).into_iter().flat_map(|all| all.after(0));
            all.take(ENTRIES_WEIGHED).map(|(.., child)| child)
        };
        let renditions = entries(folder).filter(|&child| self.folder_of(child, child) == folder);
        let files = [folder].into_iter().chain(entries(folder)).chain(renditions.flat_map(entries));
        files.filter(|&ino| tree.extents(ino).is_some()).take(ENTRIES_WEIGHED).collect()
    }

    /// The disks on which the folder has narrow files already.
    fn present_lineup(&self, folder: Ino, width: usize, wish: Wish) -> Lineup {
        let mut lineup = Lineup::default();
        for ino in self.first_files(folder) {
            let sample = self.catalog.tree().extents_within(ino, &(0..u64::MAX)).take(2 * width + 2);
            let (mut homes, mut mirrors) = (Disks::new(), Disks::new());
            for (nth, disk) in sample.flat_map(|extent| extent.disks().enumerate()) {
                let known = if nth == 0 { &mut homes } else { &mut mirrors };
                known.extend((!known.contains(&disk)).then_some(disk));
            }
            if homes.len() > width {
                continue;
            }
            for (found, known) in [(homes, &mut lineup.homes), (mirrors, &mut lineup.mirrors)] {
                let usable = found.into_iter().filter_map(|disk| self.heir_of(disk, wish));
                usable.for_each(|disk| known.extend((!known.contains(&disk)).then_some(disk)));
            }
        }
        lineup.homes.truncate(width);
        lineup
    }

    /// The disk, or the one that replaces it. None if that is full or no disk for files. One that is merely away
    /// keeps its folders.
    fn heir_of(&self, disk: DiskId, wish: Wish) -> Option<DiskId> {
        let disk = self.disks.get(disk)?.member().role.successor().unwrap_or(disk);
        let slot = self.disks.get(disk)?;
        let is_full = self.room_on(disk, wish.reserve) < wish.bytes;
        (!slot.is_leaving() && !slot.is_flash() && !is_full).then_some(disk)
    }

    fn is_fit(&self, disk: DiskId, wish: Wish) -> bool {
        let slot = &self.disks[disk];
        slot.is_worth_waiting_for(self.env.now) && (slot.is_well() || !wish.is_urgent)
    }

    fn candidates(&self, taken: &[DiskId], wish: Wish) -> impl Iterator<Item = DiskId> + Clone {
        let fits =
            move |disk: &DiskId| !taken.contains(disk) && self.room_on(*disk, wish.reserve) >= wish.bytes;
        self.takers().filter(move |&disk| self.is_fit(disk, wish)).filter(fits)
    }

    /// The disk that is home to the least for its size, so that viewers spread evenly.
    fn new_home(&mut self, taken: &[DiskId], wish: Wish) -> Option<DiskId> {
        let (now, census, lately) =
            (self.env.now, self.catalog.census(), &mut self.blocks.homes.chosen_lately);
        let on_flash: u64 = self.disks.flash().map(|(disk, _)| census.at_home_on(disk)).sum();
        let is_old = |at: Time| now.since(at) > NEW_FOR && on_flash == 0;
        while lately.len() > FOLDERS_REMEMBERED || lately.front().is_some_and(|&(at, _)| is_old(at)) {
            lately.pop_front();
        }
        let each = (NEW_FOLDER_BLOCKS * self.env.settings.block.0).max(on_flash / lately.len().max(1) as u64);
        let mut coming = self.blocks.stores.coming_home();
        lately.iter().for_each(|&(_, disk)| *coming.entry(disk).or_default() += each);
        let candidates = self.candidates(taken, wish);
        let most = candidates.clone().map(|disk| self.space.unused(disk)).max()?;
        let load = |disk: &DiskId| {
            let bytes = census.at_home_on(*disk) + coming.get(disk).copied().unwrap_or(0);
            bytes as f64 / self.disks[*disk].member().size.as_f64()
        };
        // One that parity has nearly filled would soon spill.
        let roomy = candidates.filter(|&disk| self.space.unused(disk) >= most / 16);
        let home = roomy.min_by(|a, b| load(a).total_cmp(&load(b)))?;
        self.blocks.homes.chosen_lately.push_back((now, home));
        Some(home)
    }

    fn roomiest(&self, taken: &[DiskId], wish: Wish) -> Option<DiskId> {
        self.candidates(taken, wish).max_by_key(|&disk| (self.space.unused(disk), std::cmp::Reverse(disk)))
    }

    /// The folder's disks, with others in the place of those that are full.
    fn lineup(&mut self, folder: Ino, width: usize, copies: usize, wish: Wish) -> Lineup {
        let known = self.blocks.homes.lineups.remove(&folder);
        let homes = &mut self.blocks.homes;
        if known.is_none() {
            homes.folders.push_back(folder);
            let oldest =
                (homes.folders.len() > FOLDERS_REMEMBERED).then(|| homes.folders.pop_front()).flatten();
            oldest.and_then(|oldest| homes.lineups.remove(&oldest));
        }
        let old = known.unwrap_or_else(|| self.present_lineup(folder, width, wish));
        let mut all = Disks::new();
        let mut fill = |this: &mut Self, old: &[DiskId], count: usize, is_home: bool| {
            for disk in old.iter().filter_map(|&disk| this.heir_of(disk, wish)) {
                all.extend((all.len() < count && !all.contains(&disk)).then_some(disk));
            }
            while all.len() < count
                && let Some(disk) =
                    if is_home { this.new_home(&all, wish) } else { this.roomiest(&all, wish) }
            {
                all.push(disk);
            }
            all.clone()
        };
        let homes = fill(self, &old.homes, width, true);
        let mirrors = fill(self, &old.mirrors, width * copies, false)[homes.len()..].into();
        let lineup = Lineup { homes, mirrors };
        self.blocks.homes.lineups.insert(folder, lineup.clone());
        lineup
    }

    /// The disks for the `copies` of the narrow file's block at `offset`, home first. Fewer if no more have room.
    /// With `goes_on`, a file that has come from another folder stays on the disk that it began on.
    pub(super) fn disks_for(
        &mut self, ino: Ino, offset: u64, copies: usize, wish: Wish, goes_on: bool,
    ) -> Disks {
        let (width, inode) = (self.locator().narrow_width(ino).unwrap_or(1), self.catalog.tree().get(ino));
        let last =
            inode.and_then(|inode| inode.extents()?.before(u64::MAX)).filter(|_| goes_on && width == 1);
        let own = last.and_then(|last| self.heir_of(last.places[0].disk(), wish));
        let folder = self.folder_of(ino, inode.map_or(ROOT, |inode| inode.parent));
        let Lineup { homes, mirrors } = self.lineup(folder, width, self.copies_of(ino).into(), wish);
        let turn = (offset / self.env.settings.block.0 + ino.0) as usize;
        let in_turn = |disks: Disks| {
            let count = disks.len();
            disks.into_iter().cycle().skip(turn % width.min(count).max(1)).take(count)
        };
        let (mut homes, mut disks) = (in_turn(homes), Disks::new());
        let wanted = own.or(homes.next()).into_iter().chain(self.stranded_disk(copies, wish));
        for disk in wanted.chain(in_turn(mirrors)).chain(homes) {
            let is_open = disks.len() < copies && !disks.contains(&disk);
            disks.extend((is_open && self.is_fit(disk, wish)).then_some(disk));
        }
        while disks.len() < copies
            && let Some(disk) = self.roomiest(&disks, wish)
        {
            disks.push(disk);
        }
        disks
    }

    /// A disk with so much more room than the others that it could not be filled unless it gets a copy of every block.
    fn stranded_disk(&mut self, copies: usize, wish: Wish) -> Option<DiskId> {
        let room = self.space.capacity(self.disks, Among::All, wish.reserve, copies);
        let has_most = |disk: &DiskId| self.space.free(*disk).total() >= wish.reserve + room;
        self.roomiest(&[], wish).filter(|disk| copies > 1 && has_most(disk))
    }

    /// For a piece that cannot be cut.
    pub(super) fn wish_to_move(&mut self, bytes: u64) -> Wish {
        Wish { bytes, reserve: self.catalog().log_reserve(), is_urgent: false }
    }

    /// Where one more copy of a narrow file's bytes should go. None for a striped file.
    pub(super) fn next_disk_for(&mut self, ino: Ino, extent: &Extent, holders: &[DiskId]) -> Option<DiskId> {
        self.locator().narrow_width(ino)?;
        let (wish, copies) = (self.wish_to_move(extent.stored.into()), self.copies_of(ino).into());
        self.disks_for(ino, extent.offset, copies, wish, false)
            .into_iter()
            .find(|disk| !holders.contains(disk))
    }

    /// The hard disks that new bytes of the file `ino` in `directory` would go to, homes first. None if they are
    /// striped over all. The file need not exist yet.
    pub fn write_disks(&mut self, ino: Ino, directory: Ino) -> Option<Vec<DiskId>> {
        let like = if self.catalog.tree().get(ino).is_some() { ino } else { directory };
        let (width, copies) = (self.locator().narrow_width(like)?, self.copies_of(like).into());
        let wish =
            Wish { bytes: self.short_run(), reserve: self.reserve_beside_new_bytes(), is_urgent: false };
        if width == 1 && like == ino {
            return Some(self.disks_for(ino, 0, copies, wish, true).to_vec());
        }
        let Lineup { homes, mirrors } = self.lineup(self.folder_of(ino, directory), width, copies, wish);
        Some(homes.into_iter().chain(mirrors).collect())
    }

    /// Whether the extent lies elsewhere than on its folder's disks, although these have room for it.
    pub fn is_astray(&mut self, ino: Ino, extent: &Extent) -> bool {
        let (Some(width), Some(inode)) = (self.locator().narrow_width(ino), self.catalog.tree().get(ino))
        else {
            return false;
        };
        let (folder, copies) = (self.folder_of(ino, inode.parent), self.copies_of(ino).into());
        let wish = self.wish_to_move(extent.stored.into());
        let (homes, home) = (self.lineup(folder, width, copies, wish).homes, extent.places[0].disk());
        let has_spilled = self.disks[home].is_flash() || self.heir_of(home, wish).is_none();
        !homes.is_empty() && !homes.contains(&home) && !has_spilled
    }

    /// Whether the file lies on clearly fewer disks than its width asks for.
    pub fn is_cramped(&mut self, ino: Ino) -> bool {
        let wish = self.wish_to_move(self.env.settings.block.0);
        let wanted =
            self.locator().narrow_width(ino).unwrap_or(usize::MAX).min(self.candidates(&[], wish).count());
        let sample = Vec::from_iter(self.catalog.tree().extents_within(ino, &(0..u64::MAX)).take(4 * wanted));
        let blocks = sample.last().map_or(0, |last| last.end() / self.env.settings.block.0) as usize;
        let disks =
            std::collections::BTreeSet::from_iter(sample.iter().map(|extent| extent.places[0].disk()));
        disks.len() * 2 <= wanted.min(blocks / 2) && wanted > 1
    }
}
