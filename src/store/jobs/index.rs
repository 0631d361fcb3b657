//! Adds new chunks to the index on disk, merges its runs, and drops the entries of deleted chunks.

use std::time::Duration;

use crate::base::ChunkId;
use crate::index::runs::Merge;
use crate::meta::{ALL, RowsExt};
use crate::store::chunks::Indexes;
use crate::store::descriptor::{descriptors, totals};
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Result, Store};

/// Descriptors that one step reads to learn which chunks are left.
const BATCH: usize = 16 << 10;
/// The most bits that are spent on knowing that.
const MOST_BITS: u64 = 16 << 20;

/// The job that keeps the index on disk.
#[derive(Default)]
pub struct UpdateIndex {
    merge: Option<Merge>,
    /// While the entries of deleted chunks are being dropped.
    live: Option<LiveChunks>,
}

/// Which ids have a descriptor. In a large store a bit stands for several.
struct LiveChunks {
    bits: Vec<u64>,
    ids_per_bit: u64,
    /// The ids from here on have not been looked at.
    next: u64,
    end: u64,
    chunks: u64,
}

impl Job<Store> for UpdateIndex {
    fn profile(&self) -> Profile {
        Profile {
            period: Duration::from_millis(250),
            reads_chunks: false,
            ..Profile::shared(Kind::Index, Class::Upkeep, "updating the index")
        }
    }

    fn step(&mut self, store: &Store, effort: Effort) -> Result<Step> {
        let indexes = match store.chunks.open_indexes() {
            Some(indexes) => indexes,
            None if effort > Effort::Routine && has_runs(store) => store.chunks.indexes()?,
            None => return Ok(Step::Done),
        };
        // The cache of a full disk is not worth its space.
        if store.space.room(Class::Data)? <= 0 {
            return Ok(Step::Done);
        }
        let has_worked = add_run(store, indexes, effort)? || self.merge_step(store, indexes)?;
        Ok(if has_worked { Step::Did(1) } else { Step::Done })
    }
}

fn has_runs(store: &Store) -> bool {
    store
        .backend
        .disk
        .list(crate::index::runs::DIRECTORY)
        .is_ok_and(|names| !names.is_empty())
}

/// Fills a gap that a damaged run has left, or adds a batch of new chunks or of late sketches. False if
/// none of that is due.
fn add_run(store: &Store, indexes: &Indexes, effort: Effort) -> Result<bool> {
    let gap = indexes.runs.first_gap();
    let batch = store.options.index_batch;
    let (least_new, least_late) = match effort {
        _ if gap.end < ALL.end => (1, 1),
        Effort::Routine => (batch, batch / 4),
        _ => (batch / 4, 1),
    };
    let has_late = indexes.late_entries() >= least_late;
    // A run is named by its ids, so it needs one.
    if has_late && store.chunks.watermark().0 == gap.start {
        store.chunks.skip_id()?;
    }
    let end = gap.end.min(store.chunks.watermark().0);
    if end < gap.start + if has_late { 1 } else { least_new } {
        return Ok(false);
    }
    // The ids of chunks that a crash takes back are given again.
    store.journal.commit()?;
    indexes.add_run(gap.start..end)?;
    store.chunks.lend_spare_memory(indexes);
    Ok(true)
}

impl UpdateIndex {
    /// False if there is nothing to merge.
    fn merge_step(&mut self, store: &Store, indexes: &Indexes) -> Result<bool> {
        let runs = &indexes.runs;
        let live = self.live.take();
        match (self.merge.take(), live) {
            (Some(merge), live) => {
                self.merge = runs.advance(merge, &|id| {
                    live.as_ref().is_none_or(|live| live.may_have(id))
                })?;
                self.live = live.filter(|_| self.merge.is_some());
            }
            (None, Some(mut live)) => {
                if !live.step(store)? {
                    self.merge = runs.begin_full_merge(live.chunks)?;
                }
                self.live = Some(live).filter(|live| live.next < live.end || self.merge.is_some());
            }
            (None, None) if is_mostly_stale(store, indexes)? => {
                self.live = Some(LiveChunks::new(runs.end()))
            }
            (None, None) => {
                self.merge = runs.begin_merge()?;
                return Ok(self.merge.is_some());
            }
        }
        Ok(true)
    }
}

/// Whether the store has lost half of the chunks that the runs were made for.
fn is_mostly_stale(store: &Store, indexes: &Indexes) -> Result<bool> {
    let totals = store.meta.read().get(&totals())?.unwrap_or_default();
    let chunks = totals.data_chunks() + totals.unused.chunks + totals.pages.chunks;
    Ok(indexes.runs.first_gap().end == ALL.end
        && indexes.runs.chunks() > 2 * chunks + store.options.index_batch / 4)
}

impl LiveChunks {
    fn new(end: ChunkId) -> LiveChunks {
        let ids_per_bit = end.0.div_ceil(MOST_BITS).max(1);
        let bits = vec![0; end.0.div_ceil(ids_per_bit).div_ceil(64) as usize];
        LiveChunks {
            bits,
            ids_per_bit,
            next: 0,
            end: end.0,
            chunks: 0,
        }
    }

    /// False once all ids have been looked at.
    fn step(&mut self, store: &Store) -> Result<bool> {
        let ids = store
            .meta
            .read()
            .first_numbers(&descriptors(), self.next..self.end, BATCH)?;
        for id in &ids {
            let bit = id / self.ids_per_bit;
            self.bits[(bit / 64) as usize] |= 1 << (bit % 64);
        }
        self.chunks += ids.len() as u64;
        self.next = ids.last().map_or(self.end, |last| last + 1);
        Ok(self.next < self.end)
    }

    fn may_have(&self, id: ChunkId) -> bool {
        let bit = id.0 / self.ids_per_bit;
        id.0 >= self.end || self.bits[(bit / 64) as usize] >> (bit % 64) & 1 == 1
    }
}
