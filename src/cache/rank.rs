//! The order in which cached data is given up.

use crate::text::printable;
use crate::units::Time;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// Added to the last-use time of a title's opening so that it stays longer: every new viewer reads it.
const OPENING_GRACE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CachePolicy {
    /// `Ttnr` for what a running stream will reach, `Lru` for the rest.
    #[default]
    Both,
    /// Furthest time to next reference first, counted in rounds (SPAC).
    Ttnr,
    /// Least recently used first (MediaGuard).
    Lru,
}

/// What is known about one piece of cached data.
#[derive(Clone, Copy, Debug, Default)]
pub struct Resident {
    /// Until the nearest running stream reaches it.
    pub next_reference: Option<Duration>,
    /// It lies inside a stream's read-ahead window.
    pub read_ahead: bool,
    pub last_use: Time,
    /// Only background work has used it.
    pub background: bool,
    /// It is the start of a title.
    pub opening: bool,
}

/// The lowest is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    tier: Tier,
    worth: u64,
    last_use: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Leftover,
    Used,
    Awaited,
    ReadAhead,
}

pub fn rank(policy: CachePolicy, resident: &Resident, round: Duration) -> Rank {
    let &Resident { next_reference, read_ahead, last_use, background, opening } = resident;
    let nearness = |wait: Duration, unit: Duration| {
        u64::MAX - u64::try_from(wait.as_nanos() / unit.as_nanos().max(1)).unwrap_or(u64::MAX)
    };
    let (tier, worth) = match (policy, next_reference) {
        _ if read_ahead => {
            (Tier::ReadAhead, nearness(next_reference.unwrap_or(Duration::MAX), Duration::ZERO))
        }
        (_, None) if background => (Tier::Leftover, 0),
        (CachePolicy::Both | CachePolicy::Ttnr, Some(wait)) => (Tier::Awaited, nearness(wait, round)),
        (CachePolicy::Both, None) if opening => (Tier::Used, (last_use + OPENING_GRACE).0),
        _ => (Tier::Used, last_use.0),
    };
    Rank { tier, worth, last_use }
}

impl CachePolicy {
    const NAMED: [(&str, CachePolicy); 3] =
        [("both", CachePolicy::Both), ("ttnr", CachePolicy::Ttnr), ("lru", CachePolicy::Lru)];
}

#[derive(Debug, thiserror::Error)]
#[error("\"{0}\" is not a cache policy; use both, ttnr or lru")]
pub struct UnknownPolicy(String);

impl FromStr for CachePolicy {
    type Err = UnknownPolicy;
    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let found = Self::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|&(_, policy)| policy).ok_or_else(|| UnknownPolicy(printable(text)))
    }
}

impl fmt::Display for CachePolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMED[*self as usize].0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn eviction_order(policy: CachePolicy) -> Vec<&'static str> {
        let used = |at: u64| Resident { last_use: Time(at * 1_000_000_000), ..Resident::default() };
        let due = |wait: u64, at| Resident { next_reference: Some(Duration::from_secs(wait)), ..used(at) };
        let mut residents = [
            ("ahead-near", Resident { read_ahead: true, ..due(1, 1) }),
            ("ahead-far", Resident { read_ahead: true, ..due(3, 2) }),
            ("soon", due(10, 3)),
            ("late", due(90, 50)),
            ("opening", Resident { opening: true, ..used(5) }),
            ("new", used(40)),
            ("old", used(20)),
            ("copied", Resident { background: true, ..used(99) }),
        ];
        residents.sort_by_key(|(_, resident)| rank(policy, resident, Duration::from_secs(4)));
        residents.map(|(name, _)| name).to_vec()
    }

    #[test]
    fn each_policy_has_its_order() {
        for (policy, middle) in [
            (CachePolicy::Both, "old new opening late soon"),
            (CachePolicy::Ttnr, "opening old new late soon"),
            (CachePolicy::Lru, "soon opening old new late"),
        ] {
            assert_eq!(eviction_order(policy).join(" "), format!("copied {middle} ahead-far ahead-near"));
            assert_eq!(policy.to_string().parse::<CachePolicy>().unwrap(), policy);
        }
    }
}
