//! The little mathematics that the models share.

use std::f64::consts::SQRT_2;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moments {
    pub mean: f64,
    pub deviation: f64,
}

impl Moments {
    pub const fn new(mean: f64, deviation: f64) -> Moments {
        Moments { mean, deviation }
    }

    /// The moments of `(weight, value)` pairs. Zero if there are none.
    pub fn weighted(values: impl Iterator<Item = (f64, f64)>) -> Moments {
        let (mut total, mut first, mut second) = (0.0, 0.0, 0.0);
        for (weight, value) in values {
            total += weight;
            first += weight * value;
            second += weight * value * value;
        }
        if total <= 0.0 {
            return Moments::default();
        }
        let mean = first / total;
        Moments { mean, deviation: (second / total - mean * mean).max(0.0).sqrt() }
    }

    pub fn variance(self) -> f64 {
        self.deviation * self.deviation
    }

    pub fn times(self, factor: f64) -> Moments {
        Moments { mean: self.mean * factor, deviation: self.deviation * factor.abs() }
    }

    /// The probability that a normal variable with these moments exceeds `limit`.
    pub fn above(self, limit: f64) -> f64 {
        if self.deviation <= 0.0 {
            return f64::from(self.mean > limit);
        }
        0.5 * statrs::function::erf::erfc((limit - self.mean) / (self.deviation * SQRT_2))
    }
}

/// How full a pool is, given whether it would carry some multiple of its streams.
pub fn fullness(carries: impl Fn(f64) -> bool) -> f64 {
    const WIDEST: f64 = 1e6;
    if carries(WIDEST) {
        return 0.0;
    }
    let (mut fits, mut too_much) = (1.0 / WIDEST, WIDEST);
    for _ in 0..24 {
        let middle = (fits * too_much).sqrt();
        *(if carries(middle) { &mut fits } else { &mut too_much }) = middle;
    }
    1.0 / too_much
}

/// The largest count up to `limit` that `fits`, where all smaller ones do too. Zero always does.
pub fn most(limit: u64, mut fits: impl FnMut(u64) -> bool) -> u64 {
    let (mut good, mut step, mut growing) = (0, 1, true);
    while step > 0 {
        if step <= limit - good && fits(good + step) {
            good += step;
        } else {
            growing = false;
        }
        step = if growing { step * 2 } else { step / 2 };
    }
    good
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_find_the_edge() {
        for edge in 0..200 {
            assert_eq!(most(150, |count| count <= edge), edge.min(150));
        }
        assert!((fullness(|scale| scale <= 4.0) - 0.25).abs() < 1e-5);
    }
}
