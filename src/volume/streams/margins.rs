//! The room that admission keeps for what is not being asked for now: jumps, paused viewers and absent cameras.

use super::StreamsCtx;
use crate::admission::{Demand, Site, Supply};
use crate::stream::state::{Standing, Stream};
use crate::units::{Bytes, Direction, Ino, Rate, StreamId};
use std::borrow::Cow;
use std::cmp::Reverse;
use std::time::Duration;

impl StreamsCtx<'_> {
    /// For a stream that does not exist.
    pub(super) fn steady_demand(&self, direction: Direction, rate: Rate) -> Demand {
        Demand {
            id: StreamId(0),
            direction,
            guaranteed: false,
            mean: rate,
            deviation: Rate(0),
            peak: rate,
            file: Ino(0),
            index: None,
            position: Bytes(0),
            swing: Bytes(0),
            file_size: None,
            protection: self.catalog.default_protection(),
            zone: 0.0,
            site: Site::Striped,
            service: None,
            started: self.env.now,
            admitted_from_memory: false,
            postponed_for: Duration::ZERO,
            supply: Supply::default(),
        }
    }

    /// What the readers among `demands` will ask for if they jump as often as viewers lately have.
    pub(super) fn with_jumps<'d>(&self, demands: &'d [Demand]) -> Cow<'d, [Demand]> {
        let (habits, mut demands) = (&self.streams.habits, Cow::Borrowed(demands));
        if habits.excess() > 0.0 {
            for demand in demands.to_mut().iter_mut().filter(|demand| demand.direction == Direction::Read) {
                for rate in [&mut demand.mean, &mut demand.deviation, &mut demand.peak] {
                    *rate = Rate((rate.as_f64() * (1.0 + habits.excess())) as u64);
                }
                demand.supply.from_memory &= !habits.is_restless();
            }
        }
        demands
    }

    /// As many of the paused viewers as can be expected back, the most recent first.
    pub(super) fn returning_viewers(&self) -> Vec<Demand> {
        let is_paused = |stream: &&Stream| {
            (stream.direction, stream.standing) == (Direction::Read, Standing::Idle)
                && stream.viewing.is_paused
                && stream.viewing.lent_to.is_none()
                && self.env.now < stream.remembered_until()
        };
        let mut paused = Vec::from_iter(self.streams.each().filter(is_paused));
        paused.sort_unstable_by_key(|stream| (Reverse(stream.last_io), stream.id));
        paused.truncate(self.streams.habits.returning(paused.len()));
        paused.into_iter().filter_map(|stream| self.demand(stream, 0.0)).collect()
    }

    /// The cameras whose places are held and that have no stream that `counts`, but for those of one folder.
    pub(super) fn absent_cameras(
        &mut self, counts: impl Fn(&Stream) -> bool, except: Option<Ino>,
    ) -> Vec<Demand> {
        let (zone, mut demands) = (self.blocks().write_zone(), Vec::new());
        let places =
            self.held_places(counts).into_iter().filter(|place| Some(place.0) != except && place.2 > 0);
        let places = places.map(|(ino, folder, absent)| (ino, folder.load.each(), folder.last_file, absent));
        for (ino, rate, last_file, absent) in Vec::from_iter(places) {
            // The cameras are expected back where the last of them recorded.
            let directory = self.catalog.tree().get(last_file).map_or(ino, |file| file.parent);
            let site = self.write_site(last_file, directory);
            let mut camera = Demand { zone, site, ..self.steady_demand(Direction::Write, rate) };
            if let Some(inode) = self.catalog.tree().get(ino) {
                (camera.protection, camera.service) =
                    (inode.attributes.protection, self.service_of(ino, inode.attributes.uid));
            }
            demands.extend(std::iter::repeat_n(camera, absent as usize));
        }
        demands
    }
}
