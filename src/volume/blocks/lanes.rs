//! Puts the extents of narrow files in parity groups that span files, and leaves each extent on its disk.
//!
//! Every disk has a *lane* of extents that wait for a group, and a group takes its runs of data from the longest
//! lanes. What finds no partners on other disks stays as copies, which protect it as well.

use super::grouping::Stretch;
use super::moves::Action;
use super::packing::{Bin, MAX_STRETCHES, Planned, Step, Sweep};
use super::tally::Tally;
use super::{BlocksCtx, JobId, Plan};
use crate::layout::extent::Extent;
use crate::layout::group::{Group, Tenant};
use crate::layout::protection::Protection;
use crate::layout::{CELL, length, overlap, whole_pages};
use crate::units::{DiskId, Ino};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

/// With more extents than this in the lanes, groups are made before the walk has seen all that could join them.
const MAX_WAITING: usize = 1 << 16;
/// The same for this many groups' worth of bytes out of old groups, which free nothing until all have left.
const GROUPS_DISSOLVED: u64 = 16;

/// Widening some groups can leave others narrower, so it is given up after this many passes that gain nothing.
const FUTILE_PASSES: u32 = 2;

/// What a job's passes have gained.
#[derive(Default)]
pub(super) struct Gains {
    most_room: u64,
    futile_passes: u32,
    /// Room can be made only by striping.
    has_given_up: bool,
}

/// How much it matters that an extent leaves its present form.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urge {
    /// It is safe as copies.
    Loose,
    /// Its group has this many runs of data, and is given up only for a wider one.
    Thin(usize),
    Must,
}

#[derive(Default)]
struct Lane {
    /// These go first.
    pressed: Bin,
    loose: Bin,
}

/// For one protection.
#[derive(Default)]
pub(super) struct Lanes {
    by_disk: BTreeMap<DiskId, Lane>,
    /// What is pressed must end in a group, however narrow.
    is_bound: bool,
    widest_thin: usize,
    dissolved: u64,
}

/// How far the job has come.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Stage {
    #[default]
    Walking,
    Walked(Sweep),
    /// Nothing more will be entered.
    Ending(Sweep),
}

/// The disks of a group in the making.
struct Seats {
    data: Vec<DiskId>,
    parity: Vec<DiskId>,
    /// The longest run that all of them can take.
    room: u64,
}

impl Lane {
    fn bytes(&self) -> u64 {
        self.pressed.bytes() + self.loose.bytes()
    }
}

impl Lanes {
    pub fn bin(&mut self, disk: DiskId, urge: Urge, dissolved: u64) -> &mut Bin {
        let lane = self.by_disk.entry(disk).or_default();
        self.is_bound |= urge == Urge::Must;
        self.dissolved += dissolved;
        match urge {
            Urge::Loose => return &mut lane.loose,
            Urge::Thin(runs) => self.widest_thin = self.widest_thin.max(runs),
            Urge::Must => {}
        }
        &mut lane.pressed
    }

    /// Leaves what a growing file has from `offset` on for later.
    pub fn keep_back(&mut self, ino: Ino, offset: u64) {
        self.by_disk.values_mut().for_each(|lane| lane.loose.keep_back(ino, offset));
    }

    fn pressed_on(&self, disk: DiskId) -> u64 {
        self.by_disk.get(&disk).map_or(0, |lane| lane.pressed.bytes())
    }

    /// The greater, the more the disk's lane needs a place in the next group.
    fn claim(&self, disk: DiskId) -> (u64, u64) {
        (self.pressed_on(disk), self.by_disk.get(&disk).map_or(0, Lane::bytes))
    }

    fn is_pressed(&self) -> bool {
        self.by_disk.values().any(|lane| lane.pressed.bytes() > 0)
    }

    fn waiting(&self) -> usize {
        self.by_disk.values().map(|lane| lane.pressed.count() + lane.loose.count()).sum()
    }
}

impl BlocksCtx<'_> {
    /// The disk on which a narrow file's extent is to end: its home, unless that is leaving or does not work.
    pub(super) fn lane_of(&mut self, ino: Ino, extent: &Extent) -> Option<DiskId> {
        let home = extent.places[0].disk();
        let heir = self.disks[home].member().role.successor().unwrap_or(home);
        let works = |disk: &DiskId| self.disks.get(*disk).is_some_and(|slot| slot.takes_data());
        Some(heir).filter(works).or_else(|| self.next_disk_for(ino, extent, &[]))
    }

    /// Once in each pass. New copies are counted as room, so that writers do not hide what was gained.
    pub(super) fn note_gains(&mut self, job: JobId) {
        let copies = u64::from(self.parity_in_use().copy_count());
        let unused: u64 = self.takers().map(|disk| self.space.unused(disk)).sum();
        let room = unused + self.catalog.census().stored() * copies;
        self.blocks.count(Some(job), |Tally { gains, .. }| {
            gains.futile_passes = if room > gains.most_room { 0 } else { gains.futile_passes + 1 };
            gains.most_room = gains.most_room.max(room);
        });
    }

    /// Whether the job still leaves each extent of a narrow file on its disk.
    pub(super) fn keeps_homes(&self, job: JobId) -> bool {
        self.blocks.tallies.get(&job).is_none_or(|tally| !tally.gains.has_given_up)
    }

    /// The job can make no more room as it is. If writers lack what `df` has promised them, narrow files spill from
    /// here on, as striped ones would. False if that is no way further.
    pub fn resort_to_striping(&mut self, job: JobId) -> bool {
        if !(self.catalog.has_widths() && self.keeps_homes(job)) {
            return false;
        }
        // What the last search did not find, another kind may.
        self.blocks.pressure.search_anew();
        let resorts = self.must_yield();
        self.blocks.count(Some(job), |tally| tally.gains.has_given_up |= resorts);
        resorts
    }

    pub(super) fn is_of_narrow_files(&self, group: &Group) -> bool {
        let mut extents = group.data().iter().flat_map(|run| self.catalog.tree().extents_in(run));
        self.catalog.has_widths() && extents.next().is_some_and(|(ino, _)| self.is_narrow(ino))
    }

    /// Whether a group of narrow files has fewer runs than it could, and the lanes have room for them.
    pub(super) fn may_widen(&mut self, job: JobId, group: &Group) -> bool {
        if self.blocks.tallies.get(&job).is_some_and(|tally| tally.gains.futile_passes >= FUTILE_PASSES) {
            return false;
        }
        let (widest, run) = (self.widest_stripe(group.protection()).data, self.longest_run());
        let lanes = self.backlog(job).lanes.entry(group.protection()).or_default();
        group.data().len() < widest
            && group.data().iter().all(|it| lanes.pressed_on(it.place.disk()) < 2 * run)
    }

    /// The next group of narrow files, of which no more than `memory` bytes are to be read.
    pub(super) fn plan_lanes(
        &mut self, job: JobId, memory: u64, is_changing: &impl Fn(Ino, &Range<u64>) -> bool,
    ) -> Planned {
        for protection in Vec::from_iter(self.backlog(job).lanes.keys().copied()) {
            let mut lanes = self.backlog(job).lanes.remove(&protection).unwrap_or_default();
            let planned = self.plan_across(job, protection, &mut lanes, memory, is_changing);
            self.backlog(job).lanes.insert(protection, lanes);
            if !matches!(planned, Planned::Nothing) {
                return planned;
            }
        }
        Planned::Nothing
    }

    /// The fewest runs of data that are worth a group just now. None if it is too early for any.
    fn fewest_runs(&mut self, job: JobId, protection: Protection, lanes: &Lanes) -> Option<usize> {
        let (widest, stage) = (self.widest_stripe(protection).data, self.backlog(job).stage);
        let is_crowded = lanes.waiting() > MAX_WAITING
            || lanes.dissolved > GROUPS_DISSOLVED * widest as u64 * self.longest_run();
        let fewest = match stage {
            _ if lanes.is_bound
                && lanes.is_pressed()
                && (is_crowded || matches!(stage, Stage::Ending(_))) =>
            {
                return Some(1);
            }
            Stage::Walking if !is_crowded => return None,
            _ if self.is_short_of_room() => (lanes.widest_thin + 1).min(widest),
            // A narrow group has to be rewritten one day, to get the room that it wastes.
            Stage::Walking | Stage::Walked(Sweep::Quiet) | Stage::Ending(Sweep::Quiet) => widest,
            Stage::Walked(_) | Stage::Ending(_) => widest.div_ceil(2),
        };
        Some(fewest.max(2))
    }

    /// As many of the disks that `may_use` as have a lane, but for those that the parity needs.
    fn seat(
        &mut self, protection: Protection, lanes: &Lanes, may_use: impl Fn(&Self, DiskId) -> bool,
    ) -> Seats {
        let (least, for_log) = (self.least_reserve(), self.catalog().log_reserve());
        let (beside_new, run) = (self.reserve_beside_new_bytes(), self.longest_run());
        let widest = self.widest_stripe(protection).data;
        let well =
            |disk: &DiskId| self.disks[*disk].is_worth_waiting_for(self.env.now) && may_use(self, *disk);
        // A run of data frees as much as it takes, so it may borrow from the log.
        let mut disks =
            Vec::from_iter(self.takers().filter(well).filter(|&disk| self.room_on(disk, least) >= CELL));
        // Parity does not, and so stays out of a workspace if it can.
        disks.sort_by_key(|&disk| {
            let must_hold_data = lanes.is_bound && lanes.pressed_on(disk) > 0;
            let is_tight = self.room_on(disk, beside_new) < run;
            (must_hold_data, is_tight, lanes.claim(disk), Reverse(self.space.unused(disk)))
        });
        let may_hold_parity = |disk: &DiskId| {
            let may_get_room_back = lanes.is_pressed() || self.catalog.census().has_loose_on(*disk);
            self.room_on(*disk, if may_get_room_back { for_log } else { beside_new }) >= CELL
        };
        let runs = usize::from(protection.parity_runs());
        let parity = Vec::from_iter(disks.iter().copied().filter(may_hold_parity).take(runs));
        disks.retain(|disk| !parity.contains(disk) && lanes.claim(*disk).1 > 0);
        disks.sort_by_key(|&disk| Reverse(lanes.claim(disk)));
        disks.truncate(if parity.len() == runs { widest } else { 0 });
        let rooms = disks.iter().map(|&disk| self.room_on(disk, least));
        let room = rooms.chain(parity.iter().map(|&disk| self.room_on(disk, for_log))).min().unwrap_or(0);
        Seats { data: disks, parity, room }
    }

    fn plan_across(
        &mut self, job: JobId, protection: Protection, lanes: &mut Lanes, memory: u64,
        is_changing: &impl Fn(Ino, &Range<u64>) -> bool,
    ) -> Planned {
        let Some(fewest) = self.fewest_runs(job, protection, lanes).filter(|_| lanes.waiting() > 0) else {
            return Planned::Nothing;
        };
        let run = self.longest_run();
        if self.awaits_room(job, run) {
            return Planned::Later;
        }
        let mut seats = self.seat(protection, lanes, |_, _| true);
        if fewest == 1 && seats.data.iter().all(|&disk| lanes.pressed_on(disk) == 0) {
            return self.spill(job, protection, lanes);
        }
        if seats.data.len() < fewest {
            return Planned::Nothing;
        }
        if self.is_patient(job) && fewest > 1 {
            let awake = self.seat(protection, lanes, |this, disk| !this.disks.is_asleep(this.env.now, disk));
            if awake.data.len() < seats.data.len() {
                self.put_off(job);
                return Planned::Nothing;
            }
            seats = awake;
        }
        // Parity is as long as the longest run, so the runs are made alike.
        let shortest = seats.data.iter().map(|&disk| lanes.claim(disk).1).min().unwrap_or(0);
        // Their lengths are powers of two, so that the room which they leave joins up again.
        let run = run.min(memory / seats.data.len() as u64).min(shortest.next_power_of_two().max(run / 4));
        let run = 1 << run.min(seats.room).max(CELL).ilog2();
        let (most, mut stretches, mut columns) = (MAX_STRETCHES / seats.data.len(), Vec::new(), Vec::new());
        lanes.is_bound |= seats.data.iter().any(|&disk| lanes.pressed_on(disk) > 0);
        for &disk in &seats.data {
            let (Lane { pressed, loose }, mut column) = (lanes.by_disk.entry(disk).or_default(), Vec::new());
            let mut budget = run;
            for bin in [pressed, loose] {
                budget = self.draw(job, protection, bin, (budget, most), is_changing, &mut column);
            }
            let is_taken = |(ino, range): &Stretch| {
                stretches.iter().any(|(other, known): &Stretch| other == ino && overlap(known, range))
            };
            column.retain(|stretch| !is_taken(stretch));
            lanes.dissolved = lanes.dissolved.saturating_sub(run - budget);
            let tenant = |(ino, range): &Stretch| Tenant {
                ino: *ino,
                offset: range.start,
                len: length(&whole_pages(range)) as u32,
            };
            columns.extend((!column.is_empty()).then(|| (disk, Vec::from_iter(column.iter().map(tenant)))));
            stretches.append(&mut column);
        }
        match self.place_group_on(columns, &seats.parity, &stretches) {
            Some(placement) => Planned::Now(Plan { stretches, action: Action::Pack(placement) }),
            None if stretches.is_empty() => Planned::NotThis,
            None => self.skip(job),
        }
    }

    /// What must be grouped has no room on its own disks, and so goes wherever there is some.
    fn spill(&mut self, job: JobId, protection: Protection, lanes: &mut Lanes) -> Planned {
        let pressed = lanes.by_disk.values_mut().map(|lane| std::mem::take(&mut lane.pressed));
        let mut bin = pressed.fold(Bin::default(), Bin::joined);
        lanes.dissolved = 0;
        // Copies give room back at once, so the last of it is kept for the next pass, which begins with them.
        if self.must_yield() && self.catalog.census().unencoded() >= self.workspace() {
            return self.skip(job);
        }
        // An old group frees nothing until all have left it.
        bin.sort_by_key(|ino, offset| self.group_at(ino, offset));
        self.backlog(job).steps.push_back(Step::Pack(protection, bin));
        Planned::NotThis
    }
}
