//! How long work tells its caller how far it is, and learns that it should stop.

use std::time::{Duration, Instant};

/// The caller no longer wants the work done.
#[derive(Debug)]
pub struct Stopped;

/// Hears how far long work is, and can stop it.
pub trait Progress: Sync {
    /// A new stage begins, with `total` units to do.
    fn begin(&self, stage: &str, total: u64);

    fn advance(&self, done: u64) -> Result<(), Stopped>;
}

/// For work that is welcome only until a deadline.
pub struct Deadline(Instant);

impl Deadline {
    pub fn after(time: Duration) -> Deadline {
        Deadline(Instant::now() + time)
    }
}

impl Progress for Deadline {
    fn begin(&self, _stage: &str, _total: u64) {}

    fn advance(&self, _done: u64) -> Result<(), Stopped> {
        if Instant::now() < self.0 {
            Ok(())
        } else {
            Err(Stopped)
        }
    }
}

/// For callers that neither watch nor stop the work.
pub struct NoProgress;

impl Progress for NoProgress {
    fn begin(&self, _stage: &str, _total: u64) {}

    fn advance(&self, _done: u64) -> Result<(), Stopped> {
        Ok(())
    }
}
