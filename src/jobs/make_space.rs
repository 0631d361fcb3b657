//! Reclaims for a writer that has met a full disk, so that it gets `ENOSPC` only when nothing is left
//! to free.

use std::sync::Arc;

use parking_lot::Mutex;

use super::job::Effort;
use super::scheduler::{Kind, LEAST_FREED, Scheduler};
use crate::base::progress::{Progress, Stopped};
use crate::disk::Space;
use crate::fs::{Fs, Reclaim, Result};
use crate::store;

/// Reclaiming goes on until there is this much beyond what is asked for.
const MARGIN: u64 = 8 << 20;

/// Runs the jobs that free space, on the thread of whoever needs it.
pub struct SpaceMaker {
    fs: Arc<Fs>,
    scheduler: Arc<Scheduler>,
    /// The version of the rows when the last attempt failed. Until they change, the next would too.
    failed_at: Mutex<Option<u64>>,
}

/// Stops a job once this much is free.
struct UntilFree<'a>(&'a Space, u64);

impl Progress for UntilFree<'_> {
    fn begin(&self, _stage: &str, _total: u64) {}

    fn advance(&self, _done: u64) -> Result<(), Stopped> {
        self.0.require(self.1).map_or(Ok(()), |()| Err(Stopped))
    }
}

impl SpaceMaker {
    pub fn new(fs: Arc<Fs>, scheduler: Arc<Scheduler>) -> SpaceMaker {
        SpaceMaker {
            fs,
            scheduler,
            failed_at: Mutex::default(),
        }
    }

    /// False if it has freed next to nothing.
    fn round(&self, bytes: u64) -> Result<bool> {
        let space = &self.fs.store.space;
        let before = space.free_with_reserve()?;
        let until = UntilFree(space, bytes + MARGIN);
        for kinds in [Kind::RECLAIMING, &[Kind::Rechunk], Kind::RECLAIMING] {
            self.scheduler.run(kinds, Effort::Routine, &until)?;
        }
        Ok(space.free_with_reserve()? >= before + LEAST_FREED)
    }
}

impl Reclaim for SpaceMaker {
    fn make_space(&self, bytes: u64) -> store::Result<()> {
        let store = &self.fs.store;
        let mut failed_at = self.failed_at.lock();
        if *failed_at == Some(store.meta.version()) {
            return store.space.require(bytes);
        }
        // A job that took what a round has freed would make it seem that nothing is left to free.
        let _paused = self.scheduler.pause_turns();
        while store.space.require(bytes).is_err() {
            // A failure is met again by the jobs, which report it.
            if !self.round(bytes).unwrap_or(false) {
                *failed_at = Some(store.meta.version());
                break;
            }
        }
        store.space.require(bytes)
    }
}
