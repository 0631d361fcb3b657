//! One part of the hashmap, which grows and shrinks by linear hashing: a bin at a time, so that it
//! never holds an old table and a new one at once.

use super::entry::{Entry, Tag};
use crate::base::ChunkId;
use crate::index::vectors::{reserve_one, trim};

/// The mean number of entries at which a bin is added. Large bins make their own overhead small.
const SPLIT_AT: usize = 64;
const MERGE_AT: usize = SPLIT_AT / 2;

/// The entries whose hashes share their first bits.
pub struct Shard {
    /// Never empty.
    bins: Vec<Vec<Entry>>,
    pub entries: usize,
}

impl Shard {
    pub fn new() -> Shard {
        Shard {
            bins: vec![Vec::new()],
            entries: 0,
        }
    }

    pub fn find(&self, tag: Tag) -> impl Iterator<Item = ChunkId> {
        let bin = &self.bins[bin_of(tag, self.bins.len())];
        bin.iter()
            .filter(move |entry| entry.tag() == tag)
            .map(Entry::id)
    }

    pub fn insert(&mut self, entry: Entry) {
        let at = bin_of(entry.tag(), self.bins.len());
        reserve_one(&mut self.bins[at]);
        self.bins[at].push(entry);
        self.entries += 1;
        if self.entries > self.bins.len() * SPLIT_AT {
            self.split();
        }
    }

    pub fn remove(&mut self, entry: Entry) {
        let at = bin_of(entry.tag(), self.bins.len());
        let bin = &mut self.bins[at];
        if let Some(found) = bin.iter().position(|other| *other == entry) {
            bin.swap_remove(found);
            trim(bin);
            self.entries -= 1;
        }
        self.merge_while_sparse();
    }

    pub fn forget_before(&mut self, id: ChunkId) {
        for bin in &mut self.bins {
            bin.retain(|entry| entry.id() >= id);
            trim(bin);
        }
        self.entries = self.bins.iter().map(Vec::len).sum();
        self.merge_while_sparse();
    }

    pub fn memory_bytes(&self) -> usize {
        let entries: usize = self.bins.iter().map(Vec::capacity).sum();
        entries * size_of::<Entry>() + self.bins.capacity() * size_of::<Vec<Entry>>()
    }

    fn split(&mut self) {
        let new = self.bins.len();
        let parent = &mut self.bins[parent_of(new)];
        let mut half: Vec<Entry> = parent
            .extract_if(.., |entry| bin_of(entry.tag(), new + 1) == new)
            .collect();
        parent.shrink_to_fit();
        half.shrink_to_fit();
        reserve_one(&mut self.bins);
        self.bins.push(half);
    }

    fn merge_while_sparse(&mut self) {
        while self.bins.len() > 1 && self.entries < self.bins.len() * MERGE_AT {
            let half = self.bins.pop().unwrap_or_default();
            let parent = parent_of(self.bins.len());
            self.bins[parent].reserve_exact(half.len());
            self.bins[parent].extend(half);
            trim(&mut self.bins);
        }
    }
}

fn bin_of(tag: Tag, bins: usize) -> usize {
    let at = tag.below(bins.next_power_of_two());
    if at < bins { at } else { parent_of(at) }
}

/// The bin that this one is split from: the same number without its highest bit.
fn parent_of(bin: usize) -> usize {
    bin - (1 << bin.ilog2())
}
