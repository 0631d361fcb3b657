//! Cuts fragmented segments again, once they have been left alone.

use super::job::{Effort, Job, Step};
use crate::fs::{Error, Fs, Ino, Result, Time};
use crate::store;

/// Seconds that a segment is left alone after its last write, unless the work was asked for.
const QUIET: i64 = 15;

/// The job that empties the list of fragmented segments.
#[derive(Default)]
pub struct Rechunk {
    next: (Ino, u64),
    quiet_since: i64,
}

impl Job for Rechunk {
    fn name(&self) -> &'static str {
        "rechunking patched files"
    }

    fn begin(&mut self, _: &Fs, effort: Effort) -> Result<u64> {
        self.next = (Ino(0), 0);
        self.quiet_since = Time::now().seconds - if effort == Effort::Routine { QUIET } else { 0 };
        Ok(0)
    }

    fn step(&mut self, fs: &Fs, effort: Effort) -> Result<Step> {
        let rechunker = fs.files.rechunker();
        let listed_until = if effort == Effort::Routine {
            self.quiet_since
        } else {
            i64::MAX
        };
        let Some((ino, number)) = rechunker.next(self.next, listed_until)? else {
            return Ok(Step::Done);
        };
        self.next = (ino, number + 1);
        fs.store.chunks.indexes()?;
        match rechunker.rechunk(ino, number, self.quiet_since) {
            Err(Error::Store(store::Error::NoSpace)) => return Ok(Step::Done),
            // Damage is for fsck to report, and trying again would not help.
            Err(Error::Store(store::Error::Chunk(..))) => {}
            result => result?,
        }
        Ok(Step::Did(1))
    }
}
