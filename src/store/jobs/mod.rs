//! The store's own jobs, a file for each.

mod backup;
mod checkpoint;
mod index;
mod materialize;
mod merge_counts;
mod migrate;
mod protect;
mod repack;
mod scrub;
mod shrink;
mod sweep;

use super::parts::Store;
pub use materialize::bases_at_stake;
pub use repack::{forecast as forecast_repack, remaining as sparse_remainder};

pub(super) fn register_all(store: &Store) {
    store.register(checkpoint::Checkpoint::default());
    store.register(migrate::ListDeltas);
    store.register(sweep::Sweep::default());
    store.register(materialize::Materialize::default());
    store.register(merge_counts::MergeCounts::default());
    store.register(backup::BackUpMetadata::default());
    store.register(repack::Repack::default());
    store.register(index::UpdateIndex::default());
    store.register(shrink::Shrink::default());
    store.register(protect::ProtectNew::default());
    store.register(protect::ProtectOld::default());
    store.register(scrub::Scrub::default());
}
