//! What the file system holds, and what that takes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Fs, Result, inode, snapshot};
use crate::base::progress::Until;
use crate::chunk::Device;
use crate::index::IndexKind;
use crate::meta::RowsExt;
use crate::s3::{self, Bucket};
use crate::store::descriptor::totals;
use crate::store::{Commit, Effort, Settings};

/// The keys are those of `dedupfs stats --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stats {
    pub files: u64,
    pub logical_bytes: u64,
    pub unique_bytes: u64,
    pub stored_bytes: u64,
    pub reclaimable_bytes: u64,
    pub chunks: u64,
    pub difference_chunks: u64,
    pub ratio: f64,
    pub saved_by_duplicates_bytes: u64,
    pub saved_by_differences_bytes: u64,
    pub saved_by_compression_bytes: u64,
    /// Chunks that only deltas still need.
    pub base_only_bytes: u64,
    pub snapshots: u64,
    /// The snapshots' files, each snapshot counted in full.
    pub snapshot_logical_bytes: u64,
    /// Chunks that no live file uses, but a snapshot or an unfinished transfer does.
    pub snapshot_only_bytes: u64,
    /// All else in the store: the database, its second copy and the reserve.
    pub metadata_bytes: u64,
    #[serde(flatten)]
    pub settings: Settings,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<Device>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<IndexKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket: Option<s3::Report>,
}

impl Fs {
    /// Stores what is buffered and releases what was deleted, so that figures include both. On a
    /// full or failed disk they are given as they are.
    pub(super) fn catch_up(&self) {
        let deadline = Until::after(Duration::from_secs(1));
        let _ = match self
            .store
            .idle_reclaimer()
            .filter(|_| self.store.options().writable)
        {
            Some(reclaimer) => self.let_go(&reclaimer, Effort::Routine, &deadline),
            None => self.purge(&deadline),
        };
        let _ = self.commit(Commit::Checkpoint);
    }

    pub fn stats(&self) -> Result<Stats> {
        self.catch_up();
        let rows = self.store.meta.committed();
        let tree_stats = rows.get(&inode::tree_stats())?.unwrap_or_default();
        let totals = rows.get(&totals())?.unwrap_or_default();
        let (plain, deltas) = (totals.plain, totals.deltas);
        let (stored_bytes, reclaimable_bytes) = (self.store.usage()?, self.store.reclaimable()?);
        let unique_bytes = plain.size + deltas.size;
        // A delta is credited only with what it saves beyond compressing like the rest.
        let (size, stored) = (
            plain.size + totals.bases_only.size,
            plain.stored + totals.bases_only.stored,
        );
        let compressed_alone = (deltas.size as f64 * stored as f64 / size.max(1) as f64) as u64;
        let compressed_alone = compressed_alone.min(deltas.size).max(deltas.stored);
        let data = [plain, deltas, totals.bases_only, totals.held_only];
        let data_bytes: u64 = data.iter().map(|tally| tally.stored).sum();
        let snapshots = snapshot::all(&rows)?;
        Ok(Stats {
            files: tree_stats.files,
            logical_bytes: tree_stats.logical_bytes,
            unique_bytes,
            stored_bytes,
            reclaimable_bytes,
            chunks: data.iter().map(|tally| tally.chunks).sum(),
            difference_chunks: deltas.chunks,
            ratio: tree_stats.logical_bytes as f64 / stored_bytes.max(1) as f64,
            saved_by_duplicates_bytes: tree_stats.logical_bytes.saturating_sub(unique_bytes),
            saved_by_differences_bytes: compressed_alone - deltas.stored,
            saved_by_compression_bytes: unique_bytes
                .saturating_sub(plain.stored + compressed_alone),
            base_only_bytes: totals.bases_only.stored,
            snapshots: snapshots.len() as u64,
            snapshot_logical_bytes: snapshots.iter().fold(0, |sum, (_, it)| {
                sum.saturating_add(it.tree_stats.logical_bytes)
            }),
            snapshot_only_bytes: totals.held_only.stored,
            metadata_bytes: stored_bytes.saturating_sub(data_bytes + reclaimable_bytes),
            settings: *self.store.settings(),
            device: Some(self.cutter.chunker().device()),
            index: Some(self.store.options().index),
            bucket: self.store.bucket().map(Bucket::report).transpose()?,
        })
    }

    /// The inodes that have a name.
    pub fn inode_count(&self) -> Result<u64> {
        Ok(self
            .store
            .meta
            .read()
            .get(&inode::tree_stats())?
            .unwrap_or_default()
            .inodes)
    }
}
