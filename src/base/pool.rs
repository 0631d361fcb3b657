//! The threads that fingerprint, compress and read ahead.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crossbeam::channel::{self, Sender};

type Job = Box<dyn FnOnce() + Send>;

/// The queue needs no limit of its own: every job holds memory that its sender has accounted for.
pub struct Pool {
    jobs: Sender<Job>,
    threads: usize,
}

impl Pool {
    /// With no threads, each job runs in its sender's, which makes a test repeatable.
    pub fn new(threads: usize) -> io::Result<Pool> {
        let (jobs, queue) = channel::unbounded::<Job>();
        for _ in 0..threads {
            let queue = queue.clone();
            let work = move || {
                queue
                    .iter()
                    .for_each(|job| drop(catch_unwind(AssertUnwindSafe(job))))
            };
            std::thread::Builder::new()
                .name("worker".into())
                .spawn(work)?;
        }
        Ok(Pool { jobs, threads })
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    pub fn waiting(&self) -> usize {
        self.jobs.len()
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        if let Err(unsent) = self.jobs.send(Box::new(job)) {
            unsent.0();
        }
    }
}

/// How many threads can run at once, within this process's affinity and cgroup.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
