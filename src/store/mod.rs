//! The store: chunks in packs, behind counted descriptors, and the rows of the layers above.
//!
//! Locks are taken in this order: `reclaiming`, `log`, whatever [`Pause`] takes, `publishing`, the
//! pins, the metadata.

pub mod bucket;
pub mod codec;
mod commit;
pub mod descriptor;
pub mod disk;
mod error;
pub mod frozen;
mod indexes;
pub mod meta;
mod open;
pub mod pack;
mod pins;
mod publish;
mod read;
pub mod rebuild;
mod reclaim;
mod recover;
pub mod settings;
mod space;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

pub use commit::{Alone, Commit, Pause};
pub use error::{Error, Result};
pub use open::{Options, Vacancy, repair_mark};
pub use pack::record::{Kind, MOST_BASES, Uses};
pub use pins::Pins;
pub use publish::NewChunk;
pub use read::Chunk;
pub use reclaim::{Effort, Reclaimer, unless_full};
pub use settings::{Compression, Identity, Settings};
pub use space::BALLAST_SIZE;

use crate::index::ChunkId;

pub struct Store {
    pub meta: meta::Meta,
    pub space: space::Space,
    pub packs: Arc<pack::Packs>,
    disk: Arc<dyn disk::Disk>,
    /// The same as `disk`, if that has a bucket.
    bucket: Option<Arc<bucket::Bucket>>,
    identity: Identity,
    options: Options,
    /// `None` when the store is open read-only.
    writer: Option<pack::Writer>,
    cache: read::ChunkCache,
    indexes: OnceLock<indexes::Indexes>,
    /// The next id. Held from a record's append until its descriptor points at it.
    publishing: Mutex<ChunkId>,
    indexed: AtomicU64,
    pin_counts: Arc<pins::PinCounts>,
    log: Mutex<commit::Log>,
    appended_at_checkpoint: AtomicCell<u64>,
    reclaiming: Mutex<reclaim::Memo>,
    /// Rises before descriptors or packs are removed.
    removals: AtomicU64,
}

impl Store {
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn settings(&self) -> &Settings {
        &self.identity.settings
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn bucket(&self) -> Option<&bucket::Bucket> {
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

    fn note_removals(&self) {
        self.removals.fetch_add(1, Ordering::SeqCst);
    }

    pub fn has_whole_settings(&self) -> bool {
        Identity::is_whole(&*self.disk)
    }

    pub fn check_writable(&self) -> Result<()> {
        self.writer()?;
        self.bucket().map_or(Ok(()), bucket::Bucket::check_lease)
    }

    fn writer(&self) -> Result<&pack::Writer> {
        let writer = self.writer.as_ref().ok_or(Error::ReadOnly)?;
        writer.check()?;
        Ok(writer)
    }
}

/// In seconds since 1970.
fn now() -> u64 {
    std::time::SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs())
}
