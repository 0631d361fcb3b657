//! Keeps chunks from being reclaimed while a writer or a reader relies on them.
//!
//! Pin first, then read the descriptor: if it is still there, it stays until the pin is dropped.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::base::ChunkId;

const SHARDS: u64 = 64;

/// How many pins each chunk has.
pub struct PinTable {
    shards: Vec<Mutex<Shard>>,
    /// For each shard: rung when a removal ends.
    removed: Vec<Condvar>,
}

#[derive(Default)]
struct Shard {
    counts: HashMap<ChunkId, usize>,
    /// The chunks that are being removed, or turned into deltas.
    doomed: HashSet<ChunkId>,
}

/// Some chunks, none of which is removed while this exists.
pub struct Pins {
    table: Arc<PinTable>,
    pinned: Vec<ChunkId>,
}

impl Default for PinTable {
    fn default() -> PinTable {
        PinTable {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            removed: (0..SHARDS).map(|_| Condvar::new()).collect(),
        }
    }
}

impl PinTable {
    fn shard_of(&self, id: ChunkId) -> &Mutex<Shard> {
        &self.shards[(id.0 % SHARDS) as usize]
    }

    /// Runs `change` on those of the chunks that have no pin. Whoever pins one of them meanwhile
    /// waits for it to end, and nobody else does.
    pub fn while_unpinned<T>(&self, ids: &[ChunkId], change: impl FnOnce(&[ChunkId]) -> T) -> T {
        let mut doomed = Doomed {
            table: self,
            ids: Vec::new(),
        };
        for &id in ids {
            let mut shard = self.shard_of(id).lock();
            if !shard.counts.contains_key(&id) {
                shard.doomed.insert(id);
                doomed.ids.push(id);
            }
        }
        change(&doomed.ids)
    }
}

struct Doomed<'a> {
    table: &'a PinTable,
    ids: Vec<ChunkId>,
}

impl Drop for Doomed<'_> {
    fn drop(&mut self) {
        for &id in &self.ids {
            self.table.shard_of(id).lock().doomed.remove(&id);
            self.table.removed[(id.0 % SHARDS) as usize].notify_all();
        }
    }
}

impl Pins {
    pub(super) fn new(table: Arc<PinTable>) -> Pins {
        Pins {
            table,
            pinned: Vec::new(),
        }
    }

    pub fn add(&mut self, ids: impl IntoIterator<Item = ChunkId>) {
        for id in ids {
            let mut shard = self.table.shard_of(id).lock();
            let removed = &self.table.removed[(id.0 % SHARDS) as usize];
            removed.wait_while(&mut shard, |shard| shard.doomed.contains(&id));
            *shard.counts.entry(id).or_default() += 1;
            self.pinned.push(id);
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        for id in self.pinned.drain(..) {
            if let Entry::Occupied(mut count) = self.table.shard_of(id).lock().counts.entry(id) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}
