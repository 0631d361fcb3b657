//! The cache of decoded chunks.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use crate::base::{ChunkId, Error, Result, cores, memory};
use crate::pack::record::{ChunkHead, GroupHead, Member};
use crate::pack::{Position, group};

/// A shard must hold a few of the largest groups.
const LEAST_SHARD: usize = 24 << 20;
/// What the cache and the allocator take for a chunk, beyond its bytes.
const OVERHEAD: usize = 200;

/// A chunk's decoded bytes.
pub struct Chunk {
    /// The members of a group share one.
    buffer: Arc<Vec<u8>>,
    range: Range<usize>,
    /// A chunk that has only served as a base has passed its record's checksum, but has not been
    /// hashed: the fingerprint of what is decoded from it covers that.
    is_hashed: AtomicBool,
}

impl Chunk {
    pub(super) fn within(buffer: Arc<Vec<u8>>, range: Range<usize>) -> Chunk {
        Chunk {
            buffer,
            range,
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
        let range = 0..buffer.len();
        Chunk::within(Arc::new(buffer), range)
    }
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

/// A group record that has been decompressed, whole or its front.
pub struct Group {
    /// Each with its payload, which for a plain chunk is its bytes.
    members: Vec<(ChunkHead, Arc<Chunk>)>,
    pub is_a_front: bool,
    memory: usize,
}

impl Group {
    /// `None` if the frame does not hold the members. Those after `last` may be left out.
    pub fn decompress(head: &GroupHead, frame: &[u8], last: Option<ChunkId>) -> Option<Group> {
        let buffer = Arc::new(match last {
            Some(last) => group::decompress_through(head, frame, last)?,
            None => group::decompress(head, frame)?,
        });
        let mut end = 0;
        let mut members = Vec::new();
        for Member { head, len } in &head.members {
            let start = end;
            end += *len as usize;
            if end > buffer.len() {
                break;
            }
            members.push((
                head.clone(),
                Arc::new(Chunk::within(buffer.clone(), start..end)),
            ));
        }
        let memory = buffer.capacity() + members.len() * OVERHEAD;
        Some(Group {
            is_a_front: members.len() < head.members.len(),
            members,
            memory,
        })
    }

    pub fn member(&self, id: ChunkId) -> Option<&(ChunkHead, Arc<Chunk>)> {
        self.members.iter().find(|(head, _)| head.id == id)
    }
}

/// What is cached. A plain member of a group is found through its group.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum CacheKey {
    Chunk(ChunkId),
    Group(Position),
}

#[derive(Clone)]
enum Cached {
    Chunk(Arc<Chunk>),
    Group(Arc<Group>),
}

/// Decoded chunks and groups, bounded in bytes. Whoever wants one that is being loaded waits for it.
pub struct ChunkCache {
    entries: Cache<CacheKey, Cached, Weight>,
    /// Its share of the memory, and how much of that it has lent.
    budget: Mutex<(usize, usize)>,
}

/// Memory that the cache does without until this is dropped.
pub struct Loan<'a>(&'a ChunkCache, usize);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.change_budget(|(_, lent)| *lent -= self.1);
    }
}

#[derive(Clone)]
struct Weight;

impl Weighter<CacheKey, Cached> for Weight {
    fn weight(&self, _: &CacheKey, cached: &Cached) -> u64 {
        match cached {
            Cached::Chunk(chunk) => (chunk.buffer.capacity() + OVERHEAD) as u64,
            Cached::Group(group) => group.memory as u64,
        }
    }
}

impl ChunkCache {
    pub fn new(memory: usize) -> Result<ChunkCache> {
        // Half stays cold, so that what was read ahead lasts until it is asked for.
        let options = OptionsBuilder::new()
            .shards(cores().min(memory / LEAST_SHARD).max(1))
            .estimated_items_capacity(memory >> 15)
            .weight_capacity(memory as u64)
            .hot_allocation(0.5)
            .build()
            .map_err(|_| Error::Bug)?;
        let entries = Cache::with_options(
            options,
            Weight,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        );
        Ok(ChunkCache {
            entries,
            budget: Mutex::new((memory, 0)),
        })
    }

    pub fn get(&self, id: ChunkId) -> Option<Arc<Chunk>> {
        match self.entries.get(&CacheKey::Chunk(id))? {
            Cached::Chunk(chunk) => Some(chunk),
            Cached::Group(_) => None,
        }
    }

    pub fn chunk(
        &self,
        id: ChunkId,
        load: impl FnOnce() -> Result<Arc<Chunk>>,
    ) -> Result<Arc<Chunk>> {
        match self
            .entries
            .get_or_insert_with(&CacheKey::Chunk(id), || load().map(Cached::Chunk))?
        {
            Cached::Chunk(chunk) => Ok(chunk),
            Cached::Group(_) => Err(Error::Bug),
        }
    }

    pub fn group(&self, at: Position, load: impl FnOnce() -> Result<Group>) -> Result<Arc<Group>> {
        let load = || load().map(|group| Cached::Group(Arc::new(group)));
        match self
            .entries
            .get_or_insert_with(&CacheKey::Group(at), load)?
        {
            Cached::Group(group) => Ok(group),
            Cached::Chunk(_) => Err(Error::Bug),
        }
    }

    /// Makes way for the whole group, unless another thread has done so already.
    pub fn remove_front(&self, at: Position, front: &Arc<Group>) {
        let is_it = |it: &Cached| matches!(it, Cached::Group(group) if Arc::ptr_eq(group, front));
        self.entries.remove_if(&CacheKey::Group(at), is_it);
    }

    pub fn holds(&self, key: CacheKey) -> bool {
        self.entries.contains_key(&key)
    }

    pub fn remove(&self, key: CacheKey) {
        self.entries.remove(&key);
    }

    pub fn set_capacity(&self, bytes: usize) {
        self.change_budget(|(share, _)| *share = bytes);
    }

    /// The most that it lends, which is half of its share.
    pub fn spare(&self) -> usize {
        self.budget.lock().0 / 2
    }

    pub fn lend(&self, bytes: usize) -> Loan<'_> {
        let bytes = bytes.min(self.spare());
        let held = self.entries.weight();
        self.change_budget(|(_, lent)| *lent += bytes);
        if self.entries.weight() < held {
            memory::trim_heap();
        }
        Loan(self, bytes)
    }

    fn change_budget(&self, change: impl FnOnce(&mut (usize, usize))) {
        let mut budget = self.budget.lock();
        change(&mut budget);
        let (share, lent) = *budget;
        self.entries.set_capacity(share.saturating_sub(lent) as u64);
    }
}
