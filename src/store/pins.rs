//! Keeps chunks from being reclaimed while a writer or a reader relies on them.
//!
//! Pin first, then read the descriptor: if it is still there, it stays until the pin is dropped.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::ChunkId;

/// How many pins each chunk has. The reaper holds the lock while it removes descriptors.
pub(crate) type PinCounts = Mutex<HashMap<ChunkId, usize>>;

pub struct Pins {
    counts: Arc<PinCounts>,
    held: Vec<ChunkId>,
}

impl Pins {
    pub(crate) fn new(counts: Arc<PinCounts>) -> Pins {
        Pins {
            counts,
            held: Vec::new(),
        }
    }

    pub fn add(&mut self, ids: impl IntoIterator<Item = ChunkId>) {
        let mut counts = self.counts.lock();
        for id in ids {
            *counts.entry(id).or_default() += 1;
            self.held.push(id);
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        for id in self.held.drain(..) {
            if let Entry::Occupied(mut count) = counts.entry(id) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}
