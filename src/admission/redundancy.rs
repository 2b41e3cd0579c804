//! What copies and parity make of a stream's bytes: which disks may move them, and how many times.

use super::{Demand, DiskView, Situation};
use crate::layout::protection::Protection;
use crate::units::Direction;

/// How the disk for each of a stream's accesses is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    OnlyCopy,
    AnyCopy,
    /// The only copy, except that parity stands in for slow disks.
    AroundSlow,
    /// Includes the read that encoding needs, since that falls on the disks that were written.
    Write,
}

impl Route {
    pub const ALL: [Route; 4] = [Route::OnlyCopy, Route::AnyCopy, Route::AroundSlow, Route::Write];

    pub fn direction(self) -> Direction {
        if self == Route::Write { Direction::Write } else { Direction::Read }
    }
}

/// Bytes that the disks move for each byte of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Repeats {
    pub by_deadline: f64,
    /// From slack: a recording is read back, and written again as parity groups.
    pub encoding: f64,
}

impl Repeats {
    pub fn total(self) -> f64 {
        self.by_deadline + self.encoding
    }
}

/// Some disks, and their part of the bytes on all members.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subset {
    pub disks: usize,
    pub share: f64,
}

/// The state of the pool, as far as it decides routes and repeats.
#[derive(Clone, Copy, Debug)]
pub struct Redundancy {
    working: usize,
    width: usize,
    lost: Subset,
    slow: Subset,
    /// How many disks like the fullest would hold what the working disks do, and what the well ones do.
    spread: f64,
    well_spread: f64,
}

fn spread<'d>(disks: impl Iterator<Item = &'d DiskView>) -> f64 {
    let (total, most) =
        disks.fold((0.0, 0.0), |(total, most), disk| (total + disk.share, disk.share.max(most)));
    (total / most).max(1.0)
}

impl Redundancy {
    pub fn of(s: &Situation) -> Redundancy {
        let slow = s.disks.iter().filter(|disk| disk.is_slow);
        let share = slow.clone().map(|disk| disk.share).sum::<f64>() * (1.0 - s.lost.share);
        let slow = Subset { disks: slow.count(), share };
        Redundancy {
            working: s.disks.len(),
            width: s.width,
            lost: s.lost,
            slow,
            spread: spread(s.disks.iter()),
            well_spread: spread(s.disks.iter().filter(|disk| !disk.is_slow)),
        }
    }

    /// For disks that are equally full and equally fast.
    pub fn of_equals(working: usize, lost: usize) -> Redundancy {
        let width = working + lost;
        let lost = Subset { disks: lost, share: lost as f64 / width as f64 };
        let spread = working as f64;
        Redundancy { working, width, lost, slow: Subset::default(), spread, well_spread: spread }
    }

    pub fn route(&self, stream: &Demand) -> Route {
        match (stream.site.toll(), stream.direction) {
            (Some(toll), _) => toll.route,
            (None, Direction::Write) => Route::Write,
            (None, Direction::Read) => self.read_route(stream.protection),
        }
    }

    /// Whether the bytes end up in parity groups, with a single copy.
    pub fn is_coded(&self, protection: Protection) -> bool {
        protection.tolerance() > 0 && protection.stripe(self.width).data > 1
    }

    /// The bytes that `disk` reads for each byte that is decoded from parity.
    pub fn part_in_decoding(&self, protection: Protection, disk: &DiskView) -> f64 {
        let avoids_slow = self.read_route(protection) == Route::AroundSlow;
        if avoids_slow && disk.is_slow {
            return 0.0;
        }
        let readers = self.working - if avoids_slow { self.slow.disks } else { 0 };
        (protection.stripe(self.width).data as f64 / readers as f64).min(1.0)
    }

    /// Encoding's bytes for each byte that a narrow recording writes. It is read back once and stays where it is.
    /// Its parity may go to any disk, and is charged to its own.
    pub fn encoding_in_place(&self, stream: &Demand) -> f64 {
        let stripe = stream.protection.stripe(self.working);
        let is_encoded = stream.direction == Direction::Write && stripe.data > 1;
        if is_encoded { stripe.cost() / f64::from(stream.protection.copy_count()) } else { 0.0 }
    }

    fn read_route(&self, protection: Protection) -> Route {
        let tolerance = usize::from(protection.tolerance());
        if tolerance == 0 {
            Route::OnlyCopy
        } else if protection.stripe(self.width).data == 1 {
            Route::AnyCopy
        } else if (1..self.working).contains(&self.slow.disks)
            && self.lost.disks + self.slow.disks <= tolerance
        {
            Route::AroundSlow
        } else {
            Route::OnlyCopy
        }
    }

    pub fn repeats(&self, direction: Direction, protection: Protection) -> Repeats {
        if direction == Direction::Write {
            let (copies, stripe) = (usize::from(protection.copy_count()), protection.stripe(self.working));
            let encoding = if stripe.data > 1 { 1.0 + stripe.cost() } else { 0.0 };
            return Repeats { by_deadline: copies.min(self.working).max(1) as f64, encoding };
        }
        let (avoided, spread) = match self.read_route(protection) {
            Route::AroundSlow => (self.lost.share + self.slow.share, self.well_spread),
            _ => (self.lost.share, self.spread),
        };
        // A run that is not read from its own disk takes one read for each data run of its group. No disk serves
        // two of those, so groups on unequal disks are narrower on average.
        let reads = spread.min(protection.stripe(self.width).data as f64);
        Repeats { by_deadline: 1.0 + avoided * (reads - 1.0), encoding: 0.0 }
    }
}
