//! Finds the chunks that may equal or resemble a new one.
//!
//! Recent chunks are found in memory. All older ones are in the runs on disk: each by its
//! fingerprint, and a sample of them by their sketches. A hit there loads its neighbours.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::nearby::Nearby;
use crate::base::fingerprint::Fingerprint;
use crate::base::memory::Memory;
use crate::base::{ChunkId, Error, Result, ignore_no_space};
use crate::disk::Disk;
use crate::index::runs::{Entry, Runs};
use crate::index::{Hashmap, Index, SimilarIndex, Sketch};
use crate::meta::{Meta, RowsExt};
use crate::store::descriptor::{Descriptor, descriptors};
use crate::store::options::Options;

/// One in this many features of sketches is kept on disk.
const SAMPLED: u32 = 16;
/// The most entries that are sorted in memory for one run.
const LARGEST_NEW_RUN: usize = 256 << 10;
/// After a page of descriptors that cannot be read, reading is tried again this many ids on.
const SKIPPED: u64 = 16;

/// The indexes over a store's descriptors.
pub struct Indexes {
    meta: Arc<Meta>,
    memory: Memory,
    pub runs: Runs,
    pub recent: Index,
    recent_parts: Hashmap,
    recent_sketches: SimilarIndex,
    nearby: Nearby,
    /// For chunks that got their sketches after their run was made. They go into the next run.
    late_entries: Mutex<Vec<Entry>>,
}

/// The hashes under which a sketch is found on disk.
fn sample(sketch: &Sketch) -> impl Iterator<Item = u64> + use<> {
    let sampled = sketch
        .features()
        .into_iter()
        .filter(|feature| (feature >> 8) % SAMPLED == 0);
    sampled.map(|feature| u64::from(feature).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

impl Indexes {
    /// For the chunks before `end`, all of which are durable. A store that has no runs yet gets
    /// them here, at the cost of reading its descriptors once.
    pub fn open(
        disk: Arc<dyn Disk>,
        meta: Arc<Meta>,
        salt: &[u8; 16],
        end: ChunkId,
        options: &Options,
    ) -> Result<Indexes> {
        let memory = options.memory;
        let indexes = Indexes {
            meta,
            memory,
            runs: Runs::open(disk, crc32fast::hash(salt), end, memory.index_filters())?,
            recent: Index::new(options.index, options.device),
            recent_parts: Hashmap::default(),
            recent_sketches: SimilarIndex::new(memory.sketch_index() / 4 * 3),
            nearby: Nearby::new(memory),
            late_entries: Mutex::default(),
        };
        let recent_from = end.0.saturating_sub(4 * options.index_batch);
        if indexes.runs.end().0 + LARGEST_NEW_RUN as u64 <= recent_from {
            tracing::info!("the index is being made, and writes wait for that");
        }
        // On a full disk the gap stays for a job to fill, and only costs savings meanwhile.
        ignore_no_space(indexes.catch_up(recent_from, end))?;
        indexes.scan(
            indexes.runs.end().0.max(recent_from)..end.0,
            |id, descriptor| {
                indexes.recent.insert(&descriptor.fingerprint, id)?;
                indexes.add_details(id, descriptor);
                Ok(true)
            },
        )?;
        Ok(indexes)
    }

    fn catch_up(&self, recent_from: u64, end: ChunkId) -> Result<()> {
        while self.runs.end().0 < recent_from {
            self.add_run(self.runs.end().0..end.0)?;
            let mut merge = self.runs.begin_merge()?;
            while let Some(unfinished) = merge {
                merge = self.runs.advance(unfinished, &|_| true)?;
            }
        }
        Ok(())
    }

    /// Writes a run for the first of these ids, which no run has. All of them must be durable.
    pub fn add_run(&self, mut ids: Range<u64>) -> Result<()> {
        let mut entries = Vec::new();
        self.scan(ids.clone(), |id, descriptor| {
            if entries.len() >= LARGEST_NEW_RUN {
                ids.end = id.0;
                return Ok(false);
            }
            let hashes = descriptor
                .hashes()
                .chain(descriptor.sketch.iter().flat_map(sample));
            entries.extend(hashes.map(|hash| Entry::new(hash, id)));
            Ok(true)
        })?;
        let late = std::mem::take(&mut *self.late_entries.lock());
        self.runs.add(ids, entries, late)?;
        if self.recent.memory_bytes() + self.recent_parts.memory_bytes()
            > self.memory.fingerprint_index()
        {
            self.recent.forget_before(self.runs.end());
            self.recent_parts.forget_before(self.runs.end());
        }
        Ok(())
    }

    /// Visits the descriptors of data chunks. Those on damaged pages are left out.
    fn scan(
        &self,
        mut ids: Range<u64>,
        mut visit: impl FnMut(ChunkId, &Descriptor) -> Result<bool>,
    ) -> Result<()> {
        let rows = self.meta.read();
        loop {
            let scanned = rows.scan(&descriptors(), ids.clone(), |id, descriptor| {
                ids.start = id;
                Ok(!descriptor.kind.is_data() || visit(ChunkId(id), &descriptor)?)
            });
            match scanned {
                Err(Error::Metadata(_)) => ids.start += SKIPPED,
                result => return result,
            }
        }
    }

    /// For a chunk whose fingerprint is in [`Self::recent`].
    pub fn add_details(&self, id: ChunkId, descriptor: &Descriptor) {
        if let Some(sketch) = &descriptor.sketch {
            self.recent_sketches.insert(sketch, id);
        }
        for &tag in &descriptor.parts {
            self.recent_parts.insert(u64::from_le_bytes(tag), id);
        }
    }

    /// For a chunk that had no sketch when it was stored.
    pub fn add_late_sketch(&self, id: ChunkId, sketch: &Sketch) {
        self.recent_sketches.insert(sketch, id);
        let mut late = self.late_entries.lock();
        if id < self.runs.end() && late.len() < LARGEST_NEW_RUN {
            late.extend(sample(sketch).map(|hash| Entry::new(hash, id)));
        }
    }

    pub fn late_entries(&self) -> u64 {
        self.late_entries.lock().len() as u64
    }

    pub fn remove(&self, id: ChunkId, descriptor: &Descriptor) {
        self.recent.remove(&descriptor.fingerprint, id);
        for &tag in &descriptor.parts {
            self.recent_parts.remove(u64::from_le_bytes(tag), id);
        }
    }

    /// For each fingerprint, the first candidate that `accept` takes. It is given the position.
    pub fn find(
        &self,
        fingerprints: &[Fingerprint],
        mut accept: impl FnMut(usize, ChunkId) -> Result<bool>,
    ) -> Result<Vec<Option<ChunkId>>> {
        let mut found = vec![None; fingerprints.len()];
        for (at, id) in self.recent.candidates(fingerprints, ChunkId(0)) {
            if found[at].is_none() && accept(at, id)? {
                found[at] = Some(id);
            }
        }
        for (at, fingerprint) in fingerprints.iter().enumerate() {
            if found[at].is_none() {
                found[at] = self.find_older(fingerprint.prefix(), |id| accept(at, id))?;
            }
        }
        Ok(found)
    }

    fn find_older(
        &self,
        hash: u64,
        mut accept: impl FnMut(ChunkId) -> Result<bool>,
    ) -> Result<Option<ChunkId>> {
        for id in self.nearby.candidates(hash) {
            if accept(id)? {
                return Ok(Some(id));
            }
        }
        for id in self.runs.candidates(hash) {
            self.load_around(id)?;
            if accept(id)? {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// Chunks that share a feature with the sketch, but for `itself`. They may be gone by now.
    pub fn similar(&self, sketch: &Sketch, itself: Option<ChunkId>) -> Result<Vec<ChunkId>> {
        let mut found: Vec<ChunkId> = self.recent_sketches.candidates(sketch).collect();
        found.extend(self.nearby.similar(sketch));
        let is_another = |id: &ChunkId| Some(*id) != itself;
        found.retain(is_another);
        if found.is_empty() {
            found.extend(
                sample(sketch)
                    .filter_map(|hash| self.runs.candidates(hash).into_iter().find(is_another)),
            );
            found.iter().try_for_each(|&id| self.load_around(id))?;
        }
        Ok(found)
    }

    /// Pairs of a position in `tags` and a chunk that may have such a part.
    pub fn with_parts(&self, tags: &[[u8; 8]]) -> Result<Vec<(usize, ChunkId)>> {
        let mut found = Vec::new();
        for (at, &tag) in tags.iter().enumerate() {
            let hash = u64::from_le_bytes(tag);
            let mut ids = self.recent_parts.candidates(hash);
            if ids.is_empty() {
                ids.extend(self.find_older(hash, |_| Ok(true))?);
            }
            found.extend(ids.into_iter().map(|id| (at, id)));
        }
        Ok(found)
    }

    fn load_around(&self, hit: ChunkId) -> Result<()> {
        self.scan(self.nearby.window_around(hit), |id, descriptor| {
            self.nearby.add(id, descriptor);
            Ok(true)
        })
    }

    /// The memory that the filters have no use for yet, less a margin for them to grow.
    pub fn spare_memory(&self) -> usize {
        let filters = self.runs.entries() as usize / 4 * 7;
        self.memory
            .index_filters()
            .saturating_sub(filters + (1 << 20))
    }
}
