//! Cherkasova, Tang and Vahdat, "MediaGuard: a Model-Based Framework for Building QoS-aware Streaming
//! Media Services": one cost for each stream, lower from memory than from disk, and a model of the
//! memory that says which applies now and in the future.

mod memory;
mod price;
mod server;

pub use memory::{Memory, Pass, Segment};
pub use price::{Price, memory_cost};
pub use server::{Request, Server};

use super::cost::Costs;
use super::{Demand, Policy, Refusal, Situation};
use crate::units::Bytes;

/// Costs are means, so requests are admitted only up to this part of the disks' capacity (§7).
const HIGH_THRESHOLD: f64 = 0.95;

/// The live policy. Viewers seek, pause and leave, so it rebuilds the model from where they are now.
pub struct MediaGuard;

/// The memory that the buffers of disk streams leave for data that has been played.
pub(super) fn cache_room(s: &Situation) -> Bytes {
    let from_disk = s.streams.iter().filter(|stream| !stream.supply.from_memory);
    let buffers = from_disk
        .map(|stream| stream.mean.bytes_in(stream.supply.lead).0.saturating_add(stream.supply.access.0 / 2));
    Bytes(buffers.fold(s.memory.0, u64::saturating_sub))
}

fn price(s: &Situation, costs: &Costs, available: f64, stream: &Demand) -> Price {
    let measured =
        Price::calibrated(s.calibration, stream.mean).map_or(0.0, |price| price.disk * costs.repeats(stream));
    // Take the higher cost: calibration ran on other zones, and disks may have slowed or failed since.
    let disk = measured.max(costs.disk_time(stream)) / available;
    let memory = memory_cost(s, stream.mean);
    Price { disk: disk.max(memory), memory }
}

fn server(s: &Situation, newcomer: Option<&Demand>) -> Server {
    let everyone = || s.streams.iter().chain(newcomer);
    let costs = Costs::of(s, everyone());
    let available = HIGH_THRESHOLD * costs.available();
    let request = |stream: &Demand| {
        let rate = stream.mean.as_f64().max(1.0);
        let (played, duration) = match &stream.index {
            Some(index) => (index.time_at(stream.position.0).as_secs_f64(), index.duration().as_secs_f64()),
            None => (stream.position.as_f64() / rate, f64::INFINITY),
        };
        let pass = Pass { file: stream.file, rate, start: -played, duration: duration.max(played + 1.0) };
        // The real cache says who is served from memory now; the model only predicts who will drop out.
        let lag = stream.supply.from_memory.then_some(0.0);
        Request { pass, price: price(s, &costs, available, stream), lag }
    };
    let mut requests: Vec<_> = everyone().map(request).collect();
    requests.sort_by(|a, b| a.pass.file.cmp(&b.pass.file).then(a.pass.start.total_cmp(&b.pass.start)));
    for i in 1..requests.len() {
        let (ahead, Request { pass, lag, .. }) = (requests[i - 1].pass, &mut requests[i]);
        if ahead.file == pass.file {
            *lag = lag.map(|_| pass.start - ahead.start);
        }
    }
    Server::running(cache_room(s).as_f64(), requests)
}

impl Policy for MediaGuard {
    fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        let server = server(s, Some(newcomer));
        let outcome = server.check(None).and_then(|()| server.validate().0);
        outcome.map_err(|overload| {
            let load = overload.load * 100.0;
            let detail = match overload.after {
                0.0 => format!("streams would cost {load:.1}% of the pool's capacity"),
                after => {
                    format!("in {after:.0} s followers would lose the cache, and the load be {load:.1}%")
                }
            };
            let copying = newcomer.supply.from_memory && overload.after == 0.0;
            Refusal { short: if copying { "copy bandwidth" } else { "disk time" }, detail }
        })
    }

    fn load(&self, s: &Situation) -> f64 {
        server(s, None).load()
    }
}
