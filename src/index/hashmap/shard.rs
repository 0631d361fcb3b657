//! One part of the hashmap, which grows and shrinks by linear hashing: a bucket at a time, so that
//! it never holds an old table and a new one at once.

use std::io;

use super::bucket::{Bucket, Entry, Tag};
use super::spill::Spill;
use crate::index::{reserve_one, trim};

/// The mean number of entries at which a bucket is added. Large buckets make their own overhead
/// small, and one of twice this size is still a single read from disk.
const SPLIT_AT: usize = 128;
const MERGE_AT: usize = SPLIT_AT / 2;

pub struct Shard {
    /// Never empty.
    buckets: Vec<Bucket>,
    entries: usize,
    /// The sum of the buckets' `memory_bytes`.
    entry_bytes: usize,
    share: usize,
}

impl Shard {
    pub fn new(share: usize) -> Shard {
        Shard {
            buckets: vec![Bucket::default()],
            entries: 0,
            entry_bytes: 0,
            share,
        }
    }

    pub fn bucket(&self, tag: Tag) -> &Bucket {
        &self.buckets[bucket_of(tag, self.buckets.len())]
    }

    pub fn insert(&mut self, entry: Entry, spill: &Spill) {
        let at = bucket_of(entry.tag(), self.buckets.len());
        self.change(at, spill, |bucket| bucket.push(entry));
        self.entries += 1;
        if self.entries > self.buckets.len() * SPLIT_AT {
            // A bucket that cannot be read stays whole, and the next search of it reports why.
            let _ = self.split(spill);
        }
    }

    pub fn remove(&mut self, entry: Entry, spill: &Spill) -> io::Result<()> {
        let at = bucket_of(entry.tag(), self.buckets.len());
        if self.change(at, spill, |bucket| bucket.remove(entry, spill))? {
            self.entries -= 1;
        }
        if self.buckets.len() > 1 && self.entries < self.buckets.len() * MERGE_AT {
            self.merge(spill)?;
        }
        Ok(())
    }

    pub fn memory_bytes(&self) -> usize {
        self.entry_bytes + self.buckets.capacity() * size_of::<Bucket>()
    }

    fn split(&mut self, spill: &Spill) -> io::Result<()> {
        let new = self.buckets.len();
        let leaves = |tag| bucket_of(tag, new + 1) == new;
        let half = self.change(parent_of(new), spill, |bucket| bucket.split(spill, leaves))?;
        reserve_one(&mut self.buckets);
        self.buckets.push(Bucket::default());
        self.change(new, spill, |bucket| *bucket = half);
        Ok(())
    }

    fn merge(&mut self, spill: &Spill) -> io::Result<()> {
        let last = self.buckets.len() - 1;
        let mut half = std::mem::take(&mut self.buckets[last]);
        self.entry_bytes -= half.memory_bytes();
        let merged = self.change(parent_of(last), spill, |to| to.absorb(&mut half, spill));
        if merged.is_ok() {
            self.buckets.pop();
            trim(&mut self.buckets);
        } else {
            self.change(last, spill, |bucket| *bucket = half);
        }
        merged
    }

    /// Changes a bucket, and sends it to disk if that takes the shard past its share of memory.
    fn change<T>(&mut self, at: usize, spill: &Spill, edit: impl FnOnce(&mut Bucket) -> T) -> T {
        let others = self.entry_bytes - self.buckets[at].memory_bytes();
        let result = edit(&mut self.buckets[at]);
        self.entry_bytes = others + self.buckets[at].memory_bytes();
        if self.memory_bytes() > self.share {
            self.buckets[at].unload(spill);
            self.entry_bytes = others + self.buckets[at].memory_bytes();
        }
        result
    }
}

fn bucket_of(tag: Tag, buckets: usize) -> usize {
    let at = tag.below(buckets.next_power_of_two());
    if at < buckets { at } else { parent_of(at) }
}

/// The bucket that this one is split from: the same number without its highest bit.
fn parent_of(bucket: usize) -> usize {
    bucket - (1 << bucket.ilog2())
}
