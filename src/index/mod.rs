//! From a fingerprint or a sketch to the descriptors that may have it.
//!
//! An index keeps only a short tag of each, so it answers with candidates, which the caller checks
//! against the descriptors.

mod backref;
mod hashmap;
mod overlap;
pub mod runs;
mod similar;
mod sketch;
#[cfg(test)]
mod tests;
mod vectors;

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::chunk::Device;
use backref::Backref;
pub use backref::Offload;
pub use hashmap::Hashmap;
pub use overlap::Sample;
pub use similar::SimilarIndex;
pub use sketch::{FEATURES, Sketch};

/// How duplicates are found. A store can be mounted either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum IndexKind {
    /// Look each fingerprint up in a table
    #[default]
    Hashmap,
    /// Compare each batch with all earlier fingerprints: less memory, but slower as the store grows
    Backref,
}

impl fmt::Display for IndexKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            IndexKind::Hashmap => "hashmap",
            IndexKind::Backref => "backref",
        })
    }
}

/// The fingerprints of recent chunks, in memory.
pub struct Index(Form);

enum Form {
    Hashmap(Hashmap),
    Backref(Box<Backref>),
}

impl Index {
    /// Only backward referencing uses `device`.
    pub fn new(kind: IndexKind, device: Device) -> Index {
        Index(match kind {
            IndexKind::Hashmap => Form::Hashmap(Hashmap::default()),
            IndexKind::Backref => Form::Backref(Box::new(Backref::new(device))),
        })
    }

    /// Adds an entry. Backward referencing needs each id to be higher than those before it; a
    /// hashmap takes any order, and any number of fingerprints for one id.
    pub fn insert(&self, fingerprint: &Fingerprint, id: ChunkId) -> io::Result<()> {
        if id > ChunkId::MAX {
            let message = format!("chunk {id} is past the highest number that an index holds");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        match &self.0 {
            Form::Hashmap(index) => {
                index.insert(fingerprint.prefix(), id);
                Ok(())
            }
            Form::Backref(index) => index.insert(fingerprint, id),
        }
    }

    /// Undoes one `insert`. An entry that is not there is no error.
    pub fn remove(&self, fingerprint: &Fingerprint, id: ChunkId) {
        match &self.0 {
            Form::Hashmap(index) => index.remove(fingerprint.prefix(), id),
            Form::Backref(index) => index.remove(fingerprint, id),
        }
    }

    pub fn forget_before(&self, id: ChunkId) {
        match &self.0 {
            Form::Hashmap(index) => index.forget_before(id),
            Form::Backref(index) => index.forget_before(id),
        }
    }

    /// Sorted pairs of a position in `batch` and an id, no lower than `since`, whose tag matches.
    /// No true match is left out.
    pub fn candidates(&self, batch: &[Fingerprint], since: ChunkId) -> Vec<(usize, ChunkId)> {
        let mut found = Vec::new();
        match &self.0 {
            Form::Hashmap(index) => {
                for (position, fingerprint) in batch.iter().enumerate() {
                    let ids = index.candidates(fingerprint.prefix()).into_iter();
                    found.extend(ids.filter(|&id| id >= since).map(|id| (position, id)));
                }
            }
            Form::Backref(index) => found = index.candidates(batch, since),
        }
        found.sort_unstable();
        found
    }

    /// For each fingerprint, the position of the first equal one in `batch`, which may be its own.
    pub fn first_equal(&self, batch: &[Fingerprint]) -> Vec<usize> {
        let on_gpu = match &self.0 {
            Form::Hashmap(_) => None,
            Form::Backref(index) => index.first_equal_on_gpu(batch),
        };
        on_gpu.unwrap_or_else(|| first_equal_by_sorting(batch))
    }

    /// What runs the longest scans of backward referencing; never [`Device::Auto`].
    pub fn device(&self) -> Device {
        match &self.0 {
            Form::Hashmap(_) => Device::Scalar,
            Form::Backref(index) => index.device(),
        }
    }

    pub fn kind(&self) -> IndexKind {
        match self.0 {
            Form::Hashmap(_) => IndexKind::Hashmap,
            Form::Backref(_) => IndexKind::Backref,
        }
    }

    /// What the index has allocated in main memory.
    pub fn memory_bytes(&self) -> usize {
        match &self.0 {
            Form::Hashmap(index) => index.memory_bytes(),
            Form::Backref(index) => index.memory_bytes(),
        }
    }
}

fn first_equal_by_sorting(batch: &[Fingerprint]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..batch.len()).collect();
    order.sort_unstable_by_key(|&at| (batch[at].prefix(), &batch[at].0, at));
    let mut first = vec![0; batch.len()];
    for equal in order.chunk_by(|&a, &b| batch[a] == batch[b]) {
        equal.iter().for_each(|&at| first[at] = equal[0]);
    }
    first
}
