//! The indexes over the descriptors. They live in memory and are filled on first use, so a mount
//! answers reads at once.

use std::io;

use super::descriptor::{Descriptor, descriptors};
use super::{Error, Result, Store};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::chunk::{Algorithm, Device};
use crate::index::{Index, IndexKind, SimilarIndex};
use crate::meta::{ALL, RowsExt};

pub struct Indexes {
    pub exact: Index,
    pub similar: SimilarIndex,
    /// From the tags in [`Descriptor::parts`] to their chunks.
    parts: Index,
}

fn padded(tag: [u8; 8]) -> Fingerprint {
    Fingerprint(std::array::from_fn(|i| tag[i % 8]))
}

impl Indexes {
    pub(crate) fn add(&self, id: ChunkId, descriptor: &Descriptor) -> io::Result<()> {
        self.exact.insert(&descriptor.fingerprint, id)?;
        descriptor
            .sketch
            .inspect(|sketch| self.similar.insert(sketch, id));
        descriptor
            .parts
            .iter()
            .try_for_each(|&tag| self.parts.insert(&padded(tag), id))
    }

    pub(crate) fn remove(&self, id: ChunkId, descriptor: &Descriptor) -> io::Result<()> {
        self.exact.remove(&descriptor.fingerprint, id)?;
        descriptor
            .parts
            .iter()
            .try_for_each(|&tag| self.parts.remove(&padded(tag), id))
    }

    /// Pairs of a position in `tags` and a chunk that may have such a part.
    pub fn with_parts(&self, tags: &[[u8; 8]]) -> io::Result<Vec<(usize, ChunkId)>> {
        let batch: Vec<_> = tags.iter().map(|&tag| padded(tag)).collect();
        self.parts.candidates(&batch, ChunkId(0))
    }
}

impl Store {
    pub fn indexes(&self) -> Result<&Indexes> {
        if let Some(indexes) = self.indexes.get() {
            return Ok(indexes);
        }
        let _one_loader = self.publishing.lock();
        if self.indexes.get().is_none() {
            let _ = self.indexes.set(self.load_indexes()?);
        }
        self.indexes.get().ok_or(Error::Bug)
    }

    /// The chunk cache may use what the fingerprint indexes do not need yet, less space to grow.
    pub(crate) fn lend_index_memory(&self, indexes: &Indexes) {
        let (memory, used) = (
            self.options.memory,
            indexes.exact.memory_bytes() + indexes.parts.memory_bytes(),
        );
        let spare = memory
            .fingerprint_index()
            .saturating_sub(used + used / 4 + (1 << 20));
        self.cache
            .set_capacity((memory.chunk_cache() + spare) as u64);
    }

    fn load_indexes(&self) -> Result<Indexes> {
        let options = &self.options;
        let memory = options.memory.fingerprint_index();
        let for_parts = if self.settings().chunker == Algorithm::Adaptive {
            memory / 4 * 3
        } else {
            0
        };
        let indexes = Indexes {
            exact: Index::new(
                options.index,
                options.device,
                memory - for_parts,
                &options.spill,
            ),
            similar: SimilarIndex::new(options.memory.sketch_index()),
            parts: Index::new(
                IndexKind::Hashmap,
                Device::Scalar,
                for_parts,
                &options.spill,
            ),
        };
        // No data chunk comes or goes without the indexes, so the last commit has them all.
        self.meta
            .committed()
            .scan(&descriptors(), ALL, |id, descriptor| {
                if descriptor.kind.is_data() {
                    indexes.add(ChunkId(id), &descriptor)?;
                }
                Ok(true)
            })?;
        self.lend_index_memory(&indexes);
        Ok(indexes)
    }
}
