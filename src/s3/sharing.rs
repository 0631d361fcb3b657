//! What a mount's cache offers to other mounts of the bucket, and how it asks them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::cache::{BLOCK, Block};
use super::fetch::RUN;
use super::tiered::{TieredPacks, Whereabouts};
use super::{Bucket, Role};
use crate::pack::PackId;

/// For each pack, a bit for each of its first 64 blocks that a cache has.
pub type Inventory = BTreeMap<PackId, u64>;

pub trait Peers: Send + Sync {
    /// `len` bytes from `first` on, which lie in one group of [`RUN`] blocks. `None` sends the
    /// caller to the bucket. With `may_delegate`, a peer may be asked to go there instead.
    fn fetch(&self, first: Block, len: u64, may_delegate: bool) -> Option<Vec<u8>>;

    /// How many are answering.
    fn count(&self) -> u64;
}

impl Bucket {
    /// A writer only lends. It copies records and builds on bases with no more than their
    /// checksums to go by, so a peer could otherwise spoil the store for good.
    pub fn share_with(&self, peers: Arc<dyn Peers>) {
        if !matches!(self.role, Role::Writer(_)) {
            let _ = self.packs.fetches.peers.set(peers);
        }
    }

    pub(crate) fn asks_peers(&self) -> bool {
        self.packs.fetches.peers.get().is_some()
    }

    /// The `most` packs that were used last.
    pub fn inventory(&self, most: usize) -> Inventory {
        self.packs.cache.inventory(most)
    }

    /// The bytes that [`Peers::fetch`] asks for, from the cache or, if allowed, from the bucket.
    pub fn lend(&self, first: Block, len: u64, may_download: bool) -> Option<Vec<u8>> {
        let Ok(Whereabouts::Bucket(size)) = self.packs.find(first.pack) else {
            return None;
        };
        let end = first.number.checked_mul(BLOCK)?.checked_add(len)?;
        if len > RUN * BLOCK || end > size {
            return None;
        }
        let mut bytes = vec![0; len as usize];
        for (number, part) in (first.number..).zip(bytes.chunks_mut(BLOCK as usize)) {
            let block = Block { number, ..first };
            if !self.packs.cache.read(block, 0, part) {
                (may_download && !self.is_down()).then_some(())?;
                self.packs.read_for_a_peer(block, end, size, part).ok()?;
            }
        }
        self.packs.fetches.to_peers.fetch_add(len, Relaxed);
        Some(bytes)
    }
}

impl TieredPacks {
    pub(super) fn borrow(&self, first: Block, len: u64) -> Option<Bytes> {
        let peers = self.fetches.peers.get()?;
        if self.catalog.lock().unshared.contains(&first.pack) {
            return None;
        }
        let bytes = peers.fetch(first, len, !self.client.is_down())?;
        self.fetches.from_peers.fetch_add(len, Relaxed);
        Some(bytes.into())
    }
}
