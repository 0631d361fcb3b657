//! The hashmap index: ten bytes an entry, in shards with a lock each.

mod entry;
mod shard;

use parking_lot::RwLock;

use crate::base::ChunkId;
use entry::{Entry, Tag};
use shard::Shard;

const SHARDS: usize = 32;

/// From 64 bits of a hash to the chunks that may have it. An id may have any number of hashes.
pub struct Hashmap {
    shards: Vec<RwLock<Shard>>,
}

impl Default for Hashmap {
    fn default() -> Hashmap {
        Hashmap {
            shards: (0..SHARDS).map(|_| RwLock::new(Shard::new())).collect(),
        }
    }
}

impl Hashmap {
    /// With the slack of its bins.
    pub const BYTES_PER_ENTRY: usize = 12;

    pub fn entries(&self) -> usize {
        self.shards.iter().map(|shard| shard.read().entries).sum()
    }

    pub fn insert(&self, hash: u64, id: ChunkId) {
        let (shard, tag) = self.locate(hash);
        shard.write().insert(Entry::new(tag, id));
    }

    pub fn remove(&self, hash: u64, id: ChunkId) {
        let (shard, tag) = self.locate(hash);
        shard.write().remove(Entry::new(tag, id));
    }

    pub fn forget_before(&self, id: ChunkId) {
        for shard in &self.shards {
            shard.write().forget_before(id);
        }
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            *shard.write() = Shard::new();
        }
    }

    pub fn candidates(&self, hash: u64) -> Vec<ChunkId> {
        let (shard, tag) = self.locate(hash);
        shard.read().find(tag).collect()
    }

    pub fn memory_bytes(&self) -> usize {
        let shards = self.shards.iter().map(|shard| shard.read().memory_bytes());
        shards.sum::<usize>() + size_of_val(&self.shards[..])
    }

    /// The shard and the tag come from different bits, so 45 bits must agree for a false candidate.
    fn locate(&self, hash: u64) -> (&RwLock<Shard>, Tag) {
        (
            &self.shards[hash as usize % SHARDS],
            Tag::new(hash / SHARDS as u64),
        )
    }
}
