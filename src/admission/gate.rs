//! The engine's entry point to admission: the chosen policy, plus the checks that apply to all policies.

use super::auto::Auto;
use super::chernoff::Chernoff;
use super::cost::{access_size, random_positioning};
use super::deterministic::{self, Deterministic};
use super::mediaguard::MediaGuard;
use super::observed::Observed;
use super::spac::Spac;
use super::trac::Trac;
use super::{Config, Demand, DiskView, Policy, PolicyName, Refusal, Served, Situation, postpone};
use crate::units::{Bytes, Direction, StreamId, seconds};
use std::borrow::Cow;
use std::cmp::Reverse;
use std::time::Duration;

/// With less read-ahead than this, a brief burst of work on one disk would starve a stream.
const SHORTEST_LEAD: Duration = Duration::from_secs(1);
/// MediaGuard's two levels of alarm.
pub const WARNINGS: [f64; 2] = [0.70, 0.95];
/// The load must fall this far below a level before that is reported again.
const REARM: f64 = 0.05;

pub struct Gate {
    config: Config,
    policy: Box<dyn Policy>,
    /// How many of [`WARNINGS`] have been reported and not yet re-armed.
    warned: usize,
}

fn policy(config: &Config) -> Box<dyn Policy> {
    let miss = config.miss;
    match config.policy {
        // With no admission there is still a load to report.
        PolicyName::Auto | PolicyName::None => Box::new(Auto::new(miss)),
        PolicyName::Trac => Box::new(Trac { miss }),
        PolicyName::Spac => Box::new(Spac::new(miss)),
        PolicyName::MediaGuard => Box::new(MediaGuard),
        PolicyName::Observed => Box::new(Observed::default()),
        PolicyName::Chernoff => Box::new(Chernoff { miss }),
        PolicyName::Deterministic => Box::new(Deterministic),
    }
}

/// The disks that are left after losing the `lost` fastest. One is always left.
fn survivors<'a>(s: &Situation<'a>, lost: usize) -> Cow<'a, [DiskView]> {
    if lost == 0 {
        return Cow::Borrowed(s.disks);
    }
    let mut disks = s.disks.to_vec();
    disks.sort_by_cached_key(|disk| {
        let transfer = disk.profile.rate(Direction::Read, 0.5).time_for(s.block).as_secs_f64();
        Reverse(seconds((random_positioning(&disk.profile, 1.0).mean + transfer) * disk.slowdown))
    });
    disks.truncate(disks.len().saturating_sub(lost).max(1));
    let (stored, count) = (disks.iter().map(|disk| disk.share).sum::<f64>(), disks.len() as f64);
    for disk in &mut disks {
        disk.share = if stored > 0.0 { disk.share / stored } else { 1.0 / count };
    }
    Cow::Owned(disks)
}

fn buffers_fit(s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
    let refuse = |detail| Err(Refusal { short: "buffer memory", detail });
    let on_disk = s.streams.iter().chain([newcomer]).filter(|stream| !stream.supply.from_memory);
    let buffer = |stream: &Demand| {
        access_size(stream, s.block) / 2.0 + SHORTEST_LEAD.as_secs_f64() * stream.mean.as_f64()
    };
    let needed = Bytes(on_disk.map(buffer).sum::<f64>() as u64);
    if needed > s.memory {
        return refuse(format!("streams would need {needed} of buffers but have {}; raise cache=", s.memory));
    }
    if !newcomer.supply.from_memory && newcomer.supply.lead < SHORTEST_LEAD {
        let lead = newcomer.supply.lead.as_secs_f64();
        return refuse(format!("{} would leave only {lead:.2} s of read-ahead; raise cache=", s.memory));
    }
    Ok(())
}

impl Gate {
    pub fn new(config: Config) -> Gate {
        Gate { policy: policy(&config), config, warned: 0 }
    }

    /// Whether `newcomer` fits beside `s.streams`. Reserves nothing, so it may be asked hypothetically.
    pub fn admit(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        if self.config.policy == PolicyName::None {
            return Ok(());
        } else if s.disks.is_empty() {
            return Err(Refusal { short: "disk time", detail: "no disk is in service".into() });
        }
        buffers_fit(s, newcomer)?;
        let disks = survivors(s, self.config.reserve_disks);
        let lost = s.disks.len() - disks.len();
        self.disks_carry(&Situation { disks: &disks, ..*s }, newcomer).map_err(|mut refusal| {
            if lost > 0 {
                refusal.detail += &format!(", with {lost} of the disks held in reserve");
            }
            refusal
        })
    }

    fn disks_carry(&mut self, s: &Situation, newcomer: &Demand) -> Result<(), Refusal> {
        let all = s.streams.iter().chain([newcomer]);
        if newcomer.guaranteed {
            deterministic::test(s, all.clone().filter(|stream| stream.guaranteed))?;
        }
        self.policy.admit(s, newcomer)?;
        // Under every policy, refuse a stream that would bring the load close to where postponing starts.
        let why = "of the busiest disk's time, streams would take";
        Refusal::unless_within(postpone::RELIEVED, postpone::utilisation(s, all.clone()), "disk time", why)?;

        let within = |part: f64, why: &str, member: &dyn Fn(&Demand) -> bool| {
            if part >= 1.0 {
                return Ok(());
            }
            let streams: Vec<Demand> = all.clone().filter(|stream| member(stream)).cloned().collect();
            Refusal::unless_within(
                part,
                self.policy.load(&Situation { streams: &streams, ..*s }),
                "share",
                why,
            )
        };
        let Config { reserve_read, reserve_write, shares, .. } = &self.config;
        let (reserved, why) = match newcomer.direction {
            Direction::Read => {
                (reserve_write, "of the capacity, which reserve_write= divides, readers would take")
            }
            Direction::Write => {
                (reserve_read, "of the capacity, which reserve_read= divides, recordings would take")
            }
        };
        within(1.0 - reserved, why, &|stream| stream.direction == newcomer.direction)?;
        let (share, why) = match newcomer.service.and_then(|service| shares.get(service)) {
            Some(&share) => (share, "of the capacity, this service would take"),
            None => (1.0 - shares.iter().sum::<f64>(), "of the capacity, streams of no service would take"),
        };
        within(share.max(0.0), why, &|stream| stream.service == newcomer.service)
    }

    /// Called each second while streams run.
    pub fn observe(&mut self, s: &Situation, served: Served) {
        if s.disks.is_empty() {
            return;
        }
        self.policy.observe(s, served);
        let load = self.load(s);
        if let Some(level) = self.crossed(load) {
            log::warn!(
                "the pool is over {:.0}% full: {} streams take {:.0}% of its capacity, and at 100% more are refused",
                level * 100.0,
                s.streams.len(),
                load * 100.0
            );
        }
    }

    /// The highest level of alarm that `load` has newly reached.
    pub(super) fn crossed(&mut self, load: f64) -> Option<f64> {
        let reached = |slack: f64| WARNINGS.iter().filter(|&&level| load >= level - slack).count();
        let standing = self.warned.min(reached(REARM));
        self.warned = standing.max(reached(0.0));
        (self.warned > standing).then(|| WARNINGS[self.warned - 1])
    }

    /// The part of the capacity that streams have reserved; 1 is full.
    pub fn load(&self, s: &Situation) -> f64 {
        if s.streams.is_empty() {
            return 0.0;
        } else if s.disks.is_empty() {
            return 1.0;
        }
        self.policy.load(&Situation { disks: &survivors(s, self.config.reserve_disks), ..*s })
    }

    /// Whether the disks can carry all of `s.streams`. This demands less headroom than admission does.
    pub fn carries(&self, s: &Situation) -> bool {
        !s.disks.is_empty() && postpone::utilisation(s, s.streams.iter()) <= postpone::RELIEVED
    }

    /// The streams to serve from slack because the disks are overloaded. Normally none.
    pub fn postpone(&self, s: &Situation, cushion: Duration) -> Vec<StreamId> {
        if self.config.policy == PolicyName::None || s.disks.is_empty() {
            return Vec::new();
        }
        postpone::choose(s, self.config.miss, cushion)
    }
}
