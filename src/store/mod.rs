//! The store: chunks in packs, behind counted descriptors, and the rows of the layers above.
//!
//! Locks are taken in this order: `reclaiming`, `log`, whatever [`Quiesce`] takes, `publishing`, the
//! pins, the metadata.

pub(crate) mod commit;
pub mod descriptor;
mod error;
pub mod image;
mod indexes;
mod open;
mod pins;
mod publish;
mod read;
pub mod rebuild;
mod reclaim;
pub(crate) mod recover;
pub mod settings;
pub(crate) mod space;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

pub use crate::pack::record::{Kind, MOST_BASES, Uses};
pub use commit::{Commit, NoWriters, Quiesce};
pub use error::{Error, Result};
pub use open::{DirState, Options, repair_mark};
pub use pins::Pins;
pub use publish::NewChunk;
pub use read::Chunk;
pub use reclaim::{Effort, Reclaimer, unless_full};
pub use settings::{Compression, Settings, StoreConfig};
pub use space::RESERVE_FILE_SIZE;

use crate::base::ChunkId;

pub struct Store {
    pub meta: crate::meta::Meta,
    pub space: space::Space,
    pub packs: Arc<crate::pack::Packs>,
    disk: Arc<dyn crate::disk::Disk>,
    /// The same as `disk`, if that has a bucket.
    bucket: Option<Arc<crate::s3::Bucket>>,
    pub(crate) config: StoreConfig,
    pub(crate) options: Options,
    /// `None` when the store is open read-only.
    writer: Option<crate::pack::Writer>,
    cache: read::ChunkCache,
    indexes: OnceLock<indexes::Indexes>,
    /// The next id. Held from a record's append until its descriptor points at it.
    publishing: Mutex<ChunkId>,
    indexed: AtomicU64,
    pin_counts: Arc<pins::PinCounts>,
    pub(crate) log: Mutex<commit::Log>,
    appended_at_checkpoint: AtomicCell<u64>,
    reclaiming: Mutex<reclaim::Memo>,
    /// Rises before descriptors or packs are removed.
    removals: AtomicU64,
}

impl Store {
    pub fn config(&self) -> &StoreConfig {
        &self.config
    }

    pub fn settings(&self) -> &Settings {
        &self.config.settings
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn bucket(&self) -> Option<&crate::s3::Bucket> {
        self.bucket.as_deref()
    }

    /// All that the store takes on its disk, or in its bucket.
    pub fn usage(&self) -> Result<u64> {
        match self.bucket() {
            Some(bucket) => Ok(bucket.stored_bytes()),
            None => Ok(self.disk.usage("")?),
        }
    }

    /// If this is the same before and after a read that failed, nothing was taken from under it.
    pub fn removals(&self) -> u64 {
        self.removals.load(Ordering::SeqCst)
    }

    pub(crate) fn note_removals(&self) {
        self.removals.fetch_add(1, Ordering::SeqCst);
    }

    pub fn has_whole_settings(&self) -> bool {
        StoreConfig::is_whole(&*self.disk)
    }

    pub fn check_writable(&self) -> Result<()> {
        self.writer()?;
        self.bucket().map_or(Ok(()), crate::s3::Bucket::check_lease)
    }

    pub(crate) fn writer(&self) -> Result<&crate::pack::Writer> {
        let writer = self.writer.as_ref().ok_or(Error::ReadOnly)?;
        writer.check()?;
        Ok(writer)
    }
}

/// In seconds since 1970.
pub(crate) fn now() -> u64 {
    std::time::SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs())
}
