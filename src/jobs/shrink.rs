//! Gives the database's free pages back to the disk, and keeps the reserve file at its size.

use super::job::{Effort, Job, Step};
use crate::fs::{Fs, Result};
use crate::meta::RowsExt;
use crate::store::descriptor::totals;

/// The job that sizes the database and the reserve file.
pub struct Shrink;

impl Job for Shrink {
    fn name(&self) -> &'static str {
        "shrinking the metadata"
    }

    fn begin(&mut self, fs: &Fs, effort: Effort) -> Result<u64> {
        if effort > Effort::Routine {
            fs.store.journal.checkpoint()?;
        }
        Ok(0)
    }

    fn step(&mut self, fs: &Fs, effort: Effort) -> Result<Step> {
        let store = &fs.store;
        let waste_percent = if effort == Effort::Routine { 60 } else { 20 };
        if let Some(copied) = store.meta.shrink_step(waste_percent)? {
            return Ok(Step::Did(copied));
        }
        let stored = store
            .meta
            .read()
            .get(&totals())?
            .unwrap_or_default()
            .data_bytes();
        store.space.restore_reserve_file(stored)?;
        Ok(Step::Done)
    }
}
