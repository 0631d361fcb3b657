//! Hands out chunk ids, and knows which of them still wait for their descriptors.

use std::ops::Range;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::base::{ChunkId, Error, Result};

/// The next id, and the allocations that are under way.
pub struct ChunkIds {
    state: Mutex<State>,
    finished: Condvar,
}

struct State {
    next: u64,
    unfinished: Vec<Range<u64>>,
}

/// The sole right to take ids. It is held for work in memory only.
pub struct Allocator<'a> {
    ids: &'a ChunkIds,
    state: MutexGuard<'a, State>,
}

/// New ids. Dropping this says that they have their descriptors, or never will.
pub struct Allocation<'a> {
    ids: &'a ChunkIds,
    range: Range<u64>,
}

impl ChunkIds {
    pub fn new(next: ChunkId) -> ChunkIds {
        let state = State {
            next: next.0.max(1),
            unfinished: Vec::new(),
        };
        ChunkIds {
            state: Mutex::new(state),
            finished: Condvar::new(),
        }
    }

    /// No chunk has this id or a higher one.
    pub fn next(&self) -> ChunkId {
        ChunkId(self.state.lock().next)
    }

    /// No chunk with a lower id is still being stored.
    pub fn watermark(&self) -> ChunkId {
        let state = self.state.lock();
        ChunkId(
            state
                .unfinished
                .first()
                .map_or(state.next, |range| range.start),
        )
    }

    pub fn lock(&self) -> Allocator<'_> {
        Allocator {
            ids: self,
            state: self.state.lock(),
        }
    }
}

impl<'a> Allocator<'a> {
    pub fn next(&self) -> ChunkId {
        ChunkId(self.state.next)
    }

    pub fn allocate(&mut self, count: usize) -> Result<Allocation<'a>> {
        let range = self.state.next..self.state.next + count as u64;
        if range.end > ChunkId::MAX.0 {
            return Err(Error::NoSpace);
        }
        self.state.next = range.end;
        self.state.unfinished.push(range.clone());
        Ok(Allocation {
            ids: self.ids,
            range,
        })
    }

    /// Gives up the right, and waits until none of these chunks is still being stored.
    pub fn wait_for(mut self, ids: &[ChunkId]) {
        self.ids.finished.wait_while(&mut self.state, |state| {
            state
                .unfinished
                .iter()
                .any(|range| ids.iter().any(|id| range.contains(&id.0)))
        });
    }
}

impl Allocation<'_> {
    pub fn ids(&self) -> impl Iterator<Item = ChunkId> + use<> {
        self.range.clone().map(ChunkId)
    }
}

impl Drop for Allocation<'_> {
    fn drop(&mut self) {
        self.ids
            .state
            .lock()
            .unfinished
            .retain(|range| *range != self.range);
        self.ids.finished.notify_all();
    }
}
