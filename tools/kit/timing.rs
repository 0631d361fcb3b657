//! Runs work on several threads, and measures its speed.

use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::Result;

use crate::scale::Scale;

/// The GB/s of one device, with one thread and with one for each core.
#[derive(Clone, Copy)]
pub struct Speeds {
    pub one_core: f64,
    pub all_cores: f64,
}

impl Speeds {
    /// Times `work`, which is given a new number for each run and returns the bytes it has done.
    pub fn of(scale: &Scale, work: impl Fn(usize) -> Result<usize> + Sync) -> Result<Speeds> {
        Ok(Speeds {
            one_core: joint_speed(scale.timing, 1, &work)?,
            all_cores: joint_speed(scale.timing, scale.cores, &work)?,
        })
    }

    pub fn best(self) -> f64 {
        self.one_core.max(self.all_cores)
    }
}

/// The results of `work` on that many threads at once. Each is told its number.
pub fn on_threads<T: Send>(
    threads: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    thread::scope(|scope| {
        let started: Vec<_> = (0..threads)
            .map(|number| scope.spawn(move || work(number)))
            .collect();
        let ended = started.into_iter().map(|thread| thread.join());
        ended
            .map(|result| result.unwrap_or_else(|cause| panic::resume_unwind(cause)))
            .collect()
    })
}

/// The speed in GB/s of `work`, which returns how many bytes it has done. It is run once to warm
/// up, and then again and again for `duration`.
pub fn speed(duration: Duration, mut work: impl FnMut() -> Result<usize>) -> Result<f64> {
    work()?;
    let start = Instant::now();
    let bytes = repeat_until(start + duration, work)?;
    Ok(gigabytes_per_second(bytes, start))
}

/// The speed in GB/s of `threads` that all repeat `work` for `duration`, after one run to warm up.
/// Each run is given a number of its own, and returns how many bytes it has done.
fn joint_speed(
    duration: Duration,
    threads: usize,
    work: impl Fn(usize) -> Result<usize> + Sync,
) -> Result<f64> {
    work(0)?;
    let start = Instant::now();
    let bytes = on_threads(threads, |mut turn| {
        repeat_until(start + duration, || {
            turn += threads;
            work(turn)
        })
    })?;
    Ok(gigabytes_per_second(bytes.iter().sum(), start))
}

/// The sum of what `work` returns. It runs at least once.
fn repeat_until(end: Instant, mut work: impl FnMut() -> Result<usize>) -> Result<usize> {
    let mut bytes = work()?;
    while Instant::now() < end {
        bytes += work()?;
    }
    Ok(bytes)
}

fn gigabytes_per_second(bytes: usize, start: Instant) -> f64 {
    bytes as f64 / 1e9 / start.elapsed().as_secs_f64()
}
