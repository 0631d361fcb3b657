//! The choices that shape how a store keeps its data.

use serde::{Deserialize, Serialize};

use crate::base::fingerprint::Hash;
use crate::chunk::Algorithm;
use crate::pack::codec::Compression;

/// How files are cut, named and encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub chunker: Algorithm,
    pub chunk_size: usize,
    pub hash: Hash,
    pub compression: Compression,
    pub delta: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            chunker: Algorithm::MinCdc,
            chunk_size: 64 << 10,
            hash: Hash::Blake3,
            compression: Compression::FASTEST,
            delta: true,
        }
    }
}
