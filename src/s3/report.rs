//! What is in the bucket, how far that lags, and what has gone to and fro.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::manifest::Manifest;
use super::publisher::Publisher;
use super::root::State;
use super::{Bucket, Role};
use crate::store::Result;

/// The keys are those under `bucket` in `dedupfs stats --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub remote: String,
    pub role: String,
    pub reachable: bool,
    /// Why the writer could not renew its lease, until it can again.
    pub renewal_error: Option<String>,
    /// The age of the oldest change that the bucket lacks, or for a reader that it has not taken.
    pub lag_seconds: f64,
    pub lag_bytes: u64,
    pub retired_bytes: u64,
    pub local_bytes: u64,
    pub cache_size: u64,
    /// The other mounts that this one can read from now.
    pub peers: u64,
    /// These count from the opening of the store.
    pub from_cache_bytes: u64,
    pub from_bucket_bytes: u64,
    pub from_peers_bytes: u64,
    pub to_peers_bytes: u64,
    pub uploaded_bytes: u64,
    pub requests: u64,
}

/// As of the last published state.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    metadata: u64,
    retired: u64,
}

impl Bucket {
    pub fn report(&self) -> Result<Report> {
        let (traffic, fetches, lag) = (&self.client.traffic, &self.packs.fetches, self.lag.load());
        let role = match &self.role {
            Role::Writer(_) if self.check_lease().is_ok() => "writer",
            Role::Writer(_) => "replaced",
            Role::Follower(_) => "reader",
            Role::Stranded => "unpublished",
        };
        let renewal_error = self.client.renewal_error.lock().clone();
        Ok(Report {
            remote: self.client.address.to_string(),
            role: role.into(),
            reachable: !self.client.is_down() && renewal_error.is_none(),
            renewal_error,
            lag_seconds: lag.map_or(0.0, |since| since.elapsed().as_secs_f64()),
            lag_bytes: lag.map_or(0, |_| self.packs.cache.reserved()),
            retired_bytes: self.sizes.load().retired,
            local_bytes: self.directory.usage("")?,
            cache_size: self.packs.cache.size,
            peers: fetches.peers.get().map_or(0, |peers| peers.count()),
            from_cache_bytes: fetches.from_cache.load(Relaxed),
            from_peers_bytes: fetches.from_peers.load(Relaxed),
            to_peers_bytes: fetches.to_peers.load(Relaxed),
            from_bucket_bytes: traffic.received.load(Relaxed),
            uploaded_bytes: traffic.sent.load(Relaxed),
            requests: traffic.requests.load(Relaxed),
        })
    }

    /// What the store takes in the bucket once all is uploaded, less what is only waiting to go.
    pub(crate) fn stored_bytes(&self) -> u64 {
        let catalog = self.packs.catalog.lock();
        let kept = catalog
            .uploaded
            .iter()
            .filter(|(pack, _)| !catalog.removed.contains(pack));
        let packs = kept.map(|(_, size)| size).sum::<u64>() + self.packs.cache.reserved();
        packs + self.sizes.load().metadata
    }

    pub(super) fn count_objects(&self, manifest: &Manifest, state: &State) {
        self.sizes.store(Sizes {
            metadata: Publisher::blobs(manifest, state)
                .map(|blob| u64::from(blob.len))
                .sum(),
            retired: manifest.retired.values().map(|retired| retired.size).sum(),
        });
    }

    pub(super) fn begin_to_lag(&self) {
        let _ = self.lag.compare_exchange(None, Some(Instant::now()));
    }
}
