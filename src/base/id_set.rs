//! A set of chunks, which takes little memory where their ids are close together.

use std::collections::HashMap;

use super::ChunkId;

/// A word of bits for each 64 ids.
#[derive(Default)]
pub struct IdSet(HashMap<u64, u64>);

impl IdSet {
    pub fn contains(&self, ChunkId(id): ChunkId) -> bool {
        (self.0.get(&(id / 64))).is_some_and(|word| word >> (id % 64) & 1 == 1)
    }

    /// Returns whether the id is new.
    pub fn insert(&mut self, ChunkId(id): ChunkId) -> bool {
        let word = self.0.entry(id / 64).or_default();
        std::mem::replace(word, *word | 1 << (id % 64)) != *word
    }

    pub fn merge(&mut self, other: IdSet) {
        for (at, word) in other.0 {
            *self.0.entry(at).or_default() |= word;
        }
    }

    /// About the bytes that it takes.
    pub fn size(&self) -> usize {
        self.0.len() * size_of::<(u64, u64)>()
    }
}
