//! The paper's model of an LRU memory as ranges of files (§4, §5.1). Times and positions are in seconds.

use crate::units::Ino;

/// One sequential pass over a file at a constant rate.
#[derive(Clone, Copy, Debug)]
pub struct Pass {
    pub file: Ino,
    /// Bytes a second.
    pub rate: f64,
    pub start: f64,
    pub duration: f64,
}

/// ⟨from, to⟩ of a file, last touched by `pass`.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pass: Pass,
    pub from: f64,
    pub to: f64,
}

impl Segment {
    /// Eq. 2: what `pass` has transferred by `now`.
    pub fn of(pass: Pass, now: f64) -> Segment {
        Segment { pass, from: 0.0, to: (now - pass.start).min(pass.duration) }
    }

    /// When its first byte was touched.
    pub fn stamp(&self) -> f64 {
        self.pass.start + self.from
    }

    fn last_stamp(&self) -> f64 {
        self.pass.start + self.to
    }

    /// Eq. 3: takes away what a later pass has touched since. False if nothing is or ever will be left.
    fn subtract(&mut self, later: &Segment) -> bool {
        self.from = self.from.max(later.to);
        later.to < self.to
    }
}

#[derive(Clone, Debug)]
pub struct Memory {
    size: f64,
    used: f64,
    now: f64,
    /// T_mem: whatever was last touched before this is gone.
    horizon: f64,
    /// By file; within one, the latest pass first.
    segments: Vec<Segment>,
}

impl Memory {
    /// The state that `passes` have left at `now` in `size` bytes.
    pub fn after(size: f64, now: f64, passes: impl IntoIterator<Item = Pass>) -> Memory {
        let mut segments: Vec<_> = passes.into_iter().map(|pass| Segment::of(pass, now)).collect();
        segments.sort_by(|a, b| a.pass.file.cmp(&b.pass.file).then(b.pass.start.total_cmp(&a.pass.start)));
        let horizon = segments.iter().map(Segment::stamp).fold(now, f64::min);
        let mut memory = Memory { size, used: 0.0, now, horizon, segments };
        memory.advance(now);
        memory
    }

    pub fn now(&self) -> f64 {
        self.now
    }

    pub fn horizon(&self) -> f64 {
        self.horizon
    }

    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    /// Adds a pass that starts now.
    pub fn start(&mut self, pass: Pass) {
        let at = self.segments.partition_point(|segment| segment.pass.file < pass.file);
        self.segments.insert(at, Segment::of(pass, self.now));
    }

    /// The prefix test: how long ago the opening of `file` was touched, if it is still in memory.
    pub fn prefix_age(&self, file: Ino) -> Option<f64> {
        let at = self.segments.partition_point(|segment| segment.pass.file < file);
        let latest = self.segments.get(at).filter(|segment| segment.pass.file == file)?;
        (latest.pass.start >= self.horizon).then_some(self.now - latest.pass.start)
    }

    /// Shifts every range (§4.2), keeping each byte with its latest pass (Eq. 4), then evicts.
    pub fn advance(&mut self, now: f64) {
        self.now = now;
        self.used = 0.0;
        let mut kept: usize = 0;
        for i in 0..self.segments.len() {
            let mut segment = self.segments[i];
            segment.to = Segment::of(segment.pass, now).to;
            let later = self.segments[..kept].last().filter(|later| later.pass.file == segment.pass.file);
            if later.is_none_or(|later| segment.subtract(later)) && segment.from < segment.pass.duration {
                self.used += (segment.to - segment.from) * segment.pass.rate;
                self.segments[kept] = segment;
                kept += 1;
            }
        }
        self.segments.truncate(kept);
        if self.used > self.size {
            self.horizon = self.stamp_above_oldest(self.used - self.size);
            self.used = self.size;
            for segment in &mut self.segments {
                segment.from = segment.from.max(self.horizon - segment.pass.start).min(segment.pass.duration);
            }
        }
    }

    /// The time before which the oldest `bytes` were touched. Only the stamps near the horizon are
    /// sorted, since it moves little from one call to the next.
    fn stamp_above_oldest(&self, mut bytes: f64) -> f64 {
        let mut at = self.horizon;
        let mut reach = 4.0;
        let mut changes = Vec::new();
        while at < self.now {
            let limit = at + reach;
            let mut rate = 0.0;
            for segment in &self.segments {
                let (first, last) = (segment.stamp(), segment.last_stamp());
                if first >= limit || last <= at {
                    continue;
                }
                if first <= at + 1e-9 {
                    rate += segment.pass.rate;
                } else {
                    changes.push((first, segment.pass.rate));
                }
                if last < limit {
                    changes.push((last, -segment.pass.rate));
                }
            }
            changes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            for (time, change) in changes.drain(..).chain([(limit, 0.0)]) {
                if rate * (time - at) >= bytes {
                    return (at + bytes / rate).min(self.now);
                }
                bytes -= rate * (time - at);
                (at, rate) = (time, rate + change);
            }
            reach *= 8.0;
        }
        self.now
    }

    /// Free bytes plus those last touched before `stamp`, which can be evicted without losing newer data.
    pub fn replaceable(&self, stamp: f64) -> f64 {
        let older = |s: &Segment| (s.last_stamp().min(stamp) - s.stamp()).max(0.0) * s.pass.rate;
        self.size - self.used + self.segments.iter().map(older).sum::<f64>()
    }

    /// A lower bound on how long bytes stay in memory, even if no current pass ever ends.
    pub fn assured_age(&self) -> f64 {
        // The bytes needed are concave in the age, so Newton's method never overestimates it.
        let mut age = 0.0;
        for _ in 0..3 {
            let (mut needed, mut growth) = (0.0, 0.0);
            let mut later: Option<&Pass> = None;
            for Segment { pass, .. } in &self.segments {
                match later {
                    Some(later) if later.file == pass.file && later.start - pass.start <= age => {
                        needed += pass.rate * (later.start - pass.start);
                    }
                    _ => growth += pass.rate,
                }
                later = Some(pass);
            }
            age = (self.size - needed) / growth.max(f64::MIN_POSITIVE);
        }
        age
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The model against a real LRU list of one-second pieces.
    #[test]
    fn the_horizon_is_that_of_a_real_lru_list() {
        let seed = std::env::var("CMFS_SEED").ok().and_then(|seed| seed.parse().ok()).unwrap_or(1);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut memory = Memory::after(300.0, 0.0, []);
        let mut passes = Vec::new();
        let mut pieces: Vec<(Ino, u32, u32)> = Vec::new();
        for now in 0..1500 {
            if random.u8(..5) == 0 {
                let file = random.u64(1..12);
                let (start, duration) = (f64::from(now), file as f64 * 9.0);
                passes.push(Pass { file: Ino(file), rate: 1.0, start, duration });
                memory.start(passes[passes.len() - 1]);
            }
            passes.retain(|pass| f64::from(now) < pass.start + pass.duration);
            for pass in &passes {
                let second = now - pass.start as u32;
                pieces.retain(|piece| (piece.0, piece.1) != (pass.file, second));
                pieces.push((pass.file, second, now));
            }
            let evicted = pieces.drain(..pieces.len().saturating_sub(300)).count();
            memory.advance(f64::from(now + 1));
            if evicted > 0 {
                let oldest = f64::from(pieces[0].2);
                assert!(
                    (memory.horizon() - oldest).abs() <= 2.0,
                    "seed {seed}, time {now}: {oldest} {memory:?}"
                );
            }
        }
        assert!(memory.horizon() > 1000.0, "seed {seed}");
    }
}
