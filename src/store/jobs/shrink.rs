//! Gives the database's free pages back to the disk, and keeps the reserve file at its size.

use crate::meta::RowsExt;
use crate::store::descriptor::totals;
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Result, Store};

/// The job that sizes the database and the reserve file.
#[derive(Default)]
pub struct Shrink {
    /// The last commit and the memory of the unsaved rows, when both files were last as they should
    /// be. While these stay the same, the disk need not be asked.
    settled_at: Option<(u64, usize)>,
}

impl Job<Store> for Shrink {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Shrink, Class::Freeing, "shrinking the metadata")
    }

    fn begin(&mut self, store: &Store, effort: Effort) -> Result<u64> {
        if effort > Effort::Routine {
            store.tidy()?;
        }
        Ok(0)
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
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
        let database = database?;
        store.space.restore_reserve_file(stored, database)?;
        self.settled_at = (!store.space.is_tight()?).then_some(now);
        Ok(Step::Done)
    }
}
