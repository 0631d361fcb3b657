//! A session that keeps descriptors and no data. A base is read again from the file it came from.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use twox_hash::XxHash3_128;

use crate::base::ChunkId;
use crate::base::fingerprint::{Fingerprint, Hasher};
use crate::base::memory::Memory;
use crate::index::{SimilarIndex, Sketch};
use crate::ingest::{Batch, ChunkSession};
use crate::pack::group::{NewRecord, SMALL_GROUP};
use crate::pack::{Location, PackId};
use crate::store::chunks::NewRecords;
use crate::store::descriptor::Descriptor;
use crate::store::{Chunk, Kind, NewChunk, Result, Settings, Uses};

/// The chunks that a store would have by now, and its indexes of them.
pub struct Ledger {
    settings: Settings,
    similar: SimilarIndex,
    bases: Cache<ChunkId, Arc<Chunk>>,
    chunks: Mutex<Chunks>,
}

#[derive(Default)]
struct Chunks {
    /// Chunk `n` is at `n - 1`, with the file and offset that it came from.
    all: Vec<(Descriptor, Arc<Path>, u64)>,
    by_prefix: HashMap<u64, ChunkId>,
    by_part: HashMap<[u8; 8], ChunkId>,
}

impl Ledger {
    pub fn new(settings: Settings, memory: Memory) -> Ledger {
        let similar = SimilarIndex::new(memory.sketch_index());
        let bases = Cache::new(memory.chunk_cache() / settings.chunk_size + 1);
        Ledger {
            settings,
            similar,
            bases,
            chunks: Mutex::default(),
        }
    }

    pub fn count(&self) -> u64 {
        self.chunks.lock().all.len() as u64
    }

    pub fn descriptor(&self, id: ChunkId) -> Option<Descriptor> {
        self.chunks
            .lock()
            .get(id)
            .map(|(descriptor, ..)| descriptor.clone())
    }

    /// Has a chunk be a delta of `stored` bytes, unless it is a base or one of its bases is a delta.
    pub fn rebase(&self, id: ChunkId, uses: &Uses, stored: usize) -> bool {
        let mut chunks = self.chunks.lock();
        let are_plain = uses.iter().all(|&base| {
            chunks
                .get(base)
                .is_some_and(|(it, ..)| it.kind == Kind::Plain)
        });
        let Some((descriptor, ..)) = chunks
            .get(id)
            .filter(|(it, ..)| are_plain && it.dependents == 0)
        else {
            return false;
        };
        descriptor.kind = Kind::Delta;
        descriptor.share = Some(stored as u32);
        chunks.add_dependent(uses);
        true
    }
}

/// The ledger as one batch of one file sees it.
pub struct CountingSession<'a> {
    pub ledger: &'a Ledger,
    pub file: &'a Arc<Path>,
    pub batch: &'a Batch,
    /// Where the batch's data starts in the file.
    pub offset: u64,
}

impl Chunks {
    fn add_dependent(&mut self, bases: &[ChunkId]) {
        for &base in bases {
            if let Some((base, ..)) = self.get(base) {
                base.dependents += 1;
            }
        }
    }

    fn get(&mut self, id: ChunkId) -> Option<&mut (Descriptor, Arc<Path>, u64)> {
        self.all.get_mut(id.0.checked_sub(1)? as usize)
    }
}

impl ChunkSession for CountingSession<'_> {
    fn settings(&self) -> Settings {
        self.ledger.settings
    }

    /// No data depends on it, so a collision costs nothing, and a far faster hash will do.
    fn hasher(&self) -> Hasher {
        |bytes| {
            let hash = XxHash3_128::oneshot(bytes).to_le_bytes();
            Fingerprint(std::array::from_fn(|at| hash[at % hash.len()]))
        }
    }

    fn find(&mut self, _: &[&[u8]], fingerprints: &[Fingerprint]) -> Result<Vec<Option<ChunkId>>> {
        let chunks = self.ledger.chunks.lock();
        Ok(fingerprints
            .iter()
            .map(|it| chunks.by_prefix.get(&it.prefix()).copied())
            .collect())
    }

    fn first_equal(&self, fingerprints: &[Fingerprint]) -> Result<Vec<usize>> {
        let mut first = HashMap::new();
        Ok(fingerprints
            .iter()
            .enumerate()
            .map(|(at, it)| *first.entry(it).or_insert(at))
            .collect())
    }

    fn similar(&self, sketch: &Sketch, itself: Option<ChunkId>) -> Result<Vec<ChunkId>> {
        Ok(self
            .ledger
            .similar
            .candidates(sketch)
            .filter(|&id| Some(id) != itself)
            .collect())
    }

    fn with_parts(&self, tags: &[[u8; 8]]) -> Result<Vec<(usize, ChunkId)>> {
        let chunks = self.ledger.chunks.lock();
        Ok(tags
            .iter()
            .enumerate()
            .filter_map(|(at, tag)| Some((at, *chunks.by_part.get(tag)?)))
            .collect())
    }

    fn describe(&mut self, id: ChunkId) -> Result<Option<Descriptor>> {
        Ok(self.ledger.descriptor(id))
    }

    fn read_sound(&mut self, id: ChunkId, _: Kind) -> Result<Option<Arc<Chunk>>> {
        let read = || {
            let (descriptor, file, offset) = self.ledger.chunks.lock().get(id)?.clone();
            let mut bytes = vec![0; descriptor.size as usize];
            File::open(file)
                .ok()?
                .read_exact_at(&mut bytes, offset)
                .ok()?;
            Some(Arc::new(bytes.into()))
        };
        Ok(self
            .ledger
            .bases
            .get_or_insert_with(&id, || read().ok_or(()))
            .ok())
    }

    /// The records are made outside the lock, with ids that are about as long as the true ones.
    fn insert(&mut self, new: &[NewChunk]) -> Result<Vec<ChunkId>> {
        let first = ChunkId(self.ledger.chunks.lock().all.len() as u64 + 1);
        let all: Vec<&NewChunk> = new.iter().collect();
        let records = NewRecords::of(first, &all, self.settings().compression, SMALL_GROUP)?;
        let locations: Vec<_> = records.records.iter().map(location_of).collect();
        let mut chunks = self.ledger.chunks.lock();
        let add = |(new, (_, descriptor)): (&NewChunk, (ChunkId, Descriptor))| {
            let id = ChunkId(chunks.all.len() as u64 + 1);
            let known = *chunks
                .by_prefix
                .entry(new.fingerprint.prefix())
                .or_insert(id);
            if known != id {
                return known;
            }
            if let Some((closest, ..)) = new.uses.last().and_then(|&base| chunks.get(base)) {
                closest.series.deltas += 1;
                closest.series.bytes += descriptor.stored();
            }
            chunks.add_dependent(&new.uses);
            if let Some(sketch) = &new.sketch {
                self.ledger.similar.insert(sketch, id);
            }
            chunks
                .by_part
                .extend(new.parts.iter().map(|&tag| (tag, id)));
            let in_batch = new.bytes.as_ptr().addr() - self.batch.data.as_ptr().addr();
            chunks
                .all
                .push((descriptor, self.file.clone(), self.offset + in_batch as u64));
            id
        };
        Ok(new
            .iter()
            .zip(records.describe(&locations))
            .map(add)
            .collect())
    }
}

/// Only its length means anything.
fn location_of(record: &NewRecord) -> Location {
    Location {
        at: PackId(1).start(),
        len: record.len() as u32,
    }
}
