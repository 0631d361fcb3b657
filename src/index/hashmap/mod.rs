//! The hashmap index: ten bytes an entry, in shards with a lock each.

mod bucket;
mod shard;
mod spill;

use std::io;
use std::path::Path;

use parking_lot::RwLock;

use super::ChunkId;
use crate::base::fingerprint::Fingerprint;
use bucket::{Entry, Tag};
use shard::Shard;
use spill::Spill;

const SHARDS: usize = 32;

pub struct Hashmap {
    shards: Vec<RwLock<Shard>>,
    spill: Spill,
}

impl Hashmap {
    pub fn new(memory: usize, spill: &Path) -> Hashmap {
        let shard = |_| RwLock::new(Shard::new(memory / SHARDS));
        Hashmap {
            shards: (0..SHARDS).map(shard).collect(),
            spill: Spill::new(spill),
        }
    }

    pub fn insert(&self, fingerprint: &Fingerprint, id: ChunkId) {
        let (shard, tag) = self.locate(fingerprint);
        shard.write().insert(Entry::new(tag, id), &self.spill);
    }

    pub fn remove(&self, fingerprint: &Fingerprint, id: ChunkId) -> io::Result<()> {
        let (shard, tag) = self.locate(fingerprint);
        shard.write().remove(Entry::new(tag, id), &self.spill)
    }

    pub fn candidates(
        &self,
        batch: &[Fingerprint],
        since: ChunkId,
    ) -> io::Result<Vec<(usize, ChunkId)>> {
        let mut found = Vec::new();
        for (position, fingerprint) in batch.iter().enumerate() {
            let (shard, tag) = self.locate(fingerprint);
            let shard = shard.read();
            let bucket = shard.bucket(tag);
            bucket.find(tag, since, &self.spill, |id| found.push((position, id)))?;
        }
        Ok(found)
    }

    pub fn memory_bytes(&self) -> usize {
        let shards = self.shards.iter().map(|shard| shard.read().memory_bytes());
        shards.sum::<usize>() + size_of_val(&self.shards[..]) + self.spill.memory_bytes()
    }

    /// The shard and the tag come from different bits, so 45 bits must agree for a false candidate.
    fn locate(&self, fingerprint: &Fingerprint) -> (&RwLock<Shard>, Tag) {
        let prefix = fingerprint.prefix();
        let shard = &self.shards[prefix as usize % SHARDS];
        (shard, Tag::new(prefix / SHARDS as u64))
    }
}
