//! Keeps a store in an S3 bucket. Its directory then holds the database, the log and a cache.
//!
//! The bucket has packs, bundles of metadata pages, and a root that names the last published state.
//! Only the root ever changes, and only after all that it names is there.

mod address;
mod attach;
mod bundle;
mod cache;
mod client;
mod disk;
mod environment;
mod error;
mod fetch;
mod lease;
mod manifest;
mod mirror;
mod pages;
pub mod peers;
mod publisher;
mod remote_state;
mod report;
mod root;
mod sharing;
mod tiered;
mod upload;
mod writing;

use std::sync::Arc;
use std::thread;
use std::time::Instant;

use crossbeam::atomic::AtomicCell;
use parking_lot::Mutex;

pub use address::Address;
pub use attach::Access;
pub use cache::{BLOCK, Block, DIRECTORY as CACHE_DIRECTORY};
pub use error::Error;
pub use fetch::RUN;
pub use remote_state::{BucketOptions, FILE as NOTE};
pub use report::Report;
pub use sharing::{Inventory, Peers};

use crate::disk::Disk;
use crate::pack::PackId;
use crate::store::{Result, now};

/// Uploads hold whole packs in memory.
const LARGEST_PACK: u64 = 8 << 20;

pub struct Bucket {
    pub(crate) directory: Arc<dyn Disk>,
    pub remote: BucketOptions,
    remote_state: Mutex<remote_state::RemoteState>,
    client: Arc<client::Client>,
    packs: Arc<tiered::TieredPacks>,
    role: Role,
    /// Since when the directory and the bucket have differed.
    lag: AtomicCell<Option<Instant>>,
    sizes: AtomicCell<report::Sizes>,
}

enum Role {
    Writer(writing::Writing),
    Follower(Mutex<mirror::Follower>),
    /// A reader of a directory with changes that were never published. It shows those, and stays there.
    Stranded,
}

impl Bucket {
    pub fn is_followed(&self) -> bool {
        matches!(self.role, Role::Follower(_))
    }

    /// Whether the last request failed, so that work which can do without the bucket should.
    pub fn is_down(&self) -> bool {
        self.client.is_down()
    }

    /// Makes the next reads show what the bucket holds, and not what it held.
    pub fn empty_cache(&self) -> Result<()> {
        // In an outage the cache is all that there is.
        self.client.get(root::NAME)?;
        let all = self.packs.list();
        self.packs.catalog.lock().unshared.extend(all);
        self.packs.cache.forget_packs(|_| true);
        Ok(())
    }

    /// Several packs must fit in the cache, so that one can fill while others are uploaded.
    pub(crate) fn pack_size(&self) -> u64 {
        (self.packs.cache.size / 8).min(LARGEST_PACK)
    }

    pub(crate) fn has(&self, pack: PackId) -> bool {
        self.packs.catalog.lock().uploaded.contains_key(&pack)
    }

    /// Whether the bucket has the pack, and no read has met damage in it.
    pub(crate) fn vouches_for(&self, pack: PackId) -> bool {
        self.has(pack) && !self.packs.catalog.lock().damaged.contains(&pack)
    }

    pub(crate) fn note_damage(&self, pack: PackId) {
        if self.has(pack) {
            self.packs.catalog.lock().damaged.insert(pack);
        }
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        self.packs.stop_uploaders();
    }
}

/// Does the requests for each item on a thread of its own.
fn side_by_side<I: Sync, T: Send>(
    items: &[I],
    requests: impl Fn(&I) -> error::Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads: Vec<_> = items
            .iter()
            .map(|item| scope.spawn(|| requests(item)))
            .collect();
        threads
            .into_iter()
            .map(|thread| Ok(thread.join().map_err(|_| crate::store::Error::Bug)??))
            .collect()
    })
}
