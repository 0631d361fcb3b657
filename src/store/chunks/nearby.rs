//! The fingerprints and sketches of the chunks around recent matches.
//!
//! Duplicates and new versions arrive in the order of the old data. So a hit in the index on disk
//! loads the chunks that follow it, and those are then found in memory.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::{Mutex, RwLock};

use crate::base::ChunkId;
use crate::base::memory::Memory;
use crate::index::{Hashmap, SimilarIndex, Sketch};
use crate::store::descriptor::Descriptor;

/// How many chunks a first hit loads, before and after it. The window grows while hits follow on.
const BEFORE: u64 = 16;
const FIRST_WINDOW: u64 = 64;
const GROWTH: u64 = 4;
const LARGEST_WINDOW: u64 = 16 << 10;
/// How many streams of matches are told apart.
const STREAMS: usize = 64;

/// A cache of the index on disk, filled by its hits.
pub struct Nearby {
    memory: Memory,
    hashes: Hashmap,
    sketches: RwLock<SimilarIndex>,
    /// The latest is first.
    loaded: Mutex<VecDeque<Range<u64>>>,
}

impl Nearby {
    pub fn new(memory: Memory) -> Nearby {
        Nearby {
            memory,
            hashes: Hashmap::default(),
            sketches: RwLock::new(SimilarIndex::new(memory.sketch_index() / 4)),
            loaded: Mutex::default(),
        }
    }

    pub fn candidates(&self, hash: u64) -> Vec<ChunkId> {
        self.hashes.candidates(hash)
    }

    pub fn similar(&self, sketch: &Sketch) -> Vec<ChunkId> {
        self.sketches.read().candidates(sketch).collect()
    }

    /// The ids to load after a hit. None, if they have just been.
    pub fn window_around(&self, hit: ChunkId) -> Range<u64> {
        let mut loaded = self.loaded.lock();
        if loaded.iter().any(|window| window.contains(&hit.0)) {
            return 0..0;
        }
        let len = |window: &Range<u64>| window.end - window.start;
        let continued = loaded
            .iter()
            .find(|window| (window.end..window.end + len(window)).contains(&hit.0));
        // The descriptors must still be in the database's cache when they are wanted.
        let largest = LARGEST_WINDOW
            .min(self.memory.database_cache() as u64 / 512)
            .max(FIRST_WINDOW);
        let window = match continued {
            Some(last) => {
                last.end.max(hit.0.saturating_sub(BEFORE))
                    ..hit.0 + (len(last) * GROWTH).min(largest)
            }
            None => hit.0.saturating_sub(BEFORE)..hit.0 + FIRST_WINDOW,
        };
        self.clear_if_full(&mut loaded);
        loaded.push_front(window.clone());
        loaded.truncate(STREAMS);
        window
    }

    /// Starting afresh costs each stream one more hit on disk.
    fn clear_if_full(&self, loaded: &mut VecDeque<Range<u64>>) {
        if self.hashes.entries() * Hashmap::BYTES_PER_ENTRY > self.memory.fingerprint_index() {
            self.hashes.clear();
            *self.sketches.write() = SimilarIndex::new(self.memory.sketch_index() / 4);
            loaded.clear();
        }
    }

    pub fn add(&self, id: ChunkId, descriptor: &Descriptor) {
        for hash in descriptor.hashes() {
            if !self.hashes.candidates(hash).contains(&id) {
                self.hashes.insert(hash, id);
            }
        }
        if let Some(sketch) = &descriptor.sketch {
            self.sketches.read().insert(sketch, id);
        }
    }
}
