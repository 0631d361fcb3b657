//! Adds descriptors to the lists of bases and deltas, in a store that is older than those lists.

use crate::meta::RowsExt;
use crate::store::descriptor::{base_only_chunks, deltas_near, descriptors, unlisted_ids};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Result, Store};

const BATCH: usize = 512;

/// The job that works through the unlisted ids.
pub struct ListDeltas;

impl Job<Store> for ListDeltas {
    fn profile(&self) -> Profile {
        Profile::shared(Kind::Migrate, Class::Upkeep, "listing deltas")
    }

    fn begin(&mut self, store: &Store, _: Effort) -> Result<u64> {
        let ids = store.meta.read().get(&unlisted_ids())?.unwrap_or_default();
        Ok(ids.end.saturating_sub(ids.start))
    }

    /// From the newest down, so that a base is listed only after its deltas, which are newer.
    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        store.meta.write(|txn| {
            let Some(mut ids) = txn.get(&unlisted_ids())? else {
                return Ok(Step::Done);
            };
            let start = ids.end.saturating_sub(BATCH as u64).max(ids.start);
            for (id, descriptor) in txn.first(&descriptors(), start..ids.end, BATCH)? {
                for &base in descriptor.bases() {
                    txn.put(&deltas_near(base).at(id), &());
                }
                if descriptor.is_base_only() {
                    txn.put(&base_only_chunks().at(id), &());
                }
            }
            ids.end = start;
            txn.set(&unlisted_ids(), Some(&ids).filter(|ids| !ids.is_empty()));
            Ok(Step::Did(BATCH as u64))
        })
    }
}
