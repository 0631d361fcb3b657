//! Gives space back: unused descriptors, bases that no longer pay, sparse packs and free pages.
//!
//! Each step is an ordinary transaction, so a crash at any point loses nothing.

mod compact;
mod fold;

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;

use super::descriptor::{descriptors, totals, unused_chunks};
use super::{Commit, Error, Quiesce, Result, Store};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::meta::{ALL, RowsExt};
use crate::pack::PackId;

/// Descriptors removed in one transaction. Readers and writers wait for that long.
const REAP_BATCH: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Only what clearly pays for its work.
    Routine,
    Thorough,
}

/// What one round of reclaiming tells the next.
#[derive(Default)]
pub(super) struct Memo {
    /// Packs with live records that cannot be read. They stay as they are.
    damaged_packs: HashSet<PackId>,
    /// The stored bytes of chunks that were only bases, when folding last ran.
    bases_left: u64,
    /// The rows that had been saved when the metadata's size was last looked at.
    rows_saved: u64,
}

/// The sole right to reclaim. While it is held, no descriptor or pack goes away in any other way.
pub struct Reclaimer<'a> {
    pub(super) store: &'a Store,
    memo: MutexGuard<'a, Memo>,
}

impl Store {
    pub fn reclaimer(&self) -> Reclaimer<'_> {
        Reclaimer {
            store: self,
            memo: self.reclaiming.lock(),
        }
    }

    /// The same, unless it would have to wait.
    pub fn idle_reclaimer(&self) -> Option<Reclaimer<'_>> {
        Some(Reclaimer {
            store: self,
            memo: self.reclaiming.try_lock()?,
        })
    }

    pub fn restore_reserve_file(&self) -> Result<()> {
        let totals = self.meta.read().get(&totals())?.unwrap_or_default();
        self.space.restore_reserve_file(totals.data_bytes())
    }

    /// Commits if the changes in memory have outgrown their share. Long work calls this often.
    pub fn checkpoint_if_due(&self, above: &dyn Quiesce) -> Result<()> {
        if self.checkpoint_pressure() > 0 {
            self.commit(Commit::Checkpoint, above)
        } else {
            Ok(())
        }
    }
}

impl Reclaimer<'_> {
    pub fn reclaim(
        &mut self,
        effort: Effort,
        above: &dyn Quiesce,
        progress: &dyn Progress,
    ) -> Result<()> {
        let store = self.store;
        store.check_writable()?;
        self.sweep(above, progress)?;
        // Dead packs go first: on a full disk the other steps need their space.
        self.remove_dead_packs(above)?;
        if store.space.require(0).is_ok() {
            self.fold(effort, above, progress)?;
        }
        if effort == Effort::Thorough {
            self.refresh_unless_full(above)?;
            self.sweep(above, progress)?;
        }
        self.compact(effort, above, progress)?;
        self.shrink_metadata(effort, above, progress)?;
        store.restore_reserve_file()
    }

    /// Removes the descriptors that nothing refers to, that hold nothing and that nobody has pinned.
    pub fn sweep(&mut self, above: &dyn Quiesce, progress: &dyn Progress) -> Result<()> {
        let unused = self
            .store
            .meta
            .read()
            .get(&totals())?
            .unwrap_or_default()
            .unused
            .chunks;
        if unused > 0 {
            progress.begin("dropping unused chunks", unused);
        }
        // A removal may leave lower ids unused: bases, or two levels of pages.
        for _ in 0..3 {
            let mut from = 0;
            loop {
                let batch =
                    self.store
                        .meta
                        .read()
                        .first(&unused_chunks(), from..ALL.end, REAP_BATCH)?;
                let Some(&(last, ())) = batch.last() else {
                    break;
                };
                from = last + 1;
                self.reap_batch(batch.iter().map(|&(id, ())| ChunkId(id)))?;
                self.relieve_unless_full(above)?;
                progress.advance(batch.len() as u64)?;
            }
        }
        Ok(())
    }

    fn reap_batch(&self, ids: impl Iterator<Item = ChunkId>) -> Result<()> {
        let store = self.store;
        let indexes = store.indexes()?;
        let pinned = store.pin_counts.lock();
        store.removals.fetch_add(1, Ordering::SeqCst);
        let reaped = store.meta.write(|txn| {
            let mut reaped = Vec::new();
            for id in ids.filter(|id| !pinned.contains_key(id)) {
                if let Some(descriptor) = txn
                    .get(&descriptors().at(id.0))?
                    .filter(|found| found.count == 0 && !found.is_unreferenced())
                {
                    txn.replace_descriptor(id, Some(&descriptor), None)?;
                    txn.count_uses(&descriptor.uses, -1)?;
                    reaped.push((id, descriptor));
                }
            }
            Ok::<_, Error>(reaped)
        })?;
        drop(pinned);
        for (id, descriptor) in reaped {
            store.cache.remove(&id);
            if descriptor.kind.is_data() {
                indexes.remove(id, &descriptor)?;
            }
        }
        Ok(())
    }

    fn shrink_metadata(
        &mut self,
        effort: Effort,
        above: &dyn Quiesce,
        progress: &dyn Progress,
    ) -> Result<()> {
        let meta = &self.store.meta;
        if effort == Effort::Thorough {
            self.store.commit(Commit::Checkpoint, above)?;
        } else if !meta.may_have_waste(self.memo.rows_saved) {
            return Ok(());
        }
        self.memo.rows_saved = meta.rows_saved();
        meta.shrink(if effort == Effort::Thorough { 20 } else { 60 }, progress)
    }

    /// For a store that is being closed: worth it if a good part of the rows has changed.
    pub fn shrink_changed_metadata(&mut self, progress: &dyn Progress) -> Result<()> {
        let meta = &self.store.meta;
        if meta.may_have_waste(0) {
            meta.shrink(20, progress)
        } else {
            Ok(())
        }
    }

    fn relieve_unless_full(&self, above: &dyn Quiesce) -> Result<()> {
        unless_full(self.store.checkpoint_if_due(above))
    }

    pub fn refresh_unless_full(&mut self, above: &dyn Quiesce) -> Result<()> {
        if self.store.space.is_exhausted()? {
            return Ok(());
        }
        unless_full(self.refresh_metadata_backup(above).map(drop))
    }
}

/// For steps that a full disk must not let stand in the way of making space.
pub fn unless_full(result: Result<()>) -> Result<()> {
    match result {
        Err(Error::NoSpace) => Ok(()),
        other => other,
    }
}
