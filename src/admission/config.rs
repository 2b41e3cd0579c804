//! The mount options that govern admission.

use crate::text::printable;
use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyName {
    #[default]
    Auto,
    Trac,
    Spac,
    MediaGuard,
    Observed,
    Chernoff,
    Deterministic,
    None,
}

impl PolicyName {
    pub const ALL: [PolicyName; 8] = [
        Self::Auto,
        Self::Trac,
        Self::Spac,
        Self::MediaGuard,
        Self::Observed,
        Self::Chernoff,
        Self::Deterministic,
        Self::None,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Trac => "trac",
            Self::Spac => "spac",
            Self::MediaGuard => "mediaguard",
            Self::Observed => "observed",
            Self::Chernoff => "chernoff",
            Self::Deterministic => "deterministic",
            Self::None => "none",
        }
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("\"{0}\" is not an admission policy; use one of {names}", names = PolicyName::ALL.map(PolicyName::as_str).join(", "))]
pub struct UnknownPolicy(String);

impl FromStr for PolicyName {
    type Err = UnknownPolicy;
    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let named = |name: &Self| name.as_str().eq_ignore_ascii_case(text.trim());
        Self::ALL.into_iter().find(named).ok_or_else(|| UnknownPolicy(printable(text)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub policy: PolicyName,
    /// The accepted probability of a late block.
    pub miss: f64,
    /// The part of the disks' time, from 0 to 1, that recordings may not take.
    pub reserve_read: f64,
    /// The part that readers may not take.
    pub reserve_write: f64,
    /// Admit only what is still carried after losing this many of the best disks.
    pub reserve_disks: usize,
    /// Each service's part of the capacity, from 0 to 1. Streams of no service have what is left.
    pub shares: Vec<f64>,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            policy: PolicyName::Auto,
            miss: 0.01,
            reserve_read: 0.0,
            reserve_write: 0.0,
            reserve_disks: 0,
            shares: Vec::new(),
        }
    }
}
