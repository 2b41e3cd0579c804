//! Running requests and their costs (§5): the availability check and the validation of the future.

use super::memory::{Memory, Pass};
use super::price::Price;

/// ClockAdvanceTime: the shortest step of a validation, in seconds.
const SHORTEST_STEP: f64 = 1.0;
/// A validation that reaches no conclusion in this many steps refuses the request.
const MOST_STEPS: u32 = 256;
/// Keeps rounding from refusing the last of Nu streams that cost 1/Nu each.
const CAPACITY: f64 = 1.0 + 1e-9;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub pass: Pass,
    pub price: Price,
    /// Set while it is served from memory: the seconds by which it trails the previous pass over its file.
    pub lag: Option<f64>,
}

impl Request {
    fn end(&self) -> f64 {
        self.pass.start + self.pass.duration
    }

    fn cost(&self) -> f64 {
        if self.lag.is_some() { self.price.memory } else { self.price.disk }
    }
}

/// The load that would be reached, and in how many seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Overload {
    pub load: f64,
    pub after: f64,
}

#[derive(Clone, Debug)]
pub struct Server {
    memory: Memory,
    /// The first to end comes first.
    requests: Vec<Request>,
    load: f64,
}

impl Server {
    /// A server that has been playing `requests` through `size` bytes of memory until time zero.
    pub fn running(size: f64, mut requests: Vec<Request>) -> Server {
        requests.sort_by(|a, b| a.end().total_cmp(&b.end()));
        let memory = Memory::after(size, 0.0, requests.iter().map(|request| request.pass));
        let mut server = Server { memory, requests, load: 0.0 };
        server.downgrade(0.0);
        server
    }

    /// Eq. 1.
    pub fn load(&self) -> f64 {
        self.load
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Requests that end release their current cost, and those whose bytes were evicted go to disk.
    pub fn advance(&mut self, now: f64) {
        self.requests.drain(..self.requests.partition_point(|request| request.end() <= now));
        self.memory.advance(now);
        self.downgrade(now);
    }

    /// Moves to disk each request whose data for time `at` has been evicted.
    fn downgrade(&mut self, at: f64) {
        let longest = at - self.memory.horizon();
        self.load = 0.0;
        for request in &mut self.requests {
            request.lag = request.lag.filter(|&lag| lag <= longest);
            self.load += request.cost();
        }
    }

    /// The availability check, for a further `request` or for the load as it is.
    pub fn check(&self, request: Option<&Request>) -> Result<(), Overload> {
        let load = self.load + request.map_or(0.0, Request::cost);
        if load <= CAPACITY { Ok(()) } else { Err(Overload { load, after: 0.0 }) }
    }

    /// Adds a request that starts now.
    pub fn start(&mut self, request: Request) {
        self.memory.start(request.pass);
        self.load += request.cost();
        let at = self.requests.partition_point(|other| other.end() <= request.end());
        self.requests.insert(at, request);
    }

    /// §5.2: runs the future, with no more arrivals, until no downgrade can overload the server.
    /// Also says how many steps that took.
    pub fn validate(mut self) -> (Result<(), Overload>, u32) {
        let (start, assured) = (self.memory.now(), self.memory.assured_age());
        for steps in 0..MOST_STEPS {
            let now = self.memory.now();
            let at_risk = self.load_if_kept(assured) > CAPACITY;
            let Some(safe_until) = at_risk.then(|| self.safe_until()).flatten() else {
                return (Ok(()), steps);
            };
            if safe_until >= now + SHORTEST_STEP {
                self.advance(safe_until);
                continue;
            }
            // The order of events within a forced step is unknown, so downgrades are taken to come first.
            self.memory.advance(now + SHORTEST_STEP);
            self.downgrade(now);
            if self.load > CAPACITY {
                return (Err(Overload { load: self.load, after: now - start }), steps + 1);
            }
            self.advance(now + SHORTEST_STEP);
        }
        (Err(Overload { load: self.load_if_kept(assured), after: self.memory.now() - start }), MOST_STEPS)
    }

    /// The load if memory kept bytes for only `age` seconds.
    fn load_if_kept(&self, age: f64) -> f64 {
        let cost = |request: &Request| match request.lag {
            Some(lag) if lag <= age => request.price.memory,
            _ => request.price.disk,
        };
        self.requests.iter().map(cost).sum()
    }

    /// When disk requests will have used up the safely replaceable bytes. None if they end first.
    fn safe_until(&self) -> Option<f64> {
        let longest = self.requests.iter().filter_map(|request| request.lag).reduce(f64::max)?;
        let mut at = self.memory.now();
        let mut bytes = self.memory.replaceable(at - longest);
        let from_disk = || self.requests.iter().filter(|request| request.lag.is_none());
        let mut rate: f64 = from_disk().map(|request| request.pass.rate).sum();
        for request in from_disk() {
            let fetched = rate * (request.end() - at).max(0.0);
            if fetched > bytes {
                return Some(at + bytes / rate);
            }
            (bytes, at, rate) = (bytes - fetched, at.max(request.end()), rate - request.pass.rate);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Ino;

    fn request(file: u64, start: f64, duration: f64, lag: Option<f64>) -> Request {
        let pass = Pass { file: Ino(file), rate: 1.0, start, duration };
        Request { pass, price: Price { disk: 0.4, memory: 0.1 }, lag }
    }

    /// A follower 40 s behind needs 80 bytes of LRU memory, and 120 once another file is playing.
    fn pair_and_newcomer(size: f64, newcomer_plays: f64) -> Server {
        let pair = vec![request(1, -140.0, 900.0, None), request(1, -100.0, 900.0, Some(40.0))];
        let mut server = Server::running(size, pair);
        server.start(request(2, 0.0, newcomer_plays, None));
        server
    }

    #[test]
    fn validation_foresees_a_downgrade() {
        let tight = pair_and_newcomer(100.0, 900.0);
        assert_eq!(tight.check(None), Ok(()));
        let overload = tight.validate().0.unwrap_err();
        assert!(
            (overload.load - 1.2).abs() < 1e-9 && (18.0..=21.0).contains(&overload.after),
            "{overload:?}"
        );
        assert_eq!(pair_and_newcomer(125.0, 900.0).validate().0, Ok(()));
        assert_eq!(pair_and_newcomer(100.0, 15.0).validate().0, Ok(()));
    }

    #[test]
    fn a_downgraded_request_releases_its_disk_cost() {
        let mut server = pair_and_newcomer(100.0, 900.0);
        server.advance(30.0);
        assert!((server.load() - 1.2).abs() < 1e-9);
        server.advance(850.0);
        assert!((server.load() - 0.4).abs() < 1e-9);
    }
}
