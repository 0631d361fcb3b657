//! The tags of all chunks in one array, with their ids: six bytes a chunk.

use std::io;

use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::gpu::tags::Tags;
use crate::index::vectors::reserve_one;

/// Stands where a tag was removed, until the list is compacted.
const REMOVED: u32 = 0;

pub fn tag_of(fingerprint: &Fingerprint) -> u32 {
    (fingerprint.prefix() as u32).max(REMOVED + 1)
}

/// Entries from `start` on whose ids differ only in their low 16 bits.
struct Run {
    high: u64,
    start: usize,
}

fn halves(id: ChunkId) -> (u64, u16) {
    (id.0 >> u16::BITS, id.0 as u16)
}

/// Tags and ids, in the order of the ids.
#[derive(Default)]
pub struct List {
    tags: Vec<u32>,
    low_ids: Vec<u16>,
    runs: Vec<Run>,
    removed: usize,
    compactions: u64,
}

impl List {
    pub fn tags(&self) -> Tags<'_> {
        Tags {
            all: &self.tags,
            generation: self.compactions,
        }
    }

    pub fn push(&mut self, tag: u32, id: ChunkId) -> io::Result<()> {
        let start = self.tags.len();
        if start > 0 && id <= self.id_at(start - 1) {
            let message = format!("chunk {id} came to the backref index out of order");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let (high, low) = halves(id);
        if self.runs.last().is_none_or(|run| run.high != high) {
            self.runs.push(Run { high, start });
        }
        reserve_one(&mut self.tags);
        reserve_one(&mut self.low_ids);
        self.tags.push(tag);
        self.low_ids.push(low);
        Ok(())
    }

    pub fn remove(&mut self, tag: u32, id: ChunkId) {
        let at = self.position_of(id);
        if self.tags.get(at) == Some(&tag) && self.id_at(at) == id {
            self.tags[at] = REMOVED;
            self.removed += 1;
            if self.removed > self.tags.len() / 8 {
                self.compact();
            }
        }
    }

    pub fn forget_before(&mut self, id: ChunkId) {
        let end = self.position_of(id);
        self.tags[..end].fill(REMOVED);
        self.compact();
    }

    /// The position of the first entry whose id is at least `id`.
    pub fn position_of(&self, id: ChunkId) -> usize {
        let (high, low) = halves(id);
        let at = self.runs.partition_point(|run| run.high < high);
        let start = self.start_of_run(at);
        if self.runs.get(at).is_none_or(|run| run.high > high) {
            return start;
        }
        start + self.low_ids[start..self.start_of_run(at + 1)].partition_point(|&it| it < low)
    }

    pub fn id_at(&self, position: usize) -> ChunkId {
        let run = &self.runs[self.runs.partition_point(|run| run.start <= position) - 1];
        ChunkId(run.high << u16::BITS | u64::from(self.low_ids[position]))
    }

    pub fn memory_bytes(&self) -> usize {
        self.tags.capacity() * size_of::<u32>()
            + self.low_ids.capacity() * size_of::<u16>()
            + self.runs.capacity() * size_of::<Run>()
    }

    fn start_of_run(&self, at: usize) -> usize {
        self.runs.get(at).map_or(self.tags.len(), |run| run.start)
    }

    /// Closes the gaps in place, since deleting must not need memory.
    fn compact(&mut self) {
        let mut kept = 0;
        let mut kept_runs = 0;
        for at in 0..self.runs.len() {
            let high = self.runs[at].high;
            let start = kept;
            for from in self.runs[at].start..self.start_of_run(at + 1) {
                self.tags[kept] = self.tags[from];
                self.low_ids[kept] = self.low_ids[from];
                kept += usize::from(self.tags[from] != REMOVED);
            }
            if kept > start {
                self.runs[kept_runs] = Run { high, start };
                kept_runs += 1;
            }
        }
        cut_to(&mut self.tags, kept);
        cut_to(&mut self.low_ids, kept);
        cut_to(&mut self.runs, kept_runs);
        self.removed = 0;
        self.compactions += 1;
    }
}

fn cut_to<T>(items: &mut Vec<T>, len: usize) {
    items.truncate(len);
    items.shrink_to_fit();
}
