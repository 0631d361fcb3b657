//! The number of a chunk's descriptor.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names a descriptor. Ids start at 1, rise, and are never reused.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ChunkId(pub u64);

impl ChunkId {
    pub const BITS: u32 = 40;
    /// The highest id that an index can hold.
    pub const MAX: ChunkId = ChunkId((1 << Self::BITS) - 1);
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
