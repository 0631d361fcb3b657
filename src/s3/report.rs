//! What is in the bucket, how far that lags, and what has gone to and fro.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::manifest::Manifest;

/// The state of a bucket. The keys are those under `bucket` in `dedupfs stats --json`.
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

/// The figures that a report needs while a publication holds the manifest.
#[derive(Default)]
pub struct Gauges {
    /// Since when the directory and the bucket have differed.
    lags_since: Mutex<Option<Instant>>,
    page_bytes: AtomicU64,
    retired_bytes: AtomicU64,
}

impl Gauges {
    pub fn lag(&self) -> Option<Duration> {
        self.lags_since.lock().map(|since| since.elapsed())
    }

    pub fn begin_to_lag(&self) {
        self.lags_since.lock().get_or_insert_with(Instant::now);
    }

    pub fn set_lag(&self, since: Option<Instant>) {
        *self.lags_since.lock() = since;
    }

    pub fn count(&self, manifest: &Manifest) {
        self.page_bytes.store(manifest.page_bytes(), Relaxed);
        self.retired_bytes.store(manifest.retired_bytes(), Relaxed);
    }

    pub fn page_bytes(&self) -> u64 {
        self.page_bytes.load(Relaxed)
    }

    pub fn retired_bytes(&self) -> u64 {
        self.retired_bytes.load(Relaxed)
    }
}
