//! Removes the descriptors of chunks that nothing refers to.

use crate::base::ChunkId;
use crate::meta::{ALL, RowsExt};
use crate::store::descriptor::{totals, unused_chunks};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Result, Store};

/// Descriptors removed in one transaction.
const BATCH: usize = 128;

/// The job that empties the list of unused chunks.
#[derive(Default)]
pub struct Sweep {
    next: u64,
    /// A removal can leave the chunks that it used unused, behind the cursor.
    has_released_others: bool,
}

impl Job<Store> for Sweep {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Sweep, Class::Freeing, "dropping unused chunks")
    }

    fn begin(&mut self, store: &Store, _: Effort) -> Result<u64> {
        *self = Sweep::default();
        Ok(store
            .meta
            .read()
            .get(&totals())?
            .unwrap_or_default()
            .unused
            .chunks)
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        let ids = store
            .meta
            .read()
            .first_numbers(&unused_chunks(), self.next..ALL.end, BATCH)?;
        let Some(&last) = ids.last() else {
            return Ok(if std::mem::take(self).has_released_others {
                Step::Did(0)
            } else {
                Step::Done
            });
        };
        self.next = last + 1;
        let ids: Vec<ChunkId> = ids.into_iter().map(ChunkId).collect();
        let _removing = store.collector.lock_for_removal();
        self.has_released_others |= !store.chunks.sweep(&ids)?.is_empty();
        Ok(Step::Did(ids.len() as u64))
    }
}
