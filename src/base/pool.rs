//! The threads that fingerprint, compress and read ahead.

use std::io;
use std::sync::Arc;

use rayon::{ThreadPool, ThreadPoolBuilder};

/// Runs jobs in the order in which they come. The queue needs no limit of its own: every job holds
/// memory that its sender has accounted for.
pub struct Pool {
    threads: Option<ThreadPool>,
    /// Each job that waits holds a clone.
    tickets: Arc<()>,
}

impl Pool {
    /// With no threads, each job runs in its sender's, which makes a test repeatable.
    pub fn new(threads: usize) -> io::Result<Pool> {
        let builder = ThreadPoolBuilder::new()
            .num_threads(threads)
            .thread_name(|_| "worker".into())
            // The panic has been logged.
            .panic_handler(drop);
        let threads = (threads > 0).then(|| builder.build()).transpose();
        Ok(Pool {
            threads: threads.map_err(io::Error::other)?,
            tickets: Arc::default(),
        })
    }

    pub fn threads(&self) -> usize {
        (self.threads.as_ref()).map_or(0, ThreadPool::current_num_threads)
    }

    pub fn waiting(&self) -> usize {
        Arc::strong_count(&self.tickets) - 1
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let Some(threads) = &self.threads else {
            return job();
        };
        let ticket = self.tickets.clone();
        threads.spawn_fifo(move || {
            drop(ticket);
            job();
        });
    }
}

/// How many threads can run at once, within this process's affinity and cgroup.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
