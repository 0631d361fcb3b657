//! The cache of decoded chunks.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use crate::base::{ChunkId, Error, Result, cores};

/// A shard must hold many of the largest chunks.
const LEAST_SHARD: usize = 8 << 20;

/// A chunk's decoded bytes.
pub struct Chunk {
    buffer: Vec<u8>,
    start: usize,
    /// A chunk that has only served as a base has passed its record's checksum, but has not been
    /// hashed: the fingerprint of what is decoded from it covers that.
    is_hashed: AtomicBool,
}

impl Chunk {
    /// The bytes of `buffer` from `start` on.
    pub(super) fn within(buffer: Vec<u8>, start: usize) -> Chunk {
        Chunk {
            buffer,
            start,
            is_hashed: AtomicBool::new(false),
        }
    }

    pub(super) fn is_hashed(&self) -> bool {
        self.is_hashed.load(Relaxed)
    }

    pub(super) fn set_hashed(&self) {
        self.is_hashed.store(true, Relaxed);
    }
}

impl From<Vec<u8>> for Chunk {
    fn from(buffer: Vec<u8>) -> Chunk {
        Chunk::within(buffer, 0)
    }
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.start..]
    }
}

/// Decoded chunks by id, bounded in bytes.
pub type ChunkCache = Cache<ChunkId, Arc<Chunk>, Weight>;

/// Weighs a cached chunk by its memory.
#[derive(Clone)]
pub struct Weight;

impl Weighter<ChunkId, Arc<Chunk>> for Weight {
    fn weight(&self, _: &ChunkId, chunk: &Arc<Chunk>) -> u64 {
        chunk.buffer.capacity() as u64 + 200
    }
}

pub fn new_cache(memory: usize) -> Result<ChunkCache> {
    // Half stays cold, so that what was read ahead lasts until it is asked for.
    let options = OptionsBuilder::new()
        .shards(cores().min(memory / LEAST_SHARD).max(2))
        .estimated_items_capacity(memory >> 15)
        .weight_capacity(memory as u64)
        .hot_allocation(0.5)
        .build()
        .map_err(|_| Error::Bug)?;
    Ok(Cache::with_options(
        options,
        Weight,
        DefaultHashBuilder::default(),
        DefaultLifecycle::default(),
    ))
}
