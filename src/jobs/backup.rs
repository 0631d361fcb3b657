//! Brings the metadata backup up to date.

use std::time::Duration;

use super::job::{Effort, Job, Step};
use crate::base::ignore_no_space;
use crate::fs::{Fs, Result};

/// The job that refreshes the metadata backup.
#[derive(Default)]
pub struct BackUpMetadata {
    /// The commit that the pass is to cover.
    sequence: u64,
}

impl Job for BackUpMetadata {
    fn name(&self) -> &'static str {
        "backing up the metadata"
    }

    fn period(&self) -> Duration {
        Duration::from_secs(30)
    }

    fn begin(&mut self, fs: &Fs, _: Effort) -> Result<u64> {
        ignore_no_space(fs.store.journal.commit())?;
        self.sequence = fs.store.journal.sequence();
        Ok(0)
    }

    fn step(&mut self, fs: &Fs, _: Effort) -> Result<Step> {
        step_towards(fs, self.sequence)
    }
}

/// Works on the backup until it has this commit. On a full disk it is left as it is, so that it
/// does not stand in the way of freeing space.
pub fn step_towards(fs: &Fs, sequence: u64) -> Result<Step> {
    let store = &fs.store;
    let backup = &mut store.collector.lock().backup;
    if backup.has_commit(sequence) {
        return Ok(Step::Done);
    }
    let result = match store.space.is_exhausted()? {
        true => Err(crate::store::Error::NoSpace),
        false if backup.is_refreshing() => backup.step(store.backup_parts()).map(drop),
        false => backup.begin(store.backup_parts(), ()).map(drop),
    };
    match result {
        Err(crate::store::Error::NoSpace) => {
            backup.abandon();
            Ok(Step::Done)
        }
        result => Ok(result.map(|()| Step::Did(1))?),
    }
}
