//! What the file system holds, and what that takes.

use serde::{Deserialize, Serialize};

use super::health::Vitals;
use crate::chunk::Device;
use crate::fs::extents::upkeep::dead_parts_total;
use crate::fs::{Fs, Result, inode, snapshot};
use crate::index::IndexKind;
use crate::meta::{Rows, RowsExt};
use crate::optimize;
use crate::pack::catalog::{self, PackTotals};
use crate::pack::parity::rows::protection;
use crate::s3::{self, Bucket};
use crate::store::descriptor::totals;
use crate::store::{self, Settings, Store, health};

/// The keys are those of `dedupfs stats --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stats {
    pub files: u64,
    pub logical_bytes: u64,
    pub unique_bytes: u64,
    pub stored_bytes: u64,
    /// Dead space in packs, and the parts of chunks that files no longer show.
    pub reclaimable_bytes: u64,
    /// The stored data that the optimizer has not been through.
    pub unoptimized_bytes: u64,
    pub chunks: u64,
    pub difference_chunks: u64,
    /// Of the live files, or in a store that has none, of the snapshots.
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
    /// All else in the store: the database, its backup, the log, the index, the reserve and parity.
    pub metadata_bytes: u64,
    pub parity_bytes: u64,
    #[serde(flatten)]
    pub vitals: Vitals,
    pub encrypted: bool,
    #[serde(flatten)]
    pub settings: Settings,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<Device>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<IndexKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket: Option<s3::Report>,
}

impl Stats {
    pub(super) fn of(fs: &Fs, bucket: Option<&Bucket>) -> Result<Stats> {
        let store = fs.store();
        let rows = store.committed_rows();
        let tree_stats = rows.get(&inode::tree_stats())?.unwrap_or_default();
        let totals = rows.get(&totals())?.unwrap_or_default();
        let plain = totals.plain;
        let deltas = totals.deltas;
        let stored_bytes = stored_bytes(store, bucket)?;
        let dead_bytes = pack_totals(store, &rows)?
            .bytes
            .saturating_sub(totals.described_bytes());
        let dead_bytes = dead_bytes + totals.unused.stored;
        let unique_bytes = plain.size + deltas.size;
        // A delta is credited only with what it saves beyond compressing like the rest.
        let (size, stored) = match plain.size + totals.bases_only.size {
            0 => (totals.snapshot_only.size, totals.snapshot_only.stored),
            size => (size, plain.stored + totals.bases_only.stored),
        };
        let compressed_alone = (deltas.size as f64 * stored as f64 / size.max(1) as f64) as u64;
        let compressed_alone = compressed_alone.min(deltas.size).max(deltas.stored);
        let data = [plain, deltas, totals.bases_only, totals.snapshot_only];
        let data_bytes: u64 = data.iter().map(|tally| tally.stored).sum();
        // The dead parts of chunks are taken to compress like the rest.
        let dead_parts = rows.get(&dead_parts_total())?.unwrap_or(0);
        let live_bytes = unique_bytes
            .saturating_sub(dead_parts)
            .min(tree_stats.logical_bytes);
        let live_share = |bytes: u64| {
            (u128::from(bytes) * u128::from(live_bytes) / u128::from(unique_bytes.max(1))) as u64
        };
        let stored_in_files = plain.stored + deltas.stored;
        let live_stored = live_share(stored_in_files);
        let saved = live_bytes.saturating_sub(live_stored);
        let saved_by_deltas = live_share(compressed_alone - deltas.stored).min(saved);
        // Where records outweigh their chunks, the heads count as metadata.
        let heads = live_stored.saturating_sub(live_bytes);
        let snapshots = snapshot::all(&rows)?;
        let in_snapshots = snapshots.iter().map(|(_, it)| it.tree_stats.logical_bytes);
        let snapshot_logical_bytes = in_snapshots.fold(0, u64::saturating_add);
        let shown_bytes = if tree_stats.files > 0 {
            tree_stats.logical_bytes
        } else {
            snapshot_logical_bytes
        };
        Ok(Stats {
            files: tree_stats.files,
            logical_bytes: tree_stats.logical_bytes,
            unique_bytes,
            stored_bytes,
            reclaimable_bytes: dead_bytes + stored_in_files - live_stored,
            unoptimized_bytes: optimize::unoptimized_bytes(store, &rows)?,
            chunks: data.iter().map(|tally| tally.chunks).sum(),
            difference_chunks: deltas.chunks,
            ratio: shown_bytes as f64 / stored_bytes.max(1) as f64,
            saved_by_duplicates_bytes: tree_stats.logical_bytes - live_bytes,
            saved_by_differences_bytes: saved_by_deltas,
            saved_by_compression_bytes: saved - saved_by_deltas,
            base_only_bytes: totals.bases_only.stored,
            snapshots: snapshots.len() as u64,
            snapshot_logical_bytes,
            snapshot_only_bytes: totals.snapshot_only.stored,
            metadata_bytes: (stored_bytes + heads).saturating_sub(data_bytes + dead_bytes),
            parity_bytes: parity_bytes(&rows)?,
            vitals: Vitals::of(store, &health::save(store)?)?,
            encrypted: store.packs().is_encrypted(),
            settings: store.settings(),
            device: Some(fs.files().device()),
            index: Some(store.options().index),
            bucket: bucket.map(Bucket::report).transpose()?,
        })
    }
}

/// All that the store takes on its disk, or in its bucket.
pub(super) fn stored_bytes(store: &Store, bucket: Option<&Bucket>) -> store::Result<u64> {
    if let Some(bucket) = bucket {
        return Ok(bucket.stored_bytes());
    }
    let rows = store.committed_rows();
    let packs = pack_totals(store, &rows)?.allocated + parity_bytes(&rows)?;
    Ok(packs + store.bytes_beside_packs()? + DIRECTORIES)
}

fn parity_bytes(rows: &dyn Rows) -> store::Result<u64> {
    Ok(rows.get(&protection())?.unwrap_or_default().bytes)
}

/// What the store's own directory and that of its packs take, at the least.
const DIRECTORIES: u64 = 8 << 10;

/// A store that has not been opened for writing since it lacked a catalog has its packs measured.
fn pack_totals(store: &Store, rows: &dyn Rows) -> store::Result<PackTotals> {
    if let Some(totals) = rows.get(&catalog::totals())? {
        return Ok(totals);
    }
    let mut totals = PackTotals::default();
    for pack in store.packs().list()? {
        totals.add(pack, store.packs().size(pack)?.unwrap_or(0));
    }
    Ok(totals)
}
