//! Counts what is written to flash each day, against a limit that spares its cells.

use super::Disks;
use crate::meta::version::Wear;
use crate::units::{Bytes, GIB};
use crate::volume::env::Env;

const SECONDS_A_DAY: i64 = 24 * 3600;
/// Even a small device outlasts five years of this.
const LEAST_DAILY_LIMIT: u64 = 32 * GIB;

impl Disks {
    /// What an earlier mount had counted.
    pub fn recall_wear(&mut self, wear: Wear) {
        self.wear = wear;
    }

    pub fn wear(&self, env: &Env) -> Wear {
        let day = env.wall.secs.div_euclid(SECONDS_A_DAY);
        if self.wear.day == day { self.wear } else { Wear { day, written: 0 } }
    }

    pub(super) fn count_wear(&mut self, env: &Env, bytes: u64) {
        self.wear = self.wear(env);
        self.wear.written = self.wear.written.saturating_add(bytes);
    }

    pub fn daily_limit(&self, env: &Env) -> Bytes {
        let size: u64 = self.flash().map(|(_, slot)| slot.member.size.0).sum();
        env.options.flash_writes.unwrap_or(Bytes((size / 2).max(LEAST_DAILY_LIMIT)))
    }

    /// Whether `bytes` more stay within one of so many `parts` of the day's limit.
    pub fn may_wear(&self, env: &Env, bytes: u64, parts: u64) -> bool {
        self.wear(env).written.saturating_add(bytes) <= self.daily_limit(env).0 / parts
    }
}
