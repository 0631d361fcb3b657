//! Merges pending changes of counts into their descriptors, once many have gathered.

use crate::base::ChunkId;
use crate::meta::{ALL, RowsExt};
use crate::store::Counts;
use crate::store::counts::{most_pending, pending_counts, pending_total};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Result, Store};

const BATCH: usize = 128;

/// The job that empties the table of pending counts.
#[derive(Default)]
pub struct MergeCounts {
    /// `None` in a pass that has too few to merge.
    next: Option<u64>,
}

impl Job<Store> for MergeCounts {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::MergeCounts, Class::Upkeep, "merging counts")
    }

    fn begin(&mut self, store: &Store, _: Effort) -> Result<u64> {
        let rows = store.meta.read();
        let pending = rows.get(&pending_total())?.unwrap_or(0);
        self.next = (pending > most_pending(&rows)? / 4 * 3).then_some(0);
        Ok(pending)
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        let Some(next) = self.next else {
            return Ok(Step::Done);
        };
        let meta = &store.meta;
        let ids = meta
            .read()
            .first_numbers(&pending_counts(), next..ALL.end, BATCH)?;
        self.next = ids.last().map(|last| last + 1);
        meta.write(|txn| {
            ids.iter()
                .try_for_each(|&id| txn.change_descriptor(ChunkId(id), |_| Ok(())))
        })?;
        Ok(Step::Did(ids.len() as u64))
    }
}
