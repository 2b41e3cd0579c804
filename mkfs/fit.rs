//! Fits curves to noisy timings. CPU load delays some samples and speeds up none, so the fits rely on
//! medians, which ignore those outliers.

use crate::disk::profile::SeekPoint;
use crate::units::seconds;

/// `values` must not be empty.
pub fn quantile(values: impl IntoIterator<Item = f64>, part: f64) -> f64 {
    let mut sorted = Vec::from_iter(values);
    sorted.sort_by(f64::total_cmp);
    let at = part * (sorted.len() - 1) as f64;
    sorted[at.floor() as usize] * (1.0 - at.fract()) + sorted[at.ceil() as usize] * at.fract()
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// Estimates of the seconds that each request of a sequential run takes, from its times of completion.
pub fn intervals(completions: &[f64]) -> impl Iterator<Item = f64> {
    // Spanning several requests evens out track switches and the jitter of single wake-ups.
    let span = (completions.len() / 3).clamp(1, 4);
    completions.windows(span + 1).map(move |run| (run[span] - run[0]) / span as f64)
}

/// The rate at `position`, by a Theil-Sen line through the nearest `(position, rate)` samples.
pub fn rate_at(samples: &[(f64, f64)], position: f64) -> f64 {
    let mut near = samples.to_vec();
    near.sort_by(|a, b| (a.0 - position).abs().total_cmp(&(b.0 - position).abs()));
    near.truncate(5);
    let pairs = near.iter().flat_map(|a| near.iter().filter(|b| b.0 > a.0).map(move |b| (a, b)));
    let slopes: Vec<f64> = pairs.map(|(a, b)| (b.1 - a.1) / (b.0 - a.0)).collect();
    let slope = if slopes.is_empty() { 0.0 } else { median(slopes) };
    let rates = || near.iter().map(|sample| sample.1);
    let rate = median(near.iter().map(|(at, rate)| rate + slope * (position - at)));
    rate.clamp(0.9 * quantile(rates(), 0.0), 1.1 * quantile(rates(), 1.0))
}

/// Seek plus mean rotational delay. An arm accelerates on short strokes, so that time grows with the
/// root of distance, and coasts on long ones.
#[derive(Clone, Copy)]
pub struct AccessCurve {
    base: f64,
    full_stroke: f64,
    /// The weight of the linear part against the root.
    coasting: f64,
    /// The width of the scatter about the curve, which on a hard disk is one revolution.
    pub scatter: f64,
}

impl AccessCurve {
    /// `samples` are `(stroke, seconds)`, and at least one.
    pub fn fit(samples: &[(f64, f64)]) -> AccessCurve {
        let mut kept = samples.to_vec();
        let mut curve = AccessCurve::least_squares(&kept);
        for _ in 0..3 {
            let residual = |&(stroke, time): &(f64, f64)| time - curve.at(stroke);
            let limit = median(samples.iter().map(residual)) + 0.7 * curve.scatter + 1e-9;
            kept = samples.iter().copied().filter(|sample| residual(sample) <= limit).collect();
            curve = AccessCurve::least_squares(&kept);
        }
        curve
    }

    fn least_squares(samples: &[(f64, f64)]) -> AccessCurve {
        let mean = |of: &dyn Fn(f64, f64) -> f64| {
            samples.iter().map(|&(stroke, time)| of(stroke, time)).sum::<f64>() / samples.len() as f64
        };
        let line = |coasting: f64| {
            let x = |stroke| shape(coasting, stroke);
            let (mean_x, mean_time) = (mean(&|stroke, _| x(stroke)), mean(&|_, time| time));
            let variance = mean(&|stroke, _| (x(stroke) - mean_x).powi(2)).max(1e-9);
            let full_stroke = (mean(&|stroke, time| (x(stroke) - mean_x) * time) / variance).max(0.0);
            AccessCurve { base: mean_time - full_stroke * mean_x, full_stroke, coasting, scatter: 0.0 }
        };
        let error = |curve: &AccessCurve| mean(&|stroke, time| (time - curve.at(stroke)).powi(2));
        let lines = (1..=10).map(|tenths| line(f64::from(tenths) / 10.0));
        let best = lines.fold(line(0.0), |best, next| if error(&next) < error(&best) { next } else { best });
        let residual = |part| quantile(samples.iter().map(|&(stroke, time)| time - best.at(stroke)), part);
        AccessCurve { scatter: (residual(0.8) - residual(0.2)) / 0.6, ..best }
    }

    fn at(&self, stroke: f64) -> f64 {
        self.base + self.full_stroke * shape(self.coasting, stroke)
    }

    /// The time of one revolution. Rewriting and flushing one page takes a whole number of revolutions, so
    /// `cycle` is a precise multiple, and `scatter`, a rough estimate of one, gives the divisor.
    pub fn revolution(&self, cycle: f64) -> f64 {
        let turn = cycle / (cycle / self.scatter).round().max(1.0);
        if (0.75..1.33).contains(&(turn / self.scatter)) { turn } else { self.scatter }
    }

    pub fn seeks(&self, revolution: f64) -> Vec<SeekPoint> {
        let point =
            |stroke| SeekPoint { stroke, time: seconds((self.at(stroke) - revolution / 2.0).max(0.0)) };
        (0..=10).map(|step| point((f64::from(step) / 10.0).powi(2))).collect()
    }
}

fn shape(coasting: f64, stroke: f64) -> f64 {
    (1.0 - coasting) * stroke.sqrt() + coasting * stroke
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::model::{Arm, Model};
    use crate::units::{Direction, GIB, Time};

    #[test]
    fn late_wakeups_and_a_stall_do_not_change_a_rate() {
        let late = |i: u32| if i.is_multiple_of(7) { 0.004 } else { 0.0 };
        let stall = |i: u32| if i > 20 { 0.05 } else { 0.0 };
        let completions: Vec<f64> = (0..30).map(|i| f64::from(i) * 0.01 + late(i) + stall(i)).collect();
        assert!((median(intervals(&completions)) - 0.01).abs() < 1e-9);
    }

    #[test]
    fn one_spoilt_zone_is_smoothed_away() {
        let truth = |at: f64| 210.0 - 100.0 * at;
        for spoilt in 0..12 {
            let mut samples: Vec<_> =
                (0..12).map(|i| f64::from(i) / 11.0).map(|at| (at, truth(at))).collect();
            samples[spoilt].1 *= 0.6;
            for at in [0.01, 0.3, 0.5, 0.99] {
                assert!((rate_at(&samples, at) - truth(at)).abs() < 0.1, "sample {spoilt}, position {at}");
            }
        }
    }

    #[test]
    fn recovers_the_seek_curve_and_rotation_of_a_model_through_noise() {
        for (model, seed) in [Model::Hdd7200, Model::CheetahX15, Model::QuantumViking].into_iter().zip(1..) {
            let (truth, mut rng) = (model.profile(), fastrand::Rng::with_seed(seed));
            let (mut arm, mut now, mut from) = (Arm::new(model, GIB), Time(0), 0);
            let mut sample = |_| {
                let to = rng.u64(..GIB / 4096) * 4096;
                let noise = if rng.f64() < 0.05 { rng.f64() * 0.08 } else { 0.0 };
                let time = arm.serve(now, Direction::Read, to, 4096).as_secs_f64() + noise;
                now += seconds(time);
                (std::mem::replace(&mut from, to).abs_diff(to) as f64 / GIB as f64, time)
            };
            let curve = AccessCurve::fit(&Vec::from_iter((0..280).map(&mut sample)));
            let turn = truth.revolution.as_secs_f64();
            assert_eq!(curve.revolution(turn), turn, "{model}");
            assert_eq!(curve.revolution(2.0 * turn), turn, "{model}");
            for point in &curve.seeks(turn)[2..9] {
                let error = point.time.abs_diff(truth.seek(point.stroke));
                assert!(error < seconds(1e-3), "{model}: off by {error:?} at {}", point.stroke);
            }
        }
    }
}
