//! The papers' own experiments, run on the models that the mount uses.
//!
//! Each module offers `figures(seed: u64) -> Vec<Figure>` and `plot(seed: u64) -> Plot`.

pub mod mediaguard;
pub mod nerjes;
pub mod spac;
pub mod trac;
pub mod vin;

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

/// Runs each of a few jobs on a thread of its own, and keeps their order.
fn in_parallel<J: Send, T: Send>(jobs: impl IntoIterator<Item = J>, run: impl Fn(J) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let run = &run;
        let threads: Vec<_> = jobs.into_iter().map(|job| scope.spawn(move || run(job))).collect();
        let outcomes = threads.into_iter().map(|thread| thread.join());
        outcomes.map(|outcome| outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}
