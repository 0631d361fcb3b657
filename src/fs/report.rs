//! What the file system holds, and what that takes.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::extents::{self, Row};
use super::inode::{self, Ino};
use super::{Error, Fs, Result, folder};
use crate::chunk::Device;
use crate::index::{ChunkId, IndexKind};
use crate::progress::{Progress, Until};
use crate::store::descriptor::{descriptors, totals};
use crate::store::meta::{ALL, Moment, RowsExt};
use crate::store::{self, Commit, Settings};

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
    /// Chunks that only differences still need.
    pub base_only_bytes: u64,
    /// All else in the store: the database, its second copy and the reserve.
    pub metadata_bytes: u64,
    #[serde(flatten)]
    pub settings: Settings,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<Device>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<IndexKind>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub logical_bytes: u64,
    /// The stored bytes that nothing else needs.
    pub exclusive_bytes: u64,
}

impl Fs {
    /// Stores what is buffered and releases what was deleted, so that figures include both. On a
    /// full or failed disk they are given as they are.
    fn catch_up(&self) {
        let _ = self.purge(&Until::after(Duration::from_secs(1)));
        let _ = self.commit(Commit::Checkpoint);
    }

    pub fn stats(&self) -> Result<Stats> {
        self.catch_up();
        let rows = self.store.meta.moment();
        let census = rows.get(&inode::census())?.unwrap_or_default();
        let totals = rows.get(&totals())?.unwrap_or_default();
        let (plain, differences) = (totals.plain, totals.differences);
        let (stored_bytes, reclaimable_bytes) = (self.store.usage()?, self.store.reclaimable()?);
        let unique_bytes = plain.size + differences.size;
        // A difference is credited only with what it saves beyond compressing like the rest.
        let (size, stored) =
            (plain.size + totals.bases_only.size, plain.stored + totals.bases_only.stored);
        let compressed_alone =
            (differences.size as f64 * stored as f64 / size.max(1) as f64) as u64;
        let compressed_alone = compressed_alone.min(differences.size).max(differences.stored);
        let data_bytes = plain.stored + differences.stored + totals.bases_only.stored;
        Ok(Stats {
            files: census.files,
            logical_bytes: census.logical_bytes,
            unique_bytes,
            stored_bytes,
            reclaimable_bytes,
            chunks: plain.chunks + differences.chunks + totals.bases_only.chunks,
            difference_chunks: differences.chunks,
            ratio: census.logical_bytes as f64 / stored_bytes.max(1) as f64,
            saved_by_duplicates_bytes: census.logical_bytes.saturating_sub(unique_bytes),
            saved_by_differences_bytes: compressed_alone - differences.stored,
            saved_by_compression_bytes: unique_bytes
                .saturating_sub(plain.stored + compressed_alone),
            base_only_bytes: totals.bases_only.stored,
            metadata_bytes: stored_bytes.saturating_sub(data_bytes + reclaimable_bytes),
            settings: *self.store.settings(),
            device: Some(self.cutter.chunker().device()),
            index: Some(self.store.options().index),
        })
    }

    /// The inodes that have a name.
    pub fn inode_count(&self) -> Result<u64> {
        Ok(self.store.meta.read().get(&inode::census())?.unwrap_or_default().inodes)
    }

    /// The size of all under `top`, and what deleting it would free.
    pub fn usage(&self, top: Ino, progress: &dyn Progress) -> Result<Usage> {
        self.catch_up();
        progress.begin("counting files", 0);
        let mut tally =
            Tally { rows: self.store.meta.moment(), logical_bytes: 0, seen: Default::default() };
        let mut waiting = vec![top];
        while let Some(ino) = waiting.pop() {
            tally.add(ino)?;
            tally.rows.scan(&folder::entries(ino), ALL, |_, entry| {
                waiting.push(entry.ino);
                Ok(true)
            })?;
            progress.advance(1).map_err(store::Error::from)?;
        }
        Ok(Usage { logical_bytes: tally.logical_bytes, exclusive_bytes: tally.freed()? })
    }
}

/// Deletes on paper: a thing goes when all references to it have been seen.
struct Tally {
    rows: Moment,
    logical_bytes: u64,
    seen: Seen,
}

#[derive(Default)]
struct Seen {
    links: HashMap<Ino, u32>,
    shared_rows: HashMap<u64, u64>,
    chunks: HashMap<ChunkId, u64>,
}

impl Tally {
    fn add(&mut self, ino: Ino) -> Result<(), Error> {
        let (rows, seen) = (&self.rows, &mut self.seen);
        let inode = inode::load(rows, ino)?;
        let mut links_seen = 1;
        if inode.is_file() && inode.links > 1 {
            links_seen = *seen.links.entry(ino).and_modify(|links| *links += 1).or_insert(1);
        }
        self.logical_bytes += if links_seen == 1 { inode.mapped } else { 0 };
        if inode.mapped == 0 || links_seen < inode.links {
            return Ok(());
        }
        Ok(rows.scan(&extents::rows_of(ino), ALL, |number, row| {
            if let Row::Shared(shared) = row {
                let users =
                    *seen.shared_rows.entry(shared).and_modify(|users| *users += 1).or_insert(1);
                if Some(users) != rows.get(&extents::shared_counts().at(shared))? {
                    return Ok(true);
                }
            }
            row.extents(rows, number)?
                .iter()
                .for_each(|extent| *seen.chunks.entry(extent.source.chunk).or_default() += 1);
            Ok(true)
        })?)
    }

    fn freed(mut self) -> Result<u64> {
        let mut freed = 0;
        let mut waiting: Vec<ChunkId> = self.seen.chunks.keys().copied().collect();
        while let Some(id) = waiting.pop() {
            let Some(descriptor) = self.rows.get(&descriptors().at(id.0))? else { continue };
            if self.seen.chunks.get(&id) == Some(&descriptor.count) {
                self.seen.chunks.remove(&id);
                freed += u64::from(descriptor.place.len);
                descriptor
                    .uses
                    .iter()
                    .for_each(|&base| *self.seen.chunks.entry(base).or_default() += 1);
                waiting.extend(descriptor.uses);
            }
        }
        Ok(freed)
    }
}
