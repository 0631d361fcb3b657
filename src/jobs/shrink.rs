//! Gives the database's free pages back to the disk, and keeps the reserve file at its size.

use super::job::{Effort, Job, Step};
use crate::fs::{Fs, Result};
use crate::meta::RowsExt;
use crate::store::descriptor::totals;

/// The job that sizes the database and the reserve file.
#[derive(Default)]
pub struct Shrink {
    /// The last commit and the memory of the unsaved rows, when both files were last as they should
    /// be. While these stay the same, the disk need not be asked.
    settled_at: Option<(u64, usize)>,
}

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
        let now = (store.journal.sequence(), store.meta.unsaved_bytes());
        if effort == Effort::Routine && self.settled_at == Some(now) {
            return Ok(Step::Done);
        }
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
        let database = store.backend.disk.usage(crate::meta::FILE);
        let database = database.map_err(crate::store::Error::from)?;
        store.space.restore_reserve_file(stored, database)?;
        self.settled_at = (!store.space.is_tight()?).then_some(now);
        Ok(Step::Done)
    }
}
