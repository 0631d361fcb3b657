//! From a sketch's features to the chunks that last had them. Bounded: when it is full it forgets
//! the oldest chunks, which costs savings and never correctness.

use parking_lot::RwLock;

use super::sketch::Sketch;
use crate::base::ChunkId;

const WAYS: usize = 8;

/// A feature and the low half of a chunk number; all zero when free.
#[derive(Clone, Copy, Default)]
struct Slot {
    feature: u32,
    chunk: u32,
}

/// Finds bases for a chunk, within a fixed amount of memory.
pub struct SimilarIndex {
    table: RwLock<Table>,
    most_buckets: usize,
}

struct Table {
    buckets: Vec<[Slot; WAYS]>,
    used: usize,
    newest: ChunkId,
}

impl SimilarIndex {
    pub fn new(memory: usize) -> SimilarIndex {
        // The last growth holds the old table too, which is half as large.
        let most_buckets = (memory / 3 * 2 / size_of::<[Slot; WAYS]>()).max(1);
        let buckets = vec![
            Default::default();
            (most_buckets >> most_buckets.ilog2().saturating_sub(8)).max(1)
        ];
        let table = Table {
            buckets,
            used: 0,
            newest: ChunkId(0),
        };
        SimilarIndex {
            table: RwLock::new(table),
            most_buckets,
        }
    }

    pub fn insert(&self, sketch: &Sketch, id: ChunkId) {
        let mut table = self.table.write();
        table.newest = table.newest.max(id);
        let buckets = table.buckets.len();
        if table.used > buckets * WAYS / 2 && buckets * 2 <= self.most_buckets {
            table.grow();
        }
        for feature in sketch.features() {
            table.put(Slot {
                feature,
                chunk: id.0 as u32,
            });
        }
    }

    /// For each feature, the last chunk that had it. It may be gone by now.
    pub fn candidates(&self, sketch: &Sketch) -> impl Iterator<Item = ChunkId> + use<> {
        let table = self.table.read();
        let found = sketch.features().map(|feature| {
            let bucket = &table.buckets[table.bucket_of(feature)];
            let slot = bucket
                .iter()
                .find(|slot| slot.feature == feature && slot.chunk != 0)?;
            table
                .newest
                .0
                .checked_sub(table.age(*slot).into())
                .map(ChunkId)
        });
        found.into_iter().flatten()
    }
}

impl Table {
    fn bucket_of(&self, feature: u32) -> usize {
        ((u64::from(feature) * self.buckets.len() as u64) >> 32) as usize
    }

    fn age(&self, slot: Slot) -> u32 {
        (self.newest.0 as u32).wrapping_sub(slot.chunk)
    }

    fn put(&mut self, new: Slot) {
        let at = self.bucket_of(new.feature);
        let bucket = &self.buckets[at];
        let way = (0..WAYS)
            .max_by_key(|&way| {
                let slot = bucket[way];
                (slot.feature == new.feature, slot.chunk == 0, self.age(slot))
            })
            .unwrap_or_default();
        self.used += usize::from(bucket[way].chunk == 0);
        self.buckets[at][way] = new;
    }

    fn grow(&mut self) {
        let larger = vec![Default::default(); self.buckets.len() * 2];
        self.used = 0;
        for slot in std::mem::replace(&mut self.buckets, larger)
            .into_iter()
            .flatten()
        {
            if slot.chunk != 0 {
                self.put(slot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sketch(seed: u64) -> Sketch {
        let mut bytes = [0; 2000];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        Sketch::of(&bytes).unwrap()
    }

    fn knows(index: &SimilarIndex, id: u64) -> bool {
        index
            .candidates(&sketch(id))
            .any(|found| found == ChunkId(id))
    }

    #[test]
    fn finds_every_chunk_while_there_is_space_even_past_32_bits() {
        let index = SimilarIndex::new(1 << 20);
        let ids = (1 << 32) + 1..(1 << 32) + 5000;
        ids.clone()
            .for_each(|id| index.insert(&sketch(id), ChunkId(id)));
        assert!(ids.clone().all(|id| knows(&index, id)));
    }

    #[test]
    fn a_full_index_stays_in_its_memory_and_forgets_the_oldest() {
        let index = SimilarIndex::new(64 << 10);
        (1..=10_000).for_each(|id| index.insert(&sketch(id), ChunkId(id)));
        assert!(size_of_val(&index.table.read().buckets[..]) <= 64 << 10);
        assert!((9_900..=10_000).all(|id| knows(&index, id)));
        assert!(!(1..100).any(|id| knows(&index, id)));
    }
}
