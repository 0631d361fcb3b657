//! Cuts fragmented segments again, once they have been left alone.

use super::job::{Effort, Job, Step};
use crate::fs::{Error, Fs, Ino, Result, Time};
use crate::store;

/// Seconds that a segment is left alone after its last write, unless the work was asked for.
const QUIET: i64 = 15;

/// The job that empties the lists of segments that are fragmented or have dead bytes.
#[derive(Default)]
pub struct Rechunk {
    next: (Ino, u64),
    quiet_since: i64,
    /// Whether it goes on to the segments with few dead bytes, and has got to those.
    is_thorough: bool,
    is_past_fragmented: bool,
}

impl Job for Rechunk {
    fn name(&self) -> &'static str {
        "rechunking patched files"
    }

    fn begin(&mut self, fs: &Fs, effort: Effort) -> Result<u64> {
        let is_thorough = effort > Effort::Routine || fs.store.space.is_tight()?;
        *self = Rechunk {
            quiet_since: Time::now().seconds - if effort == Effort::Routine { QUIET } else { 0 },
            is_thorough,
            ..Rechunk::default()
        };
        Ok(0)
    }

    fn step(&mut self, fs: &Fs, effort: Effort) -> Result<Step> {
        let rechunker = fs.files.rechunker();
        let next = match (self.is_past_fragmented, effort) {
            (true, _) => rechunker.next_with_dead_bytes(self.next)?,
            (false, Effort::Routine) => rechunker.next_fragmented(self.next, self.quiet_since)?,
            (false, _) => rechunker.next_fragmented(self.next, i64::MAX)?,
        };
        let Some((ino, number)) = next else {
            let goes_on = self.is_thorough && !self.is_past_fragmented;
            self.is_past_fragmented = true;
            self.next = (Ino(0), 0);
            return Ok(if goes_on { Step::Did(0) } else { Step::Done });
        };
        self.next = (ino, number + 1);
        fs.store.chunks.indexes()?;
        match rechunker.rechunk(ino, number, self.quiet_since) {
            Err(Error::Store(store::Error::NoSpace)) => {
                self.next = (ino, number);
                return Ok(Step::NeedsSpace);
            }
            // Damage is for fsck to report, and trying again would not help.
            Err(Error::Store(store::Error::Chunk(..))) => {}
            result => result?,
        }
        Ok(Step::Did(1))
    }
}
