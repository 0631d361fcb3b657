//! Releases the pages of deleted snapshots, and what broken transfers have left.

use super::job::{Effort, Job, Step};
use crate::base::ChunkId;
use crate::fs::snapshot::references::release_page;
use crate::fs::{Fs, Result, Time};

/// Seconds that a mount waits for a transfer to resume.
const PATIENCE: i64 = 7 * 24 * 3600;

/// The job that empties the list of unreferenced pages.
#[derive(Default)]
pub struct Release {
    next: ChunkId,
    /// Releasing a page can leave older ones unreferenced, behind the cursor.
    has_changed: bool,
}

impl Job for Release {
    fn name(&self) -> &'static str {
        "releasing deleted snapshots"
    }

    fn begin(&mut self, _: &Fs, _: Effort) -> Result<u64> {
        *self = Release::default();
        Ok(0)
    }

    fn step(&mut self, fs: &Fs, effort: Effort) -> Result<Step> {
        let given_up = if effort == Effort::Routine {
            Time::now().seconds - PATIENCE
        } else {
            i64::MAX
        };
        if fs.snapshots.partial.abandon_step(given_up)? {
            return Ok(Step::Did(1));
        }
        let store = &fs.store;
        let collecting = store.collector.lock();
        let before = store.meta.version();
        match release_page(store, &collecting, self.next)? {
            Some(page) => {
                self.next = ChunkId(page.0 + 1);
                self.has_changed |= store.meta.version() != before;
                Ok(Step::Did(1))
            }
            None if std::mem::take(self).has_changed => Ok(Step::Did(0)),
            None => Ok(Step::Done),
        }
    }
}
