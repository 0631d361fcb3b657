//! Releases the extents of deleted files.

use std::time::Duration;

use super::job::{Effort, Job, Step};
use crate::fs::{Fs, PurgeCursor, Result};

/// The job that empties the list of orphans.
#[derive(Default)]
pub struct Purge(PurgeCursor);

impl Job for Purge {
    fn name(&self) -> &'static str {
        "releasing deleted files"
    }

    fn period(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn begin(&mut self, _: &Fs, _: Effort) -> Result<u64> {
        self.0 = PurgeCursor::default();
        Ok(0)
    }

    fn step(&mut self, fs: &Fs, _: Effort) -> Result<Step> {
        Ok(if fs.orphans.purge_step(&mut self.0)? {
            Step::Did(1)
        } else {
            Step::Done
        })
    }
}
