//! Does a piece of background work on several cores.
//!
//! No thread runs at a lower priority. One that was kept from its core would keep others from the
//! locks, the cache's slots and the heap that it holds. Work gives way by resting between its steps.

use std::time::Duration;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::error::Result;

/// Threads that end when this is dropped, and free what they have kept.
pub struct Workers(Option<ThreadPool>);

impl Workers {
    /// With no threads, the caller does the work.
    pub fn start(threads: usize) -> Result<Workers> {
        let pool = (threads > 0).then(|| ThreadPoolBuilder::new().num_threads(threads).build());
        Ok(Workers(pool.transpose().map_err(std::io::Error::other)?))
    }

    /// How many items are worked on at once.
    pub fn count(&self) -> usize {
        self.0.as_ref().map_or(1, ThreadPool::current_num_threads)
    }

    /// The result for each item, in their order. A worker takes neighbouring items where it can.
    pub fn map<I: Sync, T: Send>(
        &self,
        items: &[I],
        work: impl Fn(&I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        match &self.0 {
            Some(pool) => pool.install(|| items.par_iter().map(&work).collect()),
            None => items.iter().map(work).collect(),
        }
    }

    /// The longest that one of the threads has waited for a core that something else was using.
    pub fn waited(&self) -> Duration {
        let of_this_thread = || {
            let figures = std::fs::read_to_string("/proc/thread-self/schedstat").ok()?;
            Some(Duration::from_nanos(
                figures.split(' ').nth(1)?.parse().ok()?,
            ))
        };
        let all = self
            .0
            .iter()
            .flat_map(|pool| pool.broadcast(|_| of_this_thread()));
        all.flatten().max().unwrap_or_default()
    }
}
